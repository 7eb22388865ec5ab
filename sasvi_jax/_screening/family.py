"""Sasvi's regions for all λ's below an anchor's, each feature at a λ of its own.

They share one feasible θ. In terms of θ, each region then lies in the union of any two on either
side of it, so a feature that is discarded at two λ's is zero in between. docs/mathematics.md has
the proof.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sasvi_jax._problem.elementary import divide
from sasvi_jax._problem.iterate import ridge_norm_squared
from sasvi_jax._problem.numerics import safe_sqrt
from sasvi_jax._problem.problem import Problem
from sasvi_jax._screening.region import (
    Anchor,
    Plane,
    Region,
    feasible_point,
    gap_bound,
    loss_excess,
    make_plane,
    with_ridge_rows,
)
from sasvi_jax._screening.theorem_3 import feasible_set

Family = Callable[[Array], tuple[Plane, Region]]

# Where the logistic loss's excess is tabulated, as λ over the feasible level: densest near 1.
_KNOTS = np.append(1 - np.linspace(0, 0.97, 60) ** 2, np.geomspace(0.04, 1e-4, 6))


def sasvi_family(problem: Problem, anchor: Anchor) -> Family:
    whole = make_plane(problem, anchor, anchor.lam)
    if problem.is_least_squares:
        return lambda lam: (whole, feasible_set(problem, anchor, whole, lam))
    bare = replace(problem, penalty=problem.penalty.without_ridge())
    plane = make_plane(bare, anchor, anchor.lam)._replace(
        level=whole.level,
        unit_error=whole.unit_error,
        size=2 * whole.size,
        cut_error=2 * whole.cut_error,
    )
    excess = _tabulated_excess(bare, anchor, plane)

    def at(lam: Array) -> tuple[Plane, Region]:
        if anchor.fit_correlation is None:
            return _enclosing_gap_ball(
                problem, anchor, plane._replace(xr=whole.xr), lam, excess(lam)
            )
        region = feasible_set(bare, anchor, plane, lam, excess(lam))
        if problem.penalty.l2 is None:
            return plane, region
        return _with_ridge_rows(problem, anchor, plane, region, lam)

    return at


def _tabulated_excess(problem: Problem, anchor: Anchor, plane: Plane) -> Callable[[Array], Array]:
    """excess/λ² is convex in 1/λ, so its chords lie above it. Below the table there is no bound."""
    if problem.loss.is_quadratic:
        return jnp.zeros_like
    knots = _KNOTS.astype(problem.dtype)
    level = jnp.where(plane.level < jnp.inf, plane.level, 1)
    known = plane._replace(level=level)
    table = jax.vmap(lambda knot: loss_excess(problem, anchor, known, knot * level))(knots)

    def excess(lam: Array) -> Array:
        shrink = jnp.maximum(divide(lam, plane.level), knots[-1] / 2)
        chord = jnp.interp(divide(1, shrink), 1 / knots, table / knots**2) * shrink**2
        chord *= 1.0001  # for the division in `interp`, on any platform
        return jnp.where(shrink >= knots[-1], chord, jnp.finfo(problem.dtype).max ** 0.25)

    return excess


def _enclosing_gap_ball(
    problem: Problem, anchor: Anchor, plane: Plane, lam: Array, excess: Array
) -> tuple[Plane, Region]:
    """It holds the family's region, so what it discards at two λ's is zero in between too."""
    share, one = divide(anchor.lam, plane.level), jnp.ones_like(anchor.lam)
    in_ridge = (1 + share**2) * lam * ridge_norm_squared(problem, anchor.point.coef, one) / 2
    gap = gap_bound(problem, anchor, plane, lam, excess) + in_ridge * (1 + plane.rounding)
    ball = Region(feasible_point(problem, plane, lam), safe_sqrt(2 * gap))
    return plane._replace(norm=with_ridge_rows(problem, lam)[0]), ball


def _with_ridge_rows(
    problem: Problem, anchor: Anchor, plane: Plane, region: Region, lam: Array
) -> tuple[Plane, Region]:
    """In the further rows, z is b = √(λq)β, y is 0, and the feasible point is −(λ₁/level)·b."""
    penalty, coef, share = problem.penalty, anchor.point.coef, divide(anchor.lam, plane.level)
    assert penalty.l2 is not None
    xb, bb = lam * penalty.l2 * coef, lam * ridge_norm_squared(problem, coef, jnp.ones_like(share))
    in_r = -divide(share + 1, 2 * region.centre.of_r)  # so that the centre has −share·b/2
    norm = penalty.with_ridge_row(plane.norm, lam)
    plane = plane._replace(
        xr=plane.xr + in_r * xb,
        xz=plane.xz + xb,
        rz=plane.rz + in_r * bb,
        zz=plane.zz + bb,
        norm=norm,
    )
    squared = region.radius**2 + share**2 * bb / 4
    return plane, region._replace(radius=safe_sqrt(squared * (1 + plane.rounding)))
