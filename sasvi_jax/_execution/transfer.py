"""Hands a large NumPy array to JAX without JAX's own slow copy."""

from typing import Any

import jax
import numpy as np

_ALIGNMENT = 64  # JAX on a CPU takes a buffer as it is only at this alignment
_LARGE_BYTES = 2**20


def aligned(value: Any) -> Any:
    """Anything but a large row-major NumPy array that JAX would copy is returned as it is."""
    is_host_array = isinstance(value, np.ndarray) and value.flags.c_contiguous
    if not is_host_array or value.nbytes < _LARGE_BYTES or value.ctypes.data % _ALIGNMENT == 0:
        return value
    if jax.default_backend() != "cpu":
        return value
    buffer = np.empty(value.nbytes + _ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT
    copy = buffer[start : start + value.nbytes].view(value.dtype).reshape(value.shape)
    copy[...] = value
    return copy
