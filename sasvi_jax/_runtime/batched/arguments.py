"""The arguments of `batched`, of which the mapped ones are read a window at a time."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sasvi_jax._runtime.jax_internals import is_eager
from sasvi_jax._runtime.tracing import Mapped, vmap_unbroadcast
from sasvi_jax._runtime.transfer import aligned_empty, is_aligned, placed, release_pages


class Call:
    """`jax.vmap(function, in_axes)` of positional and keyword `arguments`, yet to be made."""

    def __init__(self, function: Callable[..., Any], in_axes: Any, arguments: Any) -> None:
        self.function, self.in_axes = function, in_axes
        paths, self.structure = jax.tree.flatten_with_path(arguments)
        self.leaves, self.axes = [leaf for _, leaf in paths], _mapped_axes(in_axes, arguments)
        self.names: dict[int, str] = {}
        for at, axis in self.axes.items():
            self.names[at] = f"the batch's argument {jax.tree_util.keystr(paths[at][0][1:])}"
            self.leaves[at] = _sliceable(self.leaves[at], axis)
        self.size = _common_size(self.leaves, self.axes)

    def can_be_cut(self) -> bool:
        if not (self.size and is_eager() and jax.sharding.get_abstract_mesh().empty):
            return False
        return all(x.sharding.num_devices == 1 for x in self.leaves if isinstance(x, jax.Array))

    def at_once(self) -> Any:
        leaves = list(self.leaves)
        for at, name in self.names.items():
            leaves[at] = _read_whole(name, leaves[at])
        positional, keywords = jax.tree.unflatten(self.structure, leaves)
        return jax.vmap(self.function, self.in_axes)(*positional, **keywords)

    def sources(self) -> list["Source"]:
        jax.block_until_ready([leaf for leaf in self.leaves if isinstance(leaf, jax.Array)])
        return [Source(self.names[at], self.leaves[at], axis) for at, axis in self.axes.items()]

    def of_lane(self, *mapped: Any) -> Any:
        """The function of one lane's part of each mapped leaf. The others go to its device."""
        own = dict(zip(self.axes, mapped, strict=True))
        leaves = [
            own[at] if at in own else placed(leaf) if isinstance(leaf, jax.Array) else leaf
            for at, leaf in enumerate(self.leaves)
        ]
        positional, keywords = jax.tree.unflatten(self.structure, leaves)
        return self.function(*positional, **keywords)

    def of_chunk(self, sources: list["Source"], start: int, size: int) -> Mapped:
        """It stops short of the broadcasts and transposes with which `vmap` ends: they compile."""
        windows = on_device([x.window(start, size) for x in sources], [x.key_kind for x in sources])
        return vmap_unbroadcast(self.of_lane, tuple(x.axis for x in sources), *windows)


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


def _mapped_axes(in_axes: Any, arguments: Any) -> dict[int, int]:
    """By the number of each mapped leaf. If `in_axes` does not fit, `vmap` will explain that."""
    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    try:
        full = jax.tree.broadcast((prefix, 0), arguments, is_leaf=lambda axis: axis is None)
    except ValueError:
        return {}
    axes = jax.tree.structure(arguments).flatten_up_to(full)  # type: ignore[attr-defined]
    return {at: axis for at, axis in enumerate(axes) if axis is not None}


def _common_size(leaves: list[Any], axes: dict[int, int]) -> int:
    """0 unless all mapped arguments agree on one."""
    sizes = set()
    for at, axis in axes.items():
        shape = leaves[at].shape if _is_like_array(leaves[at]) else ()
        sizes.add(shape[axis] if -len(shape) <= axis < len(shape) else 0)
    return sizes.pop() if len(sizes) == 1 else 0


def _is_like_array(leaf: Any) -> bool:
    """JAX's other things with a shape, such as references, are left to `jax.vmap`."""
    is_of_jax = type(leaf).__module__.partition(".")[0] in ("jax", "jaxlib")
    return bool(getattr(leaf, "shape", ())) and (isinstance(leaf, jax.Array) or not is_of_jax)


def _sliceable(leaf: Any, axis: int) -> Any:
    """`leaf` itself if windows can be cut from it, and else as an array, if it is like one."""
    if isinstance(leaf, jax.Array | np.ndarray):
        return leaf
    if hasattr(leaf, "tocsr"):
        return leaf.tocsr()
    if _is_like_array(leaf) and not hasattr(leaf, "iloc"):  # pandas slices by label
        try:
            shape = list(leaf.shape)
            shape[axis] = min(shape[axis], 1)
            if np.shape(_slice(leaf, axis % len(shape), 0, shape[axis])) == tuple(shape):
                return leaf
        except (TypeError, ValueError, LookupError, NotImplementedError):
            pass
    return np.asanyarray(leaf) if hasattr(leaf, "__array__") else leaf


def _read_whole(name: str, leaf: Any) -> Any:
    """What `_sliceable` gave, as `jax.vmap` can take it."""
    if isinstance(leaf, jax.Array) or not _is_like_array(leaf):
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
