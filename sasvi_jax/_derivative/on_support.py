"""Solves the linearised conditions at one λ, by a Cholesky factor of the support's Hessian.

The loops run over the support alone, so one small CPU kernel serves every size of it.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from sasvi_jax._derivative.system import Linearisation, System, Unknowns, curvature_at, solve_row
from sasvi_jax._lanes import loops
from sasvi_jax._lanes.batch import Batch
from sasvi_jax._lanes.cpu_kernel import one_kernel
from sasvi_jax._lanes.indexing import entry, gather, put, row_of
from sasvi_jax._lanes.products import dot, folded_dot
from sasvi_jax._lanes.slots import TILE, Index, InSlots, OfRow, RowLoops, tile_of
from sasvi_jax._path.sharing import transposing_pays
from sasvi_jax._path.sizes import fits_shared
from sasvi_jax._problem.loss import Vector
from sasvi_jax._problem.numerics import epsilon
from sasvi_jax._problem.problem import Problem
from sasvi_jax._solver.gram_entries import column
from sasvi_jax._solver.gram_pivots import Slots
from sasvi_jax._solver.tableau import smallest_pivot

_LARGEST_SUPPORT = 1024  # above it, matrix products repay their sizes
_CHEAP_COPY, _FEW_FEATURES = 2**21, 512  # so small an X serves even one lane


class _Factor(NamedTuple):
    """H = LLᵀ, for the active features that do not depend on those before them."""

    lower: Float[Array, "s s"]  # rows from `used` on hold anything
    places: Int[Array, " s"]  # of those features, among the coefficients
    used: Index


class _Columns(NamedTuple):
    """The members' columns, as a `LinearOperator` on the slots."""

    problem: Problem
    members: Int[Array, " s"]
    used: Index

    def matvec(self, coef: Slots) -> Vector:
        def term(slot: Index) -> Vector:
            return entry(coef, slot) * column(self.problem, entry(self.members, slot))

        return RowLoops().total(term, coef.size, self.used)

    def rmatvec(self, vector: Vector) -> Slots:
        def product(slot: Index) -> Array:
            return folded_dot(column(self.problem, entry(self.members, slot)), vector)

        return RowLoops().fill(jnp.zeros_like(vector, shape=self.members.shape), product, self.used)


def suits_supports(batch: Batch[System]) -> bool:
    point = batch.lane(jnp.int32(0))[0]
    problem, design = point.problem, point.problem.design.dense
    if design is None or point.lambdas.size > 1 or not problem.penalty.is_l1:
        return False
    is_small = design.entries <= _CHEAP_COPY and _largest_support(point) <= _FEW_FEATURES
    is_cheap = is_small or transposing_pays(design, batch.size)
    is_shared = batch.shares(lambda system: system[0].problem.design)
    has_columns = is_cheap and is_shared and fits_shared(design.entries, problem.dtype)
    return has_columns and _largest_support(point) <= _LARGEST_SUPPORT


