"""Chooses, from the shapes and the settings, how a batch of paths is solved."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from sasvi_jax._execution.backend import Backend, on_backend
from sasvi_jax._execution.batching import Batch, map_in_groups, over_lanes
from sasvi_jax._inputs.settings import Settings
from sasvi_jax._path.active_set_path import active_set_round
from sasvi_jax._path.full_width import full_width_round
from sasvi_jax._path.gram_batch import solve_by_gram
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.scheduler import Phase, run_batch
from sasvi_jax._path.screened_scan import Minimise, screened_scan
from sasvi_jax._path.sharing import share_design
from sasvi_jax._path.sizes import (
    all_places,
    can_outgrow,
    gram_pays,
    group_length,
    plan_schedule,
    plan_sizes,
    scan_lanes,
    suits_block_descent,
)
from sasvi_jax._path.solution import Solution, left_unsolved, unless_invalid
from sasvi_jax._path.state import is_unfinished
from sasvi_jax._path.survivors import by_fixed_steps, by_ista, by_newton
from sasvi_jax._path.working_set import has_room
from sasvi_jax._problem.group_penalty import GroupPenalty
from sasvi_jax._problem.hidden import hides_penalised, with_hidden, with_unpenalised
from sasvi_jax._problem.problem import Problem

_SWEEPS_BEFORE_NEWTON = 2000  # for one λ, after which compiling Newton's method is likely to pay


def is_valid(problem: Problem, lambdas: Float[Array, " L"], settings: Settings) -> Bool[Array, ""]:
    valid = problem.valid & jnp.all(jnp.isfinite(lambdas) & (lambdas > 0))
    if settings.warm_start is not None:
        valid &= jnp.isfinite(settings.warm_start).all()
    return valid & (settings.tol >= 0) & (settings.max_steps > 0)


def solve_path(problem: Problem, lambdas: Float[Array, " L"], settings: Settings) -> Solution:
    """A row for each λ, in the caller's order, each with its gap. Invalid input gives NaN."""
    if settings.is_brief or settings.fixed_steps:
        problem = with_unpenalised(problem, static_trips=bool(settings.fixed_steps))
    else:
        problem = with_hidden(problem, lambdas, settings.tol)
    rows = jnp.argsort(lambdas, descending=True).astype(jnp.int32)
    inputs = PathInputs(
        problem, settings, lambdas[rows], rows, is_valid(problem, lambdas, settings)
    )
    if settings.fixed_steps:
        return _scan(inputs, partial(by_fixed_steps, inputs))
    solve = over_lanes(_solve_batch, lambda inputs: inputs.problem.design)
    if not settings.is_brief:
        return solve(inputs)
    is_rare = inputs.valid & hides_penalised(problem, lambdas, settings.tol)
    inputs = inputs._replace(valid=inputs.valid & ~is_rare)
    if not (_takes_blocks(problem, settings) and _suits_newton(problem, settings)):
        return left_unsolved(solve(inputs), is_rare)
    limit = jnp.minimum(settings.max_steps, _SWEEPS_BEFORE_NEWTON)
    solution = solve(inputs._replace(settings=replace(settings, max_steps=limit)))
    return left_unsolved(
        solution, (solution.report.n_steps >= limit) & (limit < settings.max_steps)
    )


def _suits_newton(problem: Problem, settings: Settings) -> bool:
    has_groups = settings.solver == "auto" and isinstance(problem.penalty, GroupPenalty)
    return has_groups and problem.penalty.own_bound() is None


def _takes_blocks(problem: Problem, settings: Settings) -> bool:
    is_hard = settings.is_retry and _suits_newton(problem, settings)
    return settings.solver == "auto" and suits_block_descent(problem) and not is_hard


def _solve_batch(batch: Batch[PathInputs]) -> Solution:
    inputs, is_shared = batch.lane(jnp.int32(0)), batch.shares(lambda x: x.problem.design)
    problem, settings = inputs.problem, inputs.settings
    with_gram = settings.solver == "auto" and gram_pays(problem, inputs.lambdas.size, batch.size)
    batch = share_design(
        batch,
        get=lambda inputs: inputs.problem,
        put=lambda inputs, problem: inputs._replace(problem=problem),
        with_gram=with_gram,
        needs_columns=False,
    )

    by_blocks = _takes_blocks(problem, settings)

    def run(backend: Backend) -> Solution:
        if settings.solver == "auto" and (
            problem.penalty.is_l1 or (by_blocks and backend.has_kernels)
        ):
            return _by_active_sets(batch, is_shared, backend)
        return _by_scans(
            batch, is_shared, backend, by_newton if _suits_newton(problem, settings) else by_ista
        )

    one_trace = batch.size == 1 and not (with_gram or by_blocks)
    return on_backend(run, inputs, only_cpu=settings.only_cpu, one_trace=one_trace)


def _scan(inputs: PathInputs, minimise: Minimise) -> Solution:
    rows, places = screened_scan(inputs, minimise), jnp.argsort(inputs.rows)
    return unless_invalid(inputs.valid, jax.tree.map(lambda field: field[places], rows))


def _by_scans(
    batch: Batch[PathInputs], is_shared: bool, backend: Backend, by: Callable
) -> Solution:
    lanes = scan_lanes(batch.lane(jnp.int32(0)), batch.size, is_shared, backend)

    def scan(index: Array) -> Solution:
        inputs = batch.lane(index)
        return _scan(inputs, partial(by, inputs, backend.for_lanes(lanes)))

    if lanes == 1:
        return lax.map(scan, jnp.arange(batch.size, dtype=jnp.int32))
    return map_in_groups(scan, batch.size, lanes)


def _by_active_sets(batch: Batch[PathInputs], is_shared: bool, backend: Backend) -> Solution:
    """From the Gram matrix as far as that goes, then on working sets, and last on all features."""
    inputs = batch.lane(jnp.int32(0))
    problem, begun = inputs.problem, None
    # Along a path, its many short loops would cost an accelerator more than they save.
    if problem.gram is not None and (backend.has_kernels or inputs.lambdas.size == 1):
        begun = solve_by_gram(batch, backend)
    # Paths in float32 often need X itself for their certificates.
    is_rare = begun is not None and (inputs.lambdas.size == 1 or problem.dtype == jnp.float64)
    if begun is not None and is_rare and inputs.settings.is_brief:
        return left_unsolved(begun.solution, (begun.done < inputs.lambdas.size)[:, None])

    sizes = plan_sizes(inputs, batch.size, is_rare)
    schedule = plan_schedule(problem, sizes, batch.size, is_shared, backend)
    backend, capacity = backend.for_lanes(schedule.width), sizes.capacities[-1]
    phases = [Phase(partial(active_set_round, sizes=sizes, backend=backend), is_unfinished)]
    # A start that is denser than any solution would fill the working set.
    room = capacity // group_length(problem) * 3 // 4 if capacity < all_places(problem) else None
    if can_outgrow(problem, capacity):
        last = Phase(partial(full_width_round, backend=backend), is_unfinished)
        phases, room = [phases[0]._replace(wants_round=partial(has_room, capacity)), last], None
    return run_batch(batch, phases, schedule, room, begun)
