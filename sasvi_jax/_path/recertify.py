"""The last stage in float32: a sharper certificate for the rows that rounding has stalled.

It changes their gaps, and nothing else. `_problem/refinement.py` has the certificate.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from sasvi_jax._execution import loops
from sasvi_jax._execution.batching import Batch, over_lanes
from sasvi_jax._execution.indexing import entry, put, row_of
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.solution import Solution, dense_values
from sasvi_jax._problem.duality import with_intercept_error
from sasvi_jax._problem.iterate import evaluate
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.refinement import is_refinable, refined_gap
from sasvi_jax._problem.sums import ROUGH

Lanes = Batch[tuple[PathInputs, Solution, Array]]


def wants_recertifying(inputs: PathInputs, solution: Solution) -> Bool[Array, " L"]:
    """For each row, in the caller's order. No certificate proves a gap far below γ."""
    report, settings = solution.report, inputs.settings
    if not is_refinable(inputs.problem):
        return jnp.zeros(report.gap.shape, bool)
    is_short = (report.gap > settings.tol) & (report.gap < jnp.inf)
    is_stalled = is_short & (report.n_steps < settings.max_steps)
    return is_stalled & (settings.tol > inputs.problem.rounding)


def recertify(inputs: PathInputs, solution: Solution) -> Solution:
    """For one lane, whose problem comes from `with_equalities`."""
    if not is_refinable(inputs.problem):
        return solution
    lane = inputs, solution, wants_recertifying(inputs, solution)
    gap = over_lanes(_refined_gaps, lambda lane: lane[0].problem.design)(lane)
    return solution._replace(report=solution.report._replace(gap=gap))


def _refined_gaps(batch: Lanes) -> Float[Array, "lanes L"]:
    """One loop visits the wanted rows of all lanes, and so is idle if there are none."""
    is_wanted, gaps = batch.each(lambda lane: (lane[2], lane[1].report.gap))
    length = gaps.shape[1]

    def next_row(state: tuple[Array, Array], batch: Lanes) -> tuple[Array, Array]:
        is_left, gaps = state
        place = lax.argmax(is_left, 0, jnp.int32)
        inputs, solution, _ = batch.lane(lax.div(place, jnp.int32(length)))
        gap = _refined(inputs, solution, lax.rem(place, jnp.int32(length)))
        # It claims no more than was asked, so that a plain check of the gap seldom finds more.
        gap = jnp.fmin(jnp.maximum(gap, inputs.settings.tol), entry(gaps, place))
        return put(is_left, place, jnp.bool_(False)), put(gaps, place, gap)

    start = is_wanted.ravel(), gaps.ravel()
    end = loops.idle_loop(lambda state: state[0].any(), next_row, start, batch)
    return end[1].reshape(gaps.shape)


def _refined(inputs: PathInputs, solution: Solution, row: Array) -> Scalar:
    problem, own = inputs.problem, jax.tree.map(lambda x: x[None], row_of(solution, row))
    lam = jnp.max(inputs.lambdas, where=inputs.rows == row, initial=0)
    point = evaluate(problem, dense_values(own, problem.width)[0], at_once=ROUGH)
    gap = refined_gap(problem, point, lam, inputs.settings.tol)
    if not problem.loss.fit_intercept:
        return gap
    assert point.fitted is not None
    missed = jnp.abs(own.report.intercept - problem.loss.intercept(point.fitted)[None])
    return with_intercept_error(problem, gap[None], missed)[0]
