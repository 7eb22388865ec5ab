"""Asks XLA's CPU backend to compile a loop of small operations as one kernel.

Otherwise each operation is a kernel of its own, and starting it costs more than running it. The
request is a hint that XLA itself puts on small loops; it changes no result.
"""

import math
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array

from sasvi_jax._lanes.kernel_calls import AS_KERNEL, with_calls
from sasvi_jax._lanes.vmap_rules import all_mapped, axes_of

Result = TypeVar("Result")

# XLA hands these to libraries, and then fails to compile a kernel that holds them.
_REFUSED = ("scatter", "sort", "top_k", "psum", "pmax", "all_gather", "axis_index", "cum")
LIBRARY_REDUCTION = 4096
# An older XLA declines no kernel, and fails to link one in which it has split a call.
_MAY_DECLINE = jax.__version_info__ >= (0, 11, 2)


def has_kernels(arguments: Any) -> bool:
    """Whether loops over these arguments can be kernels, and so may take one row at a time."""
    # Along an Auto axis, XLA adds collectives that no jaxpr shows.
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments)]
    meshes.append(jax.sharding.get_abstract_mesh())
    return not any(mesh.shape[axis] > 1 for mesh in meshes for axis in mesh.auto_axes)


def one_kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function` must take every traced value as an argument."""

    def call(*arguments: Any) -> Result:
        @jax.jit
        def traced(*arguments: Any) -> tuple[Result, Array]:
            # XLA aborts on a kernel that ignores an argument, so one more result reads them all.
            firsts = (leaf.ravel()[0].astype(jnp.float32) for leaf in jax.tree.leaves(arguments))
            return function(*arguments), sum(firsts, jnp.float32(0))

        staged = traced.trace(*arguments)
        if not (_may_hint() and _fits_one_kernel(staged.jaxpr.jaxpr)):
            return traced(*arguments)[0]

        def hinted(*arguments: Any) -> tuple[Result, Array]:
            # Nor may an argument be a constant, which XLA would copy in and then ignore.
            kernel = jax.jit(
                jaxpr_as_fun(with_calls(staged.jaxpr) if _MAY_DECLINE else staged.jaxpr)
            )
            outputs = kernel(*map(lax.optimization_barrier, jax.tree.leaves(arguments)))
            result, witness = jax.tree.unflatten(jax.tree.structure(staged.out_info), outputs)
            return result, set_xla_metadata(witness, **AS_KERNEL)

        @custom_vmap
        def one_lane(*arguments: Any) -> tuple[Result, Array]:
            return lax.platform_dependent(*arguments, cpu=hinted, default=traced)

        @one_lane.def_vmap
        def together(_size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
            return all_mapped(jax.vmap(traced, axes_of(tuple(is_batched)))(*arguments))

        return one_lane(*arguments)[0]

    return call


def _may_hint() -> bool:
    # That flag makes library calls of anything.
    has_more_libraries = "ynn_fusion_type" in os.environ.get("XLA_FLAGS", "")
    return os.environ.get("SASVI_JAX_CPU_KERNELS") != "0" and not has_more_libraries


def _fits_one_kernel(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name.startswith(_REFUSED):
            return False
        if name in ("product", "dot_general") or name.startswith("reduce_"):
            operands: Any = [variable.aval for variable in equation.invars]
            ranks = sorted(sum(size > 1 for size in operand.shape) for operand in operands)
            is_large = math.prod(operands[0].shape) >= LIBRARY_REDUCTION
            if ranks == [1, 2]:  # a matrix times a vector
                continue
            if len(ranks) == 2 and ranks[1] > 1:
                return False
            if is_large and jnp.issubdtype(operands[0].dtype, jnp.floating):
                return False
        inner = list(jaxprs_in_params(equation.params))
        if platforms := equation.params.get("branches_platforms"):
            inner = [inner[[names is None or "cpu" in names for names in platforms].index(True)]]
        if not all(map(_fits_one_kernel, inner)):
            return False
    return True
