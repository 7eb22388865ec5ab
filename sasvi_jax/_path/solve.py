"""Runs the stages of a route. Each takes the lanes up where the one before has left them.

A trace holds all stages. Outside one, `settings.part` names the part of the route that a program
holds, so that a fallback is compiled only once a lane needs it.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sasvi_jax._execution.backend import Backend
from sasvi_jax._execution.batching import Batch, on_own_devices, over_lanes
from sasvi_jax._execution.indexing import choose, count
from sasvi_jax._execution.platforms import on_backend
from sasvi_jax._inputs.settings import SET_ASIDE, Settings
from sasvi_jax._path.gram.batch import solve_by_gram
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.recertify import recertify, wants_recertifying
from sasvi_jax._path.remainder import by_scan, leave_unfinished, solve_remainder
from sasvi_jax._path.rounds.scheduler import solve_in_rounds
from sasvi_jax._path.route import Route, Stage, Workload, plan_route
from sasvi_jax._path.scan.batch import scan_path, scan_paths
from sasvi_jax._path.scan.survivors import by_fixed_steps, by_ista, by_newton
from sasvi_jax._path.sharing import share_design, shares_gram
from sasvi_jax._path.solution import PartialPath, Solution, last_point
from sasvi_jax._problem.equalities import (
    has_penalised_equalities,
    with_equalities,
    with_unpenalised,
)
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem


class Pending(NamedTuple):
    """What a program has left to the later parts of the route."""

    rows: Bool[Array, " L"]  # in the caller's order
    point: Features | None  # where the lane stopped, if `settings.keeps_point`
    is_set_aside: Bool[Array, ""]  # it needs the proof for huge columns, or a second certificate


Attempt = tuple[Solution, Pending | None]
Lanes = Batch[tuple[PathInputs, PartialPath | None]]


def is_valid(problem: Problem, lambdas: Float[Array, " L"], settings: Settings) -> Bool[Array, ""]:
    valid = problem.valid & jnp.all(jnp.isfinite(lambdas) & (lambdas > 0))
    if settings.warm_start is not None:
        valid &= jnp.isfinite(settings.warm_start).all()
    return valid & (settings.tol >= 0) & (settings.max_steps > 0)


def solve_path(
    problem: Problem,
    lambdas: Float[Array, " L"],
    settings: Settings,
    earlier: Attempt | None = None,
) -> Attempt:
    """A row for each λ, in the caller's order, each with its gap. Invalid input gives NaN."""
    is_whole = settings.fallback and settings.part in (None, SET_ASIDE)
    if is_whole and not settings.fixed_steps:
        problem = with_equalities(problem, lambdas, settings.tol)
    else:
        problem = with_unpenalised(problem)
    rows = jnp.argsort(lambdas, descending=True).astype(jnp.int32)
    valid = is_valid(problem, lambdas, settings)
    inputs = PathInputs(problem, settings, lambdas[rows], rows, valid)
    if settings.fixed_steps:
        return on_own_devices(lambda own: scan_path(own, partial(by_fixed_steps, own)))(
            inputs
        ), None
    solve = over_lanes(_solve_batch, lambda lane: lane[0].problem.design)
    if is_whole and earlier is None:
        return recertify(inputs, solve((inputs, None)).solution), None

    start, no = None, jnp.bool_(False)
    if earlier is not None:
        solution, pending = earlier
        assert pending is not None
        is_set_aside = pending.is_set_aside
        if is_whole:
            path = solve((inputs := inputs._replace(valid=is_set_aside), None))
            again = recertify(inputs, path.solution), path.point
            both = choose(is_set_aside, again, (solution, pending.point))
            return both[0], Pending(pending.rows & no, both[1], no)
        done = jnp.where(is_set_aside, lambdas.size, count(~pending.rows))
        start = PartialPath(solution, done, pending.point)
    else:
        is_set_aside = valid & has_penalised_equalities(problem, lambdas, settings.tol)

    path = solve((inputs._replace(valid=valid & ~(is_set_aside & settings.fallback)), start))
    is_set_aside |= (path.done >= lambdas.size) & wants_recertifying(inputs, path.solution).any()
    is_pending = (jnp.argsort(rows) >= path.done) | is_set_aside
    if not settings.fallback:
        is_pending &= ~(path.solution.report.gap <= settings.tol)
    return path.solution, Pending(is_pending, path.point, is_set_aside)


def _solve_batch(lanes: Lanes) -> PartialPath:
    batch = lanes.part(lambda lane: lane[0])
    inputs = batch.lane(jnp.int32(0))
    settings, length = inputs.settings, inputs.lambdas.size
    is_shared = shares_gram(batch.part(lambda lane: lane.problem))
    work = Workload(settings.solver, length, batch.size, is_shared, settings.max_features)
    work = work._replace(shares_design=batch.shares(lambda lane: lane.problem.design))
    routes = {cpu: plan_route(inputs.problem, work._replace(is_cpu=cpu)) for cpu in (True, False)}
    is_alike = routes[True] == routes[False] and not routes[True][0].reads_gram
    one_trace = batch.size == 1 and is_alike
    return on_backend(
        partial(_run_route, routes), lanes, only_cpu=settings.only_cpu, one_trace=one_trace
    )


def _run_route(routes: dict[bool, Route], backend: Backend, lanes: Lanes) -> PartialPath:
    batch, path = lanes.part(lambda lane: lane[0]), lanes.each(lambda lane: lane[1])
    route, settings = routes[backend.is_cpu], batch.whole.settings
    stages = _part_of(route, settings)
    shared = share_design(
        batch,
        get=lambda inputs: inputs.problem,
        put=lambda inputs, problem: inputs._replace(problem=problem),
        with_gram=any(stage.reads_gram for stage in stages),
        must_transpose=Stage("gram", "pivots") in stages,
    )
    for stage in stages:
        following = next((later.solver for later in route[route.index(stage) + 1 :]), None)
        path = _run_stage(stage, following, shared, backend, path)
    assert path is not None
    if not settings.fallback and stages != route:
        path = leave_unfinished(batch, backend, path)
    if not settings.keeps_point:
        return path._replace(point=None)
    return path._replace(point=batch.each(last_point, path))


def _part_of(route: Route, settings: Settings) -> Route:
    """Part 0 is all but the fallbacks, and each of those is one more part."""
    if settings.fallback and settings.part in (None, SET_ASIDE):
        return route
    if not settings.part:
        return tuple(stage for stage in route if not stage.is_fallback)
    return tuple(stage for stage in route if stage.is_fallback)[settings.part - 1 : settings.part]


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
