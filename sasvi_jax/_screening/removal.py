"""The sure-removal λ of Theorem 4, for all features at once and without reading X."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.problem import Features, Problem
from sasvi_jax._screening.region import Anchor, bounds, make_plane
from sasvi_jax._screening.rules import sasvi

_BISECTIONS = 10
_SECANT_STEPS = 7


def removal_lambda(problem: Problem, anchor: Anchor) -> Features:
    """The λ's at which a feature is discarded form an interval; this is its lower end."""
    plane = make_plane(problem, anchor, anchor.lam)

    def excess(lam: Array) -> Features:
        return jnp.maximum(*bounds(plane, sasvi(problem, anchor, plane, lam))) - lam

    def fixed_excess(lam: Array) -> Features:
        problem_, anchor_, plane_ = lax.stop_gradient((problem, anchor, plane))
        return jnp.maximum(*bounds(plane_, sasvi(problem_, anchor_, plane_, lam))) - lam

    top = lax.stop_gradient(anchor.lam)

    def bisect(step: Array, high: Features) -> Features:
        middle = high - top * jnp.exp2(-(step + 1).astype(top.dtype))
        return jnp.where(fixed_excess(middle) < 0, middle, high)

    high = lax.fori_loop(0, _BISECTIONS, bisect, jnp.full(problem.width, top))
    root = _polish(fixed_excess, high - top / 2**_BISECTIONS, high)

    # One Newton step of length zero carries the implicit derivative of the root.
    slope = lax.stop_gradient(jax.jvp(fixed_excess, (root,), (jnp.ones_like(root),))[1])
    value = excess(root)
    root = root - safe_divide(value - lax.stop_gradient(value), slope)
    root = jnp.where(problem.norm > 0, root, 0)
    return jnp.where(fixed_excess(top) < 0, root, anchor.lam)


def _polish(excess: Callable[[Array], Features], low: Features, high: Features) -> Features:
    """Secant steps inside the last bracket. Only a point found to be safe is ever returned."""
    aim = high * epsilon(high.dtype) ** 0.75  # just on the safe side of the root

    def step(_: Array, state: tuple[Features, ...]) -> tuple[Features, ...]:
        previous, previous_miss, point, safe = state
        value = excess(point)
        miss = value + aim
        move = safe_divide(miss * (point - previous), miss - previous_miss)
        safe = jnp.where(value < 0, jnp.minimum(point, safe), safe)
        return point, miss, jnp.clip(point - move, low, safe), safe

    return lax.fori_loop(0, _SECANT_STEPS, step, (low, excess(low) + aim, high, high))[3]
