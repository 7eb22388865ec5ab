"""One path from the Gram matrix G alone, for the squared loss.

A round pivots on the support and a few candidates, and then surveys all p features: their
correlations are Xᵀy − Gβ, and the strongest outsiders are the next candidates. The path ends at the
first λ that this cannot solve, and the next stage takes it from there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from sasvi_jax._lanes.indexing import count, entry, gather, overwrite
from sasvi_jax._lanes.lockstep import IsGoing, if_going
from sasvi_jax._lanes.slots import Index, InSlots, WholeArrays
from sasvi_jax._path.gram.round import (
    IDLE_ROUNDS,
    Limits,
    Survey,
    improve,
    members_are_settled,
    on_support,
    outsiders_are_settled,
    reported_miss,
    steps_left,
    strongest,
    whole_gap,
)
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.solution import Report, Solution
from sasvi_jax._problem.iterate import Iterate, evaluate_by_gram
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._screening.region import make_anchor
from sasvi_jax._screening.rules import keep_outsiders
from sasvi_jax._solver.gram_pivots import Slots, Support, factorise, with_matrices


class Start(NamedTuple):
    """What a path needs beside G, found for many lanes at once."""

    null: Features  # the correlations at β = 0
    intercept: Scalar  # at β = 0
    limits: Limits
    support: Support


class Certified(NamedTuple):
    small: Problem  # on the support
    point: Iterate
    level: Scalar  # as the survey's, with its rounding
    report: Report


class _Round(NamedTuple):
    support: Support
    survey: Survey
    outside: Features  # every correlation, with 0 for the members
    steps: Index
    idle: Index
    is_settled: Bool[Array, ""]  # the members meet their conditions
    is_solved: Bool[Array, ""]
    is_stuck: Bool[Array, ""]
    inflation: Scalar


def follow_path(
    slot_ops: WholeArrays,
    inputs: PathInputs,
    start: Start,
    scratch: Support,
    write: "Writer",
    out: Solution,
) -> tuple[Support, Solution, Index]:
    """Writes the λ's that it solves into `out`, each with its gap, and says how many they are.

    `scratch` lends its matrices, whatever they hold, and is returned for the next lane.
    """
    problem, settings, length = inputs.problem, inputs.settings, inputs.lambdas.size
    is_path, most_used = length > 1, scratch.coef.size - 1
    refactorises = settings.warm_start is not None or (is_path and problem.penalty.l2 is not None)
    State = tuple[Index, _Round, Index, Solution]

    def one_lambda(state: State, is_going: IsGoing) -> State:
        position, last, n_kept, out = state
        lam, support, is_sound = entry(inputs.lambdas, position), last.support, jnp.bool_(True)
        if refactorises:
            support, is_sound = factorise(slot_ops, problem, lam, support)
        is_stuck = ~if_going(is_going, is_sound)
        first = _Round(support, last.survey, last.outside, zero, zero, no, no, is_stuck, 0 * lam)
        end = _solve(slot_ops, inputs, start, first, lam, is_trial=position < 0)

        small, point, level, report = certify(
            slot_ops, inputs, start, end.support, end.survey, end.inflation, lam
        )
        n_nonzero, null = report.n_nonzero, small.take(start.null, end.support.members)
        kept = jnp.int32(problem.width)
        if settings.rule != "none":
            anchor, following = (
                make_anchor(small, point, lam, null),
                entry(inputs.lambdas, position + 1),
            )
            outsiders = problem, end.outside, start.null - end.outside, level
            is_kept = keep_outsiders(small, anchor, *outsiders, following, settings.rule)
            kept = n_nonzero + count(is_kept & (end.outside != 0))
        gap = jnp.where(end.is_stuck, jnp.inf, report.gap)
        n_kept = jnp.maximum(n_kept if is_path else kept, n_nonzero)
        n_selected = inputs.n_selected(small, jnp.where(end.is_stuck, 0, point.coef))
        # The next stage goes on from a point that has only run out of slots.
        is_outgrown = (support.used < most_used) & (end.support.used >= most_used)
        steps = jnp.where(end.is_stuck & ~is_outgrown, 0, end.steps)
        report = report._replace(gap=gap, n_kept=n_kept, n_steps=steps, n_selected=n_selected)
        out = write(slot_ops, out, entry(inputs.order, position), end.support, report)
        assert report.miss is not None
        is_over = inputs.must_stop(n_selected, position) | inputs.is_lost(report.miss) & (
            position >= 0
        )
        position = jnp.where(is_over, length, position + ~end.is_stuck)
        return position, end, kept, out

    # On a path, position -1 only surveys the start, so that the rule has an anchor for the first λ.
    zero, no = jnp.int32(0), jnp.bool_(False)
    support, nobody = with_matrices(slot_ops, start.support, scratch), scratch.overlaps[0]
    nothing = jnp.zeros_like(nobody, jnp.int32), jnp.zeros_like(nobody)
    survey = Survey(support.coef, *nothing, -inputs.lambdas[0])
    outside, none = jnp.zeros_like(start.null), jnp.zeros_like(survey.level)
    first = _Round(support, survey, outside, zero, zero, no, no, ~inputs.valid, none)
    position, end, _, out = slot_ops.while_loop(
        lambda state: (state[0] < length) & ~state[1].is_stuck,
        one_lambda,
        (zero - is_path, first, zero, out),
        lambda state: state[1].support.matrices,
    )
    return end.support, out, jnp.maximum(position, 0)


def certify(
    slot_ops: WholeArrays,
    inputs: PathInputs,
    start: Start,
    support: Support,
    survey: Survey,
    inflation: Scalar,
    lam: Scalar,
) -> Certified:
    """The report has no steps yet, and keeps all features."""
    small = on_support(slot_ops, inputs.problem, support)
    null = small.take(start.null, support.members)
    point = evaluate_by_gram(small, support.coef, null, survey.inside)
    level = survey.level + start.limits.error_level * point.error_scale
    intercept = start.intercept
    if small.mean is not None:
        intercept -= small.total(small.mean * point.coef)
    report = Report(
        fitted=None,
        intercept=intercept,
        gap=whole_gap(inputs, start.limits, small, point, level, lam),
        n_kept=jnp.int32(inputs.problem.width),
        n_steps=jnp.int32(0),
        n_nonzero=small.total((point.coef != 0).astype(jnp.int32)),
        n_selected=None,
        miss=reported_miss(small, point.coef, lam, inflation),
    )
    return Certified(small, point, level, report)


def _solve(
    slot_ops: WholeArrays,
    inputs: PathInputs,
    start: Start,
    first: _Round,
    lam: Scalar,
    is_trial: Array,
) -> _Round:
    """Rounds at one λ, until every condition holds to well within the tolerance."""
    problem = inputs.problem

    def one_round(state: _Round, is_going: IsGoing) -> _Round:
        was_surveyed = state.survey.level >= 0
        budget = if_going(is_going, steps_left(inputs, state.support, state.steps))
        given = state.support, state.survey, state.is_settled | ~was_surveyed
        support, steps, is_stuck, inflation = improve(slot_ops, inputs, *given, lam, budget)
        assert problem.gram is not None
        correlation = slot_ops.subtract_rows(
            start.null, problem.gram, support.members, support.coef, support.used
        )
        survey, outside = survey_of(slot_ops, problem, start.limits, support, correlation, lam)
        is_settled = members_are_settled(slot_ops, inputs, support, survey, lam)
        is_solved = is_settled & (
            outsiders_are_settled(inputs, start.limits, survey, lam)
            | (steps == 0) & was_surveyed & state.is_settled
        )
        idle, steps = jnp.where(steps > 0, 0, state.idle + 1), state.steps + steps
        is_solved |= is_trial | (idle >= IDLE_ROUNDS)  # the gap has the last word
        return _Round(
            support, survey, outside, steps, idle, is_settled, is_solved, is_stuck, inflation
        )

    return slot_ops.while_loop(
        lambda x: ~x.is_solved & ~x.is_stuck, one_round, first, lambda x: x.support.matrices
    )


def split_off_members(
    slot_ops: WholeArrays, support: Support, values: Features
) -> tuple[Slots, Features]:
    """The members' values, and all values with 0 for the members."""
    members, used = support.members, support.used
    inside = InSlots(slot_ops=slot_ops, used=used).take(values, members)
    # Zeros that are made from `inside` let XLA write them in place.
    return inside, slot_ops.scatter(values, members, jnp.where(inside > jnp.inf, inside, 0), used)


