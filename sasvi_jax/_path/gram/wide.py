"""Codes for a dictionary that is too large for a Gram matrix.

A round multiplies the residuals of many lanes with X in float32. Raised by its proved error, that
product picks each lane's candidates and bounds all other correlations: it is safe screening in a
lower precision. Only members and candidates get exact ones. docs/mathematics.md has the proof.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.batch import Batch
from sasvi_jax._lanes.cpu_kernel import one_kernel
from sasvi_jax._lanes.indexing import count, entry, gather, indices_of, put, row_of
from sasvi_jax._lanes.slots import Index, RowLoops, WholeArrays
from sasvi_jax._path.gram.round import (
    IDLE_ROUNDS,
    Limits,
    Survey,
    first_support,
    improve,
    limits_of,
    members_are_settled,
    on_support,
    outsiders_are_settled,
    reported_miss,
    steps_left,
    strongest,
    whole_gap,
)
from sasvi_jax._path.gram.sizes import GramSizes
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.solution import Report, Solution, compact, unless_invalid
from sasvi_jax._problem.dense import DenseDesign, as_dense
from sasvi_jax._problem.iterate import evaluate, residual
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.numerics import epsilon, safe_sqrt
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import ROUGH, rounding, row_dot
from sasvi_jax._screening.region import with_ridge_rows
from sasvi_jax._solver.gram_entries import column
from sasvi_jax._solver.gram_pivots import Support, empty_support, factorise, with_matrices

_TINY = float(jnp.finfo(jnp.float32).tiny)


class _Lane(NamedTuple):
    """Between two rounds."""

    support: Support  # without matrices
    fitted: Vector
    steps: Index
    idle: Index
    gap: Scalar  # infinite until the lane is solved
    inflation: Scalar
    n_kept: Index
    is_over: Bool[Array, ""]


class _Float32Product(NamedTuple):
    """Correlation j is within scale·unit_errorⱼ + floor of the exact one."""

    correlation: Float[Array, " p"]
    scale: Scalar
    floor: Scalar
    force: Vector  # what X was multiplied with


def solve_wide(
    batch: Batch[PathInputs], sizes: GramSizes, backend: Backend, ids: Int[Array, " wave"]
) -> tuple[Solution, Int[Array, " wave"]]:
    """Each round is taken by the first lanes that are unfinished."""
    single = _in_float32(as_dense(batch.lane(jnp.int32(0)).problem.design))
    take_rounds = _in_turn if backend.has_kernels else _together

    def one_round(lanes: _Lane) -> _Lane:
        places = indices_of(~lanes.is_over, sizes.at_work)
        known = jnp.minimum(places, ids.size - 1)
        running, own = jax.tree.map(lambda field: field[known], (lanes, ids))
        product = batch.each(lambda x, z: _correlate(x.problem, single, z), running.fitted, ids=own)
        running = take_rounds(batch, sizes, own, running, product, count(places < ids.size))
        return jax.tree.map(lambda x, new: x.at[places].set(new, mode="drop"), lanes, running)

    lanes = batch.each(lambda inputs: _first_lane(inputs, sizes.slots), ids=ids)
    lanes = loops.while_loop(lambda lanes: ~lanes.is_over.all(), one_round, lanes)
    return batch.each(_as_row, lanes, ids=ids), (lanes.gap < jnp.inf).astype(jnp.int32)


def _first_lane(inputs: PathInputs, slots: int) -> _Lane:
    problem, support, zero = inputs.problem, first_support(inputs, slots), jnp.int32(0)
    fitted, infinity = jnp.zeros_like(problem.loss.y), jnp.full((), jnp.inf, problem.dtype)
    if inputs.settings.warm_start is not None:
        fitted = problem.matvec(problem.spread(support.coef, support.members))
    return _Lane(
        support, fitted, zero, zero, infinity, jnp.zeros_like(infinity), zero, ~inputs.valid
    )


def _in_float32(design: DenseDesign) -> DenseDesign:
    is_single = design.dtype == jnp.float32
    return design if is_single else DenseDesign(design.scaled(design.matrix).astype(jnp.float32))


def _correlate(problem: Problem, single: DenseDesign, fitted: Vector) -> _Float32Product:
    loss = problem.loss
    r = residual(problem, loss.predictor(fitted))
    force = loss.metric * r
    correlation = single.rmatvec(force.astype(jnp.float32), ROUGH)

    gamma = rounding(jnp.float32, loss.rows, ROUGH) + epsilon(jnp.float32)  # with two conversions
    lost = jnp.where(jnp.abs(force) < _TINY, r, 0)
    error = gamma * safe_sqrt(loss.inner(r, r)) + safe_sqrt(loss.inner(lost, lost))
    floor = 2 * _TINY * (jnp.abs(force).sum() + 2 * loss.rows)  # of all other underflows
    return _Float32Product(correlation, 1.01 * error / problem.rounding, floor, force)


def _take_round(
    slot_ops: WholeArrays,
    inputs: PathInputs,
    limits: Limits,
    lane: _Lane,
    product: _Float32Product,
    scratch: Any,
) -> tuple[_Lane, Support]:
    """Certifies the lane's point if nothing is left to gain, and else improves it."""
    problem, lam, support = inputs.problem, inputs.lambdas[0], lane.support
    survey, bound = _survey(
        slot_ops, problem, limits, support, product, lam, scratch.overlaps.shape[1]
    )
    is_settled = members_are_settled(slot_ops, inputs, support, survey, lam)
    is_solved = is_settled & outsiders_are_settled(inputs, limits, survey, lam)
    if problem.dtype == jnp.float32:  # only the pivots can judge a warm start
        is_solved &= (support.used == 0) | (lane.inflation > 0)
    is_solved |= lane.idle >= jnp.where(is_settled, 1, IDLE_ROUNDS)  # the gap has the last word

    def certify(lane: _Lane) -> _Lane:
        gap, n_kept = _certify(slot_ops, inputs, limits, lane, survey, bound)
        return lane._replace(gap=gap, n_kept=n_kept, is_over=jnp.bool_(True))

    def go_on(state: tuple[_Lane, Support]) -> tuple[_Lane, Support]:
        lane, scratch = state
        first, is_sound = factorise(
            slot_ops, problem, lam, with_matrices(slot_ops, lane.support, scratch)
        )
        budget = steps_left(inputs, first, lane.steps)
        end, steps, is_stuck, inflation = improve(
            slot_ops, inputs, first, survey, is_settled, lam, budget
        )
        moved = lane._replace(
            support=end.without_matrices(),
            fitted=_fitted(slot_ops, as_dense(problem.design), end),
            steps=lane.steps + steps,
            idle=jnp.where(steps > 0, 0, lane.idle + 1),
            inflation=inflation,
            is_over=is_stuck | ~is_sound,
        )
        return moved, end

    return loops.when(~is_solved, go_on, (loops.when(is_solved, certify, lane), scratch))


