"""Gives a program a branch for each platform that it may meet."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax

from sasvi_jax._execution.backend import Backend, Cpu
from sasvi_jax._execution.batching import own_rules
from sasvi_jax._execution.cpu_kernel import has_kernels
from sasvi_jax._execution.fingerprint import is_describable
from sasvi_jax._execution.jax_internals import deferred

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

    def on_cpu(*leaves: Any) -> Sequence[Any]:
        outputs, tree = jax.tree.flatten(run(cpu, jax.tree.unflatten(structure, leaves)))
        found[:] = tree, [jax.typeof(output) for output in outputs]
        return outputs

    def on_accelerator(*leaves: Any) -> Sequence[Any]:
        with jax.enable_x64(has_x64), own_rules(leaves):
            return jax.tree.leaves(run(Backend(), jax.tree.unflatten(structure, leaves)))

    def later(*leaves: Any) -> Sequence[Any]:
        return deferred(on_accelerator, found[1], *leaves)

    found: list[Any] = []
    has_x64 = jax.enable_x64.value
    outputs = lax.platform_dependent(*leaves, cpu=on_cpu, default=later)
    return jax.tree.unflatten(found[0], outputs)


def _may_defer(leaves: Sequence[Any], structure: Any) -> bool:
    """A mesh would be gone by then, and so would what a static value of the user's closes over."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in leaves)]
    is_plain = all(mesh.empty for mesh in meshes) and is_describable(structure)
    return is_plain and jax.default_backend() == "cpu"
