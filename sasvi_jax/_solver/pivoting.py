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
from functools import partial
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


class _Direction(NamedTuple):
    """The way to the face's minimiser, once one feature has left or entered."""

    here: Bool[Array, " k"]  # that feature, if the step has one
    column: Small  # its column of the tableau
    is_pivot: Bool[Array, ""]  # else the step only moves
    leaves: Bool[Array, ""]
    is_inherited: Bool[Array, ""]
    is_independent: Bool[Array, ""]  # of the swept features
    push: Scalar  # its sign·weight
    curvature: Scalar
    amount: Scalar  # of its column
    move: Small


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
    size, weight = walk.coef.size, conditions.weight
    stops_at_zero = (weight > 0) | conditions.positive
    most_trips = 3 * walk.tableau.scales.size + lambdas.size

    def step(state: _State, is_going: IsGoing) -> _State:
        walk, lam = state.walk, entry(lambdas, state.walk.row)
        way = _direction(state, weight, lam)

        inherited = walk.inherited & ~way.here
        waits = inherited.any()  # the start's support is swept before any move
        coef, fraction = _ratio_test(walk, way, stops_at_zero, waits)

        is_blocked = ~way.is_inherited & (fraction != 1)
        enters = way.is_pivot & ~way.leaves & way.is_independent & ~is_blocked
        is_swept_now = enters | way.leaves
        tableau = pivot(walk.tableau, state.feature, way.column, is_swept_now, is_going)
        ahead = _ahead_after(state, way, lam, fraction, is_swept_now, tableau.swept)
        steps = walk.steps + (is_at(walk.row, walk.steps.size) & way.is_pivot & ~way.is_inherited)
        walk = walk._replace(tableau=tableau, coef=coef, inherited=inherited, steps=steps)

        must_leave = stops_at_zero & (coef == 0) & ~waits
        following, is_solved = _next_pivot(walk, must_leave, conditions.excess(coef, ahead, lam))

        slope = state.slope
        if not one_row:
            slope = _slope_after(state, way, is_swept_now)
            walk, ahead = to_next_lambda(walk, ahead, slope, is_solved, is_going)
        return _State(
            walk=walk._replace(row=walk.row + is_solved),
            ahead=ahead,
            slope=slope,
            penalty_slope=jnp.where(way.here, way.push, state.penalty_slope),
            feature=jnp.where(is_solved, size, following),
            trips=state.trips + 1,
        )

    def to_next_lambda(
        walk: Walk, ahead: Small, slope: Small, is_solved: Bool[Array, ""], is_going: IsGoing
    ) -> tuple[Walk, Small]:
        """Writes the row. If it is solved, `ahead` follows the face, on which it is linear in λ."""
        walk = walk._replace(solutions=put_if_going(is_going, walk.solutions, walk.row, walk.coef))
        last = if_going(is_going, jnp.where(is_solved, end, 0))
        coast = partial(_coast, walk, ahead, slope, conditions, lambdas, last)
        after, arrived = backend.by_platform(cpu=lambda: (walk, ahead), accelerator=coast)
        fall = entry(lambdas, after.row) - entry(lambdas, after.row + 1)
        return after, arrived + jnp.where(is_solved, fall, 0) * slope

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


def _direction(state: _State, weight: Small, lam: Scalar) -> _Direction:
    """The new minimiser is a multiple of the feature's column away from the old one."""
    walk, index, ahead = state.walk, state.feature, state.ahead
    size, dtype, swept = walk.coef.size, walk.coef.dtype, walk.tableau.swept
    here, values = is_at(index, size), column(walk.tableau, index)
    diagonal, is_pivot = entry(values, index), index < size
    leaves, is_inherited = is_pivot & entry(swept, index), is_pivot & entry(walk.inherited, index)
    is_independent = diagonal > smallest_pivot(dtype)

    own, own_ahead = entry(walk.coef, index), entry(ahead, index)
    entering = jnp.sign(jnp.where(own == 0, own_ahead, own)) * entry(weight, index)
    push = jnp.where(leaves, entry(state.penalty_slope, index), entering)
    curvature = jnp.where(leaves, diagonal, jnp.maximum(diagonal, 16 * epsilon(dtype)))
    amount = jnp.where(leaves, own_ahead, own_ahead - lam * push) / curvature
    amount = jnp.where(is_pivot & (is_independent | ~is_inherited), amount, 0)
    own_move, others = jnp.where(leaves, 0, amount), jnp.where(swept, ahead - amount * values, 0)
    move = jnp.where(here, own_move, others)
    return _Direction(
        here, values, is_pivot, leaves, is_inherited, is_independent, push, curvature, amount, move
    )


def _ratio_test(
    walk: Walk, way: _Direction, stops_at_zero: Bool[Array, " k"], waits: Bool[Array, ""]
) -> tuple[Small, Scalar]:
    """Goes as far as no feature crosses zero. It returns that point, and its share of the way."""
    coef, move, is_other = walk.coef, way.move, walk.tableau.swept & ~way.here
    blocks = stops_at_zero & jnp.where(coef == 0, is_other, jnp.sign(coef) * move < 0)
    room = jnp.where(blocks, jnp.where(coef == 0, 0, -coef / move), jnp.inf)
    fraction = jnp.where(waits, 0, jnp.minimum(room.min(), 1))
    return jnp.where(~waits & (room <= fraction), 0, coef + fraction * move), fraction


def _ahead_after(
    state: _State,
    way: _Direction,
    lam: Scalar,
    fraction: Scalar,
    is_swept_now: Bool[Array, ""],
    swept: Bool[Array, " k"],
) -> Small:
    """A blocked feature leaves the face as it was, so then nothing remains of the move."""
    travelled = jnp.where(is_swept_now, way.amount, fraction * way.amount)
    if_unswept = entry(state.ahead, state.feature) - travelled * way.curvature
    own = jnp.where(way.leaves, lam * way.push - way.amount, if_unswept)
    correlation = jnp.where(way.here, own, state.ahead - travelled * way.column)
    remaining = jnp.where(is_swept_now | way.is_inherited | ~way.is_pivot, 1 - fraction, 0)
    return jnp.where(swept, remaining * way.move, correlation)


def _slope_after(state: _State, way: _Direction, is_swept_now: Bool[Array, ""]) -> Small:
    own, diagonal = entry(state.slope, state.feature), entry(way.column, state.feature)
    rate = jnp.where(is_swept_now, jnp.where(way.leaves, own, own + way.push) / diagonal, 0)
    own = jnp.where(way.leaves, -way.push - rate, rate)
    return jnp.where(way.here & is_swept_now, own, state.slope - rate * way.column)


def _next_pivot(
    walk: Walk, must_leave: Bool[Array, " k"], excess: Small
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """The start's support, else a feature that leaves, else the worst violator. Or none is left."""
    leaving = jnp.where(must_leave, excess.dtype.type(jnp.inf), 0)
    urgency = jnp.where(walk.inherited, jnp.inf, jnp.where(walk.tableau.swept, leaving, excess))
    following = lax.argmax(urgency, 0, jnp.int32)
    return following, ~(entry(urgency, following) > 0)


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
