"""Work on a block's rows, a strip at a time, so that a round pays only for the rows it reached."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.indexing import overwrite
from sasvi_jax._lanes.vmap_rules import max_over_lanes

Result = TypeVar("Result")

_MOST_ROWS = 32


def strip_height(rows: int) -> int:
    return -(-rows // -(-rows // _MOST_ROWS))


def map_strips(function: Callable[..., Result], length: Int[Array, ""], *rows: Any) -> Result:
    """`function` of the arguments' rows. From the strip after `length` on, its results are zero."""
    total = len(jax.tree.leaves(rows)[0])
    height = strip_height(total)
    if height == total:
        return function(*rows)
    traced = jax.jit(function)

    def strip_at(first: Array) -> Any:
        return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, height), rows)

    def fill(strip: Array, whole: Result) -> Result:
        first = (strip * height).astype(jnp.uint32)

        return jax.tree.map(
            lambda x, part: overwrite(x, part, first), whole, traced(*strip_at(first))
        )

    shapes = traced.eval_shape(*strip_at(jnp.uint32(0)))
    zeros = jax.tree.map(lambda leaf: jnp.zeros((total, *leaf.shape[1:]), leaf.dtype), shapes)
    return loops.fori_loop(
        0, -(-max_over_lanes(length) // height), fill, loops.varying_like(zeros, rows)
    )
