"""Hands a large NumPy array to JAX without JAX's own slow copy."""

import math
import mmap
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
    copy = aligned_empty(value.shape, value.dtype)
    copy[...] = value
    return copy


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, buffer, offset=-buffer.ctypes.data % _ALIGNMENT)


def release_pages(array: Any) -> None:
    """Unmaps what was read of a memory map. The data stays in its file and in the page cache."""
    if not isinstance(array, np.memmap) or array.mode == "c" or not hasattr(mmap, "MADV_DONTNEED"):
        return
    while isinstance(array, np.ndarray):
        array = array.base
    if isinstance(array, mmap.mmap):
        array.madvise(mmap.MADV_DONTNEED)
