"""The static sizes of the rounds, chosen from the shapes alone."""

import math
from typing import NamedTuple

import jax

from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.slots import TILE
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.sizes import (
    ACCELERATOR_LANES,
    CHEAP_PASS,
    LARGEST_CAPACITY,
    MANY_LANES,
    SMALLEST_CAPACITY,
    largest_capacity,
)
from sasvi_jax._problem.group_penalty import GroupPenalty
from sasvi_jax._problem.problem import Problem

_CAPACITY_RATIO, _MOST_CAPACITIES = 5, 3  # each capacity is compiled apart
_COSTLY_CAPACITY = 1280  # above it, spare places cost more than a further size to compile
_RIDGE_CAPACITY = 512  # a support far above n is quicker by FISTA

_SHORT_BLOCK, LONG_BLOCK = 32, 100
PROBES = 8


_CPU_VECTORS = 64  # a matrix product gains little from more
_SWEEPS_BEFORE_NEWTON = 2000  # for one λ, after which compiling that method is likely to pay
_WAITING = 16  # for each lane at work


class Sizes(NamedTuple):
    """How one lane takes a round."""

    capacities: tuple[int, ...]  # the sizes that a working set can have
    block: int  # λ's in a round
    probes: int  # how many of them are multiplied with all of X
    patience: int | None  # the steps on one λ after which the next stage takes the lane over


class Schedule(NamedTuple):
    width: int  # lanes in a round
    wave: int  # lanes that are started together, and queue for those places


def plan_sizes(inputs: PathInputs, lanes: int, one_size: bool, newton_follows: bool) -> Sizes:
    problem, settings = inputs.problem, inputs.settings
    capacities = _capacities(problem, lanes, settings.max_features)[-1 if one_size else 0 :]
    is_linear = problem.is_least_squares and problem.penalty.is_l1 and settings.rule != "none"
    block = min(inputs.lambdas.size, LONG_BLOCK if is_linear else _SHORT_BLOCK)
    probes = block if settings.rule == "none" else min(block, PROBES)
    patience = _SWEEPS_BEFORE_NEWTON if newton_follows else None
    return Sizes(capacities, block, probes, patience)


