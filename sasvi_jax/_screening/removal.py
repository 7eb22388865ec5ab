"""The sure-removal λ of Theorem 4, for all features at once and without reading X."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.problem import Features, Problem
from sasvi_jax._screening.region import Anchor, bounds, make_plane
from sasvi_jax._screening.rules import keep, may_reach, sasvi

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


def first_kept(
    problem: Problem, anchor: Anchor, lambdas: Float[Array, " b"], rule: str, margin: Scalar
) -> Int[Array, " p"]:
    """The sure-removal λ on a descending grid: each feature is discarded before its position."""
    size = lambdas.size
    if rule != "sasvi" or problem.penalty.l2 is not None or not problem.loss.is_quadratic:
        kept = jax.vmap(lambda lam: keep(problem, anchor, lam, rule, margin))(lambdas)
        return jnp.min(jnp.where(kept, jnp.arange(size, dtype=jnp.int32)[:, None], size), axis=0)

    # For the Lasso, a bound between two λ's is at most the larger of its two ends. The first end
    # then speaks for the whole grid, so it takes the margin that the smallest λ needs.
    plane = make_plane(problem, anchor, anchor.lam)
    widest = margin * lambdas[0] / lambdas[-1]
    halvings = (size - 1).bit_length()

    def bisect(step: Array, discarded: Int[Array, " p"]) -> Int[Array, " p"]:
        is_first = step == 0
        trial = jnp.minimum(discarded + jnp.where(is_first, 1, (1 << halvings) >> step), size)
        lam = lambdas.at[trial - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
        region = sasvi(problem, anchor, plane, lam)
        kept = may_reach(problem, plane, region, lam, jnp.where(is_first, widest, margin))
        return jnp.where(kept | (~is_first & (discarded == 0)), discarded, trial)

    return lax.fori_loop(jnp.int32(0), halvings + 1, bisect, jnp.zeros(problem.width, jnp.int32))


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
