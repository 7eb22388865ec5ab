"""Runs a fit whose arguments are checked, and puts its result together."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sasvi_jax._derivative.implicit import differentiable_path
from sasvi_jax._execution.collectives import Shards
from sasvi_jax._execution.program import program
from sasvi_jax._fit.diagnosis import report_status
from sasvi_jax._fit.grid import DEFAULT_LENGTH, default_grid
from sasvi_jax._fit.intercept import with_callers_intercept
from sasvi_jax._fit.parts import Handover, hand_over, in_parts
from sasvi_jax._fit.result import CompactResult, PathResult, Status
from sasvi_jax._fit.shared_design import with_shared_design
from sasvi_jax._fit.stopping import held_from_the_stop
from sasvi_jax._inputs.settings import Settings
from sasvi_jax._path.solution import Report, Solution
from sasvi_jax._path.solve import Pending, is_valid
from sasvi_jax._problem.build import build_problem
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.units import Units


def run_fit(data: Data, lambdas: Any, settings: Settings) -> Any:
    if settings.fixed_steps and lambdas is None and data.model.may_have_unpenalised:
        raise ValueError("fixed_steps needs lambdas if a penalty_weight may be 0: see lambda_grid")
    result = fit(data, lambdas, settings)
    report_status(data, result.status, result.gap, settings, stacklevel=3, n_kept=result.n_kept)
    return result


def fit(
    data: Data,
    lambdas: Float[Array, "*L"] | None,
    settings: Settings,
    shards: Shards = Shards(),  # noqa: B008
) -> Any:
    """For checked arguments. It neither warns nor raises."""
    length = DEFAULT_LENGTH if lambdas is None else lambdas.size
    run = partial(_fit, with_shared_design(data, settings, length), lambdas, shards=shards)
    return in_parts(run, replace(settings, keeps_point=length > 1))[0]


@partial(program, static=("shards",))
def _fit(
    data: Data,
    lambdas: Float[Array, "*L"] | None,
    settings: Settings,
    earlier: tuple[Any, Handover] | None,
    shards: Shards,
) -> tuple[PathResult | CompactResult, Handover | None]:
    problem, units = build_problem(data, shards)
    grid = default_grid(problem, units) if lambdas is None else lambdas.reshape(-1)
    inner, before = in_solvers_terms(settings, problem, units), None
    if earlier is not None:
        before = _solution_of(earlier[0], earlier[1].report, units), earlier[1].pending
    solution, pending = attempt = differentiable_path(
        problem, units.lambdas_in(grid), inner, before
    )
    result = as_result(
        problem, units, grid, solution, settings, None if settings.fallback else pending
    )
    if lambdas is not None and lambdas.ndim == 0:
        result = jax.tree.map(lambda field: field[0], result)
    return result, hand_over(attempt, settings)


def as_result(
    problem: Problem,
    units: Units,
    grid: Float[Array, " L"],
    solution: Solution,
    settings: Settings,
    pending: Pending | None = None,
) -> PathResult | CompactResult:
    """In the caller's units, with a status for each λ."""
    is_stopped = None
    if settings.max_features is not None:
        solution, is_stopped = held_from_the_stop(problem, solution, grid, settings.max_features)
    values, indices, report = solution

    values = values.reshape(grid.size, -1, *units.y_shift.shape)
    report = with_callers_intercept(problem, units, values, indices, report, settings.tol)
    values, fits = units.coef_out(values, settings.fixed_steps is not None)
    valid = is_valid(problem, grid, settings) & problem.shards.all(fits)
    status = solve_status(report, settings, valid, pending)
    if is_stopped is not None:
        status = jnp.where(is_stopped, Status.STOPPED.value, status)
    gap = jnp.where(status == Status.OVERFLOW.value, jnp.inf, report.gap)
    converged = status == Status.CONVERGED.value
    rest = (report.intercept, gap, converged, status, report.n_kept, report.n_steps)
    if indices is None:
        return PathResult(grid, values, *rest)
    return CompactResult(grid, indices, values, *rest, n_features=problem.width)


def in_solvers_terms(settings: Settings, problem: Problem, units: Units) -> Settings:
    if settings.warm_start is not None:
        settings = replace(settings, warm_start=units.coef_in(settings.warm_start))
    if settings.own_rule is not None:
        settings = replace(settings, units=units)
    if problem.loss.fit_intercept:  # leaves room for the rounding of the intercept
        settings = replace(settings, tol=settings.tol * (63 / 64))
    return replace(settings, keeps_point=settings.keeps_point and settings.part is not None)


def _solution_of(result: PathResult | CompactResult, report: Report, units: Units) -> Solution:
    """The units are powers of two, so a result need not be kept a second time in the solver's."""
    is_dense, length = isinstance(result, PathResult), report.gap.size
    parts = (result.coef, None) if is_dense else (result.values, result.indices)  # type: ignore[union-attr]
    values, indices = jax.tree.map(lambda field: field.reshape(length, -1), parts)
    return Solution(units.coef_in(values), indices, report)


def solve_status(
    report: Report, settings: Settings, valid: Array, pending: Pending | None = None
) -> Array:
    limit = settings.max_nonzero
    causes = {
        Status.INVALID_INPUT: ~valid,
        Status.OVERFLOW: jnp.bool_(False) if limit is None else report.n_nonzero > limit,
        Status.CONVERGED: report.gap <= settings.tol,
        Status.UNFINISHED: jnp.bool_(False) if pending is None else pending.rows,
        Status.MAX_STEPS: report.n_steps >= settings.max_steps,
    }
    status = jnp.full_like(report.n_steps, Status.STALLED.value)
    for cause, applies in reversed(causes.items()):
        status = jnp.where(applies, cause.value, status)
    return status
