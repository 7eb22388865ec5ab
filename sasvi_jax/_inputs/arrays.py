"""Conversions and checks of single arguments. Shapes always raise; values only when concrete."""

import sys
from collections.abc import Callable, Sequence
from functools import cache
from numbers import Integral, Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sasvi_jax._inputs.stand_in import JaxStandIn, unmarked
from sasvi_jax._problem.numerics import cast

_ON_HOST = (np.ndarray, np.generic, float, int)
_LEAST_SPREAD = 2.0**-18  # of a column's size: float32 has at most 64 values in such a range
_CONSTANT = 2.0**-44  # a smaller spread is only the rounding of float64


def is_concrete(value: Any) -> bool:
    """Whether the host can read all of `value` now."""
    if value is None or isinstance(value, _ON_HOST):
        return True
    return not isinstance(value, jax.core.Tracer) and not any(
        isinstance(leaf, jax.core.Tracer)
        or not (getattr(leaf, "is_fully_addressable", True) or leaf.is_fully_replicated)
        for leaf in jax.tree.leaves(value)
    )


def is_scipy_sparse(value: Any) -> bool:
    """SciPy takes long to import, and whoever has such a matrix has imported it."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def real_array(name: str, value: Any) -> Any:
    """A NumPy or JAX array of real numbers. Host data stays on the host."""
    if is_scipy_sparse(value):
        raise TypeError(f"{name} must be dense")
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries")
    if isinstance(value, JaxStandIn):
        value = unmarked(value)
    if not isinstance(value, jax.Array):
        try:
            value = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
            if value.dtype == object and (value.ndim or isinstance(value.item(), Real)):
                value = value.astype(float)
        except (TypeError, ValueError, OverflowError) as error:
            raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    check_real(name, value.dtype)
    return value


def check_real(name: str, dtype: Any) -> None:
    if not _is_real(dtype):
        raise TypeError(f"{name} must hold real numbers, not {dtype}")


@cache
def _is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))


def working_dtype(*dtypes: Any) -> np.dtype:
    """The widest float among `dtypes` that JAX allows, and at least float32."""
    widths = [jnp.finfo(dtype).bits for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    widest = np.float32 if max(widths, default=64) <= 32 else np.float64
    return np.dtype(jax.dtypes.canonicalize_dtype(widest))


def fits_32_bits(integers: np.ndarray) -> bool:
    """Without x64, JAX keeps only the low 32 bits of the integers that it is given."""
    limits = np.iinfo(np.int32)
    return limits.min <= int(integers.min(initial=0)) and int(integers.max(initial=0)) <= limits.max


def jit_argument(name: str, value: Any) -> Any:
    """`real_array` for a value that enters `jit` before it is cast: integers must not wrap."""
    array = real_array(name, value)
    if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype or array.dtype.kind not in "iu":
        return array
    return array if fits_32_bits(np.asarray(array)) else np.asarray(array, np.float32)


def shaped_array(
    name: str, value: Any, shape: tuple[int, ...], dtype: np.dtype
) -> Float[Any, "..."]:
    array = real_array(name, value)
    if array.shape != shape:
        wanted = f"have shape {shape}" if shape else "be a scalar"
        raise ValueError(f"{name} must {wanted}, but has shape {array.shape}")
    return cast(array, dtype)


def label_array(name: str, value: Any) -> np.ndarray:
    """Of groups or folds. A missing label is an error, or it would make a class of its own."""
    try:
        labels = np.asarray(value)
    except ValueError:
        raise TypeError(
            f"{name} must be one integer label or string each, not a ragged list"
        ) from None
    if labels.dtype.kind in "OUT":  # NumPy would turn a NaN among strings into "nan"
        entries = np.asarray(value, object)
        if all(isinstance(entry, str) for entry in entries.flat):
            return entries.astype(str)
        if not all(isinstance(entry, Real) for entry in entries.flat):
            raise TypeError(f"{name} must hold only integer labels or only strings, none missing")
        labels = np.array(entries.tolist())
    is_whole = labels.dtype.kind == "f" and np.all(np.isfinite(labels) & (labels == labels.round()))
    if not (is_whole or labels.dtype.kind in "iubS"):
        raise TypeError(f"{name} must hold integer labels or strings, not {labels.dtype}")
    return labels


def is_result(value: Any) -> bool:
    return type(value).__module__ == "sasvi_jax._fit.result"


def coefficients(name: str, value: Any, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """An array of them, or the result of one fit, dense or compact."""
    if is_result(value):
        if value.lambdas.ndim:
            raise ValueError(f"{name} must be one fit, not a path or a batch; take one row of it")
        value = value.to_dense() if hasattr(value, "to_dense") else value.coef
    require_finite(name, array := shaped_array(name, value, shape, dtype))
    return array


def require(name: str, value: Any, holds: Callable[[np.ndarray], Any], wanted: str) -> None:
    if is_concrete(value) and not np.asarray(holds(np.asarray(value))).all():
        raise ValueError(f"{name} must {wanted}")


def require_finite(name: str, value: Any) -> None:
    require(name, value, np.isfinite, f"be finite in {value.dtype}, but holds NaN or infinity")


def require_spread(name: str, value: Any, dtype: np.dtype) -> None:
    """For host data that will be centred: its cast to float32 must leave more than the mean."""
    if not isinstance(value, np.ndarray) or dtype != np.float32 or np.can_cast(value.dtype, dtype):
        return

    def spread(rows: np.ndarray) -> np.ndarray:
        """Relative to the size."""
        low, high = rows.min(axis=0).astype(float), rows.max(axis=0).astype(float)
        with np.errstate(all="ignore"):
            return (high - low) / np.maximum(high, -low)

    columns = value.reshape(len(value), -1)
    # A few rows clear nearly every column, so that X need not be read again.
    suspects = np.flatnonzero(spread(columns[:: len(value) // 16 + 1]) < _LEAST_SPREAD)
    whole = spread(columns[:, suspects])
    if (lost := suspects[(whole > _CONSTANT) & (whole < _LEAST_SPREAD)]).size:
        subject = f"column {lost[0]} of {name}" if value.ndim > 1 else name
        raise ValueError(
            f"{subject} varies so little beside its mean that float32, the dtype of this fit, "
            "loses the variation. Subtract the mean first, or use float64 (jax.enable_x64)"
        )


def positive_array(
    name: str, value: Any, shape: tuple[int, ...], dtype: np.dtype
) -> Float[Any, "..."]:
    array = shaped_array(name, value, shape, dtype)
    require(name, array, lambda x: np.isfinite(x) & (x > 0), f"be positive and finite in {dtype}")
    return array


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def static_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} sets a shape, so it must be a Python integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def static_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False (static under jit), not {value!r}")
    return bool(value)
