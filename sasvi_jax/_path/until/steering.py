"""Chooses the next λ of `lasso_until`, and says when it has arrived.

The norms are monotone along the path, so a limit on one is found by jumps, within a bracket, to
where the line meets it. The number of features is not, so that limit visits every knot.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from sasvi_jax._lanes.indexing import choose
from sasvi_jax._lanes.slots import TILE, Index
from sasvi_jax._path.solution import Cause, Stop
from sasvi_jax._path.until.line import Entry, Line, Totals
from sasvi_jax._problem.certificate.optimality import HOPELESS_INFLATION
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon

SPARE_SLOTS = TILE // 4  # for features that enter in a tie, beyond `max_features`
_LONGEST_JUMP = 0.5  # a line is a poor guide far ahead, and a large support is costly


class Bracket(NamedTuple):
    """The stop lies between these λ's."""

    low: Scalar
    high: Scalar


class Turn(NamedTuple):
    """The last knot that could take the support past `max_features`."""

    knot: Entry
    is_next: Bool[Array, ""]  # the support is full
    is_passed: Bool[Array, ""]  # it had too many, so the path goes back to that knot
    is_in_doubt: Bool[Array, ""]  # rounding may have changed the order of two knots


class Move(NamedTuple):
    stop: Stop  # the next λ, and why the path would end there
    is_aimed: Bool[Array, ""]  # at a limit, and not only towards one


def accuracy(lam: Scalar) -> Scalar:
    return epsilon(lam.dtype) ** 0.65 * lam


def jump(
    bracket: Bracket, lam: Scalar, goal: Stop, top: Scalar, is_solved: Bool[Array, ""]
) -> tuple[Bracket, Move]:
    """`top` is λ, or λ_max if that is less."""
    is_past = goal.lam > lam
    narrowed = Bracket(jnp.where(is_past, lam, bracket.low), jnp.where(is_past, bracket.high, lam))
    low, high = bracket = choose(is_solved, narrowed, bracket)
    is_inside = (low + accuracy(low) < goal.lam) & (goal.lam < high - accuracy(high))
    is_aimed = is_inside | (jnp.abs(goal.lam - lam) <= accuracy(lam))
    following = jnp.where(is_aimed, goal.lam, jnp.sqrt(low) * jnp.sqrt(high))
    least = _LONGEST_JUMP * top
    is_aimed = is_aimed & (following >= least) | (high - low <= accuracy(low))
    return bracket, Move(goal._replace(lam=jnp.maximum(following, least)), is_aimed)


def after_pivots(turn: Turn, steps: Index, inflation: Scalar) -> Turn:
    """If one feature has replaced another, both may have been active in between."""
    is_unsure = turn.is_next & (steps > 1) | (inflation > HOPELESS_INFLATION)
    return turn._replace(is_in_doubt=turn.is_in_doubt | is_unsure)


def to_next_knot(
    turn: Turn,
    lam: Scalar,
    goal: Stop,
    line: Line,
    entering: Entry,
    n_spare: Index,
    is_solved: Bool[Array, ""],
) -> tuple[Turn, Move]:
    """`n_spare` more features are allowed.

    The path goes just past each knot, and comes back if it then has too many. So the pivots decide
    which features of a tie stay.
    """
    is_full = (n_spare == 0) & ~turn.is_passed
    is_close = jnp.abs(entering.above - line.leaving) <= 4 * entering.margin + 2 * line.margin
    is_unsure = is_full & is_close | (is_full | turn.is_next) & entering.has_twin
    knot, is_over = choose(is_full, entering, turn.knot), is_solved & (n_spare < 0)
    further = knot._replace(above=knot.above + knot.margin, margin=2 * knot.margin)
    knot = choose(is_over & turn.is_passed, further, knot)
    turn = Turn(knot, is_full, turn.is_passed | is_over, turn.is_in_doubt | is_unsure)

    at_turn = Stop(knot.above, jnp.int32(Cause.ENTRY), knot.feature)
    goal = choose(turn.is_passed & (knot.above > goal.lam), at_turn, goal)
    past_knot = jnp.maximum(entering.below, line.leaving)
    past_knot = jnp.minimum(past_knot, lam * (1 - 4 * epsilon(lam.dtype)))
    following = jnp.maximum(goal.lam, past_knot)
    return turn, Move(goal._replace(lam=following), goal.lam >= past_knot)


def within_path(goal: Scalar, cause: Index, totals: Totals, first: Stop, last: Stop) -> Stop:
    """`first` is λ_max if no penalised feature is active, and `last` is the least λ."""
    is_first = (totals.n_selected == 0) & (goal > first.lam)
    stop = choose(is_first, first, Stop(goal, cause, first.entering))
    return choose(stop.lam > last.lam, stop, last)
