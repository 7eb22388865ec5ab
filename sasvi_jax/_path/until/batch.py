"""Runs the search of `lasso_until` over the lanes of a batch, and certifies where each stops."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.batch import Batch
from sasvi_jax._lanes.slots import TILE, Index, WholeArrays
from sasvi_jax._lanes.vmap_rules import max_over_lanes
from sasvi_jax._path.gram.batch import Solved, follow_lanes, gap_from_x, start_of, wave_by_wave
from sasvi_jax._path.gram.path import Start, Writer, certify
from sasvi_jax._path.gram.round import strongest
from sasvi_jax._path.gram.sizes import GramSizes, gram_sizes
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.sizes import LARGEST_CAPACITY
from sasvi_jax._path.solution import (
    Cause,
    PartialPath,
    Solution,
    dense_values,
    lambdas_of,
    unless_invalid,
)
from sasvi_jax._path.until.ends import Ends, ends_of, unless_unreached
from sasvi_jax._path.until.search import Search, search
from sasvi_jax._path.until.steering import SPARE_SLOTS, Turn
from sasvi_jax._problem.certificate.optimality import is_met, worst_miss
from sasvi_jax._problem.numerics import epsilon
from sasvi_jax._solver.gram_pivots import Support, with_matrices

_UNPROVED = 1e30  # the gap of a stop that has yet to be certified from X
_MOST_CANCELLED = 1e-3  # of the part of ‖r‖² that depends on λ
_MOST_UNPENALISED = 6 * TILE
_MOST_MARGIN = 5e-4  # of λ, for the rounding of a knot


def solve_until(batch: Batch[PathInputs], backend: Backend) -> PartialPath:
    """A row's gap is infinite if the search has not found its stop."""
    sizes = _sizes(batch.lane(jnp.int32(0)), batch.size, backend)

    def solve(ids: Array) -> Solved:
        starts = batch.map(lambda inputs: (start_of(sizes, inputs), ends_of(inputs)), ids)
        return follow_lanes(partial(_follow, backend), batch, sizes, backend, ids, *starts)

    return wave_by_wave(batch, sizes.wave, solve, _finish)


def _sizes(inputs: PathInputs, lanes: int, backend: Backend) -> GramSizes:
    problem, until = inputs.problem, inputs.until
    assert until is not None
    if until.max_features is None:
        return gram_sizes(inputs, lanes, backend)
    # No other solver follows the knots, so there must be room for all.
    free = _MOST_UNPENALISED if problem.penalty.may_have_unpenalised else 0
    room = min(*problem.design.shape, LARGEST_CAPACITY, until.max_features + SPARE_SLOTS + free)
    return gram_sizes(inputs, lanes, backend, room)._replace(candidates=2)


def _follow(
    backend: Backend,
    slot_ops: WholeArrays,
    inputs: PathInputs,
    starts: tuple[Start, Ends],
    scratch: Support,
    write: Writer,
    out: Solution,
) -> tuple[Support, Solution, Index]:
    """As `follow_path`, for one row."""
    problem, start = inputs.problem, starts[0]
    end = search(
        slot_ops, backend, inputs, *starts, with_matrices(slot_ops, start.support, scratch)
    )
    stop = end.move.stop
    dual_norm = problem.penalty.dual_norm(end.outside)
    survey = end.survey._replace(
        level=strongest(slot_ops, start.limits, dual_norm, stop.lam, TILE)[1]
    )
    report = certify(slot_ops, inputs, start, end.support, survey, end.inflation, stop.lam).report
    gap = _UNPROVED if problem.gram is None else jnp.fmin(report.gap, _UNPROVED)
    assert report.miss is not None
    report = report._replace(
        gap=jnp.where(end.has_arrived, gap, jnp.full_like(report.gap, jnp.inf)),
        n_steps=end.steps,
        miss=jnp.where(_is_in_doubt(inputs, end), jnp.inf, report.miss),
        stop=unless_unreached(inputs, stop, end.totals),
    )
    return end.support, write(slot_ops, out, jnp.int32(0), end.support, report), jnp.int32(1)


def _is_in_doubt(inputs: PathInputs, end: Search) -> Bool[Array, ""]:
    """Whether float32 may have stopped at the wrong λ."""
    problem, (lam, cause, _), totals = inputs.problem, end.move.stop, end.totals
    if problem.dtype != jnp.float32:
        return jnp.bool_(False)
    cancelled = epsilon(problem.dtype) * 2 * problem.null_objective
    is_unsure = (cause == Cause.RESIDUAL.value) & (cancelled > _MOST_CANCELLED * lam**2 * totals.q)
    if isinstance(end.course, Turn) and inputs.until is not None:
        is_tied = end.course.is_passed & (totals.n_selected != inputs.until.max_features)
        is_vague = (cause == Cause.ENTRY.value) & (end.course.knot.margin > _MOST_MARGIN * lam)
        is_unsure |= is_tied | is_vague | end.course.is_in_doubt
    return is_unsure


def _finish(inputs: PathInputs, rows: Solution, _reached: Index) -> PartialPath:
    if (places := inputs.settings.max_nonzero) is not None:  # no proof can mend an overflow
        is_cut = (rows.report.n_nonzero > places) & (rows.report.gap < jnp.inf)
        rows = rows._replace(report=rows.report._replace(gap=jnp.where(is_cut, 0, rows.report.gap)))
    gap, tol = rows.report.gap[0], inputs.settings.tol
    is_open = max_over_lanes(((gap > tol) & (gap < jnp.inf)).astype(jnp.int32))
    gaps = loops.switch(is_open, [lambda _, rows: rows.report.gap, _gap_from_x], inputs, rows)
    report = rows.report._replace(gap=gaps)
    if inputs.extras.fitted:
        report = report._replace(
            fitted=jax.vmap(inputs.problem.matvec)(dense_values(rows, inputs.problem.width))
        )
    rows = unless_invalid(inputs.valid, rows._replace(report=report))
    return PartialPath(rows, (~(rows.report.gap[0] > tol)).astype(jnp.int32))


def _gap_from_x(inputs: PathInputs, rows: Solution) -> Float[Array, " 1"]:
    """A lane that needs none keeps its own, so that it does not depend on the others."""
    gap, point = gap_from_x(inputs, rows)
    miss = worst_miss(inputs.problem, point, lambdas_of(rows, inputs.lambdas)[0])
    is_better = (rows.report.gap > inputs.settings.tol) & is_met(miss, inputs.settings.tol)
    return jnp.where(is_better, gap, rows.report.gap)
