"""A primal active-set method for an ℓ₁-penalised quadratic, one pivot a step.

It follows Osborne, Presnell and Turlach, "On the LASSO and its dual" (2000).

The swept features, with their signs fixed, define a face on which the objective is a quadratic.
Between steps:

- `coef` is feasible, and its objective has never risen.
- `ahead` describes the face's minimiser: for a swept feature the way that it has yet to go, and
  for any other its correlation on arrival.
- Either `coef` has arrived, or a swept feature has reached zero on the way and leaves next.

A step makes one of three moves. The worst violator *enters*: it moves along its column of the
tableau, and is swept. If another feature reaches zero first, it is *blocked* and stays unswept, so
a dependent column displaces another one and never divides by zero. That other one then *leaves*.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree import static
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.indexing import choose, entry, gather
from sasvi_jax._lanes.lockstep import IsGoing, if_going, put_if_going
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon
from sasvi_jax._solver.tableau import Small, Tableau, column, is_at, multiply, pivot, smallest_pivot

_COASTED_ROWS = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Conditions:
    """The optimality conditions, and how far each may be missed."""

    weight: Small  # at λ, a correlation is bounded by λ·weight
    leeway: Scalar  # relative to that bound
    floor: Small
    positive: bool = static()

    def excess(self, coef: Small, correlation: Small, lam: Scalar) -> Small:
        bound = lam * self.weight
        dual_norm = correlation if self.positive else jnp.abs(correlation)
        miss = jnp.abs(correlation - bound * jnp.sign(coef))
        return jnp.where(coef == 0, dual_norm - bound, miss) - (self.leeway * bound + self.floor)


class Walk(NamedTuple):
    """How far the solver has come along a block of λ's."""

    tableau: Tableau
    coef: Small
    inherited: Bool[Array, " k"]  # the start's support, as far as it has not been swept yet
    row: Int[Array, ""]  # the rows before this one are solved
    steps: Int[Array, " b"]
    solutions: Float[Array, "b k"]

    @property
    def matrices(self) -> tuple[Array, ...]:
        return *self.tableau.matrices, self.solutions


class _State(NamedTuple):
    walk: Walk
    ahead: Small
    slope: Small  # of `ahead` as λ falls
    penalty_slope: Small  # sign·weight of each swept feature
    feature: Int[Array, ""]  # the next pivot, or k for a step that only moves
    trips: Int[Array, ""]


