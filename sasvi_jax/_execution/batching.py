"""What `jax.vmap` does to the solvers. A lane is one member of a batch.

Solver code is written for one lane. JAX's own batching would run every branch of its conditionals
and make all lanes wait for the slowest, so the functions here take the batch over.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, Int

from sasvi_jax._execution.indexing import count, entry, explicit_mesh, indices_of, row_of
from sasvi_jax._execution.jax_internals import Axes, in_plain_vmap, outside_vmap
from sasvi_jax._execution.loops import idle_loop, varying_like, while_loop
from sasvi_jax._execution.static import static

Tree = TypeVar("Tree")
Result = TypeVar("Result")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch(Generic[Tree]):
    """The arguments of nested `vmap`s, with their lanes numbered in a row. Nothing is copied."""

    whole: Tree
    sizes: tuple[int, ...] = static()  # of each `vmap`, the outermost first
    # For each leaf, the `vmap`s that its leading axes follow.
    levels: tuple[tuple[int, ...], ...] = static()

    @property
    def size(self) -> int:
        return math.prod(self.sizes)

    def lane(self, index: Int[Array, ""]) -> Tree:
        """Mapped over `index`, what the lanes share stays unbatched."""
        leaves, structure = jax.tree.flatten(self.whole)

        def own(leaf: Array, levels: tuple[int, ...]) -> Array:
            if not levels:
                return leaf
            position: Any = 0
            for level in levels:
                stride, size = math.prod(self.sizes[level + 1 :]), self.sizes[level]
                position = position * size + index // stride % size
            rows = leaf.reshape(-1, *leaf.shape[len(levels) :])
            return entry(rows, index if len(levels) == len(self.sizes) else position)

        return jax.tree.unflatten(structure, map(own, leaves, self.levels))

    def map(self, function: Callable[[Tree], Result], ids: Int[Array, " m"]) -> tuple[Result, Any]:
        """`function` of these lanes, as by `shared_once`."""
        return shared_once(lambda index: function(self.lane(index)), (0,), (ids,))

    def each(self, function: Callable[..., Result], *rows: Any, ids: Array | None = None) -> Result:
        """`function` of each lane, or of those in `ids`, and of its entries in `rows`."""
        ids = jnp.arange(self.size, dtype=jnp.int32) if ids is None else ids

        def one(index: Array, *row: Any) -> Result:
            return function(self.lane(index), *row)

        if ids.size > 1:
            return jax.vmap(one)(ids, *rows)
        return jax.tree.map(lambda x: x[None], one(*jax.tree.map(lambda x: x[0], (ids, *rows))))

    def part(self, select: Callable[[Tree], Result]) -> "Batch[Result]":
        """The batch of some of the arguments."""
        leaves, structure = jax.tree.flatten(self.whole)
        places = select(jax.tree.unflatten(structure, range(len(leaves))))
        levels = tuple(self.levels[place] for place in jax.tree.leaves(places))
        return Batch(jax.tree.map(leaves.__getitem__, places), self.sizes, levels)

    def shares(self, select: Callable[[Tree], Any]) -> bool:
        """Whether this part of the arguments is the same in every lane."""
        return not any(self.part(select).levels)

    def with_shared(self, whole: Tree) -> "Batch[Tree]":
        """For arguments that have gained only leaves which all lanes share."""
        paths = [path for path, _ in jax.tree.leaves_with_path(self.whole)]
        known = dict(zip(paths, self.levels, strict=True))
        levels = tuple(known.get(path, ()) for path, _ in jax.tree.leaves_with_path(whole))
        return replace(self, whole=whole, levels=levels)


def shared_once(
    function: Callable[..., Result], axes: Axes, arguments: Sequence[Any]
) -> tuple[Result, Any]:
    """As `jax.vmap`, with a flag for each output that has a row for each lane.

    The others are the same in every lane, and are computed and stored once.
    """
    found: list[Any] = []

    def note(_size: int, outputs: Sequence[Any], axes: Axes) -> tuple[Sequence[Any], Axes]:
        found.extend((_lanes_first(outputs, axes), [axis is not None for axis in axes]))
        return (), ()

    def one_lane(*lane: Any) -> None:
        outputs, structure = jax.tree.flatten(function(*lane))
        outside_vmap(note, outputs)
        found.append(structure)

    jax.vmap(one_lane, axes)(*arguments)
    return jax.tree.unflatten(found[2], found[0]), jax.tree.unflatten(found[2], found[1])


def _lanes_first(leaves: Sequence[Any], axes: Axes) -> list[Any]:
    return [jnp.moveaxis(x, axis, 0) if axis else x for x, axis in zip(leaves, axes, strict=True)]


def with_batch_rule(function: Callable[..., Result], rule: Callable[..., Any]) -> Any:
    """As `custom_vmap`. Right inside a `vmap`, it spares the trace of `function` for one lane."""
    deferred = custom_vmap(function)
    deferred.def_vmap(rule)

    def call(*arguments: Any) -> Result:
        if not in_plain_vmap() or explicit_mesh(arguments) is not None:
            return deferred(*arguments)
        return _apply_rule(rule, call, arguments)

    return call


def _apply_rule(rule: Callable[..., Any], unmapped: Callable[..., Result], arguments: Any) -> Any:
    (leaves, structure), trees = jax.tree.flatten(arguments), []

    def whole_batch(size: int, whole: Sequence[Any], axes: Axes) -> tuple[Any, Axes]:
        given = jax.tree.unflatten(structure, _lanes_first(whole, axes))
        if any(is_batched := [axis is not None for axis in axes]):
            outputs, flags = rule(size, list(jax.tree.unflatten(structure, is_batched)), *given)
        else:
            flags = jax.tree.map(lambda _: False, outputs := unmapped(*given))
        trees.append(jax.tree.structure(outputs))
        return jax.tree.leaves(outputs), tuple(0 if x else None for x in jax.tree.leaves(flags))

    outputs = outside_vmap(whole_batch, leaves)
    return jax.tree.unflatten(trees[0], outputs)


def lanes_that_share(tree: Any) -> int:
    """Of the `vmap` right around the call, or 0 if that maps `tree`. Without one there is 1."""
    lanes = [1]

    def note(size: int, _whole: Sequence[Any], axes: Axes) -> tuple[Sequence[Any], Axes]:
        lanes.append(size * all(axis is None for axis in axes))
        return (), ()

    if in_plain_vmap():
        outside_vmap(note, jax.tree.leaves(tree))
    return lanes[-1]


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

    return _apply_rule(rule, alone, (shared, own)) if in_plain_vmap() else alone(shared, own)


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

        axes = jax.tree.map(lambda flag: 0 if flag else None, is_batched[0])
        start = jax.tree.map(with_lanes, start, is_batched[1])
        end = repeat_while(goes_on, jax.vmap(trip, (axes, 0)), given, start)
        return end, jax.tree.map(lambda _: True, end)

    def alone(given: Tree, start: Result) -> Result:
        return while_loop(
            lambda state: goes_on(state).any(), partial(trip, given), varying_like(start, given)
        )

    return _apply_rule(rule, alone, (given, start)) if in_plain_vmap() else alone(given, start)


def over_lanes(
    function: Callable[[Batch[Tree]], Result], design: Callable[[Tree], Any]
) -> Callable[[Tree], Result]:
    """Calls `function` once for all lanes, or on a batch of one. It returns a row for each lane.

    Where many lanes share each of several designs, the designs take turns.
    """

    def nest(sizes: tuple[int, ...], levels: tuple[tuple[int, ...], ...]) -> Any:
        def all_lanes(whole: Tree) -> Result:
            with own_rules(whole):
                rows = function(Batch(varying_like(whole), sizes, levels))
            return jax.tree.map(lambda leaf: leaf.reshape(sizes + leaf.shape[1:]), rows)

        def rule(size: int, is_batched: list[Tree], whole: Tree) -> tuple[Result, Any]:
            if (spread := _by_shard_map(run, is_batched, (whole,))) is not None:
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
            outputs = nest((size, *sizes), deeper)(whole)
            return outputs, jax.tree.map(lambda _: True, outputs)

        run = with_batch_rule(all_lanes, rule)
        return run

    return lambda whole: nest((), ((),) * len(jax.tree.leaves(whole)))(whole)


def in_groups(function: Callable[..., Result], group: int = 1) -> Callable[..., Result]:
    """Under `vmap`, runs `group` lanes at a time, in the memory of that many."""

    def one_lane(*arguments: Any) -> Result:
        with own_rules(arguments):
            return function(*varying_like(arguments))

    def rule(size: int, is_batched: Any, *arguments: Any) -> tuple[Result, Any]:
        if (spread := _by_shard_map(batchable, is_batched, arguments)) is not None:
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
    return outputs, jax.tree.map(lambda _: True, outputs)


def map_in_groups(function: Callable[[Int[Array, ""]], Result], size: int, group: int) -> Result:
    """As `lax.map` with a batch size. It fills the last group up, and so compiles no remainder."""
    trips = -(-size // group)
    ids = jnp.minimum(jnp.arange(trips * -(-size // trips), dtype=jnp.int32), size - 1)
    if trips == 1:
        return jax.vmap(function)(ids)
    outputs = lax.map(jax.vmap(function), ids.reshape(trips, -1))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size], outputs)


def in_waves(
    function: Callable[[Batch[Tree], Int[Array, " wave"], Result], Result],
    batch: Batch[Tree],
    wanted: Bool[Array, " lanes"],
    wave: int,
    state: Result,
) -> Result:
    """Updates `state` for the `wanted` lanes, `wave` at a time. Lanes past the end are padding."""

    def next_wave(carry: tuple[Array, Result], batch: Batch[Tree]) -> tuple[Array, Result]:
        return carry[0] + 1, function(batch, entry(queue, carry[0]), carry[1])

    waves, needed = -(-wanted.size // wave), -(-count(wanted) // wave)
    queue = indices_of(wanted, waves * wave).reshape(waves, wave)
    start = varying_like((jnp.int32(0), state), needed)
    return idle_loop(lambda carry: carry[0] < needed, next_wave, start, batch)[1]


@contextmanager
def own_rules(arguments: Any) -> Iterator[None]:
    """The context in which this library traces, whatever its caller has set.

    New arrays must be on the mesh that the arguments' types name, or they cannot meet them.
    """
    mesh, is_set = explicit_mesh(arguments), not jax.sharding.get_abstract_mesh().empty
    on_mesh = nullcontext() if mesh is None or is_set else jax.sharding.use_abstract_mesh(mesh)
    with on_mesh, jax.numpy_dtype_promotion("standard"):
        yield


def on_own_devices(function: Callable[..., Result]) -> Callable[..., Result]:
    """For work that uses `max_over_lanes`, so that lanes on different devices need not agree."""
    batchable = custom_vmap(function)

    @batchable.def_vmap
    def rule(size: int, is_batched: Any, *arguments: Any) -> tuple[Result, Any]:
        if (spread := _by_shard_map(function, is_batched, arguments)) is not None:
            return spread
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        outputs = on_own_devices(jax.vmap(function, axes, axis_size=size))(*arguments)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return lambda *arguments: (function if explicit_mesh(arguments) is None else batchable)(
        *arguments
    )


def _by_shard_map(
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
    with own_rules(arguments):
        outputs = jax.shard_map(
            jax.vmap(function, jax.tree.map(lambda flag: 0 if flag else None, flags)),
            in_specs=specs,
            out_specs=along,
            check_vma=False,
        )(*jax.sharding.reshard(tuple(arguments), specs))
    return outputs, jax.tree.map(lambda _: True, outputs)


@custom_vmap
def max_over_lanes(value: Array) -> Array:
    """The largest of all lanes' values, so that a branch on it is taken by all together."""
    return value


@max_over_lanes.def_vmap
def _max_of_batch(size: int, _is_batched: list[bool], values: Array) -> tuple[Array, bool]:
    largest = values.max(axis=0) if size else jnp.zeros(values.shape[1:], values.dtype)
    return max_over_lanes(largest), False
