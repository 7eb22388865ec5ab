"""The mapped arguments of `batched`, read a window at a time, and its result, on the host."""

import threading
from typing import Any

import jax
import numpy as np

from sasvi_jax._runtime.memory import require_memory
from sasvi_jax._runtime.tracing import Mapped
from sasvi_jax._runtime.transfer import aligned_empty, is_aligned, release_pages


class Rows:
    """One mapped array. It is sliced on the host, where that compiles nothing.

    What has a shape and slices, as a memory map or an HDF5 data set has, is never read whole.
    """

    def __init__(self, name: str, array: Any, axis: int) -> None:
        self.name, self.key_kind = name, _key_kind(array)
        if isinstance(array, jax.Array):
            array = np.asarray(array if self.key_kind is None else jax.random.key_data(array))
        self.array, self.shape = array, tuple(array.shape)
        self.axis = axis % (len(self.shape) - (self.key_kind is not None))
        first = host_array(name, self._slice(0, 1))
        self.dtype, self.lane_bytes = first.dtype, first.nbytes

    def window(self, start: int, size: int) -> np.ndarray:
        """Past the end, the last row repeats."""
        rows = host_array(self.name, self._slice(start, start + size), self.dtype)
        if rows.shape[self.axis] < size:
            rows = rows.take(np.arange(size), self.axis, mode="clip")
        return rows

    def release(self) -> None:
        release_pages(self.array)

    def _slice(self, start: int, end: int) -> Any:
        return _slice(self.array, self.axis, start, min(end, self.shape[self.axis]))


def has_rows(leaf: Any) -> bool:
    """JAX's other things with a shape, such as references, are left to `jax.vmap`."""
    is_of_jax = type(leaf).__module__.partition(".")[0] in ("jax", "jaxlib")
    return bool(getattr(leaf, "shape", ())) and (isinstance(leaf, jax.Array) or not is_of_jax)


def sliceable(leaf: Any, axis: int) -> Any:
    """`leaf` itself if windows can be cut from it, and else as an array, if it is like one."""
    if isinstance(leaf, jax.Array | np.ndarray):
        return leaf
    if hasattr(leaf, "tocsr"):
        return leaf.tocsr()
    if has_rows(leaf) and not hasattr(leaf, "iloc"):  # pandas slices by label
        try:
            shape = list(leaf.shape)
            shape[axis] = min(shape[axis], 1)
            if np.shape(_slice(leaf, axis % len(shape), 0, shape[axis])) == tuple(shape):
                return leaf
        except (TypeError, ValueError, LookupError, NotImplementedError):
            pass
    return np.asanyarray(leaf) if hasattr(leaf, "__array__") else leaf


def whole(name: str, leaf: Any) -> Any:
    """What `sliceable` gave, as `jax.vmap` can take it."""
    if isinstance(leaf, jax.Array) or not has_rows(leaf):
        return leaf
    is_read = isinstance(leaf, np.ndarray) or hasattr(leaf, "tocsr")
    return host_array(name, leaf if is_read else leaf[:])


def host_array(name: str, value: Any, dtype: Any = None) -> np.ndarray:
    """In the dtype that JAX gives it, unless that would change an integer or uncover a value."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries")
    values = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
    if values.dtype == object or values.dtype == np.longdouble:
        try:
            values = values.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be an array of numbers: {error}") from None
    if values.dtype.kind in "SUTMm":
        raise TypeError(f"{name} must be an array of numbers, not of {values.dtype}")
    if dtype is None:
        native = values.dtype if values.dtype.isnative else values.dtype.newbyteorder()
        dtype = jax.dtypes.canonicalize_dtype(native)
    if values.dtype == dtype and is_aligned(values):
        return values
    copy = aligned_empty(values.shape, dtype)
    with np.errstate(over="ignore", invalid="ignore"):  # a fit reports an infinity itself
        copy[...] = values
    if dtype.kind in "iu" and values.dtype != dtype and not np.array_equal(copy, values):
        raise ValueError(
            f"{name} holds integers that {dtype} cannot; convert them to floats, or turn on "
            "jax_enable_x64"
        )
    return copy


def on_device(arrays: list[np.ndarray], key_kinds: list[Any]) -> list[Any]:
    def typed(values: np.ndarray, array: Any, kind: Any) -> Any:
        if array is None:
            return values
        return array if kind is None else jax.random.wrap_key_data(array, impl=kind)

    moved = [None if x.dtype == jax.dtypes.float0 else x for x in arrays]
    return list(map(typed, arrays, jax.block_until_ready(jax.device_put(moved)), key_kinds))


class Result:
    """Each chunk is copied into place and then freed, so the result exists only once."""

    def __init__(self, size: int) -> None:
        self.size, self.lock = size, threading.Lock()
        self.structure: Any = None
        self.arrays: list[np.ndarray] = []
        self.key_kinds: list[Any] = []

    def store(self, outputs: Mapped, start: int, first: int, end: int) -> None:
        """The chunk begins at lane `start`, and gives the lanes from `first` to `end`."""
        chunk = list(map(_rows_on_host, outputs.leaves, outputs.axes))
        with self.lock:
            if self.structure is None:
                self.key_kinds = list(map(_key_kind, outputs.leaves))
                require_results(self.size, sum(x[:1].nbytes for x in chunk))
                self.arrays = [aligned_empty((self.size, *x.shape[1:]), x.dtype) for x in chunk]
                self.structure = outputs.structure
        if outputs.structure != self.structure:
            raise ValueError(f"function returned {self.structure} and then {outputs.structure}")
        for array, rows, axis in zip(self.arrays, chunk, outputs.axes, strict=True):
            array[first:end] = rows if axis is None else rows[first - start : end - start]

    def finished(self) -> Any:
        return jax.tree.unflatten(self.structure, on_device(self.arrays, self.key_kinds))


def _rows_on_host(leaf: Any, axis: int | None) -> np.ndarray:
    """With the lanes first. What they share is one row."""
    bits = leaf if _key_kind(leaf) is None else jax.random.key_data(leaf)
    values = np.asarray(bits, jax.typeof(bits).dtype)
    if axis is None:
        return values[None]
    return np.moveaxis(values, axis, 0) if axis else values


def require_results(size: int, lane_bytes: float) -> None:
    """They are gathered on the host, and returned on the default device."""
    for on_host in (True, False):
        require_memory(
            size * int(lane_bytes),
            f"the result of a batch of {size:,}",
            "return less for each problem, as max_nonzero does, or split the batch",
            on_host=on_host,
        )


def _slice(array: Any, axis: int, start: int, end: int) -> Any:
    return array[(slice(None),) * axis + (slice(start, end),)] if axis else array[start:end]


def _key_kind(array: Any) -> Any:
    """Random keys are kept as their bits."""
    is_key = isinstance(array, jax.Array) and not isinstance(array.dtype, np.dtype)
    return jax.random.key_impl(array) if is_key else None
