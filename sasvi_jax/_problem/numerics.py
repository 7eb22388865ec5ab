"""Arithmetic that every stage shares: full-precision products and rounding allowances."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from sasvi_jax._execution.collectives import nan_as_infinity


def dot(left: Array, right: Array) -> Array:
    """A product at full precision, which accelerators do not use for float32 by default."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def dot_rows(left: Array, right: Float[Array, "k n"]) -> Float[Array, "... k"]:
    """`left @ right.T`, without the transpose."""
    contraction = (((left.ndim - 1,), (1,)), ((), ()))
    return lax.dot_general(left, right, contraction, precision=lax.Precision.HIGHEST)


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
    return jnp.where(is_zero, 0, numerator / jnp.where(is_zero, 1, denominator))
