"""Hands a large NumPy array to JAX without JAX's own slow copy, and only once in a batch.

JAX may read a NumPy array after the call that took it, when its owner has already changed it. So a
small array is copied, the program that reads a large one is waited for, and what is kept is a copy.
"""

import math
import mmap
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from sasvi_jax._runtime.jax_internals import arrays_within, is_eager, is_eager_but_for_vmap
from sasvi_jax._runtime.memo import chunk_device, once

_ALIGNMENT = 64  # JAX on a CPU takes a buffer as it is only at this alignment
_LARGE_BYTES = 2**20
_SMALL_BYTES = 2**14  # quicker to copy than to wait for, or to keep on a device for all chunks


def as_arguments(leaves: Sequence[Any]) -> list[Any]:
    """Of a program. A derivative keeps them for its backward pass, which nothing here can await."""
    is_kept = chunk_device() is None and not is_eager_but_for_vmap() and _is_computed_now(leaves)
    return list(map(own_copy if is_kept else placed, leaves))


def wait_until_read(arguments: Sequence[Any], outputs: Sequence[Any]) -> None:
    """A tracer may stand for a NumPy array, or for work on one. A batch waits for its chunks."""
    is_lent = any(isinstance(x, np.ndarray) and not _is_small(x) for x in arguments)
    if chunk_device() is None and (is_lent or not is_eager()):
        jax.block_until_ready([array for output in outputs for array in arrays_within(output)])


def _is_computed_now(leaves: Sequence[Any]) -> bool:
    """Whether some are tracers with values, and no `jit` or loop lies around them."""
    has_values = any(isinstance(x, jax.core.Tracer) and arrays_within(x) for x in leaves)
    return has_values and not isinstance(jax.device_put(0), jax.core.Tracer)


def placed(value: Any) -> Any:
    """An argument of a program. Within `batched` it is on the chunk's device, wherever it was.

    The copy is not committed there, so it can still meet an array that the caller has committed.
    """
    if _is_small(value):
        return value.copy() if is_eager_but_for_vmap() else value
    if (
        (device := chunk_device()) is None
        or isinstance(value, jax.core.Tracer)
        or not is_eager_but_for_vmap()
    ):
        return aligned(value)
    must_move = isinstance(value, np.ndarray) and value.nbytes >= _SMALL_BYTES
    # A plain scalar is not worth it, and would lose its weak type.
    if isinstance(value, jax.Array) and (value.ndim or value.committed):
        must_move = len(homes := value.devices()) == 1 and homes != {device}
    return once("placed", (value,), lambda: _copied(value)) if must_move else value


def _is_small(value: Any) -> bool:
    """JAX's own subclass would lose its weak type in a copy."""
    return type(value) is np.ndarray and value.nbytes < _SMALL_BYTES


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
    if isinstance(value, jax.core.Tracer):
        if any(isinstance(array, np.ndarray) for array in arrays_within(value)):
            value = value.copy()
        jax.block_until_ready(arrays_within(value))
    if not isinstance(value, np.ndarray) or jax.typeof(value).weak_type:  # then it is JAX's own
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
