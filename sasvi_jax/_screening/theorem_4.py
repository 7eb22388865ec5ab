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

So neither root is needed, and the same search serves an inexact β₁ and the other models. For the
Lasso it starts at the closed form of `first_touch`, and then mostly ends with its first check.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.vmap_rules import max_over_lanes
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._screening.family import sasvi_family
from sasvi_jax._screening.first_touch import first_touch
from sasvi_jax._screening.region import Anchor, make_plane
from sasvi_jax._screening.theorem_3 import largest_dual_norm

_TRIPS = 14
_PLAIN_BISECTIONS = 6


class _Bracket(NamedTuple):
    step: Array
    low: Features
    safe: Features
    point: Features  # the next to try, or `safe` once the feature's search has ended
    previous: Features
    previous_value: Features


@jax.custom_jvp
def removal_lambda(problem: Problem, anchor: Anchor) -> Features:
    """Each feature is zero from the anchor's λ down to this one.

    It is a bisection, sped up by the secant once it is close. Only a checked point is returned.
    """
    excess, top, eps = _excess(problem, anchor), anchor.lam, epsilon(anchor.lam.dtype)
    high, at_top = jnp.full(problem.width, top), excess(top)
    guess, resolution = jnp.zeros_like(high), 0.0
    if problem.is_least_squares and problem.penalty.is_l1:
        guess = first_touch(problem, anchor, make_plane(problem, anchor, top))
        guess, resolution = jnp.where(guess > 0, jnp.minimum(guess, top), 0), 16 * eps**0.5

    # Invariant: a feature that is discarded at λ₁ is so at `safe`, and its search is above `low`.
    def narrow(bracket: _Bracket) -> _Bracket:
        step, point, value = bracket.step, bracket.point, excess(bracket.point)
        low = jnp.where(value < 0, bracket.low, point)
        safe = jnp.where(value < 0, point, bracket.safe)
        aim = point * eps**0.75  # just on the safe side of the root
        run = (value + aim) * (point - bracket.previous)
        secant = point - safe_divide(run, value - bracket.previous_value)
        # If it is still closing in from the unsafe side, the last trial steps past the root.
        secant += jnp.where((step == _TRIPS - 2) & (value >= 0), (secant - point) / 8, 0)
        trusted = (step >= _PLAIN_BISECTIONS) & (low <= secant) & (secant <= safe)
        trial = jnp.where(trusted, secant, (low + safe) / 2)
        if resolution:  # a guess that fails has mostly missed by rounding
            trial = jnp.where((step == 0) & (guess > 0), low * (1 + resolution / 2), trial)
        is_open = (point < bracket.safe) & (safe > low * (1 + resolution))
        return _Bracket(step + 1, low, safe, jnp.where(is_open, trial, safe), point, value)

    def goes_on(bracket: _Bracket) -> Array:
        return (bracket.step < _TRIPS) & (max_over_lanes(jnp.max(bracket.safe - bracket.point)) > 0)

    first = jnp.where(guess > 0, jnp.minimum(guess * (1 + eps**0.5), top), top / 2)
    first = jnp.where((at_top < 0) & (problem.spectral_bound > 0), first, top)
    start = _Bracket(jnp.int32(0), guess, high, first, high, at_top)
    root = loops.while_loop(goes_on, narrow, start).safe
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
