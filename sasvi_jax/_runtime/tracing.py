"""How the host enters a trace, and what it takes out of one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from sasvi_jax._runtime.jax_internals import Axes, whole_batch

Value = TypeVar("Value")


@contextmanager
def tracing_context(arguments: Any) -> Iterator[None]:
    """The context in which this library traces, whatever its caller has set.

    New arrays must be on the mesh that the arguments' types name, or they cannot meet them.
    """
    mesh, is_set = explicit_mesh(arguments), not jax.sharding.get_abstract_mesh().empty
    on_mesh = nullcontext() if mesh is None or is_set else jax.sharding.use_abstract_mesh(mesh)
    with on_mesh, jax.numpy_dtype_promotion("standard"):
        yield


def explicit_mesh(tree: Any) -> Any:
    """The mesh with explicit axes that the types of these arrays name, if any."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


class Outbox(Generic[Value]):
    """Takes out of a traced function what JAX would not let it return."""

    value: Value


class Mapped(NamedTuple):
    """The outputs of a `vmap`, as its lanes left them."""

    structure: Any
    leaves: Sequence[Any]
    axes: Axes  # of each leaf's lanes, or None if they share it

    def with_flags(self) -> tuple[Any, Any]:
        """The outputs with their lanes first, and for each a flag of whether it has lanes."""
        outputs = jax.tree.unflatten(self.structure, lanes_first(self.leaves, self.axes))
        return outputs, jax.tree.unflatten(self.structure, [x is not None for x in self.axes])


def vmap_unbroadcast(function: Callable[..., Any], in_axes: Any, *arguments: Any) -> Mapped:
    """As `jax.vmap`, but an output that all lanes share is stored once, and none is transposed."""
    outbox: Outbox[Mapped] = Outbox()

    def one_lane(*lane: Any) -> None:
        leaves, structure = jax.tree.flatten(function(*lane))
        outbox.value = Mapped(structure, *whole_batch(leaves)[1:])

    jax.vmap(one_lane, in_axes)(*arguments)
    return outbox.value


def lanes_first(leaves: Sequence[Any], axes: Axes) -> list[Any]:
    return [jnp.moveaxis(x, axis, 0) if axis else x for x, axis in zip(leaves, axes, strict=True)]
