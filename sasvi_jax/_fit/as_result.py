"""Turns the engine's solution into the result that the caller gets."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sasvi_jax._fit.intercept import with_callers_intercept
from sasvi_jax._fit.result import CompactResult, PathResult, Status
from sasvi_jax._inputs.settings import Settings
from sasvi_jax._lanes.indexing import count, take
from sasvi_jax._path.inputs import is_valid
from sasvi_jax._path.solution import Cause, Report, Solution
from sasvi_jax._problem.certificate.optimality import is_met
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.units import Units


def as_result(
    problem: Problem,
    units: Units,
    grid: Float[Array, " L"],
    solution: Solution,
    settings: Settings,
    is_left: Bool[Array, " L"] | bool = False,
) -> PathResult | CompactResult:
    """In the caller's units, with a status for each λ."""
    is_stopped = None
    if settings.max_features is not None:
        solution, is_stopped = _held_from_the_stop(problem, solution, grid, settings.max_features)
    values, indices, report = solution

    values = values.reshape(grid.size, -1, *units.y_shift.shape)
    report = with_callers_intercept(problem, units, values, indices, report, settings.tol)
    values, fits = units.coef_out(values, settings.fixed_steps is not None)
    if report.stop is not None:
        grid = units.lambdas_out(report.stop.lam)
    valid = is_valid(problem, grid, settings) & problem.shards.all(fits)
    status = solve_status(report, settings, valid, is_left)
    if is_stopped is not None:
        if indices is not None:  # the solution that such a row holds may have been cut off
            is_stopped &= status != Status.OVERFLOW.value
        status = jnp.where(is_stopped, Status.STOPPED.value, status)
    gap = jnp.where(status == Status.OVERFLOW.value, jnp.inf, report.gap)
    if report.stop is not None:
        is_short = (status == Status.CONVERGED.value) & (report.stop.cause == Cause.UNREACHED.value)
        status = jnp.where(is_short, Status.UNREACHED.value, status)
    converged = status == Status.CONVERGED.value
    rest = (report.intercept, gap, converged, status, report.n_kept, report.n_steps)
    if indices is None:
        return PathResult(grid, values, *rest)
    return CompactResult(grid, indices, values, *rest, n_features=problem.width)


def solve_status(
    report: Report, settings: Settings, valid: Array, is_left: Array | bool = False
) -> Array:
    is_solution = report.miss is None or is_met(report.miss, settings.tol)
    limit = settings.max_nonzero
    causes = {
        Status.INVALID_INPUT: ~valid,
        Status.OVERFLOW: jnp.bool_(False) if limit is None else report.n_nonzero > limit,
        Status.CONVERGED: (report.gap <= settings.tol) & is_solution,
        Status.UNFINISHED: jnp.bool_(False) if settings.fallback else is_left,
        Status.MAX_STEPS: report.n_steps >= settings.max_steps,
    }
    status = jnp.full_like(report.n_steps, Status.STALLED.value)
    for cause, applies in reversed(causes.items()):
        status = jnp.where(applies, cause.value, status)
    return status


def _held_from_the_stop(
    problem: Problem, solution: Solution, lambdas: Float[Array, " L"], max_features: int
) -> tuple[Solution, Bool[Array, " L"]]:
    """The rows from the first that is too large hold the solution before it, or zeros.

    The engine stops soon after that row, so whatever it left in the later ones is replaced.
    """
    assert solution.report.n_selected is not None
    order = jnp.argsort(lambdas, descending=True).astype(jnp.int32)
    stop = count(jnp.cumsum(take(solution.report.n_selected, order) > max_features) == 0)
    is_stopped = jnp.argsort(order) >= stop
    last = jnp.where(stop > 0, take(order, jnp.maximum(stop - 1, 0)), lambdas.size)  # else padding
    source = jnp.where(is_stopped, last, jnp.arange(lambdas.size, dtype=jnp.int32))

    values, indices, report = jax.tree.map(lambda field: take(field, source, axis=0), solution)
    at_zero = problem.loss.intercept(jnp.zeros_like(problem.loss.y))[None]
    report = report._replace(
        intercept=jnp.where(stop > 0, report.intercept, at_zero),
        gap=jnp.where(is_stopped, jnp.inf, report.gap),
        n_steps=jnp.where(is_stopped, 0, report.n_steps),
    )
    return Solution(values, indices, report), is_stopped
