"""One path from the Gram matrix G alone, for the squared loss.

A round pivots on the support and a few candidates, and then surveys all p features: their
correlations are Xᵀy − Gβ, and the strongest outsiders are the next candidates. The path ends at the
first λ that this cannot solve, and the engine that reads X takes it from there.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from sasvi_jax._execution import loops
from sasvi_jax._execution.indexing import count, entry, gather
from sasvi_jax._execution.slots import Index, InSlots, WholeArrays
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.solution import Report, Solution
from sasvi_jax._problem.duality import gap_from_parts, gap_parts
from sasvi_jax._problem.hidden import only_unpenalised
from sasvi_jax._problem.iterate import evaluate_by_gram
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._screening.region import Anchor, make_anchor
from sasvi_jax._screening.rules import keep_outsiders
from sasvi_jax._solver.active_set import (
    Candidates,
    Gram,
    Slots,
    Support,
    cleared_inverse,
    factorise,
    pivot,
    side_of_zero,
)
from sasvi_jax._solver.pivoting import Conditions

_IDLE_ROUNDS = 3  # without a pivot, a round only refines what rounding left
_STEPS_PER_SLOT = 8


class Start(NamedTuple):
    """What a path needs beside G, found for many lanes at once."""

    null: Features  # the correlations at β = 0
    intercept: Scalar  # at β = 0
    inverse_l1: Features  # 0 for a feature that cannot enter
    error_level: Scalar  # the largest unit_error over l1
    n_free: Index  # unpenalised features
    warm_members: Int[Array, " s"] | None
    warm_coef: Slots | None


class _Survey(NamedTuple):
    inside: Slots  # the members' correlations
    outside: Features  # every correlation, with 0 for the members
    candidates: Int[Array, " c"]
    level: Scalar  # no outsider violates its condition at a larger λ


class _Round(NamedTuple):
    support: Support
    survey: _Survey
    steps: Index
    idle: Index
    is_settled: Bool[Array, ""]  # the members meet their conditions
    is_solved: Bool[Array, ""]
    is_stuck: Bool[Array, ""]


def follow_path(
    rows: WholeArrays,
    inputs: PathInputs,
    start: Start,
    scratch: Support,
    write: "Writer",
    out: Solution,
) -> tuple[Support, Solution, Index]:
    """Writes the λ's that it solves into `out`, each with its gap, and says how many they are.

    `scratch` lends its matrices, whatever they hold, and is returned for the next lane.
    """
    problem, length, gram = inputs.problem, inputs.lambdas.size, inputs.problem.gram
    assert gram is not None
    l2, is_path = problem.penalty.l2, length > 1
    refactorises = start.warm_coef is not None or (is_path and l2 is not None)
    State = tuple[Index, _Round, Index, Solution]

    def one_lambda(state: State) -> State:
        position, last, n_kept, out = state
        lam, support, is_sound = entry(inputs.lambdas, position), last.support, jnp.bool_(True)
        if refactorises:
            ridge = None if l2 is None else lam * gather(l2, support.members)
            support, is_sound = factorise(rows, gram, ridge, support)
        first = _Round(support, last.survey, zero, zero, no, no, ~is_sound)
        end = _solve(rows, inputs, start, first, lam, is_trial=position < 0)

        small, anchor = _on_support(rows, problem, start, end, lam)
        point = anchor.point
        parts = gap_parts(small, point, lam, inputs.settings.tol)
        level = end.survey.level + start.error_level * point.error_scale
        if problem.penalty.may_have_unpenalised:  # the survey does not speak for them
            is_free = (small.penalty.l1 == 0) & (small.norm > 0)
            level = jnp.where(small.total(is_free.astype(jnp.int32)) < start.n_free, jnp.inf, level)
        gap = gap_from_parts(small, parts, lam, level, start.error_level / problem.rounding)
        n_nonzero = small.total((point.coef != 0).astype(jnp.int32))
        kept = jnp.int32(problem.width)
        if inputs.settings.rule != "none":
            following = entry(inputs.lambdas, position + 1)
            kept = n_nonzero + _count_kept_outsiders(
                inputs, start, end.survey, small, anchor, following
            )
        gap = jnp.where(end.is_stuck, jnp.inf, gap)
        n_kept = jnp.maximum(n_kept if is_path else kept, n_nonzero)
        intercept = start.intercept
        if small.mean is not None:
            intercept -= small.total(small.mean * point.coef)
        n_selected = inputs.n_selected(small, jnp.where(end.is_stuck, 0, point.coef))
        report = Report(None, intercept, gap, n_kept, end.steps, n_nonzero, n_selected)
        out = write(out, entry(inputs.rows, position), end.support, report)
        return (
            jnp.where(inputs.must_stop(n_selected), length, position + ~end.is_stuck),
            end,
            kept,
            out,
        )

    # On a path, position -1 only surveys the start, so that the rule has an anchor for the first λ.
    zero, no = jnp.int32(0), jnp.bool_(False)
    support = _first_support(rows, problem, start, scratch)
    nobody = jnp.zeros(support.overlaps.shape[1], jnp.int32)
    survey = _Survey(support.coef, jnp.zeros_like(start.null), nobody, -inputs.lambdas[0])
    state = zero - is_path, _Round(support, survey, zero, zero, no, no, ~inputs.valid), zero, out
    position, end, _, out = loops.while_loop(
        lambda state: (state[0] < length) & ~state[1].is_stuck, one_lambda, state
    )
    return end.support, out, jnp.maximum(position, 0)


def _first_support(rows: WholeArrays, problem: Problem, start: Start, scratch: Support) -> Support:
    zeros, zero = jnp.zeros_like(scratch.coef), jnp.int32(0)
    members = jnp.full_like(scratch.members, problem.width)
    scratch = scratch._replace(inverse=cleared_inverse(rows, scratch))
    support = scratch._replace(members=members, coef=zeros, sign=zeros, used=zero, n_freed=zero)
    if start.warm_members is None or start.warm_coef is None:
        return support
    members, coef = start.warm_members, start.warm_coef
    sign = side_of_zero(problem.penalty, gather(problem.penalty.l1, members), coef)
    return support._replace(members=members, coef=coef, sign=sign, used=count(coef != 0))


def _solve(
    rows: WholeArrays, inputs: PathInputs, start: Start, first: _Round, lam: Scalar, is_trial: Array
) -> _Round:
    """Rounds at one λ, until every condition holds to well within the tolerance."""
    problem, penalty, gram = inputs.problem, inputs.problem.penalty, inputs.problem.gram
    assert gram is not None
    eps = epsilon(problem.dtype)
    # Missing each condition by a fraction δ of its bound leaves a relative gap below 2δ.
    leeway = jnp.maximum(inputs.settings.tol / 16, 4 * eps)
    floor = eps / problem.rounding * problem.dual_radius
    budget = jnp.minimum(inputs.settings.max_steps, _STEPS_PER_SLOT * first.support.coef.size)

    def conditions(features: Array) -> Conditions:
        l1, unit_error = gather(penalty.l1, features), gather(problem.unit_error, features)
        return Conditions(l1, leeway, floor * unit_error, penalty.positive)

    def miss(support: Support, survey: _Survey, row: Index) -> Scalar:
        feature = entry(support.members, row)
        push = entry(support.sign, row) * entry(penalty.l1, feature)
        if penalty.l2 is not None:
            push += entry(penalty.l2, feature) * entry(support.coef, row)
        return entry(survey.inside, row) - lam * push

    def candidates(survey: _Survey) -> Candidates:
        features = survey.candidates
        correlation = gather(survey.outside, features)
        inverse_norm = safe_divide(1, gather(problem.norm, features))
        inverse_norm = jnp.where(correlation == 0, 0, inverse_norm)
        ridge = None if penalty.l2 is None else lam * gather(penalty.l2, features)
        return Candidates(features, correlation, conditions(features), inverse_norm, ridge)

    def one_round(state: _Round) -> _Round:
        support, survey = state.support, state.survey
        misses = rows.fill(survey.inside, lambda row: miss(support, survey, row), support.used)
        is_settled = state.is_settled | (survey.level < 0)  # nothing was surveyed yet
        arguments = support, misses, is_settled, candidates(survey), lam, budget - state.steps
        support, steps, is_stuck = pivot(rows, gram, *arguments)
        survey = _survey(rows, problem, start, support, lam, survey.candidates.size)

        def margin(row: Index) -> Scalar:
            feature = entry(support.members, row)
            allowed = leeway * lam * entry(penalty.l1, feature)
            allowed += 4 * floor * entry(problem.unit_error, feature)
            return allowed - jnp.abs(miss(support, survey, row))

        is_settled = rows.least(margin, support.coef.size, support.used)[0] >= 0
        is_solved = is_settled & (
            (survey.level <= lam * (1 + leeway))
            | (steps == 0) & (state.survey.level >= 0) & state.is_settled
        )
        idle = jnp.where(steps > 0, 0, state.idle + 1)
        is_solved |= is_trial | (idle >= _IDLE_ROUNDS)  # the gap has the last word
        return _Round(support, survey, state.steps + steps, idle, is_settled, is_solved, is_stuck)

    return loops.while_loop(lambda state: ~state.is_solved & ~state.is_stuck, one_round, first)


def _survey(
    rows: WholeArrays, problem: Problem, start: Start, support: Support, lam: Scalar, buckets: int
) -> _Survey:
    """Feature j is in bucket j mod `buckets`, and the strongest of each bucket is a candidate.

    The worst violator of all is thus always among them, and every round makes progress.
    """
    gram: Gram | None = problem.gram
    assert gram is not None
    members, used = support.members, support.used
    correlation = rows.subtract_rows(start.null, gram, members, support.coef, used)

    inside = InSlots(rows=rows, used=used).take(correlation, members)
    outside = rows.scatter(correlation, members, jnp.where(inside > jnp.inf, inside, 0), used)

    # A key is the excess over the bound in float32, ordered as an integer, with the feature's place
    # in its bucket in the low bits. Keyed by the excess, no violator ties with one that is none.
    height = -(-problem.width // buckets)
    bits = (height - 1).bit_length()
    excess = problem.penalty.dual_norm(outside) * start.inverse_l1 * (1 / lam) - 1
    excess = jnp.pad(excess.astype(jnp.float32), (0, -problem.width % buckets), constant_values=-2)
    keys = _ordered(lax.bitcast_convert_type(excess, jnp.int32)).reshape(height, buckets)
    places = lax.broadcasted_iota(jnp.int32, keys.shape, 0)
    best = rows.column_maxima(keys >> bits << bits | places)
    candidates = (best & (2**bits - 1)) * buckets + lax.iota(jnp.int32, buckets)
    most = lax.bitcast_convert_type(_ordered((best.max() | (2**bits - 1)) + 1), jnp.float32)
    level = lam * (1 + most.astype(lam.dtype)) * (1 + 4 * epsilon(lam.dtype))
    return _Survey(inside, outside, candidates, jnp.maximum(level, 0))


def _ordered(bits: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Between a float's bits and an integer of the same order. It is its own inverse."""
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


