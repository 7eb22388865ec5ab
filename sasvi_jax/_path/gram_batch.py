"""Runs `by_gram` over the lanes of a batch, as many at a time as memory allows."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from sasvi_jax._execution import loops
from sasvi_jax._execution.batching import Batch, most
from sasvi_jax._execution.cpu_kernel import has_kernels, one_kernel
from sasvi_jax._execution.indexing import count, indices_of, put, row_of, take
from sasvi_jax._execution.slots import RowLoops, WholeArrays
from sasvi_jax._path.by_gram import Start, Writer, follow_path
from sasvi_jax._path.certificate import passing_prefix
from sasvi_jax._path.flight import Begun
from sasvi_jax._path.lane import allowed_start
from sasvi_jax._path.layout import GramSizes, gram_sizes
from sasvi_jax._path.solution import Solution, blank_solution, dense_values
from sasvi_jax._path.task import Task
from sasvi_jax._problem.duality import relative_gap
from sasvi_jax._problem.hidden import only_unpenalised
from sasvi_jax._problem.iterate import evaluate
from sasvi_jax._problem.numerics import largest, safe_divide
from sasvi_jax._problem.sums import FOR_GRAM
from sasvi_jax._solver.active_set import Support, empty_support

_FREE = 1e30  # how far an unpenalised feature counts as above its bound, for each unit

Solved = tuple[Solution, Int[Array, " lanes"]]


def solve_by_gram(batch: Batch[Task], on_cpu: bool) -> Begun:
    """Each lane's rows, and how many of them are certified."""
    task = batch.lane(jnp.int32(0))
    on_cpu = on_cpu and has_kernels(task)
    sizes = gram_sizes(
        task.problem, task.lambdas.size, task.settings.max_nonzero, batch.size, on_cpu
    )

    def wave(first: Array) -> Begun:
        ids = first + jnp.arange(sizes.wave, dtype=jnp.int32)
        starts, axes = batch.map(partial(_start, sizes), ids)
        solved = (_in_turn if on_cpu else _together)(batch, sizes, ids, starts, axes)
        return jax.vmap(lambda index, *x: _finish(batch.lane(index), *x))(ids, *solved)

    if sizes.wave == batch.size:
        return wave(jnp.int32(0))

    def add_wave(number: Array, whole: Begun) -> Begun:
        first = jnp.minimum(number * sizes.wave, batch.size - sizes.wave)  # the last one overlaps
        place = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(place, whole, wave(first))

    one = Begun(jax.eval_shape(blank_solution, task), jnp.int32(0))
    whole = jax.tree.map(lambda leaf: jnp.zeros((batch.size, *leaf.shape), leaf.dtype), one)
    return loops.fori_loop(0, -(-batch.size // sizes.wave), add_wave, loops.alike(whole, task))


def _start(sizes: GramSizes, task: Task) -> Start:
    problem, l1 = task.problem, task.problem.penalty.l1
    inverse_l1 = jnp.where(problem.norm > 0, jnp.minimum(1 / l1, _FREE), 0)
    members = coef = None
    if task.settings.warm_start is not None:
        warm = allowed_start(problem, task.settings.warm_start)
        members = indices_of(warm != 0, sizes.slots).at[-1].set(problem.width)
        coef = take(warm, members)
    null = problem.design.rmatvec(
        problem.loss.metric * problem.loss.centred(problem.loss.y), FOR_GRAM
    )
    intercept = problem.loss.intercept(jnp.zeros_like(problem.loss.y))
    noise_level = largest(jnp.where(l1 > 0, problem.noise * inverse_l1, 0))
    n_free = count((l1 == 0) & (problem.norm > 0))
    return Start(null, intercept, inverse_l1, noise_level, n_free, members, coef)


def _finish(task: Task, rows: Solution, reached: Int[Array, ""]) -> Begun:
    problem, report = task.problem, rows.report
    if problem.dtype == jnp.float32 and task.lambdas.size == 1:
        is_doubtful = (reached > 0) & (report.gap[0] > task.settings.tol)
        branches = [lambda _, rows: rows.report.gap, _gap_from_x]
        report = report._replace(
            gap=loops.switch(most(is_doubtful.astype(jnp.int32)), branches, task, rows)
        )
    if task.settings.keeps_fitted:
        report = report._replace(fitted=problem.matvec(dense_values(rows, problem.width)))
    done = passing_prefix(report.gap[task.rows], task.settings.tol, reached)
    return Begun(rows._replace(report=report), jnp.where(task.valid, done, task.lambdas.size))


def _gap_from_x(task: Task, rows: Solution) -> Float[Array, " 1"]:
    """Xᵀy − Gβ cancels, so in float32 a right answer can need its residual to be certified."""
    problem, report = replace(task.problem, hidden=only_unpenalised(task.problem)), rows.report
    point = evaluate(problem, dense_values(rows, problem.width)[0])
    gap = relative_gap(problem, point, task.lambdas[0], task.settings.tol)
    # The intercept that is returned is the one from the columns' means.
    missed = jnp.abs(report.intercept - problem.loss.intercept(point.fitted))[None]  # type: ignore[arg-type]
    added = safe_divide(problem.loss.cost_of_shift(missed), problem.null_objective)
    return jnp.where(
        report.gap < jnp.inf, jnp.minimum(report.gap, (gap**0.5 + added**0.5) ** 2), report.gap
    )


def _blank(task: Task) -> Solution:
    blank = blank_solution(task)
    return blank._replace(report=blank.report._replace(fitted=None))


def _scratch(task: Task, sizes: GramSizes) -> Support:
    assert task.problem.gram is not None
    return empty_support(task.problem.gram, sizes.slots, sizes.candidates)


def _in_turn(
    batch: Batch[Task], sizes: GramSizes, ids: Array, starts: Start, axes: Start
) -> Solved:
    """One lane after the other, in one kernel, so that a lane's arrays stay in the cache."""

    def solve_all(whole: Task, ids: Array, starts: Start) -> Solved:
        tasks = Batch(whole, batch.sizes, batch.levels)

        def solve_next(place: Array, state: tuple[Support, Solved]) -> tuple[Support, Solved]:
            scratch, (out, reached) = state
            start = jax.tree.map(lambda x, axis: row_of(x, place) if axis else x, starts, axes)
            task, write = tasks.lane(row_of(ids, place)), Writer(RowLoops(), (place,))
            scratch, out, length = follow_path(RowLoops(), task, start, scratch, write, out)
            return scratch, (out, put(reached, place, length))

        out = jax.vmap(lambda index: _blank(tasks.lane(index)))(ids)
        state = _scratch(tasks.lane(ids[0]), sizes), (out, jnp.zeros_like(ids))
        return loops.fori_loop(0, ids.size, solve_next, loops.alike(state, starts))[1]

    return one_kernel(solve_all)(batch.whole, ids, starts)


def _together(
    batch: Batch[Task], sizes: GramSizes, ids: Array, starts: Start, axes: Start
) -> Solved:
    """All lanes take each step at once."""

    def solve(index: Array, start: Start) -> tuple[Solution, Array]:
        task, rows = batch.lane(index), WholeArrays()
        return follow_path(
            rows, task, start, _scratch(task, sizes), Writer(rows, ()), _blank(task)
        )[1:]

    return jax.vmap(solve, (0, jax.tree.map(lambda axis: 0 if axis else None, axes)))(ids, starts)
