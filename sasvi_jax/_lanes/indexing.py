"""Reading and writing arrays by index. An index past the end is padding."""

from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int

from sasvi_jax._runtime.tracing import explicit_mesh

Tree = TypeVar("Tree")

WORD = 32

_FEW_BITS, _FEW_INDICES = 2048, 128


def take(values: Array, indices: Array, axis: int = -1) -> Array:
    """Indices past the end are padding, and read as zero."""
    options: dict[str, Any] = {"mode": "fill", "fill_value": values.dtype.type(0).item()}
    if (mesh := explicit_mesh((values, indices))) is not None:
        # JAX does not infer that a gather follows the sharding of a batch of indices.
        options["out_sharding"] = NamedSharding(mesh, PartitionSpec())
    return jnp.asarray(values).at[(slice(None),) * (axis % values.ndim) + (indices,)].get(**options)


def entry(array: Array, index: Array) -> Array:
    """`array[index]` without the code for negative indices, which tight loops notice."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def gather(array: Array, *indices: Array) -> Array:
    """`array[indices]`, of which the last may be a vector. Padding reads the last entry."""
    if any(index.ndim for index in indices):
        return array.at[indices].get(mode="clip", wrap_negative_indices=False)
    return lax.dynamic_slice(
        array, indices, (1,) * array.ndim, allow_negative_indices=False
    ).reshape(())


def put(array: Array, index: Array, value: Array) -> Array:
    return overwrite(
        array, lax.expand_dims(value, [0]) if value.ndim < array.ndim else value, index
    )


def overwrite(whole: Array, part: Array, *corner: Array) -> Array:
    """From `corner` on, which is 0 along the axes that it leaves out."""
    if explicit_mesh((whole, part)) is not None:  # a constant is on no mesh until it is added to
        whole, part = (each + jnp.zeros(each.shape, each.dtype) for each in (whole, part))
    zeros = [np.zeros((), corner[0].dtype)] * (whole.ndim - len(corner))
    return lax.dynamic_update_slice(whole, part, [*corner, *zeros], allow_negative_indices=False)


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(partial(jnp.where, condition), if_true, if_false)


def row_of(rows: Tree, index: Array) -> Tree:
    return jax.tree.map(lambda leaf: entry(leaf, index), rows)


def count(mask: Array, axis: int | None = None) -> Array:
    return jnp.sum(mask, axis=axis, dtype=jnp.int32)


def indices_of(mask: Bool[Array, " p"], size: int) -> Int[Array, " size"]:
    """Where `mask` is set, in order."""
    if mask.size <= _FEW_BITS and size <= _FEW_INDICES:
        return indices_by_bits(mask, size)
    positions = jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, size)
    everything = jnp.arange(mask.size, dtype=jnp.int32)
    return jnp.full(size, mask.size, jnp.int32).at[positions].set(everything, mode="drop")


def indices_by_bits(mask: Bool[Array, " p"], size: int) -> Int[Array, " size"]:
    """With no scatter or running sum, which are slow to start. Quadratic in p / 32."""
    bits = jnp.uint32(1) << jnp.arange(WORD, dtype=jnp.uint32)
    rows = jnp.pad(mask, (0, -mask.size % WORD)).reshape(-1, WORD)
    words = jnp.sum(jnp.where(rows, bits[None], 0), axis=1, dtype=jnp.uint32)
    sizes, numbers = lax.population_count(words).astype(jnp.int32), jnp.arange(words.size)
    ends = jnp.sum(jnp.where(numbers[None] <= numbers[:, None], sizes[None], 0), 1, jnp.int32)

    slots = jnp.arange(size, dtype=jnp.int32)
    word = count(ends[None] <= slots[:, None], axis=1)
    own, skipped = words[word], slots - (ends - sizes)[word]
    through = lax.population_count(own[:, None] & (2 * bits - 1)[None]).astype(jnp.int32)
    return jnp.minimum(word * WORD + count(through <= skipped[:, None], axis=1), mask.size)