def _on_support(
    rows: WholeArrays, problem: Problem, start: Start, end: _Round, lam: Scalar
) -> tuple[Problem, Anchor]:
    members, slots = end.support.members, InSlots(rows=rows, used=end.support.used)
    null, mean = jax.tree.map(
        lambda values: slots.take(values, members), (start.null, problem.mean)
    )
    small = replace(replace(problem, shards=slots).select(members), shards=slots, mean=mean)
    small = replace(small, hidden=only_unpenalised(problem))
    point = evaluate_by_gram(small, end.support.coef, null, end.survey.inside)
    return small, make_anchor(small, point, lam, null)


def _count_kept_outsiders(
    inputs: PathInputs, start: Start, survey: _Survey, small: Problem, anchor: Anchor, lam: Scalar
) -> Index:
    """How many of the features that are zero at the anchor the rule cannot discard at λ."""
    outsiders = inputs.problem, survey.outside, start.null - survey.outside
    level = survey.level + start.error_level * anchor.point.error_scale
    kept = keep_outsiders(small, anchor, *outsiders, level, lam, inputs.settings.rule)
    return count(kept & (survey.outside != 0))


class Writer(NamedTuple):
    """Writes one solution into a lane's rows of the result."""

    rows: WholeArrays
    lane: tuple[Index, ...]  # where those rows are among others

    def __call__(self, out: Solution, row: Index, support: Support, report: Report) -> Solution:
        members, coef, used = support.members, support.coef, support.used
        values, indices = jnp.zeros_like(out.values, shape=out.values.shape[-1]), None
        if out.indices is None:
            values = self.rows.scatter(values, members, coef, used)
        else:
            places = jnp.where(coef == 0, values.size, self._ranks(jnp.abs(coef), used))
            indices = self.rows.scatter(jnp.zeros_like(values, jnp.int32), places, members, used)
            values = self.rows.scatter(values, places, coef, used)

        def place(whole: Array, part: Array) -> Array:
            corner = *self.lane, row, *[jnp.int32(0)] * part.ndim
            part = part.reshape((1,) * (whole.ndim - part.ndim) + part.shape)
            return lax.dynamic_update_slice(whole, part, corner, allow_negative_indices=False)

        return jax.tree.map(place, out, Solution(values, indices, report))

    def _ranks(self, sizes: Slots, used: Index) -> Int[Array, " s"]:
        def is_ahead(row: Index) -> Int[Array, " s"]:
            other, is_earlier = entry(sizes, row), row < lax.iota(jnp.int32, sizes.size)
            return ((other > sizes) | ((other == sizes) & is_earlier)).astype(jnp.int32)

        return self.rows.total(is_ahead, sizes.size, used)
