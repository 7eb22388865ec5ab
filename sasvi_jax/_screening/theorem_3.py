"""Theorem 3 of the paper: the largest ⟨±xⱼ, θ⟩ over Sasvi's feasible set Ω.

With a = Xβ₁/λ₁ and b = y/λ₂ − θ₁, the dual optimum at λ₂ lies in both

    the ball    ‖θ − (θ₁ + y/λ₂)/2‖ ≤ ‖b‖/2,
    the cut     ⟨a, θ⟩ ≤ ‖β₁‖₁/λ₁.

At the exact solution the right side of the cut is ⟨a, θ₁⟩, as the paper has it. This form holds for
any β₁ and any feasible θ₁. Every vector below is the paper's times λ₂, and a is parallel to z.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from sasvi_jax._problem.numerics import safe_divide, safe_sqrt
from sasvi_jax._problem.penalty import Features, Penalty
from sasvi_jax._problem.problem import Problem
from sasvi_jax._screening.region import (
    Anchor,
    InPlane,
    Plane,
    Region,
    Y,
    cut_level,
    feasible_point,
    gap_ball,
    loss_excess,
)


def feasible_set(
    problem: Problem, anchor: Anchor, plane: Plane, lam: Array, excess: Array | None = None
) -> Region:
    """Ω. A loss that is not quadratic widens the ball; `excess` may bound by how much."""
    if anchor.fit_correlation is None:  # Ω needs ⟨xⱼ, a⟩, and the gap's ball around it does not
        return gap_ball(problem, anchor, plane, lam)
    if not problem.loss.has_bounded_curvature:
        # The cut holds for any loss, but the ball must be the gap's.
        ball = gap_ball(problem, anchor, plane, lam)
        return ball._replace(cut=cut_level(plane, lam) + anchor.point.fit_error * ball.radius)
    theta_1 = feasible_point(problem, plane, lam)
    b = Y - theta_1
    widening = loss_excess(problem, anchor, plane, lam) if excess is None else excess
    radius = safe_sqrt(plane.squared_length(b / 2) + widening)
    return Region(centre=(theta_1 + Y) / 2, radius=radius, cut=cut_level(plane, lam))


def bounds(plane: Plane, region: Region) -> tuple[Features, Features]:
    """u⁺ and u⁻. Each is reached on the ball or, if the cut takes that point off, on their rim.

    case of Theorem 3                    u⁺      u⁻
    1) xⱼ is further from ±a than b is   rim     rim
    2) xⱼ is nearer to a than b is       rim     ball
    3) −xⱼ is nearer to a than b is      ball    rim
    4) a = 0                             ball    ball
    """
    at_centre, margin = plane.correlation(region.centre), slack(plane, region)
    on_ball = region.radius * plane.norm  # ‖xⱼ‖·‖b‖/2
    if region.cut is None:
        return at_centre + on_ball + margin, -at_centre + on_ball + margin

    cut = locate_cut(plane, region)
    error = cut_errors(plane, cut)
    x_a = plane.xz * cut.inverse_length  # ⟨xⱼ, a⟩/‖a‖
    x_perp = safe_sqrt(plane.norm**2 - x_a**2 + error.x_perp_squared)  # ‖xⱼ⊥‖
    rim = safe_sqrt((region.radius - cut.distance) * (region.radius + cut.distance))  # ‖b⊥‖/2

    def from_centre(x_a: Features) -> Features:
        is_cut_off = region.radius * (x_a - error.x_a) > cut.distance * plane.norm
        on_rim = cut.distance * x_a + (rim * x_perp + error.on_rim)
        return jnp.where(cut.counts & is_cut_off, jnp.minimum(on_rim, on_ball), on_ball)

    return at_centre + from_centre(x_a) + margin, -at_centre + from_centre(-x_a) + margin


def may_reach(problem: Problem, plane: Plane, region: Region, lam: Array) -> Bool[Array, " p"]:
    """Whether a feature's dual constraint may be tight somewhere in `region`."""
    penalty = problem.penalty
    kept = penalty.shared(~(largest_dual_norm(penalty, plane, region) < lam * penalty.l1))
    if (own := penalty.own_bound()) is None:
        return kept
    norm = penalty.with_ridge_row(problem.norm, lam)
    return kept & ~(jnp.maximum(*bounds(plane._replace(norm=norm), region)) < lam * own)


def largest_dual_norm(penalty: Penalty, plane: Plane, region: Region) -> Features:
    """max(u⁺, u⁻), or what takes its place under positivity or for a group."""
    if penalty.is_l1:
        u_plus, u_minus = bounds(plane, region)
        return u_plus if penalty.positive else jnp.maximum(u_plus, u_minus)
    return largest_on_ball(penalty, plane, region)


def largest_on_ball(penalty: Penalty, plane: Plane, region: Region) -> Features:
    """The largest dual norm on the least ball around `region`."""
    ball = region if region.cut is None else _enclosing_ball(plane, region)
    at_centre = penalty.largest_dual_norm(plane.correlation(ball.centre), slack(plane, ball))
    return at_centre + ball.radius * plane.norm


class Cut(NamedTuple):
    counts: Array  # False in case 4
    inverse_length: Array  # 1/‖z‖
    distance: Array  # from the centre, along a; at the exact solution, −⟨b, a⟩/(2‖a‖)
    offset: Array  # the same, even if that is outside the ball


def locate_cut(plane: Plane, region: Region) -> Cut:
    assert region.cut is not None
    # The direction of a tiny z is lost in rounding, and the ball alone is still safe.
    counts = plane.zz > plane.rounding * plane.size**2
    inverse_length = safe_divide(1, safe_sqrt(jnp.where(counts, plane.zz, 0)))
    room = region.cut - region.centre.of_r * plane.rz - region.centre.of_z * plane.zz
    room += plane.rounding * jnp.maximum(region.centre.size - 2, 0) * plane.size**2  # at a larger λ
    offset = room * inverse_length
    return Cut(counts, inverse_length, jnp.clip(offset, -region.radius, region.radius), offset)


def _enclosing_ball(plane: Plane, region: Region) -> Region:
    """The least ball around a cut ball. If the centre is cut off, it moves onto the cut."""
    cut = locate_cut(plane, region)
    depth = jnp.maximum(-cut.distance, 0)
    squared = (region.radius - depth) * (region.radius + depth)
    error = 4 * plane.rounding * region.radius**2
    centre = region.centre - InPlane(0.0, depth * cut.inverse_length)
    return Region(centre, safe_sqrt(squared + error))


# Rounding. Each term is 0 in exact arithmetic, and can only raise a bound.


class CutErrors(NamedTuple):
    x_a: Features
    x_perp_squared: Features  # the subtraction loses half its digits, so this goes under the root
    on_rim: Features


def cut_errors(plane: Plane, cut: Cut) -> CutErrors:
    x_a = 2 * plane.unit_error * plane.size * cut.inverse_length
    return CutErrors(x_a, 3 * x_a * plane.norm, jnp.abs(cut.distance) * x_a)


def slack(plane: Plane, region: Region) -> Features:
    in_correlation = plane.unit_error * (2 * region.centre.size * plane.size + region.radius)
    return in_correlation + plane.move.length * plane.norm
