"""Runs a fit whose arguments are checked, and puts its result together."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sasvi_jax._fit.attempts import Outcome, attempt, is_any_left, with_fallback
from sasvi_jax._fit.diagnosis import report_status
from sasvi_jax._fit.grid import DEFAULT_LENGTH, default_grid
from sasvi_jax._fit.intercept import with_callers_intercept
from sasvi_jax._fit.result import CompactResult, PathResult, Status, with_model
from sasvi_jax._fit.shared_design import with_shared_design
from sasvi_jax._fit.stopping import held_from_the_stop
from sasvi_jax._inputs.fitted import FittedModel
from sasvi_jax._inputs.settings import Settings
from sasvi_jax._lanes.collectives import Shards
from sasvi_jax._path.inputs import Request, is_valid
from sasvi_jax._path.solution import Attempt, Report, Solution
from sasvi_jax._problem.build import build_problem
from sasvi_jax._problem.certificate.optimality import is_met
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.units import Units
from sasvi_jax._runtime.jax_internals import is_eager_but_for_vmap
from sasvi_jax._runtime.program import program, runs_on_cpu


def run_fit(data: Data, lambdas: Any, settings: Settings, model: FittedModel | None = None) -> Any:
    if settings.fixed_steps and lambdas is None and data.model.may_have_unpenalised:
        raise ValueError("fixed_steps needs lambdas if a penalty_weight may be 0: see lambda_grid")
    result = fit(data, lambdas, settings)
    report_status(data, result.status, result.gap, settings, stacklevel=3, n_kept=result.n_kept)
    return with_model(result, model)


def fit(
    data: Data,
    lambdas: Float[Array, "*L"] | None,
    settings: Settings,
    shards: Shards = Shards(),  # noqa: B008
) -> Any:
    """For checked arguments. It neither warns nor raises."""
    length = DEFAULT_LENGTH if lambdas is None else lambdas.size
    if is_eager_but_for_vmap():  # a λ that is committed to a device also decides where the fit runs
        settings = replace(settings, only_cpu=runs_on_cpu(data, lambdas, settings))
    run = partial(_fit, with_shared_design(data, settings, length), lambdas, settings)
    return with_fallback(partial(run, shards=shards), settings).result


@partial(program, static=("is_split", "shards"))
def _fit(
    data: Data,
    lambdas: Float[Array, "*L"] | None,
    settings: Settings,
    earlier: Outcome | None,
    is_split: bool,
    shards: Shards,
) -> tuple[Outcome, Bool[Array, ""] | None]:
    problem, units = build_problem(data, shards)
    grid = default_grid(problem, units) if lambdas is None else lambdas.reshape(-1)

    def describe(found: Attempt) -> PathResult | CompactResult:
        result = as_result(problem, units, grid, found.solution, settings, found.is_left)
        is_single = lambdas is not None and lambdas.ndim == 0
        return jax.tree.map(lambda field: field[0], result) if is_single else result

    request = Request(data, units, grid, settings, shards=shards)
    outcome = attempt(problem, request, describe, earlier, is_split)
    return outcome, is_any_left(outcome, is_split)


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
        solution, is_stopped = held_from_the_stop(problem, solution, grid, settings.max_features)
    values, indices, report = solution

    values = values.reshape(grid.size, -1, *units.y_shift.shape)
    report = with_callers_intercept(problem, units, values, indices, report, settings.tol)
    values, fits = units.coef_out(values, settings.fixed_steps is not None)
    valid = is_valid(problem, grid, settings) & problem.shards.all(fits)
    status = solve_status(report, settings, valid, is_left)
    if is_stopped is not None:
        if indices is not None:  # the solution that such a row holds may have been cut off
            is_stopped &= status != Status.OVERFLOW.value
        status = jnp.where(is_stopped, Status.STOPPED.value, status)
    gap = jnp.where(status == Status.OVERFLOW.value, jnp.inf, report.gap)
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
