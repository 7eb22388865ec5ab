"""Gives a program a branch for each platform that it may meet."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax

from sasvi_jax._lanes.backend import Backend, Cpu
from sasvi_jax._lanes.cpu_kernel import has_kernels
from sasvi_jax._runtime.fingerprint import is_describable
from sasvi_jax._runtime.jax_internals import deferred
from sasvi_jax._runtime.tracing import Outbox, tracing_context

Tree = TypeVar("Tree")
Result = TypeVar("Result")


def on_backend(
    run: Callable[[Backend, Tree], Result], arguments: Tree, *, only_cpu: bool, one_trace: bool
) -> Result:
    """Calls `run` for each platform, or once for all if `one_trace`.

    It must take every traced value in `arguments`: on a machine without an accelerator, that branch
    is traced only if the program is lowered for one, which saves half of the tracing.
    """
    cpu = Cpu(has_kernels(arguments), is_certain=only_cpu or not one_trace)
    if only_cpu or one_trace:
        return run(cpu, arguments)
    leaves, structure = jax.tree.flatten(arguments)
    if not _may_defer(leaves, structure):
        branches = {"cpu": partial(run, cpu), "default": partial(run, Backend())}
        return lax.platform_dependent(arguments, **branches)

    types: Outbox[Result] = Outbox()  # the CPU's branch is traced first, and tells the other
    has_x64 = jax.enable_x64.value

    def on_cpu(arguments: Tree) -> Result:
        result = run(cpu, arguments)
        types.value = jax.tree.map(jax.typeof, result)
        return result

    def on_accelerator(*leaves: Any) -> Sequence[Any]:
        with jax.enable_x64(has_x64), tracing_context(leaves):
            return jax.tree.leaves(run(Backend(), jax.tree.unflatten(structure, leaves)))

    def when_lowered(arguments: Tree) -> Result:
        outputs, tree = jax.tree.flatten(types.value)
        return jax.tree.unflatten(
            tree, deferred(on_accelerator, outputs, *jax.tree.leaves(arguments))
        )

    return lax.platform_dependent(arguments, cpu=on_cpu, default=when_lowered)


def _may_defer(leaves: Sequence[Any], structure: Any) -> bool:
    """A mesh would be gone by then, and so would what a static value of the user's closes over."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in leaves)]
    is_plain = all(mesh.empty for mesh in meshes) and is_describable(structure)
    return is_plain and jax.default_backend() == "cpu"
