"""The arguments of a `vmap` as one object. A lane is one member of a batch."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax.tree import static
from jaxtyping import Array, Bool, Int

from sasvi_jax._lanes.indexing import count, entry, indices_of
from sasvi_jax._lanes.loops import idle_loop, varying_like
from sasvi_jax._runtime.tracing import vmap_unbroadcast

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
        """`function` of these lanes, with a flag for each output that they do not share."""
        return vmap_unbroadcast(lambda index: function(self.lane(index)), 0, ids).with_flags()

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
