"""Runs `follow_path` over the lanes of a batch, as many at a time as memory allows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.batch import Batch
from sasvi_jax._lanes.cpu_kernel import one_kernel
from sasvi_jax._lanes.indexing import overwrite, put, row_of
from sasvi_jax._lanes.slots import RowLoops, WholeArrays
from sasvi_jax._lanes.vmap_rules import axes_of, max_over_lanes
from sasvi_jax._path.gram.path import Start, Writer, follow_path
from sasvi_jax._path.gram.round import first_support, limits_of
from sasvi_jax._path.gram.sizes import GramSizes, gram_sizes
from sasvi_jax._path.gram.wide import solve_wide
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.rounds.thin_product import passing_prefix
from sasvi_jax._path.solution import PartialPath, Solution, blank_solution, dense_values, lambdas_of
from sasvi_jax._problem.certificate.duality import relative_gap
from sasvi_jax._problem.certificate.equalities import only_unpenalised
from sasvi_jax._problem.iterate import Iterate, evaluate
from sasvi_jax._problem.numerics import safe_divide
from sasvi_jax._problem.sums import FOR_GRAM
from sasvi_jax._solver.gram_pivots import Support, empty_support

Solved = tuple[Solution, Int[Array, " lanes"]]
Follow = Callable[..., tuple[Support, Solution, Array]]  # as `follow_path`


def solve_by_gram(batch: Batch[PathInputs], backend: Backend) -> PartialPath:
    """Each lane's rows, and how many of them are certified."""
    inputs = batch.lane(jnp.int32(0))
    sizes = gram_sizes(inputs, batch.size, backend)

    def solve(ids: Array) -> Solved:
        if inputs.problem.gram is None:
            return solve_wide(batch, sizes, backend, ids)
        starts = batch.map(partial(start_of, sizes), ids)
        return follow_lanes(follow_path, batch, sizes, backend, ids, *starts)

    return wave_by_wave(batch, sizes.wave, solve, _finish)