def _capacities(problem: Problem, lanes: int, max_features: int | None) -> tuple[int, ...]:
    is_l1 = problem.penalty.is_l1
    capacities = working_set_capacities(problem, lanes) if is_l1 else _group_capacities(problem)
    if max_features is None or problem.penalty.may_have_unpenalised:
        return capacities
    enough = TILE * (-(-2 * max_features // TILE) + 1) * group_length(problem)
    return tuple(sorted({min(size, enough) for size in capacities}))


def can_outgrow(problem: Problem, lanes: int, max_features: int | None) -> bool:
    """Whether the support may need more room than the largest working set has."""
    penalty, capacity = problem.penalty, _capacities(problem, lanes, max_features)[-1]
    bounded = penalty.l2 is None and not penalty.may_have_unpenalised
    enough = bounded and capacity >= _ample(problem.loss.y.size) * group_length(problem)
    return not enough and capacity < all_places(problem)


def group_length(problem: Problem) -> int:
    """The places that a group takes in a working set."""
    return problem.penalty.partition.largest if isinstance(problem.penalty, GroupPenalty) else 1


def all_places(problem: Problem) -> int:
    if not isinstance(problem.penalty, GroupPenalty):
        return problem.width * problem.shards.size
    return jax.eval_shape(problem.penalty.partition.sums, problem.norm).size * group_length(problem)


def _group_capacities(problem: Problem) -> tuple[int, ...]:
    """For block descent. A solution needs at most as many groups as X has rows."""
    length, rows = group_length(problem), problem.loss.rows
    enough = _ample(rows) if problem.penalty.l2 is None else max(_ample(rows), _RIDGE_CAPACITY)
    largest = min(all_places(problem) // length, enough, (largest_capacity(problem) - 1) // length)
    counts = (largest // 3, largest) if largest * length > 4 * SMALLEST_CAPACITY else (largest,)
    return tuple(count * length for count in counts)


def union_capacities(problem: Problem, length: int, lanes: int) -> tuple[int, ...]:
    """For a derivative. Along a path, the union of the supports outgrows any one working set."""
    largest = min(2 * working_set_capacities(problem, lanes)[-1], LARGEST_CAPACITY, problem.width)
    are_codes = length == 1 and lanes >= MANY_LANES
    return capacity_ladder(
        largest, _smallest_for_codes(problem) if are_codes else SMALLEST_CAPACITY
    )


def _smallest_for_codes(problem: Problem) -> int:
    """The more a round spends on all p features, the more a larger working set saves."""
    return min(max(8 * round(problem.width**0.5 / 5), 24), 96)


def working_set_capacities(problem: Problem, lanes: int) -> tuple[int, ...]:
    rows = problem.loss.rows
    enough = _ample(rows) if problem.penalty.l2 is None else max(_ample(rows), _RIDGE_CAPACITY)
    largest = min(problem.width * problem.shards.size, largest_capacity(problem), enough)
    # The more a pass over X costs, the more a round that a larger working set spares is worth.
    by_width = 32 * round((problem.design.entries / rows) ** 0.5 / 28)
    smallest = min(max(by_width, SMALLEST_CAPACITY), 2 * SMALLEST_CAPACITY)
    return capacity_ladder(largest, smallest, 3 if lanes < MANY_LANES and largest <= 384 else 2)


def capacity_ladder(largest: int, smallest: int, least_span: float = 2) -> tuple[int, ...]:
    if largest > _COSTLY_CAPACITY:
        half = 8 * -(-largest // 16)
        below = capacity_ladder(half if half > _COSTLY_CAPACITY else 8 * -(-half // 16), smallest)
        return *sorted({*below, half}), largest
    span = largest / smallest
    if span <= least_span:
        return (largest,)
    rungs = min(math.ceil(math.log(span, _CAPACITY_RATIO) - 1e-9), _MOST_CAPACITIES - 1)
    lower = (8 * round(smallest * span ** (rung / rungs) / 8) for rung in range(rungs))
    return *lower, largest


def _ample(rows: int) -> int:
    """A Lasso solution needs at most `rows` features; this leaves half as many for candidates."""
    return max(64 * -(-3 * rows // 128), SMALLEST_CAPACITY)


def plan_schedule(
    problem: Problem, sizes: Sizes, lanes: int, shares_design: bool, backend: Backend
) -> Schedule:
    n, p = problem.design.shape
    waiting = 4 * p + 2 * n + (0 if shares_design else problem.design.entries)
    running = waiting + 4 * sizes.probes * p + sizes.block * (3 * n + 2 * sizes.capacities[-1])
    entries = backend.memory // problem.dtype.itemsize
    is_cheap = problem.design.dense is not None and problem.design.entries <= CHEAP_PASS
    if not backend.is_cpu:  # it bounds the correlations of a whole block at once
        wanted, running = ACCELERATOR_LANES, running + 2 * sizes.block * p
    elif problem.gram is not None or not shares_design or (sizes.block > 1 and is_cheap):
        wanted = 1  # no pass over X is worth sharing, and one lane stays in the cache
    else:
        wanted = min(-(-_CPU_VECTORS // sizes.probes), MANY_LANES)
    width = max(min(wanted, entries // running, lanes), 1)
    if width == 1 and sizes.block > 1 and problem.gram is None:
        return Schedule(1, 1)  # a start is little of such a path, and this compiles sooner
    longest = max(min(_WAITING * max(width, MANY_LANES), entries // (2 * waiting)), width)
    if problem.gram is not None and backend.is_cpu:
        longest = min(longest, MANY_LANES)
    return Schedule(width, -(-lanes // -(-lanes // longest)))


def working_set_bytes(problem: Problem, size: int) -> int:
    """For one lane: its columns and their Hessian, with copies."""
    return 3 * size * (size + problem.loss.y.size) * problem.dtype.itemsize
