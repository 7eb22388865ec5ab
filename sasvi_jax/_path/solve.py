"""Solves one problem along one grid, with the driver that the settings name."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from sasvi_jax._path.blockwise import follow_blockwise
from sasvi_jax._path.plan import can_outgrow, working_set_capacities
from sasvi_jax._path.stepwise import follow_stepwise, gather_sizes
from sasvi_jax._path.task import Settings, Solution, Task, empty_solution
from sasvi_jax._problem.batching import lane_by_lane
from sasvi_jax._problem.duality import Iterate, evaluate, feasible_level, null_iterate, objective
from sasvi_jax._problem.problem import Problem
from sasvi_jax._screening.region import make_anchor


def is_valid(problem: Problem, lambdas: Float[Array, " L"], settings: Settings) -> Bool[Array, ""]:
    valid = problem.valid & jnp.all(jnp.isfinite(lambdas) & (lambdas > 0))
    if settings.warm_start is not None:
        valid &= jnp.isfinite(settings.warm_start).all()
    return valid & (settings.tol >= 0) & (settings.max_steps > 0)


@lane_by_lane
def solve_path(problem: Problem, lambdas: Float[Array, " L"], settings: Settings) -> Solution:
    valid = is_valid(problem, lambdas, settings)
    rows = jnp.argsort(lambdas, descending=True).astype(jnp.int32)
    null = null_iterate(problem)
    task = Task(problem, settings, lambdas[rows], rows, null.correlation)
    point = null if settings.warm_start is None else _warm_point(task, null)

    level = feasible_level(problem, point.coef, problem.penalty.pull(point.correlation))
    lam = jnp.where((level > 0) & (level < jnp.inf), level, task.lambdas[0])
    anchor = make_anchor(problem, point, lam, null.correlation)
    solution = empty_solution(problem, lambdas.size, settings.max_nonzero, valid)
    if settings.solver == "auto":
        first = jnp.where(valid, jnp.int32(0), lambdas.size)
        return follow_blockwise(task, anchor, solution, first)
    sizes = gather_sizes(problem, settings.rule)
    return lax.cond(
        valid, lambda: follow_stepwise(task, anchor, solution, 0, sizes), lambda: solution
    )


def _warm_point(task: Task, null: Iterate) -> Iterate:
    problem, coef = task.problem, task.settings.warm_start
    assert coef is not None
    coef = jnp.where(problem.norm > 0, coef, 0)
    coef = jnp.maximum(coef, 0) if problem.penalty.positive else coef
    capacity = working_set_capacities(problem)[-1]
    if capacity < problem.width and not can_outgrow(problem, capacity):
        # A start denser than any solution would fill the working set: keep its largest part.
        largest = lax.top_k((jnp.abs(coef) * problem.norm).astype(jnp.float32), capacity // 2)[1]
        coef = jnp.zeros_like(coef).at[largest].set(coef[largest])
    point = evaluate(problem, coef)
    # Where zero is the solution, or the start is worse than zero, start from zero.
    lam = task.lambdas[0]
    level = feasible_level(problem, null.coef, problem.penalty.pull(null.correlation))
    helps = (level > lam) & (objective(problem, point, lam) < problem.null_objective)
    return Iterate(*(jnp.where(helps, warm, cold) for warm, cold in zip(point, null, strict=True)))
