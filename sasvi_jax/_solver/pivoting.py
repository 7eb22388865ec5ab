"""A primal active-set method for an ℓ₁-penalised quadratic, one pivot a step.

A feature first moves along its column of the tableau, and is swept only if nothing reaches zero
on the way. A dependent column therefore displaces another one and never divides by zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._problem.numerics import epsilon
from sasvi_jax._solver.tableau import Tableau, column, entry, is_at, multiply, pivot, smallest_pivot

Small = Float[Array, " k"]


class Conditions(NamedTuple):
    """The optimality conditions, and how far each may be missed."""

    level: Small
    allowance: Small
    positive: bool

    def excess(self, coef: Small, correlation: Small) -> Small:
        pull = correlation if self.positive else jnp.abs(correlation)
        miss = jnp.abs(correlation - self.level * jnp.sign(coef))
        return jnp.where(coef == 0, pull - self.level, miss) - self.allowance


class _State(NamedTuple):
    tableau: Tableau
    coef: Small
    move: Small  # what the swept features have yet to travel
    correlation: Small  # as it will be after that move
    next_pivot: Int[Array, ""]  # `size` at the start, and beyond it at the end
    steps: Int[Array, ""]


def minimise_quadratic(
    tableau: Tableau, coef: Small, correlation: Small, conditions: Conditions, budget: Array
) -> tuple[Tableau, Small, Int[Array, ""]]:
    """Pivots until the conditions hold, the tableau is full or `budget` steps are spent."""
    size, level, dtype = coef.size, conditions.level, coef.dtype
    stops_at_zero = (level > 0) | conditions.positive

    def advance(coef: Small, move: Small, swept: Bool[Array, " k"]) -> tuple[Small, Array]:
        """Moves until a feature reaches zero, and returns the fraction travelled."""
        blocks = stops_at_zero & jnp.where(coef == 0, swept, jnp.sign(coef) * move < 0)
        room = jnp.where(blocks, jnp.where(coef == 0, 0, -coef / move), jnp.inf)
        fraction = jnp.minimum(room.min(), 1)
        return jnp.where(room <= fraction, 0, coef + fraction * move), fraction

    def choose(coef: Small, correlation: Small, swept: Bool[Array, " k"]) -> Int[Array, ""]:
        """A swept feature at zero, else the worst violator."""
        leaving = jnp.where(stops_at_zero & (coef == 0), jnp.inf, 0)
        urgency = jnp.where(swept, leaving, conditions.excess(coef, correlation))
        index = lax.argmax(urgency, 0, jnp.int32)
        return jnp.where(entry(urgency, index) > 0, index, size + 1)

    def step(state: _State) -> _State:
        tableau, coef, move, correlation, index, steps = state
        swept, here = tableau.swept, is_at(index, size)
        values = column(tableau, index)
        diagonal, pivots = entry(values, index), index < size
        leaves = entry(swept, index) | ~pivots  # the first step only makes the pending move
        own, own_correlation = entry(coef, index), entry(correlation, index)
        sign = jnp.sign(jnp.where(own == 0, own_correlation, own))
        miss = own_correlation - sign * entry(level, index)
        curvature = jnp.maximum(diagonal, 64 * epsilon(dtype))
        amount = jnp.where(leaves, entry(move, index) / diagonal, miss / curvature)
        amount = jnp.where(pivots, amount, 0)

        move = jnp.where(swept, move - amount * values, 0)
        move = jnp.where(here, jnp.where(leaves, 0, amount), move)
        coef, fraction = advance(coef, move, swept)
        change = jnp.where(here, jnp.where(leaves, 1, curvature), jnp.where(swept, 0, values))
        correlation -= jnp.where(leaves, amount, fraction * amount) * change
        enters = (fraction == 1) & (diagonal > smallest_pivot(dtype))
        tableau = pivot(tableau, index, values, pivots & (leaves | enters))
        move *= jnp.where(leaves, 1 - fraction, 0)
        index = choose(coef, correlation, tableau.swept)
        return _State(tableau, coef, move, correlation, index, steps + 1)

    def unfinished(state: _State) -> Bool[Array, ""]:
        return (state.next_pivot <= size) & ~state.tableau.is_full & (state.steps < budget)

    swept, target = tableau.swept, level * jnp.sign(coef)
    newton = -multiply(tableau, jnp.where(swept, correlation - target, 0))
    move, correlation = jnp.where(swept, newton, 0), jnp.where(swept, target, correlation + newton)
    state = _State(tableau, coef, move, correlation, jnp.int32(size), jnp.int32(0))
    state = lax.while_loop(unfinished, step, state)
    return state.tableau, state.coef, state.steps
