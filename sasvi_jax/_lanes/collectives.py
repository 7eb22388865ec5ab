"""Reductions over features, which may be spread over a mesh axis."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree import static
from jaxtyping import Array, Float, Float32, Int, Num

from sasvi_jax._lanes.indexing import take


def nan_as_infinity(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For a maximum, which on a CPU can drop a NaN."""
    return jnp.where(jnp.isnan(values), jnp.inf, values)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shards:
    """Without an axis every feature is local, and nothing travels."""

    axis: str | None = static(default=None)
    size: int = static(default=1)

    def total(self, terms: Num[Array, " p"]) -> Num[Array, ""]:
        return self.sum(terms.sum(dtype=terms.dtype))

    def largest(self, values: Float[Array, " p"]) -> Float[Array, ""]:
        """NaN counts as infinity."""
        return self.max(nan_as_infinity(values).max())

    def take(self, values: Array, indices: Int[Array, " k"]) -> Array:
        return self.sum(take(values, indices))

    def sum(self, local: Array) -> Array:
        return local if self.axis is None else lax.psum(local, self.axis)

    def max(self, local: Array) -> Array:
        # A gather, because a maximum across devices need not pass NaN on.
        return local if self.axis is None else lax.all_gather(local, self.axis).max(axis=0)

    def all(self, local: Array) -> Array:
        return self.sum((~local).astype(jnp.int32)) == 0

    def top_k(
        self, priority: Float32[Array, " p"], k: int
    ) -> tuple[Float32[Array, " k"], Int[Array, " k"]]:
        """The k highest of all priorities, with local indices. Another shard's are padding."""
        # Without barriers XLA merges later slices into top_k, and falls back on a full sort.
        # One barrier around both outputs crashes its partitioner.
        best, indices = map(lax.optimization_barrier, lax.top_k(priority, min(k, priority.size)))
        if self.axis is None:
            return best, indices
        merged, positions = lax.top_k(lax.all_gather(best, self.axis, tiled=True), k)
        owner, position = jnp.divmod(positions, best.size)
        return merged, jnp.where(
            owner == lax.axis_index(self.axis), indices[position], priority.size
        )
