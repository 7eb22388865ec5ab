"""Theorem 4 of the paper: the sure-removal λ, for all features at once and without reading X.

    for each feature with max(u⁺, u⁻) < 1 at λ₁:
        low, safe = 0, λ₁
        repeat: try a λ between them; it becomes `safe` if max(u⁺, u⁻) < 1 there, and else `low`
        λ_s = safe

That is right because the λ's at which a feature is discarded form an interval, as `family` shows.
The paper gets there by asking where each bound is monotone, for ⟨xⱼ, a⟩ ≥ 0 and an exact β₁:

    f(λ) = ⟨b, a⟩/‖b‖   meets ⟨xⱼ, a⟩/‖xⱼ‖ at λ_a, where u⁻ passes from the rim to the ball.
                        `theorem_3.bounds` makes this comparison at each λ that is tried.
    g(λ) = ⟨b, y⟩/‖b‖   meets ⟨xⱼ, y⟩/‖xⱼ‖ at λ_y, where the formula for the ball turns.
    cases 1 and 2       u⁺ and u⁻ fall as λ grows, so each crosses 1 once.
    case 3              u⁻ rises between λ_y and λ_a. That cannot be, as the regions are nested.

So neither root is needed, and the same search serves an inexact β₁ and the other models.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from sasvi_jax._lanes.scheduling import in_groups
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._screening.family import sasvi_family
from sasvi_jax._screening.region import Anchor
from sasvi_jax._screening.theorem_3 import largest_dual_norm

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


def _excess(problem: Problem, anchor: Anchor) -> Callable[[Array], Features]:
    """As a function of λ: negative where the feature is discarded."""
    family, penalty = sasvi_family(problem, anchor), problem.penalty

    def excess(lam: Array) -> Features:
        level = safe_divide(largest_dual_norm(penalty, *family(lam)), penalty.l1)
        return penalty.shared(jnp.where(penalty.l1 > 0, level - lam, lam))

    return excess


@removal_lambda.defjvp
@jax.numpy_dtype_promotion("standard")
def _removal_jvp(primals: Any, tangents: Any) -> tuple[Features, Features]:
    problem, anchor = primals
    root = removal_lambda(problem, anchor)
    slope = jax.jvp(_excess(problem, anchor), (root,), (jnp.ones_like(root),))[1]
    drift = jax.jvp(lambda *inputs: _excess(*inputs)(root), primals, tangents)[1]
    change = jnp.where(problem.spectral_bound > 0, -drift * safe_divide(1, slope), 0)
    return root, jnp.where(root < anchor.lam, change, tangents[1].lam)