def pivot_along(
    walk: Walk,
    correlation: Small,
    conditions: Conditions,
    lambdas: Float[Array, " b"],
    budgets: Int[Array, " b"],
    end: Int[Array, ""],
    one_row: bool,
    backend: Backend,
) -> Walk:
    """Solves the rows before `end`, unless the tableau fills or a row spends its budget first."""
    size, dtype, weight = walk.coef.size, walk.coef.dtype, conditions.weight
    stops_at_zero = (weight > 0) | conditions.positive
    most_trips = 3 * walk.tableau.scales.size + lambdas.size

    def step(state: _State, is_going: IsGoing) -> _State:
        (tableau, coef, inherited, row, steps, solutions), ahead, slope, penalty_slope, index, _ = (
            state
        )
        lam, swept, here = entry(lambdas, row), tableau.swept, is_at(index, size)
        values = column(tableau, index)
        diagonal, pivots = entry(values, index), index < size
        leaves, is_inherited = pivots & entry(swept, index), pivots & entry(inherited, index)
        is_independent = diagonal > smallest_pivot(dtype)

        # The face's minimiser if `index` leaves or enters: a multiple of its column away.
        own, own_ahead, own_slope = entry(coef, index), entry(ahead, index), entry(slope, index)
        entering = jnp.sign(jnp.where(own == 0, own_ahead, own)) * entry(weight, index)
        push = jnp.where(leaves, entry(penalty_slope, index), entering)
        curvature = jnp.where(leaves, diagonal, jnp.maximum(diagonal, 16 * epsilon(dtype)))
        amount = jnp.where(leaves, own_ahead, own_ahead - lam * push) / curvature
        amount = jnp.where(pivots & (is_independent | ~is_inherited), amount, 0)
        move = jnp.where(
            here, jnp.where(leaves, 0, amount), jnp.where(swept, ahead - amount * values, 0)
        )

        # Go there, as far as no feature crosses zero. The start's support is swept before any move.
        inherited &= ~here
        waits = inherited.any()
        blocks = stops_at_zero & jnp.where(coef == 0, swept & ~here, jnp.sign(coef) * move < 0)
        room = jnp.where(blocks, jnp.where(coef == 0, 0, -coef / move), jnp.inf)
        fraction = jnp.where(waits, 0, jnp.minimum(room.min(), 1))
        coef = jnp.where(~waits & (room <= fraction), 0, coef + fraction * move)

        is_blocked = ~is_inherited & (fraction != 1)
        enters = pivots & ~leaves & is_independent & ~is_blocked
        changes = enters | leaves
        tableau = pivot(tableau, index, values, changes, is_going)
        travelled = jnp.where(changes, amount, fraction * amount)
        on_arrival = jnp.where(leaves, lam * push - amount, own_ahead - travelled * curvature)
        correlation = jnp.where(here, on_arrival, ahead - travelled * values)
        remaining = jnp.where(changes | is_inherited | ~pivots, 1 - fraction, 0) * move
        ahead = jnp.where(tableau.swept, remaining, correlation)
        penalty_slope = jnp.where(here, push, penalty_slope)

        # Next: the start's support, then a feature that leaves, then the worst violator.
        leaving = jnp.where(stops_at_zero & (coef == 0) & ~waits, dtype.type(jnp.inf), 0)
        urgency = jnp.where(tableau.swept, leaving, conditions.excess(coef, ahead, lam))
        urgency = jnp.where(inherited, jnp.inf, urgency)
        following = lax.argmax(urgency, 0, jnp.int32)
        is_solved = ~(entry(urgency, following) > 0)

        if not one_row:  # on one face, the minimiser is linear in λ
            rate = jnp.where(changes, jnp.where(leaves, own_slope, own_slope + push) / diagonal, 0)
            own_slope = jnp.where(leaves, -push - rate, rate)
            slope = jnp.where(here & changes, own_slope, slope - rate * values)
            solutions = put_if_going(is_going, solutions, row, coef)
        steps += is_at(row, steps.size) & pivots & ~is_inherited
        walk = Walk(tableau, coef, inherited, row, steps, solutions)
        if not one_row:
            last = if_going(is_going, jnp.where(is_solved, end, 0))
            face = walk, ahead, slope, conditions, lambdas, last
            walk, ahead = backend.by_platform(
                cpu=lambda: face[:2], accelerator=lambda: _coast(*face)
            )
            fall = entry(lambdas, walk.row) - entry(lambdas, walk.row + 1)
            ahead += jnp.where(is_solved, fall, 0) * slope
        walk = walk._replace(row=walk.row + is_solved)
        index = jnp.where(is_solved, size, following)
        return _State(walk, ahead, slope, penalty_slope, index, state.trips + 1)

    def unfinished(state: _State) -> Bool[Array, ""]:
        walk = state.walk
        has_budget = entry(walk.steps, walk.row) < entry(budgets, walk.row)
        return (walk.row < end) & has_budget & ~walk.tableau.is_full & (state.trips < most_trips)

    tableau, swept = walk.tableau, walk.tableau.swept
    penalty_slope = jnp.where(swept, weight * jnp.sign(walk.coef), 0)
    newton = -multiply(
        tableau, jnp.where(swept, correlation, 0) - entry(lambdas, walk.row) * penalty_slope
    )
    ahead = jnp.where(swept, newton, correlation + newton)
    slope = jnp.zeros_like(ahead) if one_row else -multiply(tableau, penalty_slope)
    state = _State(walk, ahead, slope, penalty_slope, jnp.int32(size), jnp.int32(0))
    return backend.while_loop(unfinished, step, state, lambda state: state.walk.matrices).walk


def _coast(
    walk: Walk,
    ahead: Small,
    slope: Small,
    conditions: Conditions,
    lambdas: Float[Array, " b"],
    end: Int[Array, ""],
) -> tuple[Walk, Small]:
    """From a row that is solved, takes the next few in one step, as far as they need no pivot."""
    swept, rows = walk.tableau.swept[None], walk.row + lax.iota(jnp.int32, _COASTED_ROWS)
    own = gather(lambdas, rows)
    reached = ahead[None] + (own[0] - own)[:, None] * slope[None]
    coef = jnp.where(swept, walk.coef[None] + reached, walk.coef[None])
    crosses = jnp.sign(coef) != jnp.sign(walk.coef)[None]
    violates = jnp.where(swept, crosses, jax.vmap(conditions.excess)(coef, reached, own) > 0)
    first_failure = jnp.where(violates.any(axis=1) | (rows >= end), rows, rows[-1] + 1).min()
    last = jnp.maximum(first_failure - 1, walk.row)
    is_taken = (rows > walk.row) & (rows <= last)
    solutions = walk.solutions.at[jnp.where(is_taken, rows, lambdas.size)].set(coef, mode="drop")
    coasted = entry(coef, last - walk.row), jnp.where(swept[0], 0, entry(reached, last - walk.row))
    coef, ahead = choose(last > walk.row, coasted, (walk.coef, ahead))
    return walk._replace(coef=coef, row=last, solutions=solutions), ahead
