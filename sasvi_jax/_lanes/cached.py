"""Passes over the features of a batch, for a few lanes at a time, so that they stay in the cache.

XLA writes most intermediate arrays out. For a whole batch those are fresh pages of memory, which
cost a CPU many times what the arithmetic does. An accelerator takes all lanes at once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.indexing import overwrite
from sasvi_jax._lanes.loops import varying_like
from sasvi_jax._lanes.platforms import on_backend
from sasvi_jax._lanes.vmap_rules import all_mapped, axes_of, by_shard_map, with_batch_rule
from sasvi_jax._runtime.tracing import tracing_context

Result = TypeVar("Result")

_GROUP_BYTES = 2**18  # of one array: small for the cache, and large enough for XLA's threads


def in_cache(function: Callable[..., Result], lane_bytes: int) -> Callable[..., Result]:
    """`function` must take every traced value as an argument. Its derivative is the plain one."""
    grouped = jax.custom_jvp(_grouped(function, lane_bytes))
    grouped.defjvp(partial(_plain_jvp, function), symbolic_zeros=True)
    return grouped


def _grouped(function: Callable[..., Result], lane_bytes: int) -> Callable[..., Result]:
    def one_lane(*arguments: Any) -> Result:
        with tracing_context(arguments):
            return function(*arguments)

    def rule(size: int, is_batched: Any, *arguments: Any) -> tuple[Result, Any]:
        if (spread := by_shard_map(batchable, is_batched, arguments)) is not None:
            return spread
        flags, group = tuple(is_batched), max(_GROUP_BYTES // lane_bytes, 1)
        together = jax.vmap(one_lane, axes_of(flags))

        def on(backend: Backend, arguments: Any) -> Result:
            if not backend.has_kernels:  # an accelerator, or lanes that XLA spreads over devices
                return together(*arguments)
            return _in_turn(together, flags, arguments, size, group)

        def whole(*arguments: Any) -> Result:
            return on_backend(on, arguments, only_cpu=False, one_trace=False)

        # A further `vmap` goes around this one.
        batch = _grouped(together if size <= group else whole, lane_bytes * max(size, 1))
        return all_mapped(batch(*arguments))

    batchable = with_batch_rule(one_lane, rule)
    return batchable


def _in_turn(
    together: Callable[..., Result], is_batched: Any, arguments: Any, size: int, most: int
) -> Result:
    """The last group overlaps the one before, so that nothing is padded or compiled twice."""
    trips = -(-size // most)
    group = -(-size // trips)

    @partial(jax.jit, inline=True)  # so that finding its shapes traces nothing twice
    def of_group(first: jax.Array, arguments: Any) -> Result:
        # Or XLA moves small operations out of the loop, and compiles each by itself.
        first, arguments = lax.optimization_barrier((first, arguments))

        def part(leaf: jax.Array, is_mapped: bool) -> jax.Array:
            if not is_mapped:
                return leaf
            return lax.dynamic_slice_in_dim(leaf, first, group, allow_negative_indices=False)

        # XLA splits the last operation over its threads only if it is not fused with the update.
        return lax.optimization_barrier(together(*jax.tree.map(part, arguments, is_batched)))

    def trip(number: jax.Array, rows: Result) -> Result:
        first = jnp.minimum(number * group, size - group)
        return jax.tree.map(
            lambda x, new: overwrite(x, new, first), rows, of_group(first, arguments)
        )

    shapes = of_group.eval_shape(jnp.int32(0), arguments)
    empty = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.int32(trips), trip, varying_like(empty, arguments))


def _plain_jvp(function: Callable[..., Result], primals: Any, tangents: Any) -> tuple[Result, Any]:
    leaves, structure = jax.tree.flatten(primals)
    changes = dict(enumerate(jax.tree.leaves(tangents)))
    moving = {at: change for at, change in changes.items() if not isinstance(change, SymbolicZero)}

    def of_moving(moved: dict[int, Any]) -> Result:
        merged = (moved.get(at, leaf) for at, leaf in enumerate(leaves))
        with tracing_context(leaves):
            return function(*jax.tree.unflatten(structure, merged))

    return jax.jvp(of_moving, ({at: leaves[at] for at in moving},), (moving,))
