"""What `jax.vmap` does to the solvers. A lane is one member of a batch.

Solver code is written for one lane. JAX's own batching would run every branch of its conditionals
and make all lanes wait for the slowest, so the functions here take the batch over.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, Int

from sasvi_jax._execution.indexing import count, entry, explicit_mesh, indices_of, row_of
from sasvi_jax._execution.loops import alike, fori_loop

Tree = TypeVar("Tree")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Batch(Generic[Tree]):
    """The arguments of nested `vmap`s, with their lanes numbered in a row. Nothing is copied."""

    whole: Tree
    sizes: tuple[int, ...]  # of each `vmap`, the outermost first
    levels: tuple[tuple[int, ...], ...]  # for each leaf, the `vmap`s that its leading axes follow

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
        """`function` of these lanes, and which of its leaves have a row for each.

        The others are the same in every lane, and are computed and stored once.
        """
        differs: list[Any] = []

        @custom_vmap
        def note(result: Result) -> Result:
            return result

        @note.def_vmap
        def _note_batch(_size: int, is_batched: list[Any], result: Result) -> tuple[Result, Any]:
            differs.append(is_batched[0])
            return result, is_batched[0]

        rows = jax.vmap(lambda index: note(function(self.lane(index))))(ids)
        flags = differs[0] if differs else jax.tree.map(lambda _: False, rows)
        return jax.tree.map(lambda leaf, flag: leaf if flag else leaf[0], rows, flags), flags

    def shares(self, part: Callable[[Tree], Any]) -> bool:
        """Whether `part` of the arguments is the same in every lane."""
        counts = jax.tree.unflatten(jax.tree.structure(self.whole), map(len, self.levels))
        return not any(jax.tree.leaves(part(counts)))

    def with_shared(self, whole: Tree) -> "Batch[Tree]":
        """For arguments that have gained only leaves which all lanes share."""
        paths = [path for path, _ in jax.tree.leaves_with_path(self.whole)]
        known = dict(zip(paths, self.levels, strict=True))
        levels = tuple(known.get(path, ()) for path, _ in jax.tree.leaves_with_path(whole))
        return replace(self, whole=whole, levels=levels)


def over_lanes(
    function: Callable[[Batch[Tree]], Result], design: Callable[[Tree], Any]
) -> Callable[[Tree], Result]:
    """Calls `function` once for all lanes, or on a batch of one. It returns a row for each lane.

    Where many lanes share each of several designs, the designs take turns.
    """

    def nest(sizes: tuple[int, ...], levels: tuple[tuple[int, ...], ...]) -> Any:
        @custom_vmap
        def run(whole: Tree) -> Result:
            with own_rules(whole):
                rows = function(Batch(alike(whole), sizes, levels))
            return jax.tree.map(lambda leaf: leaf.reshape(sizes + leaf.shape[1:]), rows)

        @run.def_vmap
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

        return run

    return lambda whole: nest((), ((),) * len(jax.tree.leaves(whole)))(whole)


def in_groups(function: Callable[..., Result], group: int = 1) -> Callable[..., Result]:
    """Under `vmap`, runs `group` lanes at a time, in the memory of that many."""

    @custom_vmap
    def batchable(*arguments: Any) -> Result:
        with own_rules(arguments):
            return function(*alike(arguments))

    @batchable.def_vmap
    def rule(size: int, is_batched: Any, *arguments: Any) -> tuple[Result, Any]:
        if (spread := _by_shard_map(batchable, is_batched, arguments)) is not None:
            return spread
        return _in_groups(batchable if group == 1 else function, group, size, is_batched, arguments)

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
    function: Callable[[Int[Array, " wave"], Result], Result],
    wanted: Bool[Array, " lanes"],
    wave: int,
    state: Result,
) -> Result:
    """Updates `state` for the `wanted` lanes, `wave` at a time. Lanes past the end are padding."""

    def next_wave(number: Array, state: Result) -> Result:
        return function(entry(queue, number), state)

    waves = -(-wanted.size // wave)
    queue = indices_of(wanted, waves * wave).reshape(waves, wave)
    return fori_loop(0, -(-count(wanted) // wave), next_wave, state)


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
    """For work that uses `most`, so that lanes on different devices need not agree."""
    batchable = custom_vmap(function)

    @batchable.def_vmap
    def rule(size: int, is_batched: Any, *arguments: Any) -> tuple[Result, Any]:
        if (spread := _by_shard_map(function, is_batched, arguments)) is not None:
            return spread
        return _in_groups(on_own_devices(function), size, size, is_batched, arguments)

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
def most(value: Array) -> Array:
    """The largest of all lanes' values, so that a branch on it is taken by all together."""
    return value


@most.def_vmap
def _most_of_batch(_size: int, _is_batched: list[bool], values: Array) -> tuple[Array, bool]:
    return most(values.max(axis=0)), False
