"""One path from λ_max down to its first limit, on the pivots of the Gram solver.

A round pivots at some λ and surveys all features, from the Gram matrix or else from X. Once that λ
is solved, `steering` picks the next.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.indexing import choose
from sasvi_jax._lanes.lockstep import IsGoing, if_going
from sasvi_jax._lanes.slots import Index, RowLoops, WholeArrays
from sasvi_jax._path.gram.path import Start
from sasvi_jax._path.gram.round import (
    IDLE_ROUNDS,
    Survey,
    improve,
    members_are_settled,
    steps_left,
)
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.solution import Stop
from sasvi_jax._path.until.ends import Ends, last_stop
from sasvi_jax._path.until.line import (
    Entry,
    Line,
    Totals,
    first_limit,
    line_of,
    totals_of,
)
from sasvi_jax._path.until.look import look_ahead
from sasvi_jax._path.until.steering import (
    SPARE_SLOTS,
    Bracket,
    Move,
    Turn,
    accuracy,
    after_pivots,
    jump,
    to_next_knot,
    within_path,
)
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.penalty import Features
from sasvi_jax._solver.gram_entries import overlaps_of_all
from sasvi_jax._solver.gram_pivots import Pivoted, Support

_MOST_CALM = 256
_BLUR = 1e-4  # of λ


class Search(NamedTuple):
    """After a round."""

    support: Support
    survey: Survey
    outside: Features  # every correlation, with 0 for the members
    totals: Totals
    move: Move  # for the next round, or the stop
    course: Bracket | Turn
    steps: Index
    idle: Index  # rounds at this λ without a pivot
    calm: Index  # the same, at any λ
    is_settled: Bool[Array, ""]  # the members meet their conditions at the next λ
    inflation: Scalar
    has_arrived: Bool[Array, ""]
    is_stuck: Bool[Array, ""]


def search(
    slot_ops: WholeArrays,
    backend: Backend,
    inputs: PathInputs,
    start: Start,
    ends: Ends,
    support: Support,
) -> Search:
    problem, until = inputs.problem, inputs.until
    assert until is not None
    zero, no, none = jnp.int32(0), jnp.bool_(False), jnp.zeros_like(ends.above)

    # Invariant: the members solve their own Lasso at λ, and λ moves on only once no other violates.
    def one_round(state: Search, is_going: IsGoing) -> Search:
        lam = state.move.stop.lam
        (support, steps, is_stuck, inflation), line = _pivot(
            slot_ops, backend, inputs, state, is_going
        )
        idle, calm = (jnp.where(steps > 0, 0, x + 1) for x in (state.idle, state.calm))
        look = look_ahead(slot_ops, inputs, start, support, line, lam)
        is_settled = members_are_settled(slot_ops, inputs, support, look.survey, lam)
        is_clear = look.is_clear | (steps == 0) & state.is_settled & (look.entering is None)
        is_solved = is_settled & is_clear | (idle >= IDLE_ROUNDS)  # the gap has the last word

        totals = totals_of(slot_ops, problem, support, line, start.null, look.survey.inside)
        last = last_stop(problem, until, ends, totals, lam)
        goal = within_path(*first_limit(until, totals, lam), totals, look.first, last)
        course: Bracket | Turn
        if isinstance(state.course, Bracket):
            top = jnp.where(totals.n_selected == 0, jnp.minimum(look.first.lam, lam), lam)
            course, move = jump(state.course, lam, goal, top, is_solved)
            may_stop = is_solved
        else:
            assert until.max_features is not None
            assert look.entering is not None
            n_spare = until.max_features - totals.n_selected
            is_solved |= n_spare <= -SPARE_SLOTS
            turn = after_pivots(state.course, steps, inflation)
            course, move = to_next_knot(turn, lam, goal, line, look.entering, n_spare, is_solved)
            may_stop = is_solved & (n_spare >= 0)

        # Where rounding blurs the limit, further moves without a pivot gain nothing.
        nearness = jnp.where(calm > IDLE_ROUNDS, _BLUR * lam, accuracy(lam))
        is_there = jnp.abs(move.stop.lam - lam) <= nearness
        has_arrived = may_stop & state.move.is_aimed & move.is_aimed & is_there
        stays = has_arrived | ~is_solved
        return Search(
            support=support,
            survey=look.survey,
            outside=look.outside,
            totals=totals,
            move=choose(stays, state.move, move),
            course=course,
            steps=state.steps + steps,
            idle=jnp.where(stays, idle, 0),
            calm=calm,
            is_settled=is_settled & stays,
            inflation=inflation,
            has_arrived=has_arrived & is_settled & ~is_stuck,
            is_stuck=is_stuck | (calm > _MOST_CALM) | has_arrived & ~is_settled,
        )

    nobody = jnp.zeros_like(support.overlaps[0])
    turn = Turn(Entry(zero, none, none, none, no), no, no, no)
    state = Search(
        support=support,
        survey=Survey(support.coef, nobody.astype(jnp.int32), nobody, none, none),
        outside=jnp.zeros_like(start.null),
        totals=Totals(zero, none, none, none),
        move=Move(Stop(ends.above, zero, zero), no),
        course=Bracket(none, ends.above) if until.max_features is None else turn,
        steps=zero,
        idle=zero,
        calm=zero,
        is_settled=no,
        inflation=none,
        has_arrived=no,
        is_stuck=~inputs.valid,
    )
    return slot_ops.while_loop(
        lambda x: ~x.has_arrived & ~x.is_stuck, one_round, state, lambda x: x.support.matrices
    )


def _pivot(
    slot_ops: WholeArrays, backend: Backend, inputs: PathInputs, state: Search, is_going: IsGoing
) -> tuple[Pivoted, Line]:
    """Without a Gram matrix only this part of a round can be a kernel."""
    problem, survey = inputs.problem, state.survey
    left = jnp.minimum(
        steps_left(inputs, state.support, 0), inputs.settings.max_steps - state.steps
    )
    given = state.is_settled, state.move.stop.lam, if_going(is_going, left)
    if problem.gram is not None:
        return _to_line(slot_ops, inputs, state.support, survey, *given)
    survey = survey._replace(overlaps=overlaps_of_all(problem, survey.candidates))
    run = backend.as_kernel(partial(_to_line, RowLoops() if backend.has_kernels else slot_ops))
    return run(inputs._replace(problem=problem.without_design()), state.support, survey, *given)


def _to_line(
    slot_ops: WholeArrays,
    inputs: PathInputs,
    support: Support,
    survey: Survey,
    is_settled: Bool[Array, ""],
    lam: Scalar,
    budget: Index,
) -> tuple[Pivoted, Line]:
    found = improve(slot_ops, inputs, support, survey, is_settled, lam, budget)
    return found, line_of(slot_ops, inputs.problem, found.support, lam)
