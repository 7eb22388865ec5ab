"""Builds the problem of a float32 lane again in float64, from the caller's data, and solves it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Bool

from sasvi_jax._inputs.settings import default_tol
from sasvi_jax._lanes.batch import Batch
from sasvi_jax._lanes.float64 import Platform, redo_if
from sasvi_jax._path.inputs import PathInputs, Request
from sasvi_jax._path.rounded import rounded
from sasvi_jax._path.route import Workload, builds_gram_ahead
from sasvi_jax._path.solution import Attempt
from sasvi_jax._problem.build import build_problem, with_gram_matrix
from sasvi_jax._problem.dense import DenseDesign, as_dense
from sasvi_jax._problem.widened import widened

Solve = Callable[[PathInputs], Attempt]


def restart_in_float64(solve: Solve, request: Request, first: Attempt) -> Attempt:
    """A platform without float64 restarts in float32, and a row that is in doubt stays so."""
    # A rule of the user's was written for float32. The strong rule repairs it, and so replaces it.
    request = request._replace(settings=replace(request.settings, own_rule=None))
    plan, rows = partial(_plan, solve), first._replace(is_left=None)  # type: ignore[arg-type]
    rows = redo_if(first.is_left.any(), plan, request, rows, lambda own: own.data.design)
    return rows._replace(is_left=first.is_left)


def _plan(solve: Solve, platform: Platform, batch: Batch[Request]) -> tuple[int, Callable]:
    first = batch.lane(jnp.int32(0))
    data = first.data
    is_shared, length = batch.shares(lambda lane: lane.data.design), first.grid.size
    (rows, columns), tasks = data.design.shape, data.y.size // len(data.y)
    entries = tasks * (columns + 3 * length * (rows + (first.settings.max_nonzero or columns)))
    wave = platform.wave(batch.size, 8 * (entries + (0 if is_shared else data.design.entries)))
    if not platform.has_float64:
        return wave, partial(_in_float32, solve)

    shares_gram = is_shared and batch.shares(lambda lane: lane.data.model.sample_weight)
    likely = max(wave, batch.size // 4)  # of the lanes, to be in doubt
    work = Workload(
        first.settings.solver,
        length,
        likely,
        shares_gram,
        is_cpu=platform.is_cpu,
        until=first.until,
    )
    data, prepared = widened(data), None
    if wave < batch.size and first.shards.axis is None and builds_gram_ahead(data, work):
        weight = jnp.ones(rows) if data.model.sample_weight is None else data.model.sample_weight
        prepared = with_gram_matrix(as_dense(data.design), weight, data.model.fit_intercept)
    return wave, partial(_in_float64, solve, prepared)


def _in_float32(solve: Solve, request: Request, is_wanted: Bool[Array, ""]) -> Attempt:
    inputs = request.inputs(build_problem(request.data, request.shards)[0])
    return solve(inputs._replace(valid=is_wanted))._replace(is_left=None)  # type: ignore[arg-type]


def _in_float64(
    solve: Solve, prepared: DenseDesign | None, request: Request, is_wanted: Bool[Array, ""]
) -> Attempt:
    request = widened(request)
    data = request.data
    if prepared is not None:
        data = data._replace(design=as_dense(data.design).with_gram(prepared))
    settings, extras = request.settings, request.extras
    tol = settings.tol / 4  # the rest is for the rounding to float32
    if settings.solver == "auto":
        tol = jnp.minimum(tol, default_tol(jnp.float64))
    problem, units = build_problem(data, request.shards)
    if not problem.loss.has_bounded_curvature:
        extras = replace(extras, fitted=True)
    own = request._replace(units=units, settings=replace(settings, tol=tol), extras=extras)
    found = solve(own.inputs(problem)._replace(valid=is_wanted))
    solution, point = rounded(problem, units, found, request)
    if not request.extras.fitted:
        solution = solution._replace(report=solution.report._replace(fitted=None))
    return Attempt(solution, point, None)  # type: ignore[arg-type]