def solve_on_supports(batch: Batch[System]) -> Unknowns:
    """For a design with its transpose."""

    def solve_all(batch: Batch[System]) -> Unknowns:
        def solve_next(index: Index, state: tuple[Array, Unknowns]) -> tuple[Array, Unknowns]:
            lower, solved = _solve_lane(*batch.lane(index), state[0])
            return lower, jax.tree.map(lambda x, own: put(x, index, own[None]), state[1], solved)

        point, right_side = batch.lane(jnp.int32(0))
        size = TILE * (_largest_support(point) // TILE + 1)  # the last row is scratch space
        # They differ, or XLA would copy one to make another, and then decline the kernel.
        parts, structure = jax.tree.flatten(right_side)
        blanks = (jnp.full((batch.size, *x.shape), n, x.dtype) for n, x in enumerate(parts))
        out = jax.tree.unflatten(structure, blanks)
        start = jnp.zeros((size, size), point.problem.dtype), out
        return loops.fori_loop(0, batch.size, solve_next, loops.varying_like(start, batch))[1]

    return one_kernel(solve_all)(batch)


def _largest_support(point: Linearisation) -> int:
    problem, places = point.problem, point.active.shape[-1]
    return places if problem.penalty.l2 is not None else min(places, problem.loss.rows)


def _solve_lane(
    point: Linearisation, right_side: Unknowns, scratch: Array
) -> tuple[Array, Unknowns]:
    problem, slot_ops, row = point.problem, RowLoops(), jnp.int32(0)
    given, factor = row_of(right_side, row), _factorise(point, scratch)
    slots = InSlots(slot_ops=slot_ops, used=factor.used)
    members = (
        factor.places if point.indices is None else slots.take(point.indices[0], factor.places)
    )
    small = replace(
        problem,
        design=_Columns(problem, members, factor.used),  # type: ignore[arg-type]
        penalty=problem.penalty.by_feature(lambda weights: slots.take(weights, members)),
    )

    def inverse(vector: Slots) -> Slots:
        return _backward(factor, _forward(factor, lambda slot: entry(vector, slot)))

    on_slots = given._replace(coef=slots.take(given.coef, factor.places))
    is_free = lax.iota(jnp.int32, members.size) < factor.used
    solved = solve_row(small, None, point, row, on_slots, is_free, inverse)
    coef = slot_ops.scatter(jnp.zeros_like(given.coef), factor.places, solved.coef, factor.used)
    return factor.lower, solved._replace(coef=coef)


def _factorise(point: Linearisation, scratch: Float[Array, "s s"]) -> _Factor:
    problem, loss, l2 = point.problem, point.problem.loss, point.problem.penalty.l2
    active, zero = point.active[0], jnp.int32(0)
    curvature = jnp.maximum(curvature_at(point, zero), epsilon(problem.dtype) * loss.metric)

    def feature_at(place: Index) -> Index:
        return place if point.indices is None else entry(point.indices[0], place)

    def enlist(place: Index, state: tuple[Array, Index]) -> tuple[Array, Index]:
        return put(state[0], state[1], place), state[1] + entry(active, place)

    def border(number: Index, factor: _Factor) -> _Factor:
        place = entry(queue, number)
        centred = loss.centred(column(problem, feature_at(place)), curvature)
        weighted = curvature * centred

        def overlap(slot: Index) -> Array:
            other = feature_at(entry(factor.places, slot))
            if problem.gram is not None:
                return gather(problem.gram, feature_at(place), other)
            return folded_dot(column(problem, other), weighted)

        new = _forward(factor, overlap)
        square = folded_dot(centred, weighted)
        square += 0 if l2 is None else point.lambdas[0] * entry(l2, feature_at(place))
        rest = square - folded_dot(new, new)
        is_kept = (rest > smallest_pivot(problem.dtype) * square) & (factor.used < len(scratch) - 1)
        return _Factor(
            put(factor.lower, factor.used, put(new, factor.used, jnp.sqrt(rest))),
            put(factor.places, factor.used, place),
            factor.used + is_kept,
        )

    nobody = jnp.zeros_like(active, jnp.int32), zero
    queue, n_active = loops.fori_loop(0, active.size, enlist, nobody)
    empty = _Factor(scratch, jnp.zeros(len(scratch), jnp.int32), zero)
    return loops.fori_loop(0, n_active, border, empty)


def _forward(factor: _Factor, value: OfRow) -> Slots:
    """L⁻¹ times these values."""

    def substitute(slot: Index, solved: Slots) -> Slots:
        def add_tile(tile: Index, total: Array) -> Array:
            first = tile * TILE
            return (
                total
                + tile_of(factor.lower, slot, first)[0] * tile_of(solved[None], 0 * slot, first)[0]
            )

        tiles = lax.div(slot, jnp.int32(TILE)) + 1  # `solved` is still zero from `slot` on
        terms = loops.fori_loop(0, tiles, add_tile, jnp.zeros_like(solved, shape=TILE))
        rest = value(slot) - dot(terms, jnp.ones_like(terms))
        return put(solved, slot, rest / gather(factor.lower, slot, slot))

    return loops.fori_loop(0, factor.used, substitute, jnp.zeros_like(factor.lower[0]))


def _backward(factor: _Factor, values: Slots) -> Slots:
    """L⁻ᵀ times these values."""

    def substitute(number: Index, values: Slots) -> Slots:
        slot = factor.used - 1 - number
        own = entry(values, slot) / gather(factor.lower, slot, slot)
        return put(values - own * entry(factor.lower, slot), slot, own)

    return loops.fori_loop(0, factor.used, substitute, values)