def _fitted(slot_ops: WholeArrays, design: DenseDesign, support: Support) -> Vector:
    assert design.transposed is not None
    zeros = jnp.zeros_like(design.transposed[0], design.dtype)
    weights = design.scaled(-support.coef, 1)
    fitted = slot_ops.subtract_rows(
        zeros, design.transposed, support.members, weights, support.used
    )
    return design.scaled(fitted, 1)


def _survey(
    slot_ops: WholeArrays,
    problem: Problem,
    limits: Limits,
    support: Support,
    product: _Float32Product,
    lam: Scalar,
    buckets: int,
) -> tuple[Survey, Features]:
    """Its level is the candidates' alone. With a bound on each dual norm, and 0 for a member."""
    bound = problem.penalty.dual_norm(product.correlation).astype(problem.dtype)
    bound += product.scale * problem.unit_error + product.floor
    is_known = jnp.abs(product.correlation) < jnp.inf
    bound = jnp.where(is_known, bound, jnp.finfo(problem.dtype).max)
    bound = slot_ops.scatter(bound, support.members, jnp.zeros_like(support.coef), support.used)
    candidates = strongest(slot_ops, limits, bound, lam, buckets)[0]

    def exact(features: Int[Array, " k"], used: Index) -> Array:
        def correlation(row: Index) -> Scalar:
            return row_dot(column(problem, entry(features, row)), product.force)

        values = slot_ops.fill(jnp.zeros(features.size, problem.dtype), correlation, used)
        return jnp.where(
            (features < problem.width) & (gather(problem.norm, features) > 0), values, 0
        )

    pull = jnp.where(gather(bound, candidates) == 0, 0, exact(candidates, jnp.int32(buckets)))
    levels = problem.penalty.dual_norm(pull) * gather(limits.inverse_l1, candidates)
    level = jnp.maximum(levels.max(), 0) * (1 + 4 * epsilon(lam.dtype))
    return Survey(exact(support.members, support.used), candidates, pull, level), bound


