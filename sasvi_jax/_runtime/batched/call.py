"""The call that `batched` stands for, made at once or a chunk at a time."""

from collections.abc import Callable
from typing import Any

import jax

from sasvi_jax._runtime.batched.sources import (
    Source,
    is_like_array,
    on_device,
    read_whole,
    sliceable,
)
from sasvi_jax._runtime.jax_internals import is_eager
from sasvi_jax._runtime.tracing import Mapped, vmap_unbroadcast
from sasvi_jax._runtime.transfer import placed


class Call:
    """`jax.vmap(function, in_axes)` of positional and keyword `arguments`, yet to be made."""

    def __init__(self, function: Callable[..., Any], in_axes: Any, arguments: Any) -> None:
        self.function, self.in_axes = function, in_axes
        paths, self.structure = jax.tree.flatten_with_path(arguments)
        self.leaves, self.axes = [leaf for _, leaf in paths], _mapped_axes(in_axes, arguments)
        self.names: dict[int, str] = {}
        for at, axis in self.axes.items():
            self.names[at] = f"the batch's argument {jax.tree_util.keystr(paths[at][0][1:])}"
            self.leaves[at] = sliceable(self.leaves[at], axis)
        self.size = _common_size(self.leaves, self.axes)

    def can_be_cut(self) -> bool:
        if not (self.size and is_eager() and jax.sharding.get_abstract_mesh().empty):
            return False
        return all(x.sharding.num_devices == 1 for x in self.leaves if isinstance(x, jax.Array))

    def at_once(self) -> Any:
        leaves = list(self.leaves)
        for at, name in self.names.items():
            leaves[at] = read_whole(name, leaves[at])
        positional, keywords = jax.tree.unflatten(self.structure, leaves)
        return jax.vmap(self.function, self.in_axes)(*positional, **keywords)

    def sources(self) -> list[Source]:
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

    def of_chunk(self, sources: list[Source], start: int, size: int) -> Mapped:
        """It stops short of the broadcasts and transposes with which `vmap` ends: they compile."""
        windows = on_device([x.window(start, size) for x in sources], [x.key_kind for x in sources])
        return vmap_unbroadcast(self.of_lane, tuple(x.axis for x in sources), *windows)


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
        shape = leaves[at].shape if is_like_array(leaves[at]) else ()
        sizes.add(shape[axis] if -len(shape) <= axis < len(shape) else 0)
    return sizes.pop() if len(sizes) == 1 else 0
