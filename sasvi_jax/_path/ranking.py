"""The k highest priorities, from comparisons and bit counts that one CPU kernel can hold."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float32, Int

from sasvi_jax._execution import loops
from sasvi_jax._execution.indexing import WORD, count, indices_by_bits


def highest(priority: Float32[Array, " p"], k: int) -> Int[Array, " k"]:
    """Their indices, ascending. Priorities that agree in their leading bits count as tied."""
    size = priority.size
    index_bits = (size - 1).bit_length()
    bits = lax.bitcast_convert_type(priority, jnp.int32)
    ordered = jnp.where(bits < 0, bits ^ 0x7FFFFFFF, bits)
    keys = (ordered >> index_bits << index_bits) | jnp.arange(size, dtype=jnp.int32)

    # The keys are distinct, so some threshold has exactly k of them at or above it.
    def narrow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        threshold, above, bit = state
        trial = threshold + (jnp.int32(1) << bit)
        found = count(keys >= trial)
        return jnp.where(found >= k, trial, threshold), jnp.where(found >= k, found, above), bit - 1

    lowest = jnp.int32(jnp.iinfo(jnp.int32).min)
    start = lowest, jnp.int32(size), jnp.int32(WORD - 1)
    threshold = loops.while_loop(lambda state: (state[1] > k) & (state[2] >= 0), narrow, start)[0]

    return indices_by_bits(keys >= threshold, k)
