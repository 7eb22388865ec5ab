"""Xᵀv in blocks of rows, where each trip takes all the blocks for a strip of columns.

A trip for each block would hold a second result for the whole batch, and those fresh pages of
memory cost a CPU more than the product does.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from sasvi_jax._lanes.loops import varying_like
from sasvi_jax._lanes.products import dot
from sasvi_jax._lanes.vmap_rules import all_mapped, axes_of, with_batch_rule
from sasvi_jax._runtime.tracing import explicit_mesh

_NARROWEST_STRIP = 128
_STRIPS_FOR_A_BLOCK = 4  # so the blocks' sums for one strip take a quarter of the result's room


def products_in_strips(
    vectors: Float[Array, "... n"], matrix: Float[Array, "n p"], block: int
) -> Float[Array, "... p"]:
    """No term passes through more additions than `block` and log₂ of the number of blocks."""

    def rule(_size: int, is_batched: list[bool], vectors: Array, matrix: Array) -> Any:
        if is_batched[1] or explicit_mesh((vectors, matrix)) is not None:
            return all_mapped(jax.vmap(by_strips, axes_of(tuple(is_batched)))(vectors, matrix))
        return all_mapped(batchable(vectors, matrix))  # so that the blocks stay the first axis

    by_strips = partial(_by_strips, block=block)
    batchable = with_batch_rule(by_strips, rule)
    return batchable(vectors, matrix)


def _by_strips(vectors: Array, matrix: Array, block: int) -> Array:
    (rows, width), lanes = matrix.shape, vectors.shape[:-1]
    blocks, padding = -(-rows // block), -rows % block
    trips = max(min(_STRIPS_FOR_A_BLOCK * blocks, width // _NARROWEST_STRIP), 1)
    strip, padded = -(-width // trips), jnp.pad(vectors, [(0, 0)] * len(lanes) + [(0, padding)])
    by_block = lax.optimization_barrier(jnp.moveaxis(padded.reshape(*lanes, blocks, block), -2, 0))

    def fill(trip: Array, sums: Array) -> Array:
        first = jnp.minimum(trip * strip, width - strip)  # the last overlaps the one before
        columns = lax.dynamic_slice_in_dim(matrix, first, strip, 1, allow_negative_indices=False)
        columns = jnp.pad(columns, [(0, padding), (0, 0)]).reshape(blocks, block, strip)
        part = _pairwise_sum(list(lax.optimization_barrier(dot(by_block, columns))))
        return lax.dynamic_update_slice_in_dim(sums, part, first, -1, allow_negative_indices=False)

    # Zeros that are made from `vectors` are sharded as they are, and need no room before them.
    zeros = (vectors[..., :1] > jnp.inf).astype(vectors.dtype)
    start = varying_like(jnp.broadcast_to(zeros, (*lanes, width)), matrix)
    return lax.fori_loop(jnp.int32(0), jnp.int32(trips), fill, start)


def _pairwise_sum(terms: list[Array]) -> Array:
    """JAX 0.10 would fuse a `sum` with the product before it, into a far slower loop."""
    half = len(terms) // 2
    return _pairwise_sum(terms[:half]) + _pairwise_sum(terms[half:]) if half else terms[0]
