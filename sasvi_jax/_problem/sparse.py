"""A sparse design whose products are gathers and short sums, which XLA runs well."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from sasvi_jax._execution.indexing import take
from sasvi_jax._execution.loops import alike
from sasvi_jax._execution.static import static
from sasvi_jax._problem.numerics import cast

TILE = 8
TILES_PER_TRIP = 2048


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseDesign:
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

    def rmatvec(self, vectors: Float[Array, "... n"]) -> Float[Array, "... p"]:
        by_row = vectors.reshape(-1, self.shape[0]).T

        def add(total: Array, values: Array, rows: Array, owner: Array) -> Array:
            sums = sum(values[:, k, None] * _read(by_row, rows[:, k]) for k in range(TILE))
            return total.at[owner].add(sums, mode="drop", indices_are_sorted=True)

        total = self._fold(add, by_row, self.shape[1])
        return total.T.reshape(*vectors.shape[:-1], self.shape[1])

    def matvec(self, coef: Float[Array, "... p"]) -> Float[Array, "... n"]:
        by_column = coef.reshape(-1, self.shape[1]).T

        def add(total: Array, values: Array, rows: Array, owner: Array) -> Array:
            return total.at[rows].add(values[:, :, None] * take(by_column, owner, 0)[:, None])

        total = self._fold(add, by_column, self.shape[0])
        return total.T.reshape(*coef.shape[:-1], self.shape[0])

    def matvec_at(self, indices: Int[Array, " k"], coef: Float[Array, " k"]) -> Float[Array, " n"]:
        return self.matvec(jnp.zeros(self.shape[1], coef.dtype).at[indices].add(coef, mode="drop"))

    def rmatvec_at(
        self, indices: Int[Array, " k"], vectors: Float[Array, "... n"]
    ) -> Float[Array, "... k"]:
        return take(self.rmatvec(vectors), indices)

    def columns(self, indices: Int[Array, " k"]) -> Float[Array, "k n"]:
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

        dense = alike(jnp.zeros((len(indices), self.shape[0]), self.dtype), self, indices)
        return lax.fori_loop(jnp.int32(0), -(-ends[-1] // width), scatter, dense)

    def squared_norms(
        self, weight: Float[Array, " n"], centre: Float[Array, " p"] | None
    ) -> Float[Array, " p"]:
        if centre is None:
            return replace(self, values=self.values**2).rmatvec(weight)
        stored = self.values != 0
        deviations = jnp.where(stored, self.values - take(centre, self.owner)[:, None], 0)
        counted = jnp.stack([weight, (weight > 0).astype(self.dtype)])
        stored_weight, stored_rows = replace(self, values=stored.astype(self.dtype)).rmatvec(
            counted
        )
        # Counting rows makes the weight of the zeros exactly 0 in a column that has none.
        zeros_weight = jnp.where(stored_rows < counted[1].sum(), weight.sum() - stored_weight, 0)
        stored_part = replace(self, values=deviations**2).rmatvec(weight)
        return stored_part + jnp.maximum(zeros_weight, 0) * centre**2

    def _fold(self, add: Callable[..., Array], vectors: Float[Array, "m b"], size: int) -> Array:
        """A few tiles at a time, so that the gathered rows stay in the cache."""
        width = min(TILES_PER_TRIP, len(self.owner))
        # Zeros that are made from `vectors` are sharded as they are.
        zeros = (vectors[:1] > jnp.inf).astype(self.dtype)
        total = alike(jnp.broadcast_to(zeros, (size, vectors.shape[1])), self)
        trips = jax.tree.map(
            lambda part: part.reshape(-1, width, *part.shape[1:]),
            (self.values, self.rows, self.owner),
        )
        return lax.scan(jax.checkpoint(lambda total, x: (add(total, *x), None)), total, trips)[0]


def _read(by_row: Float[Array, "n b"], rows: Int[Array, " t"]) -> Float[Array, "t b"]:
    return by_row.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