def survey_of(
    slot_ops: WholeArrays,
    problem: Problem,
    limits: Limits,
    support: Support,
    correlation: Features,
    lam: Scalar,
) -> tuple[Survey, Features]:
    inside, outside = split_off_members(slot_ops, support, correlation)
    dual_norm, buckets = problem.penalty.dual_norm(outside), support.overlaps.shape[1]
    candidates, level = strongest(slot_ops, limits, dual_norm, lam, buckets)
    pull = jnp.where(candidates < problem.width, gather(outside, candidates), 0)
    return Survey(inside, candidates, pull, level), outside


class Writer(NamedTuple):
    """Writes one solution into a lane's rows of the result."""

    lane: tuple[Index, ...]  # where those rows are among others

    def __call__(
        self, slot_ops: WholeArrays, out: Solution, row: Index, support: Support, report: Report
    ) -> Solution:
        members, coef, used = support.members, support.coef, support.used
        values, indices = jnp.zeros_like(out.values, shape=out.values.shape[-1]), None
        if out.indices is None:
            values = slot_ops.scatter(values, members, coef, used)
        else:
            places = jnp.where(coef == 0, values.size, _ranks(slot_ops, jnp.abs(coef), used))
            indices = slot_ops.scatter(jnp.zeros_like(values, jnp.int32), places, members, used)
            values = slot_ops.scatter(values, places, coef, used)

        def place(whole: Array, part: Array) -> Array:
            part = part.reshape((1,) * (whole.ndim - part.ndim) + part.shape)
            return overwrite(whole, part, *self.lane, row)

        return jax.tree.map(place, out, Solution(values, indices, report))


def _ranks(slot_ops: WholeArrays, sizes: Slots, used: Index) -> Int[Array, " s"]:
    def is_ahead(row: Index) -> Int[Array, " s"]:
        other, is_earlier = entry(sizes, row), row < lax.iota(jnp.int32, sizes.size)
        return ((other > sizes) | ((other == sizes) & is_earlier)).astype(jnp.int32)

    return slot_ops.total(is_ahead, sizes.size, used)
