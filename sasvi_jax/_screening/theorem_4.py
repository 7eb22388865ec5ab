"""Theorem 4 of the paper: the sure-removal λ, for all features at once and without reading X.

The λ₂'s at which max(u⁺, u⁻) < 1 form an interval that ends at λ₁, and the sure-removal λ is its
other end. The paper finds it from the cases in which each bound is monotone. Here it is a root,
which serves an inexact β₁ and every model alike. `family` has the reason why it is an interval.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from sasvi_jax._execution.batching import in_groups
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._screening.family import sasvi_family
from sasvi_jax._screening.region import Anchor, make_plane
from sasvi_jax._screening.rules import keep
from sasvi_jax._screening.theorem_3 import feasible_set, largest_dual_norm, may_reach

SCREENED_ROWS = 27  # further from its anchor, a rule discards next to nothing
_SINGLE_ROWS = 4  # where each λ needs a bound of its own

_TRIPS = 14
_PLAIN_BISECTIONS = 6


class _Bracket(NamedTuple):
    low: Features
    safe: Features
    point: Features
    previous: Features
    previous_value: Features


@jax.custom_jvp
def removal_lambda(problem: Problem, anchor: Anchor) -> Features:
    """Each feature is zero from the anchor's λ down to this one."""
    return _find_root(problem.without_design(), anchor)


@removal_lambda.defjvp
@jax.numpy_dtype_promotion("standard")
def _removal_jvp(primals: Any, tangents: Any) -> tuple[Features, Features]:
    problem, anchor = primals
    root = removal_lambda(problem, anchor)
    slope = jax.jvp(_excess(problem, anchor), (root,), (jnp.ones_like(root),))[1]
    drift = jax.jvp(lambda *inputs: _excess(*inputs)(root), primals, tangents)[1]
    change = jnp.where(problem.spectral_bound > 0, -drift * safe_divide(1, slope), 0)
    return root, jnp.where(root < anchor.lam, change, tangents[1].lam)


def _excess(problem: Problem, anchor: Anchor) -> Callable[[Array], Features]:
    """As a function of λ: negative where the feature is discarded."""
    family, penalty = sasvi_family(problem, anchor), problem.penalty

    def excess(lam: Array) -> Features:
        level = safe_divide(largest_dual_norm(penalty, *family(lam)), penalty.l1)
        return penalty.shared(jnp.where(penalty.l1 > 0, level - lam, lam))

    return excess


@in_groups  # one lane's arrays stay in the cache
def _find_root(problem: Problem, anchor: Anchor) -> Features:
    """Bisection, sped up by the secant once it is close. Only a checked point is returned."""
    excess, top = _excess(problem, anchor), anchor.lam

    # Invariant: a feature that is discarded at λ₁ is so at `safe`, and its root is above `low`.
    def narrow(step: Array, bracket: _Bracket) -> _Bracket:
        point, value = bracket.point, excess(bracket.point)
        low = jnp.where(value < 0, bracket.low, point)
        safe = jnp.where(value < 0, point, bracket.safe)
        aim = point * epsilon(top.dtype) ** 0.75  # just on the safe side of the root
        run = (value + aim) * (point - bracket.previous)
        secant = point - safe_divide(run, value - bracket.previous_value)
        # If it is still closing in from the unsafe side, the last trial steps past the root.
        secant += jnp.where((step == _TRIPS - 2) & (value >= 0), (secant - point) / 8, 0)
        trusted = (step >= _PLAIN_BISECTIONS) & (low <= secant) & (secant <= safe)
        return _Bracket(low, safe, jnp.where(trusted, secant, (low + safe) / 2), point, value)

    high, at_top = jnp.full(problem.width, top), excess(top)
    start = _Bracket(jnp.zeros_like(high), high, high / 2, high, at_top)
    root = lax.fori_loop(0, _TRIPS, narrow, start, unroll=True).safe  # a loop would copy the state
    return jnp.where(at_top < 0, jnp.where(problem.spectral_bound > 0, root, 0), top)


def first_kept(
    problem: Problem, anchor: Anchor, lambdas: Float[Array, " b"], rule: str
) -> Int[Array, " p"]:
    """The sure-removal λ on a descending grid: each feature is discarded before its position."""
    if lambdas.size == 1 or rule == "none":
        return (~keep(problem, anchor, lambdas[0], rule)).astype(jnp.int32)
    if rule == "sasvi" and problem.is_lasso and problem.penalty.own_bound() is None:
        # A bound between two λ's is at most the larger of its two ends, so a few rows will do.
        ends = sorted({min(end, lambdas.size) for end in (1, 3, 9, SCREENED_ROWS)})
        plane = make_plane(problem, anchor, anchor.lam)
        kept = jax.vmap(
            lambda lam: may_reach(problem, plane, feasible_set(problem, anchor, plane, lam), lam)
        )(lambdas[np.array(ends) - 1])
    else:
        ends = list(range(1, min(_SINGLE_ROWS, lambdas.size) + 1))
        kept = jax.vmap(lambda lam: keep(problem, anchor, lam, rule))(lambdas[: len(ends)])

    position = jnp.full(problem.width, ends[-1], jnp.int32)
    for is_kept, before in reversed(list(zip(kept, [0, *ends], strict=False))):
        position = jnp.where(is_kept, before, position)
    return position
