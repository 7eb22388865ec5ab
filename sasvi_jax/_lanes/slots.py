"""Work on arrays of which only the first `used` rows count, where `used` is not static.

`WholeArrays` is plain JAX. It reads every row, works everywhere, and suits an accelerator.
`RowLoops` reads only the rows in use, and is quick only inside one CPU kernel.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree import static
from jaxtyping import Array, Float, Int, Num

from sasvi_jax._lanes import lockstep, loops
from sasvi_jax._lanes.collectives import Shards, nan_as_infinity
from sasvi_jax._lanes.indexing import entry, put
from sasvi_jax._lanes.products import dot

Index = Int[Array, ""]
OfRow = Callable[[Index], Array]

TILE = 64  # columns that stay in registers. A square matrix has a multiple of this many.
_ROWS_PER_TRIP = 4
_UNCHECKED: Any = {"allow_negative_indices": False}


@dataclass(frozen=True)
class WholeArrays:
    while_loop = staticmethod(lockstep.together)

    def least(self, value: OfRow, size: int, used: Index) -> tuple[Float[Array, ""], Index]:
        """The least value, or infinity, and its row."""
        values = _of_rows(value, size, used, jnp.inf)
        return values.min(), lax.argmin(values, 0, jnp.int32)

    def total(self, term: OfRow, size: int, used: Index) -> Array:
        terms = _of_rows(term, size, used, 0)
        return terms.sum(axis=0, dtype=terms.dtype)

    def column_maxima(self, table: Int[Array, "m c"]) -> Int[Array, " c"]:
        return table.max(axis=0)

    def fill(self, rows: Array, row: OfRow, used: Index) -> Array:
        """The rows in use are replaced. The others stay, or become zero."""
        return _of_rows(row, len(rows), used, 0)

    def scatter(self, whole: Array, indices: Int[Array, " s"], values: Array, used: Index) -> Array:
        """`whole[indices] = values`. Indices past the end are skipped."""
        indices = jnp.where(_is_used(indices.size, used), indices, len(whole))
        return whole.at[indices].set(values, mode="drop", wrap_negative_indices=False)

    def subtract_rows(
        self,
        start: Float[Array, " p"],
        matrix: Float[Array, "m p"],
        indices: Int[Array, " s"],
        weights: Float[Array, " s"],
        used: Index,
    ) -> Float[Array, " p"]:
        """`start − weights @ matrix[indices]`, where the weights of unused rows are zero."""
        dense = self.scatter(jnp.zeros_like(start, shape=len(matrix)), indices, weights, used)
        return start - dot(dense, matrix)

    def product(self, weight: OfRow, square: Float[Array, "s s"], used: Index) -> Array:
        """`weights @ square`, for a matrix that is zero from row and column `used` on."""
        return self.total(lambda row: weight(row) * entry(square, row), len(square), used)

    def add_outer(
        self, square: Float[Array, "s s"], left: Array, right: Array, cleared: Index, used: Index
    ) -> Float[Array, "s s"]:
        """Zeroes one row and its column, then adds an outer product."""
        is_cleared = lax.iota(jnp.int32, len(square)) == cleared
        rest = jnp.where(is_cleared[:, None] | is_cleared[None], 0, square)
        return rest + left[:, None] * right[None]


def _is_used(size: int, used: Index) -> Array:
    return lax.iota(jnp.int32, size) < used


def _of_rows(function: OfRow, size: int, used: Index, neutral: float) -> Array:
    values = jax.vmap(function)(lax.iota(jnp.int32, size))
    return jnp.where(_is_used(size, used).reshape(-1, *[1] * (values.ndim - 1)), values, neutral)


@dataclass(frozen=True)
class RowLoops(WholeArrays):
    while_loop = staticmethod(lockstep.alone)

    def least(self, value: OfRow, size: int, used: Index) -> tuple[Float[Array, ""], Index]:
        def compare(row: Index, best: tuple[Array, Index]) -> tuple[Array, Index]:
            own = value(row)
            is_less = own < best[0]
            return lax.select(is_less, own, best[0]), lax.select(is_less, row, best[1])

        infinity = jnp.full((), jnp.inf, jax.eval_shape(value, used).dtype)
        return loops.fori_loop(0, used, compare, (infinity, jnp.int32(0)))

    def total(self, term: OfRow, size: int, used: Index) -> Array:
        zeros = jnp.zeros_like(jax.eval_shape(term, used))
        return loops.fori_loop(0, used, lambda row, total: total + term(row), zeros)

    def column_maxima(self, table: Int[Array, "m c"]) -> Int[Array, " c"]:
        def include(row: Index, best: Array) -> Array:
            return lax.max(best, entry(table, row))

        return loops.fori_loop(1, len(table), include, table[0])

    def fill(self, rows: Array, row: OfRow, used: Index) -> Array:
        return loops.fori_loop(0, used, lambda index, rows: put(rows, index, row(index)), rows)

    def scatter(self, whole: Array, indices: Int[Array, " s"], values: Array, used: Index) -> Array:
        def place(row: Index, whole: Array) -> Array:
            index = entry(indices, row)
            value = lax.select(index < len(whole), entry(values, row), entry(whole, index))
            return put(whole, index, value)

        return loops.fori_loop(0, used, place, whole)

    def subtract_rows(
        self,
        start: Float[Array, " p"],
        matrix: Float[Array, "m p"],
        indices: Int[Array, " s"],
        weights: Float[Array, " s"],
        used: Index,
    ) -> Float[Array, " p"]:
        def subtract(trip: Index, rest: Array) -> Array:
            for offset in range(_ROWS_PER_TRIP):
                row = trip * _ROWS_PER_TRIP + offset
                index = entry(indices, lax.min(row, used - 1))  # a row that is in the cache
                rest -= entry(weights, row) * entry(matrix, index)
            return rest

        return loops.fori_loop(0, _trips(used, _ROWS_PER_TRIP), subtract, start)

    def product(self, weight: OfRow, square: Float[Array, "s s"], used: Index) -> Array:
        def one_tile(tile: Index, whole: Array) -> Array:
            def add(row: Index, total: Array) -> Array:
                return total + weight(row) * tile_of(square, row, tile * TILE)[0]

            total = loops.fori_loop(0, used, add, jnp.zeros(TILE, square.dtype))
            return lax.dynamic_update_slice(whole, total, [tile * TILE], **_UNCHECKED)

        return loops.fori_loop(0, _trips(used, TILE), one_tile, jnp.zeros_like(square[0]))

    def add_outer(
        self, square: Float[Array, "s s"], left: Array, right: Array, cleared: Index, used: Index
    ) -> Float[Array, "s s"]:
        right = right[None]

        def one_tile(tile: Index, square: Array) -> Array:
            first = tile * TILE
            part = lax.dynamic_slice(right, (jnp.int32(0), first), (1, TILE), **_UNCHECKED)
            kept = (lax.broadcasted_iota(jnp.int32, (1, TILE), 1) != cleared - first).astype(
                part.dtype
            )

            # With one shape from the read to the write, XLA does both in place.
            def add(row: Index, square: Array) -> Array:
                rest = tile_of(square, row, first) * kept * (row != cleared).astype(part.dtype)
                new = rest + entry(left, row) * part
                return lax.dynamic_update_slice(square, new, (row, first), **_UNCHECKED)

            return loops.fori_loop(0, used, add, square)

        return loops.fori_loop(0, _trips(used, TILE), one_tile, square)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InSlots(Shards):
    """Reductions and gathers for features of which only the first `used` are no padding."""

    _: KW_ONLY
    slot_ops: WholeArrays = static()
    used: Index

    def total(self, terms: Num[Array, " s"]) -> Num[Array, ""]:
        return self.slot_ops.total(partial(entry, terms), terms.size, self.used)

    def largest(self, values: Float[Array, " s"]) -> Float[Array, ""]:
        def negated(row: Index) -> Array:
            return -nan_as_infinity(entry(values, row))

        return -self.slot_ops.least(negated, values.size, self.used)[0]

    def take(self, values: Array, indices: Int[Array, " s"]) -> Array:
        def value(row: Index) -> Array:
            index = entry(indices, row)
            return jnp.where(index < values.size, entry(values, index), 0)

        return self.slot_ops.fill(jnp.zeros_like(values, shape=indices.shape), value, self.used)


def _trips(total: Index, each: int) -> Index:
    return lax.div(total + (each - 1), jnp.int32(each))


def tile_of(square: Float[Array, "m s"], row: Index, first: Index) -> Array:
    return lax.dynamic_slice(square, (row, first), (1, TILE), **_UNCHECKED)
