"""How coefficients fall into groups: by labels, or in runs of one length."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax.tree import static
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes.indexing import indices_of, take


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Labelled:
    labels: Int[Array, " p"]
    table: Int[Array, "groups m"] | None  # each group's columns, padded with p, if sizes are alike
    count: int = static()  # the labels are below this
    smallest: int = static()
    largest: int = static()

    @property
    def has_table(self) -> bool:
        return self.table is not None

    def sums(self, values: Float[Array, " p"]) -> Float[Array, " groups"]:
        return jax.ops.segment_sum(values, self.labels, self.count)

    def maxima(self, values: Array) -> Array:
        return jax.ops.segment_max(values, self.labels, self.count)

    def spread(self, values: Array) -> Array:
        """Each coefficient gets the value of its group."""
        return values.at[self.labels].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def members(self, mask: Bool[Array, " p"], size: int) -> Int[Array, " size"]:
        return indices_of(mask, size)

    def columns(self, groups: Int[Array, " g"]) -> Int[Array, " k"]:
        """Of these groups, each padded to the length of the largest."""
        assert self.table is not None
        return take(self.table, groups, axis=0).ravel()

    def select(self, indices: Int[Array, " k"]) -> "Labelled":
        """Of whole groups and padding. They are numbered afresh."""
        labels, slots = take(self.labels, indices), jnp.arange(indices.size, dtype=jnp.int32)
        first = jax.ops.segment_min(slots, labels, self.count)[labels]
        numbers = jnp.cumsum(first == slots, dtype=jnp.int32) - 1
        count = min(self.count, indices.size // self.smallest + 1, indices.size)
        return replace(self, labels=numbers[first], table=None, count=count)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Runs:
    """Neighbouring columns, or else the coefficients that one column has for all tasks."""

    length: int
    largest: int  # in columns of X

    has_table = True

    @property
    def smallest(self) -> int:
        return self.largest

    def sums(self, values: Float[Array, " p"]) -> Float[Array, " groups"]:
        return values.reshape(-1, self.length).sum(axis=1)

    def maxima(self, values: Array) -> Array:
        return values.reshape(-1, self.length).max(axis=1)

    def spread(self, values: Array) -> Array:
        return jnp.repeat(values, self.length)

    def members(self, mask: Bool[Array, " p"], size: int) -> Int[Array, " size"]:
        return self.columns(indices_of(mask[:: self.length], size // self.length))

    def columns(self, groups: Int[Array, " g"]) -> Int[Array, " k"]:
        return (
            groups[:, None] * self.length + jnp.arange(self.length, dtype=jnp.int32)[None]
        ).ravel()

    def select(self, _indices: Int[Array, " k"]) -> "Runs":
        return self


Partition = Labelled | Runs
