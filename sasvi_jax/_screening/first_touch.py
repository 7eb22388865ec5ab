"""The λ at which the bound of Theorem 3 reaches 1, in closed form, for the Lasso.

Write λ = level / (1 + τ), and multiply Ω by 1 + τ. Its centre c and the cut's distance d are then
linear in τ, its squared radius R² is quadratic, and the bound must reach level·l1:

    on the ball    (level·l1 − ⟨x, c⟩)²          = ‖x‖²·R²,
    on the rim     (level·l1 − ⟨x, c⟩ − d·x_a)²  = ‖x⊥‖²·(R² − d²).

No proof rests on these roots. They tell the bisection of `theorem_4` where to look first.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from sasvi_jax._problem.numerics import epsilon
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._screening.region import Anchor, Plane
from sasvi_jax._screening.theorem_3 import cut_errors, feasible_set, locate_cut, slack


class _Quadratic(NamedTuple):
    """aτ² + 2bτ + c."""

    a: Array
    b: Array
    c: Array


def first_touch(problem: Problem, anchor: Anchor, plane: Plane) -> Features:
    """With the rounding terms of `theorem_3.bounds`, so that few roots fail the check there."""
    # Ω at τ = 0, 1 and ∞ gives all coefficients.
    top, half, bottom = (feasible_set(problem, anchor, plane, k * plane.level) for k in (1, 0.5, 0))
    a, c = bottom.radius**2, top.radius**2
    ball = _Quadratic(a, 2 * half.radius**2 - (a + c) / 2, c)
    cut, d_slope = locate_cut(plane, top), locate_cut(plane, bottom).offset
    rim = _Quadratic(ball.a - d_slope**2, ball.b - cut.offset * d_slope, ball.c - cut.offset**2)
    error, along = cut_errors(plane, cut), plane.xz * cut.inverse_length
    x_perp_squared = jnp.maximum(plane.norm**2 - along**2 + error.x_perp_squared, 0)

    def for_sign(sign: int) -> Features:
        room = plane.level * problem.penalty.l1 - sign * plane.correlation(top.centre)
        room -= slack(plane, top)
        slope = sign * plane.correlation(bottom.centre) + slack(plane, bottom)
        x_a = sign * along - error.x_a
        rim_room, rim_slope = room - cut.offset * x_a, slope + d_slope * x_a
        on_rim = _larger_root(rim_room, rim_slope, x_perp_squared, rim)
        # The rim's root holds if the ball's furthest point is cut off there.
        reach = rim_room - on_rim * rim_slope  # ‖x⊥‖ times the rim's radius
        is_cut_off = reach * x_a > (cut.offset + on_rim * d_slope) * x_perp_squared
        holds = cut.counts & is_cut_off & (jnp.minimum(on_rim, reach) >= 0)
        return jnp.where(holds, on_rim, _larger_root(room, slope, plane.norm**2, ball))

    tau = for_sign(1) if problem.penalty.positive else jnp.minimum(for_sign(1), for_sign(-1))
    return plane.level / (1 + tau)


def _larger_root(room: Array, slope: Array, squared_norm: Array, radius: _Quadratic) -> Array:
    """Of (room − τ·slope)² = squared_norm·radius(τ), in the form that does not cancel."""
    a = jnp.maximum(squared_norm * radius.a - slope**2, 0)
    b, c = squared_norm * radius.b + room * slope, squared_norm * radius.c - room**2
    larger = jnp.abs(b) + jnp.sqrt(b * b - a * c)
    root = jnp.where(b > 0, -c, larger) / jnp.where(b > 0, larger, a)
    return jnp.minimum(root, 1 / epsilon(root.dtype))
