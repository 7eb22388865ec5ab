"""Hands a large NumPy array to JAX without JAX's own slow copy, and only once in a batch."""

import math
import mmap
from typing import Any

import jax
import numpy as np

from sasvi_jax._execution.chunk_context import chunk_device, once
from sasvi_jax._execution.jax_internals import runs_alone

_ALIGNMENT = 64  # JAX on a CPU takes a buffer as it is only at this alignment
_LARGE_BYTES = 2**20
_WORTH_KEEPING = 2**14  # bytes, on a device for all chunks


def placed(value: Any) -> Any:
    """An argument of a program. Within `batched` it is on the chunk's device, wherever it was.

    The copy is not committed there, so it can still meet an array that the caller has committed.
    """
    if (device := chunk_device()) is None or isinstance(value, jax.core.Tracer) or not runs_alone():
        return aligned(value)
    if isinstance(value, np.ndarray):
        must_move = value.nbytes >= _WORTH_KEEPING
    else:  # a plain scalar is not worth it, and would lose its weak type
        must_move = isinstance(value, jax.Array) and bool(value.ndim or value.committed)
        must_move = must_move and len(homes := value.devices()) == 1 and homes != {device}
    return once("placed", (value,), lambda: _copied(value)) if must_move else value


def _copied(value: Any) -> Any:
    with jax.core.eval_context():  # a tracer must not outlive its chunk
        if isinstance(value.dtype, np.dtype):
            return jax.device_put(aligned(np.asarray(value))).block_until_ready()
        bits = _copied(jax.random.key_data(value))
        return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(value))


def aligned(value: Any) -> Any:
    """Anything but a large row-major NumPy array that JAX would copy is returned as it is."""
    if not (isinstance(value, np.ndarray) and value.flags.c_contiguous) or is_aligned(value):
        return value
    if jax.default_backend() != "cpu":
        return value
    copy = aligned_empty(value.shape, value.dtype)
    copy[...] = value
    return copy


def own_copy(value: Any) -> Any:
    """As `jnp.asarray`, which would compile a program for each shape."""
    if not isinstance(value, np.ndarray):
        return value
    copy = aligned_empty(value.shape, value.dtype)
    copy[...] = value
    return jax.device_put(copy)


def is_aligned(array: np.ndarray) -> bool:
    """Or so small that a copy does not matter."""
    if array.nbytes < _LARGE_BYTES:
        return True
    return array.flags.c_contiguous and array.ctypes.data % _ALIGNMENT == 0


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
