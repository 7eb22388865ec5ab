"""The default engine's working set for a group penalty, and the sizes that it can have."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool

from sasvi_jax._execution.indexing import count, entry
from sasvi_jax._path.lane import Lane
from sasvi_jax._path.layout import largest_capacity
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.penalty import GroupPenalty
from sasvi_jax._problem.problem import Problem

_SMALLEST_CAPACITY, _CAPACITY_RATIO, _MOST_CAPACITIES = 48, 2.7, 5
_MOST_NEWCOMERS = 512


def group_capacities(problem: Problem) -> tuple[int, ...]:
    """In coefficients, for Newton's method. They may all be too small for the support."""
    assert isinstance(problem.penalty, GroupPenalty)
    partition, tasks = problem.penalty.partition, problem.loss.tasks
    columns = problem.width // tasks
    # A solution needs at most as many groups as Y has entries.
    largest = min(largest_capacity(problem), 2 * problem.loss.y.size * partition.largest, columns)
    smallest = max(_SMALLEST_CAPACITY, 8 * min(partition.largest, 2 * partition.smallest))
    if largest <= 3 * smallest:
        return (largest * tasks,)
    span = largest / smallest
    rungs = min(round(math.log(span, _CAPACITY_RATIO)), _MOST_CAPACITIES - 1)
    lower = (8 * round(smallest * span ** (rung / rungs) / 8) for rung in range(rungs))
    return tuple(size * tasks for size in (*lower, largest))


def working_groups(
    problem: Problem, lane: Lane, kept: Bool[Array, " p"], lam: Scalar
) -> Bool[Array, " p"]:
    """The support, and the survivors that the strong rule expects to enter, the likeliest first."""
    penalty, tasks = problem.penalty, problem.loss.tasks
    assert isinstance(penalty, GroupPenalty)
    required = penalty.shared((lane.anchor.coef != 0) | ((penalty.l1 == 0) & (problem.norm > 0)))
    levels, is_open = penalty.levels(lane.anchor.correlation)[::tasks], (kept & ~required)[::tasks]
    is_expected = is_open & (levels > 0) & (levels >= lam - jnp.abs(lane.lam - lam))
    scores = jnp.where(is_expected, levels / lam, 0).astype(jnp.float32)

    best = problem.shards.top_k(scores, _MOST_NEWCOMERS)[0]
    room = jnp.maximum(count(required[::tasks]) // 2, 4 * penalty.partition.smallest + 16)
    is_likeliest = (scores > entry(best, jnp.minimum(room, best.size - 1))) | (scores == best[0])
    is_new = is_expected & (is_likeliest | (count(is_expected) <= room))
    return required | jnp.repeat(is_new, tasks)
