"""Functions that say for themselves what `jax.vmap` does to them.

A rule has the form of `custom_vmap`'s. It gets the number of lanes, a flag for each argument that
is mapped, and the whole arguments. It returns the whole outputs and their flags.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool

from sasvi_jax._lanes.loops import varying_like, while_loop
from sasvi_jax._runtime.jax_internals import as_lanes, in_plain_vmap, outside_vmap, whole_batch
from sasvi_jax._runtime.tracing import explicit_mesh, lanes_first, tracing_context

Tree = TypeVar("Tree")
Result = TypeVar("Result")


def all_mapped(outputs: Result) -> tuple[Result, Any]:
    """What a rule returns if every output has a leading axis over the lanes."""
    return outputs, jax.tree.map(lambda _: True, outputs)


def axes_of(is_batched: Any) -> Any:
    """From a rule's flags to the `in_axes` of `jax.vmap`."""
    return jax.tree.map(lambda flag: 0 if flag else None, is_batched)


def with_batch_rule(function: Callable[..., Result], rule: Callable[..., Any]) -> Any:
    """As `custom_vmap`. Right inside a `vmap`, it spares the trace of `function` for one lane."""
    deferred = custom_vmap(function)
    deferred.def_vmap(rule)

    def call(*arguments: Any) -> Result:
        if not in_plain_vmap() or explicit_mesh(arguments) is not None:
            return deferred(*arguments)
        return apply_rule(rule, call, arguments)

    return call


def apply_rule(rule: Callable[..., Any], unmapped: Callable[..., Result], arguments: Any) -> Any:
    """For the `vmap` right around the call. If that maps no argument, `unmapped` is called."""
    leaves, structure = jax.tree.flatten(arguments)
    size, whole, axes = whole_batch(leaves)
    is_batched = [axis is not None for axis in axes]
    with outside_vmap():
        given = jax.tree.unflatten(structure, lanes_first(whole, axes))
        if not any(is_batched):
            return unmapped(*given)
        outputs, flags = rule(size, list(jax.tree.unflatten(structure, is_batched)), *given)
    leaves, structure = jax.tree.flatten(outputs)
    return jax.tree.unflatten(structure, as_lanes(leaves, axes_of(tuple(jax.tree.leaves(flags)))))


def lanes_that_share(tree: Any) -> int:
    """Of the `vmap` right around the call, or 0 if that maps `tree`. Without one there is 1."""
    if not in_plain_vmap():
        return 1
    size, _, axes = whole_batch(jax.tree.leaves(tree))
    return size if all(axis is None for axis in axes) else 0


def repeat_while(
    goes_on: Callable[[Result], Bool[Array, "..."]],
    trip: Callable[[Tree, Result], Result],
    given: Tree,
    start: Result,
) -> Result:
    """A `while` loop that the `vmap` around it enters, so that `trip` sees which lanes share what.

    It runs while any lane goes on, so `trip` must leave the state of the others as it is.
    """

    def rule(size: int, is_batched: Any, given: Tree, start: Result) -> tuple[Result, Any]:
        def with_lanes(leaf: Array, flag: bool) -> Array:
            return leaf if flag else lax.broadcast(leaf, (size,))

        axes = axes_of(is_batched[0])
        start = jax.tree.map(with_lanes, start, is_batched[1])
        end = repeat_while(goes_on, jax.vmap(trip, (axes, 0)), given, start)
        return all_mapped(end)

    def alone(given: Tree, start: Result) -> Result:
        return while_loop(
            lambda state: goes_on(state).any(), partial(trip, given), varying_like(start, given)
        )

    return apply_rule(rule, alone, (given, start)) if in_plain_vmap() else alone(given, start)


def on_own_devices(function: Callable[..., Result]) -> Callable[..., Result]:
    """For work that uses `max_over_lanes`, so that lanes on different devices need not agree."""
    batchable = custom_vmap(function)

    @batchable.def_vmap
    def rule(size: int, is_batched: Any, *arguments: Any) -> tuple[Result, Any]:
        if (spread := by_shard_map(function, is_batched, arguments)) is not None:
            return spread
        axes = axes_of(tuple(is_batched))
        outputs = on_own_devices(jax.vmap(function, axes, axis_size=size))(*arguments)
        return all_mapped(outputs)

    return lambda *arguments: (function if explicit_mesh(arguments) is None else batchable)(
        *arguments
    )


def by_shard_map(
    function: Callable[..., Result], is_batched: Any, arguments: Any
) -> tuple[Result, Any] | None:
    """If the lanes are sharded over explicit mesh axes, each device takes its own as a batch."""
    flags = tuple(is_batched)
    pairs = zip(jax.tree.leaves(arguments), jax.tree.leaves(flags), strict=True)
    shardings = (jax.typeof(leaf).sharding for leaf, flag in pairs if flag)
    sharding = next((each for each in shardings if each.spec[0] is not None), None)
    if sharding is None:
        return None
    along = PartitionSpec(sharding.spec[0])
    specs = jax.tree.map(lambda flag: along if flag else PartitionSpec(), flags)
    with tracing_context(arguments):
        outputs = jax.shard_map(
            jax.vmap(function, axes_of(flags)),
            in_specs=specs,
            out_specs=along,
            check_vma=False,
        )(*jax.sharding.reshard(tuple(arguments), specs))
    return all_mapped(outputs)


@custom_vmap
def max_over_lanes(value: Array) -> Array:
    """The largest of all lanes' values, so that a branch on it is taken by all together."""
    return value


@max_over_lanes.def_vmap
def _max_of_batch(size: int, _is_batched: list[bool], values: Array) -> tuple[Array, bool]:
    largest = values.max(axis=0) if size else jnp.zeros(values.shape[1:], values.dtype)
    return max_over_lanes(largest), False
