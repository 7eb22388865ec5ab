"""The parts of a round: pivots on the support and a few candidates, and a survey of all features.

The survey's correlations come from the Gram matrix in `path`, and from X in float32 in `wide`.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes.indexing import count, entry, gather, indices_of, take
from sasvi_jax._lanes.slots import Index, InSlots, WholeArrays
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._problem.certificate.duality import gap_from_parts, gap_parts
from sasvi_jax._problem.certificate.equalities import only_unpenalised
from sasvi_jax._problem.certificate.optimality import (
    HOPELESS_INFLATION,
    NEAR_BOUND,
    is_in_doubt,
    is_met,
    likely_error,
    share_for_pivots,
    worst_miss,
)
from sasvi_jax._problem.elementary import divide
from sasvi_jax._problem.iterate import Iterate
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon, largest, safe_divide
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._solver.gram_pivots import Candidates, Pivoted, Slots, Support, pivot, side_of_zero
from sasvi_jax._solver.pivoting import Conditions

IDLE_ROUNDS = 3  # without a pivot, a round only refines what rounding left
_STEPS_PER_SLOT = 8
_FREE = 1e30  # how far an unpenalised feature counts as above its bound, for each unit


class Limits(NamedTuple):
    """The dual constraints as a survey reads them. Lanes with one penalty share them."""

    inverse_l1: Features  # 0 for a feature that cannot enter
    error_level: Scalar  # the largest unit_error over l1
    n_free: Index  # unpenalised features that no others imply


class Survey(NamedTuple):
    inside: Slots  # the members' correlations
    candidates: Int[Array, " c"]
    pull: Float[Array, " c"]  # their correlations, and 0 for one that is a member or padding
    level: Scalar  # no outsider violates its condition at a larger λ
    noise: Scalar | None = None  # in the place of `likely_error`
    overlaps: Float[Array, "p c"] | None = None  # as in `Candidates`


def limits_of(problem: Problem) -> Limits:
    l1 = problem.penalty.l1
    inverse_l1 = jnp.where(problem.is_needed, jnp.where(l1 > 0, divide(1, l1), _FREE), 0)
    error_level = largest(jnp.where(l1 > 0, problem.unit_error * inverse_l1, 0))
    return Limits(inverse_l1, error_level, count((l1 == 0) & problem.is_needed))


def first_support(inputs: PathInputs, slots: int) -> Support:
    """That of the warm start, as far as it fits, and without matrices."""
    problem, zero = inputs.problem, jnp.int32(0)
    nobody, zeros = jnp.full(slots, problem.width, jnp.int32), jnp.zeros(slots, problem.dtype)
    support = Support(nobody, zeros, zeros, None, None, zero, nobody, zero)  # type: ignore[arg-type]
    if inputs.settings.warm_start is None:
        return support
    warm = problem.allowed(inputs.settings.warm_start)
    members = indices_of(warm != 0, slots).at[-1].set(problem.width)
    coef = take(warm, members)
    sign = side_of_zero(problem.penalty, gather(problem.penalty.l1, members), coef)
    return support._replace(members=members, coef=coef, sign=sign, used=count(coef != 0))


def leeway(inputs: PathInputs) -> Scalar:
    """Missing each condition by a fraction δ of its bound leaves a relative gap below 2δ."""
    share = share_for_pivots(inputs.problem, inputs.settings.tol)
    return jnp.maximum(share / 16, 4 * epsilon(inputs.problem.dtype))


def outsiders_are_settled(
    inputs: PathInputs, limits: Limits, survey: Survey, lam: Scalar
) -> Bool[Array, ""]:
    """In float32, one that is within rounding of its bound needs a look from the pivots."""
    limit = lam * (1 + leeway(inputs))
    if inputs.problem.dtype == jnp.float32:
        limit -= NEAR_BOUND * likely_error(inputs.problem) * limits.error_level
    return survey.level <= limit


def reported_miss(small: Problem, coef: Slots, lam: Scalar, inflation: Scalar) -> Scalar:
    """Only a solution gets a gap, so what is left to report is doubt."""
    if small.dtype != jnp.float32:
        return 0 * lam
    return jnp.where(is_in_doubt(small, coef, lam, inflation), jnp.inf, 0 * lam)


def steps_left(inputs: PathInputs, support: Support, steps: Index | int) -> Index:
    return jnp.minimum(inputs.settings.max_steps, _STEPS_PER_SLOT * support.coef.size) - steps


def improve(
    slot_ops: WholeArrays,
    inputs: PathInputs,
    support: Support,
    survey: Survey,
    is_settled: Bool[Array, ""],
    lam: Scalar,
    budget: Index,
) -> Pivoted:
    """As `pivot`, from what a survey has found."""
    problem, penalty, features = inputs.problem, inputs.problem.penalty, survey.candidates
    inverse_norm = jnp.where(survey.pull == 0, 0, safe_divide(1, gather(problem.norm, features)))
    ridge = None if penalty.l2 is None else lam * gather(penalty.l2, features)
    floor = _noise(problem, survey) * gather(problem.unit_error, features)
    if problem.dependence is not None:  # any other feature would only make the support dependent
        floor = jnp.where(gather(problem.is_needed, features), floor, jnp.inf)
    conditions = Conditions(gather(penalty.l1, features), leeway(inputs), floor, penalty.positive)
    candidates = Candidates(features, survey.pull, conditions, inverse_norm, ridge, survey.overlaps)
    misses = slot_ops.fill(
        survey.inside, lambda row: _miss(problem, support, survey, lam, row), support.used
    )
    found = pivot(slot_ops, problem, support, misses, is_settled, candidates, lam, budget)
    if not inputs.extras.ends_in_doubt:
        return found
    return found._replace(is_stuck=found.is_stuck | (found.inflation > HOPELESS_INFLATION))


def members_are_settled(
    slot_ops: WholeArrays, inputs: PathInputs, support: Support, survey: Survey, lam: Scalar
) -> Bool[Array, ""]:
    """Whether they meet their conditions to well within the tolerance."""
    problem, share, floor = inputs.problem, leeway(inputs) * lam, 4 * _noise(inputs.problem, survey)

    def margin(row: Index) -> Scalar:
        feature = entry(support.members, row)
        allowed = share * entry(problem.penalty.l1, feature)
        allowed += floor * entry(problem.unit_error, feature)
        return allowed - jnp.abs(_miss(problem, support, survey, lam, row))

    return slot_ops.least(margin, support.coef.size, support.used)[0] >= 0


def _noise(problem: Problem, survey: Survey) -> Scalar:
    return likely_error(problem) if survey.noise is None else survey.noise


def _miss(problem: Problem, support: Support, survey: Survey, lam: Scalar, row: Index) -> Scalar:
    penalty, feature = problem.penalty, entry(support.members, row)
    push = entry(support.sign, row) * entry(penalty.l1, feature)
    if penalty.l2 is not None:
        push += entry(penalty.l2, feature) * entry(support.coef, row)
    return entry(survey.inside, row) - lam * push


def strongest(
    slot_ops: WholeArrays, limits: Limits, dual_norm: Features, lam: Scalar, buckets: int
) -> tuple[Int[Array, " c"], Scalar]:
    """The strongest feature of each bucket, and a λ above which no feature violates its condition.

    Feature j is in bucket j mod `buckets`. The worst violator of all is thus always a candidate,
    and every round makes progress. An index past the end is padding.
    """
    # A key is the excess over the bound in float32, ordered as an integer, with the feature's place
    # in its bucket in the low bits. Keyed by the excess, no violator ties with one that is none.
    height = -(-dual_norm.size // buckets)
    bits = (height - 1).bit_length()
    excess = (dual_norm * limits.inverse_l1 * divide(1, lam) - 1).astype(jnp.float32)
    excess = jnp.pad(excess, (0, -dual_norm.size % buckets), constant_values=-2)
    keys = _ordered(lax.bitcast_convert_type(excess, jnp.int32)).reshape(height, buckets)
    places = lax.broadcasted_iota(jnp.int32, keys.shape, 0)
    best = slot_ops.column_maxima(keys >> bits << bits | places)
    candidates = (best & (2**bits - 1)) * buckets + lax.iota(jnp.int32, buckets)
    most = lax.bitcast_convert_type(_ordered((best.max() | (2**bits - 1)) + 1), jnp.float32)
    level = lam * (1 + most.astype(lam.dtype)) * (1 + 8 * epsilon(lam.dtype))
    return candidates, jnp.maximum(level, 0)


def _ordered(bits: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Between a float's bits and an integer of the same order. It is its own inverse."""
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


def on_support(slot_ops: WholeArrays, problem: Problem, support: Support) -> Problem:
    members, slots = support.members, InSlots(slot_ops=slot_ops, used=support.used)
    mean = None if problem.mean is None else slots.take(problem.mean, members)
    small = replace(replace(problem, shards=slots).select(members), shards=slots, mean=mean)
    return replace(small, equalities=only_unpenalised(problem))


def whole_gap(
    inputs: PathInputs, limits: Limits, small: Problem, point: Iterate, level: Scalar, lam: Scalar
) -> Scalar:
    """For a point on the support, at which no outsider violates its condition above `level`.

    It is infinite if the members miss theirs, so that the next solver takes the lane over.
    """
    n_free: Array | int = 0
    if small.penalty.may_have_unpenalised:
        n_free = small.total(((small.penalty.l1 == 0) & small.is_needed).astype(jnp.int32))
    level = jnp.where(n_free < limits.n_free, jnp.inf, level)  # a level does not speak for them
    parts = gap_parts(small, point, lam, inputs.settings.tol)
    gap = gap_from_parts(small, parts, lam, level, limits.error_level / small.rounding)
    return jnp.where(is_met(worst_miss(small, point, lam), inputs.settings.tol), gap, jnp.inf)
