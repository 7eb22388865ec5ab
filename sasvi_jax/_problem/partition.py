"""How coefficients fall into groups: by labels, or a row of tasks at a time."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._execution.indexing import indices_of, take
from sasvi_jax._execution.static import static


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Labelled:
    labels: Int[Array, " p"]
    count: int = static()  # the labels are below this
    smallest: int = static()
    largest: int = static()

    def sums(self, values: Float[Array, " p"]) -> Float[Array, " groups"]:
        return jax.ops.segment_sum(values, self.labels, self.count)

    def maxima(self, values: Array) -> Array:
        return jax.ops.segment_max(values, self.labels, self.count)

    def spread(self, values: Array) -> Array:
        """Each coefficient gets the value of its group."""
        return values.at[self.labels].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def members(self, mask: Bool[Array, " p"], size: int) -> Int[Array, " size"]:
        return indices_of(mask, size)

    def select(self, indices: Int[Array, " k"]) -> "Labelled":
        """Of whole groups and padding. They are numbered afresh."""
        labels, slots = take(self.labels, indices), jnp.arange(indices.size, dtype=jnp.int32)
        first = jax.ops.segment_min(slots, labels, self.count)[labels]
        numbers = jnp.cumsum(first == slots, dtype=jnp.int32) - 1
        count = min(self.count, indices.size // self.smallest + 1, indices.size)
        return replace(self, labels=numbers[first], count=count)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Rows:
    """A matrix with a column for each task, flattened."""

    tasks: int
    smallest = largest = 1  # in columns of X

    def sums(self, values: Float[Array, " p"]) -> Float[Array, " groups"]:
        return values.reshape(-1, self.tasks).sum(axis=1)

    def maxima(self, values: Array) -> Array:
        return values.reshape(-1, self.tasks).max(axis=1)

    def spread(self, values: Array) -> Array:
        return jnp.repeat(values, self.tasks)

    def members(self, mask: Bool[Array, " p"], size: int) -> Int[Array, " size"]:
        rows = indices_of(mask[:: self.tasks], size // self.tasks)
        return (rows[:, None] * self.tasks + jnp.arange(self.tasks, dtype=jnp.int32)[None]).ravel()

    def select(self, _indices: Int[Array, " k"]) -> "Rows":
        return self


Partition = Labelled | Rows
