"""A round of the default engine that reads the Gram matrix G in place of X.

A working set's Hessian is a gather from G, and all p correlations are Xᵀy − Gβ.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Float32, Int

from sasvi_jax._execution import loops
from sasvi_jax._execution.batching import most
from sasvi_jax._execution.indexing import choose, count, entry, put, row_of
from sasvi_jax._path.certificate import passing_prefix
from sasvi_jax._path.lane import Lane, Outcome, advance, rows_to_write
from sasvi_jax._path.layout import Layout, lockstep_group
from sasvi_jax._path.plan import count_kept, entry_speed, plan_round
from sasvi_jax._path.ranking import highest
from sasvi_jax._path.solution import Entries, describe
from sasvi_jax._path.task import Task
from sasvi_jax._path.tiers import at_tier
from sasvi_jax._problem.duality import relative_gap
from sasvi_jax._problem.iterate import Iterate, as_stored, evaluate, evaluate_by_gram
from sasvi_jax._problem.numerics import dot
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._solver.block import Block, Order, solve_block

_GUIDES = (1, 6, 20, 100)  # how many rows ahead the correlations are compared


class _Candidates(NamedTuple):
    block: Block  # with a column for every feature
    images: Float[Array, "b p"] | None  # Gβ, where the solver's kernel found it on the way


def round_by_gram(task: Task, lane: Lane, layout: Layout) -> tuple[Lane, Entries | None]:
    problem, tol, gram = task.problem, task.settings.tol, task.problem.gram
    assert gram is not None
    plan = plan_round(task, lane, layout)
    lambdas = plan.order.lambdas
    alone = layout.block == 1 and not layout.lockstep
    solvers = [
        partial(_solve, size=k, by_rows=alone, in_kernel=layout.in_kernel)
        for k in layout.capacities
    ]
    groups = [lockstep_group(problem, 4 * k * k) for k in layout.capacities]
    arguments = problem, lane.anchor, plan.priority, plan.order
    block, images = at_tier(layout, plan.tier, solvers, groups, *arguments)

    images = dot(block.coef, gram) if images is None else images
    points = jax.vmap(evaluate_by_gram, (None, 0, None, 0))(problem, block.coef, lane.null, images)
    is_delicate = (lane.progress.idle > 0) | ~(
        points.loss_error[0] < tol * problem.null_objective / 4
    )
    points = _with_exact_first(problem, points, is_delicate & (plan.order.length > 0))
    gaps = jax.vmap(relative_gap, (None, 0, 0, None, None))(
        problem, points, lambdas, tol, block.independence
    )

    passed = passing_prefix(gaps, lane.attainable, block.length)
    last = jnp.maximum(passed - 1, 0)
    point, lam = row_of(points, last), entry(lambdas, last)
    n_kept = jnp.maximum(count_kept(problem, plan.arrival, layout.block), count(block.coef != 0, 1))
    outcome = Outcome(point, lam, passed, gaps, n_kept, block.steps)
    following, outcome = advance(task, lane, outcome, can_damp=True)
    if lane.speed is None:
        return following, None

    ahead = jnp.minimum(last + jnp.array(_GUIDES, jnp.int32), block.length - 1)
    guides = jnp.maximum(jnp.where(ahead > last, ahead, last - _GUIDES[1]), 0)
    others = points.correlation[guides], lambdas[guides], guides != last
    speed = entry_speed(problem, point.correlation, lam, *others)
    solution = jax.vmap(partial(describe, task))(points, gaps, n_kept, outcome.steps)
    return following._replace(speed=speed), Entries(rows_to_write(task, lane, outcome), solution)


def _with_exact_first(problem: Problem, points: Iterate, wanted: Bool[Array, ""]) -> Iterate:
    """G squares the condition number. Where that may matter, the first row is evaluated from X."""

    def from_x(points: Iterate) -> Iterate:
        first = row_of(points, jnp.int32(0))
        first = choose(wanted, as_stored(problem, evaluate(problem, first.coef)), first)
        return jax.tree.map(lambda rows, row: put(rows, jnp.int32(0), row), points, first)

    return loops.switch(most(wanted).astype(jnp.int32), [lambda points: points, from_x], points)


@partial(jax.jit, static_argnames=("size", "by_rows", "in_kernel"))
def _solve(
    problem: Problem,
    anchor: Iterate,
    priority: Float32[Array, " p"],
    order: Order,
    size: int,
    by_rows: bool,
    in_kernel: bool,
) -> _Candidates:
    gram, width = problem.gram, problem.width
    assert gram is not None
    if size == width:
        block = solve_block(problem.without_design(), gram, anchor, order, in_kernel)
        return _Candidates(block, dot(block.coef, gram) if by_rows else None)

    members = highest(priority, size) if in_kernel else problem.shards.top_k(priority, size)[1]
    coef, correlation = (problem.take(part, members) for part in (anchor.coef, anchor.correlation))
    start = anchor._replace(coef=coef, correlation=correlation)
    hessian = gram.at[members[:, None], members[None]].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )
    block = solve_block(problem.select(members), hessian, start, order, in_kernel)
    if by_rows:
        return _expand_by_rows(gram, members, block)

    def expand(values: Array) -> Array:
        return jnp.zeros((*values.shape[:-1], width), values.dtype).at[..., members].set(values)

    dense = block._replace(coef=expand(block.coef), independence=expand(block.independence))
    return _Candidates(dense, None)


def _expand_by_rows(
    gram: Float[Array, "p p"], members: Int[Array, " k"], block: Block
) -> _Candidates:
    """For one solution, with no scatter, and reading only the support's rows of G."""
    values, zeros = block.coef[0], jnp.zeros_like(gram[0])

    def place(slot: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        coef, independence, support, found = state
        feature, value = entry(members, slot), entry(values, slot)
        independence = put(independence, feature, entry(block.independence, slot))
        support = put(support, found, feature)
        return put(coef, feature, value), independence, support, found + (value != 0)

    start: tuple[Array, ...] = zeros, zeros, members, jnp.int32(0)
    coef, independence, support, found = loops.fori_loop(0, members.size, place, start)

    def add_row(position: Array, image: Features) -> Features:
        feature = entry(support, position)
        return image + entry(coef, feature) * entry(gram, feature)

    image = loops.fori_loop(0, found, add_row, zeros)
    return _Candidates(block._replace(coef=coef[None], independence=independence), image[None])
