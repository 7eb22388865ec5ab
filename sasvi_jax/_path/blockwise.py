"""The default engine. Each round plans a block of λ's, solves it on a working set, certifies it
against the other features, and keeps the prefix that passed.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._path.certificate import Candidates, certify
from sasvi_jax._path.plan import (
    BLOCK,
    Guide,
    Plan,
    can_outgrow,
    must_be_solved,
    plan_block,
    survivor_limit,
    working_set_capacities,
)
from sasvi_jax._path.stepwise import follow_stepwise
from sasvi_jax._path.task import Solution, Task, make_report
from sasvi_jax._problem.duality import Iterate, evaluate, objective, relative_gap
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import count, epsilon
from sasvi_jax._problem.problem import Problem
from sasvi_jax._screening.region import Anchor, make_anchor
from sasvi_jax._solver.block import Block, correlation_floor, solve_block
from sasvi_jax._solver.progress import Progress, no_progress

_IDLE_ROUNDS = 3


class _State(NamedTuple):
    done: Int[Array, ""]
    anchor: Anchor
    guide: Guide
    spent: Int[Array, ""]  # steps of failed rounds on the next λ
    progress: Progress
    attainable: Scalar  # tol, or more once rounding has proved it out of reach
    solution: Solution


def follow_blockwise(task: Task, anchor: Anchor, solution: Solution, first: Array) -> Solution:
    problem, total = task.problem, task.lambdas.size
    capacity = working_set_capacities(problem)[-1]
    has_fallback = can_outgrow(problem, capacity)

    def unfinished(state: _State) -> Bool[Array, ""]:
        if not has_fallback:
            return state.done < total
        support = problem.shards.sum(count(must_be_solved(problem, state.anchor.point.coef)))
        return (state.done < total) & (support < capacity - capacity // 16)

    # Bounded: a round finishes a λ or spends at least one of that λ's `max_steps`.
    guide, progress = Guide(anchor.point.correlation, anchor.lam), no_progress(problem.dtype)
    state = _State(first, anchor, guide, jnp.int32(0), progress, task.settings.tol, solution)
    state = lax.while_loop(unfinished, partial(_round, task), state)
    if has_fallback:
        return follow_stepwise(task, state.anchor, state.solution, state.done, sizes=())
    return state.solution


def _round(task: Task, state: _State) -> _State:
    problem, settings, total = task.problem, task.settings, task.lambdas.size
    offsets = jnp.arange(min(BLOCK, total), dtype=jnp.int32)
    positions, remaining = jnp.minimum(state.done + offsets, total - 1), total - state.done
    lambdas, spent = task.lambdas[positions], jnp.where(offsets == 0, state.spent, 0)

    plan = plan_block(
        problem, state.anchor, state.guide, lambdas, remaining, settings.rule, state.attainable
    )
    ranked = problem.select(plan.ranking)
    candidates = _solve_working_set(task, ranked, plan, state.anchor.point, lambdas, spent)
    previous = Guide(state.anchor.point.correlation, state.anchor.lam)
    limit = survivor_limit(problem, settings.rule)
    verdict = certify(
        problem, ranked, candidates, plan, previous, limit, state.attainable, remaining
    )

    last = jnp.maximum(verdict.certified - 1, 0)
    small, lam = jax.tree.map(lambda rows: rows[last], (candidates.points, lambdas))
    coef = jnp.zeros_like(problem.norm).at[candidates.members].set(small.coef, mode="drop")
    point = small._replace(coef=coef, correlation=verdict.correlation)

    # If even the first λ failed, its iterate is the next anchor, unless trying again is futile.
    failed = verdict.certified == 0
    gap = relative_gap(problem, point, lam)
    progress = state.progress.after(gap, objective(problem, point, lam))
    steps = spent + jnp.maximum(candidates.steps, failed.astype(jnp.int32))
    stalled = failed & (progress.idle >= _IDLE_ROUNDS)
    retries = failed & ~stalled & (steps[0] < settings.max_steps) & (gap > state.attainable)
    finished = jnp.where(retries, 0, last + 1)
    at_precision = stalled & (gap < epsilon(problem.dtype) ** 0.5)

    report = jax.vmap(partial(make_report, ranked))(
        candidates.points.coef,
        candidates.points.fitted,
        jnp.where(failed, gap, verdict.gaps),
        plan.n_kept,
        steps,
    )
    if settings.rule == "strong":  # its mistakes were repaired
        report = report._replace(n_kept=jnp.maximum(report.n_kept, report.n_nonzero))
    rows = jnp.where(offsets < finished, task.rows[positions], total)
    return _State(
        done=state.done + finished,
        anchor=make_anchor(problem, point, lam, task.null_correlation),
        guide=verdict.guide,
        spent=jnp.where(retries, steps[0], 0),
        progress=jax.tree.map(partial(jnp.where, retries), progress, no_progress(problem.dtype)),
        attainable=jnp.where(at_precision, 4 * gap, state.attainable),
        solution=state.solution.write(rows, candidates.points.coef, candidates.members, report),
    )


def _solve_working_set(
    task: Task,
    ranked: Problem,
    plan: Plan,
    start: Iterate,
    lambdas: Float[Array, " b"],
    spent: Int[Array, " b"],
) -> Candidates:
    """Each capacity is compiled apart, so whatever does not depend on it stays outside."""
    problem, settings = task.problem, task.settings
    capacities = working_set_capacities(problem)
    coef, correlation = (
        problem.take(part, plan.ranking) for part in (start.coef, start.correlation)
    )
    floor, budgets = correlation_floor(ranked, start), settings.max_steps - spent

    def solve(size: int) -> tuple[Iterate, Block]:
        working = problem.with_columns(ranked, plan.ranking[:size])
        first = start._replace(coef=coef[:size], correlation=correlation[:size])
        block = solve_block(
            working, first, plan.support, floor[:size], lambdas, budgets, plan.length, settings.tol
        )
        # The certificate rests on residuals computed afresh, not on what the solver tracked.
        points = jax.vmap(partial(evaluate, working))(block.coef)
        pad = partial(jnp.pad, pad_width=((0, 0), (0, capacities[-1] - size)))
        points = points._replace(coef=pad(points.coef), correlation=pad(points.correlation))
        return points, block._replace(coef=points.coef)

    points, block = lax.switch(plan.tier, [partial(solve, size) for size in capacities])
    is_member = jnp.arange(capacities[-1]) < jnp.asarray(capacities)[plan.tier]
    members = jnp.where(is_member, plan.ranking, problem.width)
    return Candidates(members, points, lambdas, block.steps, block.length)
