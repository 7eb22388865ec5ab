"""Solves problems along their grids: chooses what the lanes share, and which rounds they take."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from sasvi_jax._execution.batching import Batch, over_lanes
from sasvi_jax._execution.indexing import count
from sasvi_jax._inputs.settings import Settings
from sasvi_jax._path.by_columns import round_by_columns
from sasvi_jax._path.flight import Phase, fly
from sasvi_jax._path.gram_batch import solve_by_gram
from sasvi_jax._path.lane import Lane
from sasvi_jax._path.layout import (
    Layout,
    can_outgrow,
    gram_pays,
    plan_flight,
    plan_layout,
    steps_in_kernel,
)
from sasvi_jax._path.plan import must_be_solved
from sasvi_jax._path.sharing import share_design
from sasvi_jax._path.solution import Solution
from sasvi_jax._path.stepwise import gather_sizes, screened_step
from sasvi_jax._path.task import Task
from sasvi_jax._path.working_groups import group_capacities
from sasvi_jax._problem.hidden import with_hidden, with_unpenalised
from sasvi_jax._problem.problem import Problem


def is_valid(problem: Problem, lambdas: Float[Array, " L"], settings: Settings) -> Bool[Array, ""]:
    valid = problem.valid & jnp.all(jnp.isfinite(lambdas) & (lambdas > 0))
    if settings.warm_start is not None:
        valid &= jnp.isfinite(settings.warm_start).all()
    return valid & (settings.tol >= 0) & (settings.max_steps > 0)


def solve_path(problem: Problem, lambdas: Float[Array, " L"], settings: Settings) -> Solution:
    rows = jnp.argsort(lambdas, descending=True).astype(jnp.int32)
    problem = (
        with_unpenalised(problem)
        if settings.only_gram
        else with_hidden(problem, lambdas, settings.tol)
    )
    task = Task(problem, settings, lambdas[rows], rows, is_valid(problem, lambdas, settings))
    return over_lanes(_solve_batch, lambda task: task.problem.design)(task)


def _solve_batch(batch: Batch[Task]) -> Solution:
    task, shares_design = batch.lane(jnp.int32(0)), batch.shares(lambda task: task.problem.design)
    pivots = task.settings.solver == "auto"
    batch = share_design(
        batch,
        get=lambda task: task.problem,
        put=lambda task, problem: task._replace(problem=problem),
        with_gram=pivots and gram_pays(task.problem, task.lambdas.size, batch.size),
        needs_columns=False,
    )
    run = partial(_fly_on, batch, shares_design)
    if batch.size == 1 or task.settings.only_cpu:
        return run(on_cpu=True)
    return lax.platform_dependent(cpu=partial(run, on_cpu=True), default=partial(run, on_cpu=False))


def _fly_on(batch: Batch[Task], shares_design: bool, on_cpu: bool) -> Solution:
    task = batch.lane(jnp.int32(0))
    problem, settings, room = task.problem, task.settings, None
    begun = None if problem.gram is None else solve_by_gram(batch, on_cpu)
    if begun is not None and settings.only_gram:
        return begun.solution
    takes_blocks = settings.solver == "auto" and problem.penalty.is_separable
    if takes_blocks:
        layout = plan_layout(problem, task.lambdas.size, settings.rule, batch.size)
    elif settings.solver == "auto":
        layout = Layout(tuple(sorted({*group_capacities(problem), problem.width})), 1, 1)
    else:
        in_kernel = on_cpu and steps_in_kernel(problem, batch.size)
        layout = Layout(gather_sizes(problem, settings.rule, in_kernel), 1, 1, in_kernel)
    flight = plan_flight(problem, layout, batch.size, shares_design, on_cpu)
    lockstep = not on_cpu and flight.width > 1
    mode: Any = {"lockstep": lockstep, "takes_turns": on_cpu and flight.width > 1}
    layout = layout._replace(**mode)
    if not takes_blocks:
        return fly(batch, [Phase(screened_step, _is_unfinished, layout)], flight, room)

    capacity = layout.capacities[-1]
    pivots = Phase(round_by_columns, _is_unfinished, layout)
    if not can_outgrow(problem, capacity):
        # A start that is denser than any solution would fill the working set.
        return fly(
            batch, [pivots], flight, capacity * 3 // 4 if capacity < problem.width else None, begun
        )
    # A lane whose support outgrows the largest working set goes on by FISTA on all features.
    on_all = Layout((problem.width,), block=1, probes=1, **mode)
    phases = (
        pivots._replace(wants_round=partial(_has_room, capacity)),
        Phase(screened_step, _is_unfinished, on_all),
    )
    return fly(batch, phases, flight, room, begun)


def _is_unfinished(task: Task, lane: Lane) -> Bool[Array, ""]:
    return lane.done < task.lambdas.size


def _has_room(capacity: int, task: Task, lane: Lane) -> Bool[Array, ""]:
    support = task.problem.shards.sum(count(must_be_solved(task.problem, lane.anchor.coef)))
    return _is_unfinished(task, lane) & (support < capacity - capacity // 16)
