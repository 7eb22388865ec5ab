"""The last stage of a route: the λ's that a lane has left, one after the other."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.batch import Batch, in_waves
from sasvi_jax._lanes.indexing import choose, put, row_of
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.scan.batch import scan_path
from sasvi_jax._path.scan.sizes import scan_lanes
from sasvi_jax._path.scan.survivors import by_ista, by_newton
from sasvi_jax._path.solution import PartialPath, Solution, compact, describe, last_point
from sasvi_jax._problem.certificate.duality import relative_gap
from sasvi_jax._problem.iterate import evaluate, objective
from sasvi_jax._problem.penalty import Features

# From inputs with one λ and a start, to a dense row of the result.
SolveOne = Callable[[PathInputs, Backend, Features], Solution]


def solve_remainder(
    batch: Batch[PathInputs], backend: Backend, earlier: PartialPath, solve_one: SolveOne
) -> PartialPath:
    """Only the unfinished lanes are visited, and their final rows stay as they are."""
    first, is_shared = batch.lane(jnp.int32(0)), batch.shares(lambda x: x.problem.design)
    length, places = first.lambdas.size, first.settings.max_nonzero
    width = 1 if backend.is_cpu else scan_lanes(first, batch.size, is_shared, backend)

    def finish(inputs: PathInputs, path: PartialPath) -> PartialPath:
        dense = replace(inputs.settings, max_nonzero=None)

        def next_lambda(path: PartialPath) -> PartialPath:
            lam, place = row_of((inputs.lambdas, inputs.order), path.done)
            one = inputs._replace(settings=dense, lambdas=lam[None], order=jnp.zeros(1, jnp.int32))
            assert path.point is not None
            row = solve_one(one, backend, path.point)
            kept = (
                row if places is None else Solution(*compact(row.values, None, places), row.report)
            )
            rows = jax.tree.map(lambda whole, part: put(whole, place, part), path.solution, kept)
            is_over = inputs.must_stop(row.report.n_selected, path.done)
            done = jnp.where(is_over, length, path.done + 1)
            return PartialPath(rows, done, row.values)

        start = path._replace(point=last_point(inputs, path))
        end = loops.while_loop(lambda path: path.done < length, next_lambda, start)
        return end if path.point is not None else end._replace(point=None)

    def wave(
        batch: Batch[PathInputs], lanes: Int[Array, " wave"], whole: PartialPath
    ) -> PartialPath:
        ids = jnp.minimum(lanes, batch.size - 1)
        part = jax.tree.map(lambda rows: rows[ids], whole)
        part = part._replace(done=jnp.where(lanes < batch.size, part.done, length))
        part = batch.each(finish, part, ids=ids)
        return jax.tree.map(lambda x, rows: x.at[lanes].set(rows, mode="drop"), whole, part)

    return in_waves(wave, batch, earlier.done < length, width, earlier)


def by_scan(solver: str, inputs: PathInputs, backend: Backend, start: Features) -> Solution:
    """In one size. For FISTA that is all features, since the support has outgrown the others."""
    rule = inputs.settings.rule if solver == "newton" else "none"
    inputs = inputs._replace(settings=replace(inputs.settings, warm_start=start, rule=rule))
    by = partial(by_newton, one_size=True) if solver == "newton" else by_ista
    row = row_of(scan_path(inputs, partial(by, inputs, backend)), jnp.int32(0))
    n_kept = inputs.problem.shards.sum(row.report.n_kept)
    return row._replace(report=row.report._replace(n_kept=n_kept))


def leave_unfinished(batch: Batch[PathInputs], backend: Backend, path: PartialPath) -> PartialPath:
    """Without a fallback, each row that is left gets a good point and an honest gap."""
    if batch.whole.lambdas.shape[-1] > 1:
        return solve_remainder(batch, backend, path, _keep_best_point)._replace(done=path.done)

    def one_lane(inputs: PathInputs, path: PartialPath) -> Solution:
        row = _keep_best_point(inputs, backend, last_point(inputs, path))
        rows, steps = jax.tree.map(lambda x: x[None], row), path.solution.report.n_steps
        rows = rows._replace(report=rows.report._replace(n_steps=steps))
        return choose(path.done < 1, rows, path.solution)

    branches: Any = [lambda path: path.solution, partial(batch.each, one_lane)]
    return path._replace(solution=loops.switch(1 - path.done.min(), branches, path))


def _keep_best_point(inputs: PathInputs, _backend: Backend, reached: Features) -> Solution:
    """Solves nothing. It certifies the best of zero, the warm start and the point reached."""
    problem, settings, lam = inputs.problem, inputs.settings, inputs.lambdas[0]
    given = [] if settings.warm_start is None else [problem.allowed(settings.warm_start)]
    best = jnp.zeros_like(reached), jnp.zeros_like(problem.loss.y), problem.null_objective
    for coef in (*given, reached):
        fitted = problem.matvec(coef)
        value = objective(problem, evaluate(problem, coef, fitted), lam)
        best = choose(value < best[2], (coef, fitted, value), best)
    point, n_kept = evaluate(problem, *best[:2]), problem.width // problem.loss.tasks
    gap = relative_gap(problem, point, lam, settings.tol)
    row = describe(inputs, point, gap, jnp.inf * lam, jnp.int32(n_kept), jnp.int32(0))
    # Only a solution can end a path by the size of its support.
    n_selected = jax.tree.map(lambda x: jnp.where(gap <= settings.tol, x, 0), row.report.n_selected)
    return row._replace(report=row.report._replace(n_selected=n_selected))
