"""The paper's scheme: for each λ in turn, screen, then run ISTA or FISTA on the survivors."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from sasvi_jax._path.task import Solution, Task, make_report
from sasvi_jax._problem.duality import Iterate, evaluate, objective, relative_gap
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.numerics import count, indices_of, take
from sasvi_jax._problem.problem import Features, Problem
from sasvi_jax._screening.region import Anchor, make_anchor
from sasvi_jax._screening.rules import keep
from sasvi_jax._solver.progress import Progress, no_progress
from sasvi_jax._solver.proximal import proximal_descent

_SMALLEST_GATHER = 64
_SMALL_MATRIX = 2**22


class _Attempt(NamedTuple):
    point: Iterate
    kept: Bool[Array, " p"]
    gap: Scalar
    steps: Int[Array, ""]
    progress: Progress


def gather_sizes(problem: Problem, rule: str) -> tuple[int, ...]:
    """Static widths for the survivors. Beyond the last, a gather would save less than half."""
    limit = min(
        problem.width // 2, max(problem.design.entries, _SMALL_MATRIX) // problem.loss.y.size
    )
    sizes = (_SMALLEST_GATHER << doubling for doubling in range(limit.bit_length()))
    return () if rule == "none" else tuple(size for size in sizes if size <= limit)


def follow_stepwise(
    task: Task, anchor: Anchor, solution: Solution, first: Array | int, sizes: tuple[int, ...]
) -> Solution:
    """Solves the λ's from position `first` on. With a static `first` the loop is a `lax.scan`."""
    problem, settings = task.problem, task.settings

    def solve_next(position: Array, carry: tuple[Anchor, Solution]) -> tuple[Anchor, Solution]:
        anchor, solution = carry
        lam = task.lambdas[position]
        kept = keep(problem, anchor, lam, settings.rule)
        point, kept, gap, steps, _ = _solve(task, anchor.point, kept, lam, sizes)
        n_kept = problem.shards.sum(count(kept))
        report = make_report(problem, point.coef, point.fitted, gap, n_kept, steps)
        row, coef, report = jax.tree.map(
            lambda part: part[None], (task.rows[position], point.coef, report)
        )
        anchor = make_anchor(problem, point, lam, task.null_correlation)
        return anchor, solution.write(row, coef, None, report)

    return lax.fori_loop(first, task.lambdas.size, solve_next, (anchor, solution))[1]


def _solve(
    task: Task, start: Iterate, kept: Bool[Array, " p"], lam: Scalar, sizes: tuple[int, ...]
) -> _Attempt:
    """Solves on the kept features, and again with any that then violate their KKT condition."""
    problem, settings = task.problem, task.settings
    descend = partial(proximal_descent, lam=lam, accelerated=settings.solver != "ista")
    Outcome = tuple[Features, Vector, Array]

    def on_gathered(size: int, coef: Features, kept: Array, tol: Scalar, budget: Array) -> Outcome:
        indices = indices_of(kept, size)
        survivors = problem.gather(indices)
        small, steps = descend(survivors, take(coef, indices), tol=tol, budget=budget)
        coef = jnp.zeros_like(coef).at[indices].set(small, mode="drop")
        return coef, survivors.combine(small), steps

    def on_all(coef: Features, kept: Array, tol: Scalar, budget: Array) -> Outcome:
        survivors = replace(problem, norm=jnp.where(kept, problem.norm, 0))
        coef, steps = descend(survivors, jnp.where(kept, coef, 0), tol=tol, budget=budget)
        return coef, problem.combine(coef), steps

    def attempt(last: _Attempt) -> _Attempt:
        violates = problem.penalty.pull(last.point.correlation) > lam * problem.penalty.l1
        kept = last.kept | (violates & (last.steps > 0))
        coef, fitted, steps = lax.switch(
            count(count(kept) > jnp.asarray(sizes, jnp.int32)),
            [*(partial(on_gathered, size) for size in sizes), on_all],
            last.point.coef,
            kept,
            # The margin keeps rounding in the check below from undoing a narrow success.
            0.9 * settings.tol,
            settings.max_steps - last.steps,
        )
        point = evaluate(problem, coef, fitted)
        gap = relative_gap(problem, point, lam)
        progress = last.progress.after(gap, objective(problem, point, lam))
        return _Attempt(point, kept, gap, last.steps + steps, progress)

    def unfinished(last: _Attempt) -> Bool[Array, ""]:
        return (
            (last.gap > settings.tol)
            & (last.steps < settings.max_steps)
            & (last.progress.idle == 0)
        )

    gap = relative_gap(problem, start, lam)
    first = _Attempt(start, kept, gap, jnp.int32(0), no_progress(problem.dtype))
    return lax.while_loop(unfinished, attempt, first)
