"""Runs a fit whose arguments are checked, and puts its result together."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sasvi_jax._derivative.implicit import differentiable_path
from sasvi_jax._execution.batching import most
from sasvi_jax._execution.collectives import Shards
from sasvi_jax._execution.program import program
from sasvi_jax._execution.reuse import unless_settled
from sasvi_jax._fit.diagnosis import report_status
from sasvi_jax._fit.grid import DEFAULT_LENGTH, default_grid
from sasvi_jax._fit.intercept import with_callers_intercept
from sasvi_jax._fit.result import CompactResult, PathResult, Status
from sasvi_jax._fit.shared_design import with_shared_design
from sasvi_jax._fit.stopping import held_from_the_stop
from sasvi_jax._inputs.settings import Settings
from sasvi_jax._path.solution import Report, is_unsolved
from sasvi_jax._path.solve import is_valid
from sasvi_jax._problem.build import build_problem
from sasvi_jax._problem.data import Data


def run_fit(data: Data, lambdas: Any, settings: Settings) -> Any:
    if settings.fixed_steps and lambdas is None and data.model.may_have_unpenalised:
        raise ValueError("fixed_steps needs lambdas if a penalty_weight may be 0: see lambda_grid")
    result = fit_in_chunk(data, lambdas, settings)
    report_status(data, result.status, result.gap, settings, stacklevel=3)
    return result


def fit_in_chunk(data: Data, lambdas: Any, settings: Settings) -> Any:
    """`fit`, which within `batched` shares what it can with the other chunks."""
    data = with_shared_design(data, settings, DEFAULT_LENGTH if lambdas is None else lambdas.size)
    if not settings.only_cpu or settings.fixed_steps:
        return fit(data, lambdas, settings)
    # Outside a trace, the rare cases are compiled only once one of them occurs.
    attempt = _brief_fit(data, lambdas, replace(settings, is_brief=True))
    return unless_settled(
        *attempt, otherwise=lambda: fit(data, lambdas, replace(settings, is_retry=True))
    )


@program
def _brief_fit(data: Data, lambdas: Any, settings: Settings) -> tuple[Any, Bool[Array, ""]]:
    result, needs_more = fit_and_mark(data, lambdas, settings, Shards())
    return result, most(needs_more)


@partial(program, static=("shards",))
def fit(
    data: Data,
    lambdas: Float[Array, "*L"] | None,
    settings: Settings,
    shards: Shards = Shards(),  # noqa: B008
) -> PathResult | CompactResult:
    """The compiled fit, for checked arguments."""
    return fit_and_mark(data, lambdas, settings, shards)[0]


def fit_and_mark(
    data: Data, lambdas: Float[Array, "*L"] | None, settings: Settings, shards: Shards
) -> tuple[PathResult | CompactResult, Bool[Array, ""]]:
    """The result, and whether a brief program has left some of it unsolved."""
    problem, units = build_problem(data, shards)
    grid = default_grid(problem, units) if lambdas is None else lambdas.reshape(-1)
    inner = settings
    if settings.warm_start is not None:
        inner = replace(inner, warm_start=units.coef_in(settings.warm_start))
    if problem.loss.fit_intercept:  # leaves room for the rounding of the intercept
        inner = replace(inner, tol=settings.tol * (63 / 64))
    solution, is_stopped = differentiable_path(problem, units.lambdas_in(grid), inner), None
    needs_more = is_unsolved(solution)
    if settings.max_features is not None:
        solution, is_stopped = held_from_the_stop(problem, solution, grid, settings.max_features)
    values, indices, report = solution

    values = values.reshape(grid.size, -1, *units.y_shift.shape)
    report = with_callers_intercept(problem, units, values, indices, report, settings.tol)
    values, fits = units.coef_out(values, settings.fixed_steps is not None)
    status = solve_status(report, settings, is_valid(problem, grid, settings) & shards.all(fits))
    if is_stopped is not None:
        status = jnp.where(is_stopped, Status.STOPPED.value, status)
    gap = jnp.where(status == Status.OVERFLOW.value, jnp.inf, report.gap)
    converged = status == Status.CONVERGED.value
    rest = (report.intercept, gap, converged, status, report.n_kept, report.n_steps)

    result: PathResult | CompactResult = (
        PathResult(grid, values, *rest)
        if indices is None
        else CompactResult(grid, indices, values, *rest, n_features=problem.width)
    )
    is_single = lambdas is not None and lambdas.ndim == 0
    return jax.tree.map(lambda field: field[0], result) if is_single else result, needs_more


def solve_status(report: Report, settings: Settings, valid: Array) -> Array:
    limit = settings.max_nonzero
    causes = {
        Status.INVALID_INPUT: ~valid,
        Status.OVERFLOW: jnp.bool_(False) if limit is None else report.n_nonzero > limit,
        Status.CONVERGED: report.gap <= settings.tol,
        Status.MAX_STEPS: report.n_steps >= settings.max_steps,
    }
    status = jnp.full_like(report.n_steps, Status.STALLED.value)
    for cause, applies in reversed(causes.items()):
        status = jnp.where(applies, cause.value, status)
    return status
