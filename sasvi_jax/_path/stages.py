"""Runs the solvers of a route on a batch. Each takes the lanes up where the last left them."""

from functools import partial

import jax.numpy as jnp

from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.batch import Batch
from sasvi_jax._lanes.platforms import on_backend
from sasvi_jax._lanes.scheduling import over_lanes
from sasvi_jax._path.gram.batch import solve_by_gram
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.remainder import by_scan, leave_unfinished, solve_remainder
from sasvi_jax._path.rounds.scheduler import solve_in_rounds
from sasvi_jax._path.route import Route, Stage, Workload, plan_route
from sasvi_jax._path.scan.batch import scan_paths
from sasvi_jax._path.scan.survivors import by_ista, by_newton
from sasvi_jax._path.sharing import share_design, shares_gram
from sasvi_jax._path.solution import PartialPath, last_point
from sasvi_jax._path.until.batch import solve_until


def run_route(inputs: PathInputs, is_whole: bool) -> PartialPath:
    """For one lane. Unless `is_whole`, it leaves out the solvers that few lanes need."""
    return over_lanes(partial(_plan, is_whole), lambda lane: lane.problem.design)(inputs)


def _plan(is_whole: bool, batch: Batch[PathInputs]) -> PartialPath:
    inputs = batch.lane(jnp.int32(0))
    settings, length = inputs.settings, inputs.lambdas.size
    is_shared = shares_gram(batch.part(lambda lane: lane.problem))
    work = Workload(settings.solver, length, batch.size, is_shared, settings.max_features)
    work = work._replace(
        shares_design=batch.shares(lambda lane: lane.problem.design),
        until=inputs.until,
        is_hard=inputs.extras.is_hard,
    )
    routes = {cpu: plan_route(inputs.problem, work._replace(is_cpu=cpu)) for cpu in (True, False)}
    is_alike = routes[True] == routes[False] and not routes[True][0].reads_gram
    is_alike &= inputs.until is None
    one_trace = batch.size == 1 and is_alike
    run = partial(_run_stages, routes, is_whole)
    return on_backend(run, batch, only_cpu=settings.target.only_cpu, one_trace=one_trace)


def _run_stages(
    routes: dict[bool, Route], is_whole: bool, backend: Backend, batch: Batch[PathInputs]
) -> PartialPath:
    route, path = routes[backend.is_cpu], None
    stages = tuple(stage for stage in route if is_whole or not stage.is_fallback)
    shared = share_design(
        batch,
        get=lambda inputs: inputs.problem,
        put=lambda inputs, problem: inputs._replace(problem=problem),
        with_gram=any(stage.reads_gram for stage in stages),
        must_transpose=Stage("gram", "pivots") in stages,
    )
    if route[0].driver == "until":
        return solve_until(shared, backend)
    for number, stage in enumerate(stages):
        following = next((later.solver for later in route[number + 1 :]), None)
        path = _run_stage(stage, following, shared, backend, path)
    assert path is not None
    if not batch.whole.settings.fallback and stages != route:
        path = leave_unfinished(batch, backend, path)
    is_wanted = batch.whole.extras.last_point
    return path._replace(point=batch.each(last_point, path) if is_wanted else None)


def _run_stage(
    stage: Stage,
    following: str | None,
    batch: Batch[PathInputs],
    backend: Backend,
    earlier: PartialPath | None,
) -> PartialPath:
    if stage.driver == "gram":
        return solve_by_gram(batch, backend)
    if stage.driver == "rounds":
        return solve_in_rounds(batch, backend, earlier, stage.is_fallback, following)
    if earlier is not None:
        return solve_remainder(batch, backend, earlier, partial(by_scan, stage.solver))
    is_shared = batch.shares(lambda inputs: inputs.problem.design)
    by = by_newton if stage.solver == "newton" else by_ista
    done = jnp.full(batch.size, batch.whole.lambdas.shape[-1], jnp.int32)
    return PartialPath(scan_paths(batch, is_shared, backend, by), done)
