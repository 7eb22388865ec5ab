"""The screening rules. Each safe one is a region; docs/mathematics.md derives them."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool

from sasvi_jax._problem.elementary import divide
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import safe_divide, safe_sqrt
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._screening.region import (
    Anchor,
    InPlane,
    Plane,
    Region,
    Y,
    feasible_point,
    gap_ball,
    gap_bound,
    make_plane,
    with_ridge_rows,
)
from sasvi_jax._screening.theorem_3 import bounds, feasible_set, largest_on_ball, may_reach


def _safe(problem: Problem, anchor: Anchor, plane: Plane, lam: Array) -> Region:
    nearest = safe_divide(plane.rr + plane.rz, plane.rr)
    scaled = InPlane(jnp.clip(nearest, 0, feasible_point(problem, plane, lam).of_r), 0.0)
    return Region(Y, safe_sqrt(plane.squared_length(Y - scaled)))


def _anchor_error(problem: Problem, anchor: Anchor, plane: Plane, lam: Array) -> Array:
    """How far the anchor's dual point can be from its optimum, in the units of `lam`."""
    return divide(lam, anchor.lam) * safe_sqrt(2 * gap_bound(problem, anchor, plane, anchor.lam))


def _dpp(problem: Problem, anchor: Anchor, plane: Plane, lam: Array) -> Region:
    radius = divide(jnp.abs(anchor.lam - lam), anchor.lam) * safe_sqrt(plane.squared_length(Y))
    error = _anchor_error(problem, anchor, plane, lam)
    return Region(feasible_point(problem, plane, lam), radius + error)


def _edpp(problem: Problem, anchor: Anchor, plane: Plane, lam: Array) -> Region:
    theta_1, ratio = feasible_point(problem, plane, lam), divide(lam, anchor.lam)
    normal, step = InPlane(ratio, ratio) - theta_1, Y - theta_1
    overlap = normal.of_r * step.of_r * plane.rr + (normal.of_r + ratio * step.of_r) * plane.rz
    normal_squared = plane.squared_length(normal) + plane.rounding * plane.size**2
    t = jnp.maximum(safe_divide(overlap + ratio * plane.zz, normal_squared), 0)
    half = (step - InPlane(t * normal.of_r, t * normal.of_z)) / 2
    error = jnp.maximum(t, 1) * _anchor_error(problem, anchor, plane, lam)
    return Region(theta_1 + half, safe_sqrt(plane.squared_length(half)) + error)


SAFE_RULES: dict[str, Callable[[Problem, Anchor, Plane, Array], Region]] = {
    "sasvi": feasible_set,
    "safe": _safe,
    "dpp": _dpp,
    "edpp": _edpp,
    "gap_safe": gap_ball,
}


def strong_level(lam1: Array, lam2: Array) -> Array:
    """The strong rule expects a feature to be zero at λ₂ if its correlation at λ₁ is below this.

    It assumes that no correlation moves faster than λ (Tibshirani et al., 2012), which can fail.
    """
    return lam2 - jnp.abs(lam1 - lam2)


def keep_outsiders(
    small: Problem,
    anchor: Anchor,
    whole: Problem,
    xr: Features,
    xz: Features,
    level: Scalar,
    lam: Scalar,
    rule: str,
) -> Bool[Array, " p"]:
    """`keep` for the features of `whole` that are zero at an anchor which `small` describes.

    `xr` and `xz` are their correlations, and none violates its condition above `level`. A region
    that is cut counts by the least ball around it, which costs a quarter as much.
    """
    penalty = whole.penalty
    if rule == "strong":
        return ~(penalty.dual_norm(xr) < strong_level(anchor.lam, lam) * penalty.l1)
    plane = make_plane(small, anchor, lam)
    norm, unit_error = with_ridge_rows(whole, lam)
    plane = plane._replace(
        xr=xr, xz=xz, norm=norm, unit_error=unit_error, level=jnp.maximum(plane.level, level)
    )
    region = SAFE_RULES[rule](whole, anchor, plane, lam)
    return ~(largest_on_ball(penalty, plane, region) < lam * penalty.l1)


def keep(problem: Problem, anchor: Anchor, lam: Scalar, rule: str) -> Bool[Array, " p"]:
    """Which features `rule` cannot discard at `lam`. A NaN anywhere keeps the feature."""
    penalty, point = problem.penalty, anchor.point
    if rule == "none":
        return jnp.ones(problem.width, bool)
    if rule == "strong":
        threshold = strong_level(anchor.lam, lam) * penalty.l1
        return penalty.shared(
            ~(penalty.dual_norm(point.correlation) < threshold) | (point.coef != 0)
        )
    plane = make_plane(problem, anchor, lam)
    return may_reach(problem, plane, SAFE_RULES[rule](problem, anchor, plane, lam), lam)


def rule_bounds(
    problem: Problem, anchor: Anchor, lam: Scalar, rule: str
) -> tuple[Features, Features]:
    """u⁺ and u⁻ over λ·l1, so that a feature is discarded if both are below 1."""
    penalty, correlation = problem.penalty, anchor.point.correlation
    if rule == "none":
        upper = lower = jnp.full_like(correlation, jnp.inf)
    elif rule == "strong":
        rise = (lam - strong_level(anchor.lam, lam)) * penalty.l1
        signed = (
            (correlation, -correlation) if penalty.is_l1 else [penalty.dual_norm(correlation)] * 2
        )
        upper, lower = (each + rise for each in signed)
    else:
        plane = make_plane(problem, anchor, lam)
        region = SAFE_RULES[rule](problem, anchor, plane, lam)
        upper, lower = (
            bounds(plane, region)
            if penalty.is_l1
            else [largest_on_ball(penalty, plane, region)] * 2
        )

    def scaled(bound: Features) -> Features:
        ratio = safe_divide(bound, lam * penalty.l1) if rule != "none" else bound
        return penalty.shared(jnp.where(penalty.l1 > 0, ratio, jnp.inf))

    return scaled(upper), jnp.zeros_like(upper) if penalty.positive else scaled(lower)
