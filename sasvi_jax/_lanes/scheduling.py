"""The order in which the lanes of a `vmap` are solved: all at once, or a few at a time.

Solver code is written for one lane. JAX's own batching would run every branch of its conditionals
and make all lanes wait for the slowest, so the functions here take the batch over.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from sasvi_jax._lanes.batch import Batch, in_waves
from sasvi_jax._lanes.indexing import row_of
from sasvi_jax._lanes.loops import varying_like
from sasvi_jax._lanes.vmap_rules import all_mapped, apply_rule, by_shard_map, with_batch_rule
from sasvi_jax._runtime.jax_internals import in_plain_vmap
from sasvi_jax._runtime.tracing import tracing_context

Tree = TypeVar("Tree")
Result = TypeVar("Result")


def over_lanes(
    function: Callable[[Batch[Tree]], Result], design: Callable[[Tree], Any]
) -> Callable[[Tree], Result]:
    """Calls `function` once for all lanes, or on a batch of one. It returns a row for each lane.

    Where many lanes share each of several designs, the designs take turns.
    """

    def nest(sizes: tuple[int, ...], levels: tuple[tuple[int, ...], ...]) -> Any:
        def all_lanes(whole: Tree) -> Result:
            with tracing_context(whole):
                rows = function(Batch(varying_like(whole), sizes, levels))
            return jax.tree.map(lambda leaf: leaf.reshape(sizes + leaf.shape[1:]), rows)

        def rule(size: int, is_batched: list[Tree], whole: Tree) -> tuple[Result, Any]:
            if (spread := by_shard_map(run, is_batched, (whole,))) is not None:
                return spread
            flags = jax.tree.leaves(is_batched)
            inner = Batch(whole, sizes, levels)
            splits = inner.shares(design) and any(jax.tree.leaves(design(is_batched[0])))
            if size == 0 or (splits and inner.size >= size):
                return _in_groups(run, 1, size, is_batched, (whole,))
            deeper = tuple(
                (0,) * flag + tuple(level + 1 for level in own)
                for flag, own in zip(flags, levels, strict=True)
            )
            return all_mapped(nest((size, *sizes), deeper)(whole))

        run = with_batch_rule(all_lanes, rule)
        return run

    return lambda whole: nest((), ((),) * len(jax.tree.leaves(whole)))(whole)


def in_groups(function: Callable[..., Result], group: int = 1) -> Callable[..., Result]:
    """Under `vmap`, runs `group` lanes at a time, in the memory of that many."""

    def one_lane(*arguments: Any) -> Result:
        with tracing_context(arguments):
            return function(*varying_like(arguments))

    def rule(size: int, is_batched: Any, *arguments: Any) -> tuple[Result, Any]:
        if (spread := by_shard_map(batchable, is_batched, arguments)) is not None:
            return spread
        return _in_groups(batchable if group == 1 else function, group, size, is_batched, arguments)

    batchable = with_batch_rule(one_lane, rule)
    return batchable


def _in_groups(
    function: Callable[..., Result], group: int, size: int, is_batched: Any, arguments: Any
) -> tuple[Result, Any]:
    leaves, structure = jax.tree.flatten(arguments)
    flags = jax.tree.leaves(is_batched)

    def one_lane(lane: list[Any]) -> Result:
        merged = [leaf if own is None else own for own, leaf in zip(lane, leaves, strict=True)]
        return function(*jax.tree.unflatten(structure, merged))

    lanes = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]
    if group == 1 or size == 0:
        outputs = lax.map(one_lane, lanes)
    elif group >= size:
        outputs = jax.vmap(one_lane)(lanes)
    else:
        outputs = map_in_groups(lambda index: one_lane(row_of(lanes, index)), size, group)
    return all_mapped(outputs)


def map_in_groups(function: Callable[[Int[Array, ""]], Result], size: int, group: int) -> Result:
    """As `lax.map` with a batch size. It fills the last group up, and so compiles no remainder."""
    trips = -(-size // group)
    ids = jnp.minimum(jnp.arange(trips * -(-size // trips), dtype=jnp.int32), size - 1)
    if trips == 1:
        return jax.vmap(function)(ids)
    outputs = lax.map(jax.vmap(function), ids.reshape(trips, -1))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size], outputs)


def items_in_turn(
    prepare: Callable[[Any, Any], Callable[[Any, Any], Result]],
    shared: tuple[Any, Any],
    own: tuple[Any, Any],
    group: int,
    is_wanted: Callable[[Any], Bool[Array, ""]] | None = None,
) -> Result:
    """A `lax.map` that the `vmap` around it enters, `group` lanes at a time, after `prepare`.

    `shared` and `own` are pairs of a constant and of items. For each item, `prepare` gets the pair
    that no `vmap` maps, and returns a function of a lane's own pair. With `is_wanted`, of a lane's
    own constant, the others may get zeros, and there is no reverse derivative.
    """

    def rule(size: int, is_batched: Any, shared: Any, own: Any) -> tuple[Result, Any]:
        def swapped(tree: Any, flags: Any) -> Any:
            return jax.tree.map(lambda x, flag: x.swapaxes(0, 1) if flag else x, tree, flags)

        def one(items: Any) -> Result:
            function, lanes = prepare(shared[0], items[0]), (own[0], items[1])
            if is_wanted is None or group >= size:
                return _in_groups(function, group, size, is_batched[1], lanes)[0]
            levels = tuple((0,) * flag for flag in jax.tree.leaves(is_batched[1]))
            batch = Batch(lanes, (size,), levels)
            wanted = batch.each(lambda lane: is_wanted(lane[0]))
            return _wanted_in_groups(lambda lane: function(*lane), batch, wanted, group)

        outputs = lax.map(one, (shared[1], swapped(own[1], is_batched[1][1])))
        flags = jax.tree.map(lambda _: True, outputs)
        return swapped(outputs, flags), flags

    def alone(shared: Any, own: Any) -> Result:
        return lax.map(lambda x: prepare(shared[0], x[0])(own[0], x[1]), (shared[1], own[1]))

    return apply_rule(rule, alone, (shared, own)) if in_plain_vmap() else alone(shared, own)


def _wanted_in_groups(
    function: Callable[[Tree], Result], batch: Batch[Tree], wanted: Bool[Array, " lanes"], most: int
) -> Result:
    @partial(jax.jit, inline=True)  # so that finding its shapes traces nothing twice
    def solve(batch: Batch[Tree], ids: Int[Array, " wave"]) -> Result:
        return batch.each(function, ids=jnp.minimum(ids, batch.size - 1))

    def wave(batch: Batch[Tree], ids: Int[Array, " wave"], rows: Result) -> Result:
        return jax.tree.map(
            lambda x, part: x.at[ids].set(part, mode="drop"), rows, solve(batch, ids)
        )

    group = -(-batch.size // -(-batch.size // most))
    shapes = solve.eval_shape(batch, jnp.zeros(group, jnp.int32))
    zeros = jax.tree.map(lambda x: jnp.zeros((batch.size, *x.shape[1:]), x.dtype), shapes)
    return in_waves(wave, batch, wanted, group, zeros)
