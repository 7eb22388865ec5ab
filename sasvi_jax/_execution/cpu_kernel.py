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
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import Array

Result = TypeVar("Result")

# XLA hands these to libraries, and then fails to compile a kernel that holds them.
_REFUSED = ("scatter", "sort", "top_k", "psum", "pmax", "all_gather", "axis_index", "cum")
LIBRARY_REDUCTION = 4096


def has_kernels(arguments: Any) -> bool:
    """Whether the hint is safe for these arguments, and the user has not turned it off."""
    if os.environ.get("SASVI_JAX_CPU_KERNELS") == "0":
        return False
    if "ynn_fusion_type" in os.environ.get("XLA_FLAGS", ""):  # it makes library calls of anything
        return False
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

        if not _fits_one_kernel(traced.trace(*arguments).jaxpr.jaxpr):
            return traced(*arguments)[0]

        def hinted(*arguments: Any) -> tuple[Result, Array]:
            # Nor may an argument be a constant, which XLA would copy in and then ignore.
            result, witness = traced(*jax.tree.map(lax.optimization_barrier, arguments))
            return result, set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")

        @custom_vmap
        def one_lane(*arguments: Any) -> tuple[Result, Array]:
            return lax.platform_dependent(*arguments, cpu=hinted, default=traced)

        @one_lane.def_vmap
        def together(_size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
            outputs = jax.vmap(traced, axes)(*arguments)
            return outputs, jax.tree.map(lambda _: True, outputs)

        return one_lane(*arguments)[0]

    return call


def _fits_one_kernel(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name.startswith(_REFUSED):
            return False
        if name == "dot_general" or name.startswith("reduce_"):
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
