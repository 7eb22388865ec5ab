"""Arithmetic that every stage shares: casts, guarded operations and a small solve."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.collectives import nan_as_infinity
from sasvi_jax._lanes.indexing import entry
from sasvi_jax._problem.elementary import divide


def cast(value: Any, dtype: np.dtype) -> Any:
    """Casts on the host where it can, so that the value stays concrete under a trace."""
    with np.errstate(over="ignore"):  # the check for infinities names the argument
        return value if value.dtype == dtype else value.astype(dtype)


def epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def largest(values: Float[Array, "... k"]) -> Float[Array, "..."]:
    """The maximum over the last axis. NaN counts as infinity."""
    return nan_as_infinity(values).max(axis=-1)


def safe_sqrt(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero, with zero slope, where `value` is not positive. NaN stays NaN."""
    is_zero = value <= 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, value)))


def safe_divide(numerator: Any, denominator: Array) -> Array:
    """Zero, with zero slope, where `denominator` is zero."""
    is_zero = denominator == 0
    return jnp.where(is_zero, 0, divide(numerator, jnp.where(is_zero, 1, denominator)))


def solve_small(gram: Float[Array, "m m"], products: Float[Array, "m b"]) -> Float[Array, "m b"]:
    """By elimination, with a little ridge. For weights that need not be exact."""
    size = len(gram)

    def eliminate(row: Array, system: Array) -> Array:
        own = entry(system, row)
        factors = entry(system.T, row) - (jnp.arange(size) == row)
        return system - factors[:, None] * safe_divide(own, entry(own, row))[None]

    ridged = gram * (1 + 16 * epsilon(gram.dtype) * jnp.eye(size, dtype=gram.dtype))
    return loops.fori_loop(0, size, eliminate, jnp.concatenate([ridged, products], 1))[:, size:]
