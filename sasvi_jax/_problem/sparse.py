"""A sparse design whose products are gathers and short sums, which XLA runs well."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree import static
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes.collectives import Shards
from sasvi_jax._lanes.indexing import take
from sasvi_jax._lanes.loops import varying_like
from sasvi_jax._problem.design import Design
from sasvi_jax._problem.numerics import cast
from sasvi_jax._problem.sums import rounding_of, row_sum
from sasvi_jax._problem.units import root_of_scale

TILE = 8
TILES_PER_TRIP = 2048
_RUN, _MOST_TERMS = 12, {32: 24, 64: 8192}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseDesign(Design):
    """A sparse matrix that passes through `jit`. Build one with `sparse_design`.

    Each column's entries fill tiles of equal length, padded with zeros. The fields are private.
    """

    values: Float[Array, "tiles tile"]
    rows: Int[Array, "tiles tile"]
    owner: Int[Array, " tiles"]
    first_tile: Int[Array, " p+1"]
    shape: tuple[int, int] = static()

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def entries(self) -> int:
        return self.values.size

    def astype(self, dtype: Any) -> "SparseDesign":
        return replace(self, values=cast(self.values, dtype))

    @property
    def rounding(self) -> float:
        lengths = self._column_lengths()
        return rounding_of(self.dtype, TILE + _RUN * (len(lengths) - 1) + lengths[-1])

    def near_one(self, shards: Shards) -> tuple["SparseDesign", Float[Array, ""]]:
        scale = root_of_scale(shards.max(jnp.abs(lax.stop_gradient(self.values)).max())) ** 2
        return replace(self, values=self.values * scale), scale

    def rmatvec(self, vectors: Float[Array, "... n"], _at_once: int = 0) -> Float[Array, "... p"]:
        """A long column is summed as a tree: its tiles in runs, these in runs again, and so on."""
        by_row, p = vectors.reshape(-1, self.shape[0]).T, self.shape[1]
        levels, owner, first = len(self._column_lengths()) - 1, self.owner, self.first_tile

        def runs(owner: Array, level: int) -> tuple[Array, int]:
            """Where each term is summed, and how many such places there are."""
            if level == levels:
                return owner, p
            return owner + lax.iota(jnp.int32, owner.size) // _RUN, p + 1 + owner.size // _RUN

        def add(total: Array, values: Array, rows: Array, places: Array) -> Array:
            sums = sum(values[:, k, None] * _read(by_row, rows[:, k]) for k in range(TILE))
            return total.at[places].add(sums, mode="drop", indices_are_sorted=True)

        places, size = runs(owner, 0)
        total = replace(self, owner=places)._fold(add, by_row, size)
        for level in range(1, levels + 1):
            first = lax.iota(jnp.int32, p + 1) + first // _RUN
            starts = jnp.zeros(size, jnp.int32).at[first].set(1, mode="drop")
            places, size = runs(jnp.cumsum(starts, dtype=jnp.int32) - 1, level)
            total = jax.ops.segment_sum(total, places, size, indices_are_sorted=True)
        return total.T.reshape(*vectors.shape[:-1], p)

    def _column_lengths(self) -> list[int]:
        """The most terms that a column has at each level of that tree."""
        lengths = [min(-(-self.shape[0] // TILE), len(self.owner))]
        while lengths[-1] > _MOST_TERMS[jnp.finfo(self.dtype).bits]:
            lengths.append(lengths[-1] // _RUN + 2)
        return lengths

    def matvec(self, coef: Float[Array, "... p"]) -> Float[Array, "... n"]:
        by_column = coef.reshape(-1, self.shape[1]).T

        def add(total: Array, values: Array, rows: Array, owner: Array) -> Array:
            return total.at[rows].add(values[:, :, None] * take(by_column, owner, 0)[:, None])

        total = self._fold(add, by_column, self.shape[0])
        return total.T.reshape(*coef.shape[:-1], self.shape[0])

    @property
    def has_static_columns(self) -> bool:
        return False

    def columns(self, indices: Int[Array, " k"], static_trips: bool = False) -> Float[Array, "k n"]:
        """Reads only the tiles of these columns."""
        first = take(self.first_tile[:-1], indices)
        sizes = take(self.first_tile[1:], indices) - first
        ends = jnp.cumsum(sizes, dtype=jnp.int32)
        width = min(TILES_PER_TRIP, len(self.owner))

        def scatter(trip: Array, dense: Array) -> Array:
            wanted = trip * width + jnp.arange(width, dtype=jnp.int32)
            slot = jnp.searchsorted(ends, wanted, side="right")
            tile = wanted + take(first + sizes - ends, slot)
            values, rows = take(self.values, tile, 0), take(self.rows, tile, 0)
            return dense.at[slot[:, None], rows].add(values, mode="drop")

        dense = varying_like(jnp.zeros((len(indices), self.shape[0]), self.dtype), self, indices)
        if static_trips:  # enough for full columns
            most = min(len(indices) * -(-self.shape[0] // TILE), len(self.owner))
            trips = jnp.arange(-(-most // width), dtype=jnp.int32)
            return lax.scan(lambda dense, trip: (scatter(trip, dense), None), dense, trips)[0]
        return lax.fori_loop(jnp.int32(0), -(-ends[-1] // width), scatter, dense)

    def squared_norms(
        self, weight: Float[Array, " n"], centre: Float[Array, " p"] | None, _rounds_up: bool = True
    ) -> Float[Array, " p"]:
        """What underflows is rounded up, so that only a column of zeros has the norm 0."""
        stored, is_counted = self.values != 0, weight > 0
        counted = jnp.stack([weight, is_counted.astype(self.dtype)])
        floor = jnp.finfo(self.dtype).tiny * self.shape[0]
        if centre is None:
            squares = jnp.where(stored, self.values**2 + floor / weight.max(), 0)
            return replace(self, values=squares).rmatvec(weight)
        deviations = jnp.where(stored, self.values - take(centre, self.owner)[:, None], 0)
        marks = replace(self, values=stored.astype(self.dtype))
        (stored_weight, stored_rows), whole = marks.rmatvec(counted), row_sum(weight)
        # Counting rows makes the weight of the zeros exactly 0 in a column that has none.
        zeros_weight = jnp.maximum(whole - stored_weight, 0) + 2 * self.rounding * whole
        zeros_weight = jnp.where(stored_rows < row_sum(counted[1]), zeros_weight, 0)
        stored_part = replace(self, values=deviations**2).rmatvec(weight)
        return stored_part + zeros_weight * centre**2 + jnp.where(stored_rows > 0, floor, 0)

    def varies(self, weight: Float[Array, " n"]) -> Bool[Array, " p"]:
        """Whether each column takes two values in the rows with weight. This rounds nothing."""
        is_reference = lax.iota(jnp.int32, weight.size) == lax.argmax(weight, 0, jnp.int32)
        reference = self.rmatvec(is_reference.astype(self.dtype))
        rows = (weight > 0).astype(self.dtype)
        stored = self.values != 0
        differs = stored & (self.values != take(reference, self.owner)[:, None])
        others, present = (
            replace(self, values=x.astype(self.dtype)).rmatvec(rows) for x in (differs, stored)
        )
        return (others > 0) | ((reference != 0) & (present < row_sum(rows)))

    def _fold(self, add: Callable[..., Array], vectors: Float[Array, "m b"], size: int) -> Array:
        """A few tiles at a time, so that the gathered rows stay in the cache."""
        width = min(TILES_PER_TRIP, len(self.owner))
        # Zeros that are made from `vectors` are sharded as they are.
        zeros = (vectors[:1] > jnp.inf).astype(self.dtype)
        total = varying_like(jnp.broadcast_to(zeros, (size, vectors.shape[1])), self)
        trips = jax.tree.map(
            lambda part: part.reshape(-1, width, *part.shape[1:]),
            (self.values, self.rows, self.owner),
        )
        return lax.scan(jax.checkpoint(lambda total, x: (add(total, *x), None)), total, trips)[0]


def _read(by_row: Float[Array, "n b"], rows: Int[Array, " t"]) -> Float[Array, "t b"]:
    return by_row.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