def _certify(
    slot_ops: WholeArrays,
    inputs: PathInputs,
    limits: Limits,
    lane: _Lane,
    survey: Survey,
    bound: Features,
) -> tuple[Scalar, Index]:
    """The gap, and how many features are left by the Gap Safe ball that it gives."""
    problem, lam, buckets = inputs.problem, inputs.lambdas[0], survey.pull.size
    others = slot_ops.scatter(bound, survey.candidates, 0 * survey.pull, jnp.int32(buckets))
    level = jnp.maximum(survey.level, strongest(slot_ops, limits, others, lam, buckets)[1])
    small = on_support(slot_ops, problem, lane.support)
    point = evaluate(small, lane.support.coef, lane.fitted, correlation=survey.inside)
    level += limits.error_level * point.error_scale
    gap = whole_gap(inputs, limits, small, point, level, lam)
    if inputs.settings.rule == "none":
        return gap, jnp.int32(problem.width)
    reach = bound + safe_sqrt(2 * gap * problem.null_objective) * with_ridge_rows(problem, lam)[0]
    is_kept = (bound != 0) & (reach * limits.inverse_l1 >= lam)
    return gap, count(is_kept) + small.total((point.coef != 0).astype(jnp.int32))


def _as_row(inputs: PathInputs, lane: _Lane) -> Solution:
    problem, settings, support = inputs.problem, inputs.settings, lane.support
    is_solved = lane.gap < jnp.inf  # if not, the next stage starts afresh
    coef, steps = jnp.where(is_solved, support.coef, 0), jnp.where(is_solved, lane.steps, 0)
    small, lam = problem.select(support.members), inputs.lambdas[0]
    n_selected, miss = (
        inputs.n_selected(small, coef),
        reported_miss(small, coef, lam, lane.inflation),
    )
    intercept = problem.loss.intercept(lane.fitted)
    fitted = lane.fitted if inputs.extras.fitted else None
    report = Report(
        fitted, intercept, lane.gap, lane.n_kept, steps, count(coef != 0), n_selected, miss
    )
    row = Solution(problem.spread(coef, support.members), None, report)
    if settings.max_nonzero is not None:
        row = Solution(*compact(coef, support.members, settings.max_nonzero), report)
    return jax.tree.map(lambda field: field[None], unless_invalid(inputs.valid, row))


def _in_turn(
    batch: Batch[PathInputs],
    sizes: GramSizes,
    ids: Array,
    lanes: _Lane,
    product: _Float32Product,
    taken: Index,
) -> _Lane:
    """One lane after the other, in one kernel."""
    limits, axes = batch.map(lambda inputs: limits_of(inputs.problem), ids)

    def take_all(own: Batch[PathInputs], ids: Array, limits: Limits, *rest: Any) -> _Lane:
        lanes, product, taken = rest

        def take_next(place: Index, state: tuple[_Lane, Support]) -> tuple[_Lane, Support]:
            limit = jax.tree.map(lambda x, axis: entry(x, place) if axis else x, limits, axes)
            given = own.lane(entry(ids, place)), limit, *row_of((lanes, product), place)
            lane, scratch = _take_round(RowLoops(), *given, state[1])
            return jax.tree.map(lambda x, new: put(x, place, new), state[0], lane), scratch

        scratch = empty_support(own.lane(ids[0]).problem, sizes.slots, sizes.candidates)
        start = loops.varying_like((jax.tree.map(jnp.zeros_like, lanes), scratch), lanes)
        return loops.fori_loop(0, taken, take_next, start)[0]

    return one_kernel(take_all)(batch, ids, limits, lanes, product, taken)


def _together(
    batch: Batch[PathInputs],
    sizes: GramSizes,
    ids: Array,
    lanes: _Lane,
    product: _Float32Product,
    _: Index,
) -> _Lane:
    def take(inputs: PathInputs, lane: _Lane, product: _Float32Product) -> _Lane:
        scratch = empty_support(inputs.problem, sizes.slots, sizes.candidates)
        limits = limits_of(inputs.problem)
        return _take_round(WholeArrays(), inputs, limits, lane, product, scratch)[0]

    return batch.each(take, lanes, product, ids=ids)
