"""The paper's scheme: for each λ in turn, screen, then run ISTA or FISTA on the survivors.

    for λ₂ in the grid:
        kept = the features that the rule cannot discard, given β₁ at λ₁
        β₂ = minimise over the kept features, starting from β₁
        certify β₂ by the duality gap of the whole problem
        β₁, λ₁ = β₂, λ₂

`flight` runs the loop, and `screened_step` is its body. The default engine takes a group penalty
the same way, by Newton's method on the likely survivors.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from sasvi_jax._execution.cpu_kernel import one_kernel
from sasvi_jax._execution.indexing import count, entry, indices_by_bits, spread, take
from sasvi_jax._path.lane import Lane, Outcome, advance, budget, rows_to_write
from sasvi_jax._path.layout import Layout, lockstep_group
from sasvi_jax._path.solution import Entries, describe
from sasvi_jax._path.task import Task
from sasvi_jax._path.tiers import at_tier, lane_by_lane
from sasvi_jax._path.working_groups import group_capacities, working_groups
from sasvi_jax._problem.duality import relative_gap
from sasvi_jax._problem.iterate import Iterate, evaluate
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._screening.region import make_anchor
from sasvi_jax._screening.rules import keep
from sasvi_jax._solver.newton import newton_descent
from sasvi_jax._solver.proximal import proximal_descent

_SMALL_MATRIX = 2**22


def gather_sizes(problem: Problem, rule: str, in_kernel: bool) -> tuple[int, ...]:
    """Static widths for the survivors. Beyond the last, a gather would save less than half."""
    tasks, entries = problem.loss.tasks, max(problem.design.entries, _SMALL_MATRIX)
    limit = min(problem.width // tasks // 2, entries // problem.loss.rows)
    sizes = 16, *(64 << doubling for doubling in range(limit.bit_length()))
    if in_kernel:  # which takes long to compile, and holds only a small X
        sizes = 16, *(64 << 2 * step for step in range(limit.bit_length()))
    gathers = () if rule == "none" else tuple(size * tasks for size in sizes if size <= limit)
    return *gathers, problem.width


def screened_step(task: Task, lane: Lane, layout: Layout) -> tuple[Lane, Entries]:
    """One λ of the screened scan. It is repeated if the strong rule discarded a feature wrongly."""
    step = partial(_step, layout=layout)
    following, outcome = (one_kernel(step) if layout.in_kernel else step)(task, lane)
    row = describe(task, outcome.point, outcome.gaps[0], outcome.n_kept[0], outcome.steps[0])
    row = jax.tree.map(lambda leaf: leaf[None], row)
    return following, Entries(rows_to_write(task, lane, outcome), row)


def _step(task: Task, lane: Lane, layout: Layout) -> tuple[Lane, Outcome]:
    problem, settings = task.problem, task.settings
    lam = entry(task.lambdas, lane.done)
    anchor = make_anchor(problem, lane.anchor, lane.lam, lane.null)
    kept = keep(problem, anchor, lam, settings.rule)
    kept |= lane.retries & problem.penalty.support(lane.anchor.coef)

    point, steps = _minimise(task, lane, layout, kept, lam)

    gap = relative_gap(problem, point, lam, settings.tol)
    n_kept = problem.shards.sum(count(kept)) // problem.loss.tasks
    n_kept = jnp.maximum(n_kept, jnp.where(lane.retries, lane.n_kept, 0))
    certified = (gap <= settings.tol).astype(jnp.int32)
    outcome = Outcome(point, lam, certified, gap[None], n_kept[None], steps[None])
    return advance(task, lane, outcome, can_damp=False)


def _minimise(
    task: Task, lane: Lane, layout: Layout, kept: Bool[Array, " p"], lam: Scalar
) -> tuple[Iterate, Int[Array, ""]]:
    """On the kept features, gathered into the least static width that holds them."""
    problem, settings, sizes = task.problem, task.settings, layout.capacities
    is_idle = lane.done >= task.lambdas.size
    chosen, methods = kept, ["ista" if settings.solver == "ista" else "fista"] * len(sizes)
    if settings.solver == "auto" and not problem.penalty.is_separable:
        chosen, factorised = working_groups(problem, lane, kept, lam), group_capacities(problem)
        methods = ["newton" if size in factorised else "fista" for size in sizes]
    solvers = [
        partial(_descend, size=size, method=method, in_kernel=layout.in_kernel)
        for size, method in zip(sizes, methods, strict=True)
    ]
    rows = problem.loss.rows
    groups = [
        lockstep_group(problem, k * (4 * rows if m == "newton" else rows if k < sizes[-1] else 8))
        for k, m in zip(sizes, methods, strict=True)
    ]
    tier = count((count(chosen) > jnp.asarray(sizes[:-1], jnp.int32)) & ~is_idle)
    descend = lane_by_lane(layout, lambda tier, *x: at_tier(layout, tier, solvers, groups, *x))
    limit = jnp.where(is_idle, 0, budget(task, lane))
    coef, fitted, steps = descend(tier, problem, lane.anchor.coef, chosen, lam, settings.tol, limit)
    return evaluate(problem, coef, fitted), steps


@partial(jax.jit, static_argnames=("size", "method", "in_kernel"))
def _descend(
    problem: Problem,
    coef: Features,
    kept: Bool[Array, " p"],
    lam: Scalar,
    tol: Scalar,
    budget: Int[Array, ""],
    size: int,
    method: str,
    in_kernel: bool,
) -> tuple[Features, Vector, Int[Array, ""]]:
    def descend(survivors: Problem, start: Array) -> tuple[Array, Int[Array, ""]]:
        if method == "newton":
            return newton_descent(survivors, start, lam, tol, budget)
        solve = partial(proximal_descent, accelerated=method == "fista")
        return (solve if in_kernel else one_kernel(solve))(survivors, start, lam, tol, budget)

    if size == problem.width and method != "newton":
        survivors = replace(problem, norm=jnp.where(kept, problem.norm, 0))
        coef, steps = descend(survivors, jnp.where(kept, coef, 0))
        return coef, problem.matvec(coef), steps
    indices = (indices_by_bits if in_kernel else problem.penalty.members)(kept, size)
    survivors = problem.gather(indices)
    small, steps = descend(survivors, take(coef, indices))
    if in_kernel:
        coef = spread(small, indices, count(kept), problem.width)
    else:
        coef = jnp.zeros_like(coef).at[indices].set(small, mode="drop")
    return coef, survivors.matvec(small), steps
