"""Arithmetic that every stage shares: full-precision products and rounding allowances."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def dot(left: Array, right: Array) -> Array:
    """A product at full precision, which accelerators do not use for float32 by default."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def dot_rows(left: Array, right: Float[Array, "k n"]) -> Float[Array, "... k"]:
    """`left @ right.T`, without the transpose."""
    contraction = (((left.ndim - 1,), (1,)), ((), ()))
    return lax.dot_general(left, right, contraction, precision=lax.Precision.HIGHEST)


def epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def rounding(dtype: Any, terms: int) -> float:
    """The error allowed for in an inner product of `terms` terms, relative to the two norms.

    float64 can afford the worst case. float32 takes the growth of independent errors, since the
    worst case would keep every feature of a tall problem.
    """
    growth = terms if jnp.finfo(dtype).bits == 64 else math.sqrt(terms)
    return epsilon(dtype) * (4 + growth)


def safe_sqrt(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero, with zero slope, where `value` is not positive. NaN stays NaN."""
    is_zero = value <= 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, value)))


def safe_divide(numerator: Any, denominator: Array) -> Array:
    """Zero, with zero slope, where `denominator` is zero."""
    is_zero = denominator == 0
    return jnp.where(is_zero, 0, numerator / jnp.where(is_zero, 1, denominator))


def take(values: Array, indices: Array, axis: int = -1) -> Array:
    """Indices past the end are padding, and read as zero."""
    return jnp.take(values, indices, axis=axis, mode="fill", fill_value=values.dtype.type(0).item())


def count(mask: Array, axis: int | None = None) -> Array:
    return jnp.sum(mask, axis=axis, dtype=jnp.int32)


def indices_of(mask: Array, size: int) -> Array:
    """Where `mask` is set, in order, padded with indices past the end."""
    positions = jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, size)
    everything = jnp.arange(mask.size, dtype=jnp.int32)
    return jnp.full(size, mask.size, jnp.int32).at[positions].set(everything, mode="drop")
