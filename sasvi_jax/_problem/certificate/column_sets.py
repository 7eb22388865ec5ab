"""Work on a set of columns whose number is known only at run time, and is most often 0."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.batch import Batch
from sasvi_jax._lanes.indexing import count, entry, put
from sasvi_jax._lanes.scheduling import in_groups
from sasvi_jax._lanes.vmap_rules import max_over_lanes
from sasvi_jax._problem.problem import Problem

Result = TypeVar("Result")

SET_SIZES = 64, 256, 2048


def largest_set(columns: int, rows: int, entries: int) -> int:
    """Of the sets that may be gathered. For a sparse X, its entries limit the dense copy."""
    return min(columns, rows, max(entries // rows, SET_SIZES[1]), SET_SIZES[-1])


def set_sizes(problem: Problem, tasks: int, sizes: tuple[int, ...] = SET_SIZES) -> list[int]:
    """Each size is compiled, so one that is more than half of the last is left out."""
    columns = problem.width * problem.shards.size // tasks
    last = min(largest_set(columns, problem.loss.rows, problem.design.entries), sizes[-1])
    smaller = [size for size in sizes if 2 * size <= last]
    if problem.penalty.may_have_unpenalised:  # with implied ones, they may outnumber the rows
        last = max(last, min(columns, SET_SIZES[1]))
    return [*smaller, last]


def in_least_size(
    members: Int[Array, ""],
    sizes: list[int],
    otherwise: Callable[..., Result],
    work: Callable[..., Result],
    *arguments: Any,
) -> Result:
    """`work` with the least `size` that holds the members, or `otherwise` for none or too many."""
    tier = jnp.where(members > sizes[-1], 0, count(members > jnp.asarray([0, *sizes[:-1]])))
    branches: Any = [otherwise, *(partial(work, size=size) for size in sizes)]

    def one_lane(tier: Int[Array, ""], *arguments: Any) -> Result:
        return loops.switch(tier, branches, *arguments)

    ways: Any = [lambda _, *arguments: otherwise(*arguments), in_groups(one_lane)]
    return loops.switch(jnp.minimum(max_over_lanes(tier), 1), ways, tier, *arguments)


def once_for_each_set(
    batch: Batch[tuple[Any, ...]],
    members: Int[Array, " lanes"],
    sizes: list[int],
    otherwise: Callable[..., Result],
    work: Callable[..., Result],
) -> Result:
    """As `in_least_size`, for a whole batch of nested sets.

    Lanes that share their first argument and have as many members have the same set.
    """
    State = tuple[Bool[Array, " lanes"], Any]

    def next_set(state: State, batch: Batch[tuple[Any, ...]]) -> State:
        is_left, results = state
        lane = lax.argmax(is_left, 0, jnp.int32)
        own, branches = entry(members, lane), [partial(work, size=size) for size in sizes]
        tier = count(own > jnp.asarray(sizes[:-1], jnp.int32))
        found = loops.switch(tier, branches, *batch.lane(lane))
        if not batch.shares(lambda arguments: arguments[0]):
            stored = jax.tree.map(lambda rows, row: put(rows, lane, row), results, found)
            return put(is_left, lane, jnp.bool_(False)), stored
        is_same = members == own
        spread = jax.vmap(lambda takes, old: jax.tree.map(partial(jnp.where, takes), found, old))
        return is_left & ~is_same, spread(is_same, results)

    start = (members > 0) & (members <= sizes[-1]), batch.each(lambda lane: otherwise(*lane))
    return loops.idle_loop(lambda state: state[0].any(), next_set, start, batch)[1]
