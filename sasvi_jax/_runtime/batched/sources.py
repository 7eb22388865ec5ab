"""The mapped arguments of `batched`, which are read a window at a time."""

from typing import Any

import jax
import numpy as np

from sasvi_jax._runtime.transfer import aligned_empty, is_aligned, release_pages


class Source:
    """One mapped array. It is sliced on the host, where that compiles nothing.

    What has a shape and slices, as a memory map or an HDF5 data set has, is never read whole.
    """

    def __init__(self, name: str, array: Any, axis: int) -> None:
        self.name, self.key_kind = name, key_kind(array)
        self.axis, self.size = axis % len(array.shape), array.shape[axis]
        self.array = array
        if isinstance(array, jax.Array):
            self.array = np.asarray(array if self.key_kind is None else jax.random.key_data(array))
        first = _host_array(name, _slice(self.array, self.axis, 0, 1))
        self.dtype, self.lane_bytes = first.dtype, first.nbytes
        self.lane_type = jax.ShapeDtypeStruct(
            np.delete(array.shape, axis).tolist(),
            self.dtype if self.key_kind is None else array.dtype,
        )

    def window(self, start: int, size: int) -> np.ndarray:
        """Past the end, the last lane repeats."""
        lanes = _slice(self.array, self.axis, start, min(start + size, self.size))
        lanes = _host_array(self.name, lanes, self.dtype)
        if lanes.shape[self.axis] < size:
            lanes = lanes.take(np.arange(size), self.axis, mode="clip")
        return lanes

    def release(self) -> None:
        release_pages(self.array)


def is_like_array(leaf: Any) -> bool:
    """JAX's other things with a shape, such as references, are left to `jax.vmap`."""
    is_of_jax = type(leaf).__module__.partition(".")[0] in ("jax", "jaxlib")
    return bool(getattr(leaf, "shape", ())) and (isinstance(leaf, jax.Array) or not is_of_jax)


def sliceable(leaf: Any, axis: int) -> Any:
    """`leaf` itself if windows can be cut from it, and else as an array, if it is like one."""
    if isinstance(leaf, jax.Array | np.ndarray):
        return leaf
    if hasattr(leaf, "tocsr"):
        return leaf.tocsr()
    if is_like_array(leaf) and not hasattr(leaf, "iloc"):  # pandas slices by label
        try:
            shape = list(leaf.shape)
            shape[axis] = min(shape[axis], 1)
            if np.shape(_slice(leaf, axis % len(shape), 0, shape[axis])) == tuple(shape):
                return leaf
        except (TypeError, ValueError, LookupError, NotImplementedError):
            pass
    return np.asanyarray(leaf) if hasattr(leaf, "__array__") else leaf


def read_whole(name: str, leaf: Any) -> Any:
    """What `sliceable` gave, as `jax.vmap` can take it."""
    if isinstance(leaf, jax.Array) or not is_like_array(leaf):
        return leaf
    is_read = isinstance(leaf, np.ndarray) or hasattr(leaf, "tocsr")
    return _host_array(name, leaf if is_read else leaf[:])


def _host_array(name: str, value: Any, dtype: Any = None) -> np.ndarray:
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


def _slice(array: Any, axis: int, start: int, end: int) -> Any:
    return array[(slice(None),) * axis + (slice(start, end),)] if axis else array[start:end]


def key_kind(array: Any) -> Any:
    """Random keys are kept as their bits."""
    is_key = isinstance(array, jax.Array) and not isinstance(array.dtype, np.dtype)
    return jax.random.key_impl(array) if is_key else None