def wave_by_wave(
    batch: Batch[PathInputs],
    size: int,
    solve: Callable[[Array], Solved],
    finish: Callable[[PathInputs, Solution, Array], PartialPath],
) -> PartialPath:
    inputs = batch.lane(jnp.int32(0))

    def wave(first: Array) -> PartialPath:
        ids = first + jnp.arange(size, dtype=jnp.int32)
        return jax.vmap(lambda index, *x: finish(batch.lane(index), *x))(ids, *solve(ids))

    if size == batch.size:
        return wave(jnp.int32(0))

    def add_wave(number: Array, whole: PartialPath) -> PartialPath:
        first = jnp.minimum(number * size, batch.size - size)  # the last one overlaps
        return jax.tree.map(lambda rows, part: overwrite(rows, part, first), whole, wave(first))

    one = PartialPath(jax.eval_shape(blank_solution, inputs), jnp.int32(0))
    whole = jax.tree.map(lambda leaf: jnp.zeros((batch.size, *leaf.shape), leaf.dtype), one)
    return loops.fori_loop(0, -(-batch.size // size), add_wave, loops.varying_like(whole, inputs))


def follow_lanes(
    follow: Follow,
    batch: Batch[PathInputs],
    sizes: GramSizes,
    backend: Backend,
    ids: Array,
    starts: Any,
    axes: Any,
) -> Solved:
    """`axes` flags the parts of `starts` that the lanes do not share."""
    if not backend.has_kernels:
        return _together(follow, sizes, axes, batch, ids, starts)
    if batch.whole.problem.gram is None:  # no kernel holds a product with X
        return _in_turn(partial(follow, WholeArrays()), sizes, axes, batch, ids, starts)
    return one_kernel(partial(_in_turn, partial(follow, RowLoops()), sizes, axes))(
        batch, ids, starts
    )


def start_of(sizes: GramSizes, inputs: PathInputs) -> Start:
    problem, loss = inputs.problem, inputs.problem.loss
    null = problem.design.rmatvec(loss.metric * loss.centred(loss.y), FOR_GRAM)
    intercept = loss.intercept(jnp.zeros_like(loss.y))
    return Start(null, intercept, limits_of(problem), first_support(inputs, sizes.slots))


def _finish(inputs: PathInputs, rows: Solution, reached: Int[Array, ""]) -> PartialPath:
    problem, report = inputs.problem, rows.report
    may_cancel = problem.gram is not None and problem.dtype == jnp.float32
    if may_cancel and inputs.lambdas.size == 1:  # along a path, the rounds follow
        is_doubtful = (reached > 0) & (report.gap[0] > inputs.settings.tol)
        branches = [lambda _, rows: rows.report.gap, lambda *given: gap_from_x(*given)[0]]
        report = report._replace(
            gap=loops.switch(max_over_lanes(is_doubtful.astype(jnp.int32)), branches, inputs, rows)
        )
    if inputs.extras.fitted and report.fitted is None:
        report = report._replace(fitted=problem.matvec(dense_values(rows, problem.width)))
    done = passing_prefix(report.gap[inputs.order], inputs.settings.tol, reached)
    return PartialPath(
        rows._replace(report=report), jnp.where(inputs.valid, done, inputs.lambdas.size)
    )


def gap_from_x(inputs: PathInputs, rows: Solution) -> tuple[Float[Array, " 1"], Iterate]:
    """Xᵀy − Gβ cancels, so in float32 a right answer can need its residual to be certified."""
    problem, report = (
        replace(inputs.problem, equalities=only_unpenalised(inputs.problem)),
        rows.report,
    )
    point = evaluate(problem, dense_values(rows, problem.width)[0])
    gap = relative_gap(problem, point, lambdas_of(rows, inputs.lambdas)[0], inputs.settings.tol)
    # The intercept that is returned is the one from the columns' means.
    missed = jnp.abs(report.intercept - problem.loss.intercept(point.fitted))[None]  # type: ignore[arg-type]
    added = safe_divide(problem.loss.cost_of_shift(missed), problem.null_objective)
    gap = jnp.minimum(report.gap, (gap**0.5 + added**0.5) ** 2)
    return jnp.where(report.gap < jnp.inf, gap, report.gap), point


def _blank(inputs: PathInputs) -> Solution:
    blank = blank_solution(inputs)
    return blank._replace(report=blank.report._replace(fitted=None))


def _scratch(inputs: PathInputs, sizes: GramSizes) -> Support:
    return empty_support(inputs.problem, sizes.slots, sizes.candidates)


def _in_turn(
    follow: Follow, sizes: GramSizes, axes: Any, batch: Batch[PathInputs], ids: Array, starts: Any
) -> Solved:
    """One lane after the other, so that a lane's arrays stay in the cache."""

    def solve_next(place: Array, state: tuple[Support, Solved]) -> tuple[Support, Solved]:
        scratch, (out, reached) = state
        start = jax.tree.map(lambda x, axis: row_of(x, place) if axis else x, starts, axes)
        inputs, write = batch.lane(row_of(ids, place)), Writer((place,))
        scratch, out, length = follow(inputs, start, scratch, write, out)
        return scratch, (out, put(reached, place, length))

    out = jax.vmap(lambda index: _blank(batch.lane(index)))(ids)
    state = _scratch(batch.lane(ids[0]), sizes), (out, jnp.zeros_like(ids))
    return loops.fori_loop(0, ids.size, solve_next, loops.varying_like(state, starts))[1]


def _together(
    follow: Follow, sizes: GramSizes, axes: Any, batch: Batch[PathInputs], ids: Array, starts: Any
) -> Solved:
    """All lanes take each step at once."""

    def solve(index: Array, start: Any) -> tuple[Solution, Array]:
        inputs = batch.lane(index)
        scratch, out = _scratch(inputs, sizes), _blank(inputs)
        return follow(WholeArrays(), inputs, start, scratch, Writer(()), out)[1:]

    return jax.vmap(solve, (0, axes_of(axes)))(ids, starts)
