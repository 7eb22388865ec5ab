"""The static sizes of a solve, chosen from the shapes alone. docs/engine.md has them."""

import math
from typing import Any, NamedTuple

import jax

from sasvi_jax._execution.backend import Backend
from sasvi_jax._execution.slots import TILE
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._problem.dense import DenseDesign
from sasvi_jax._problem.group_penalty import GroupPenalty
from sasvi_jax._problem.partition import Runs
from sasvi_jax._problem.problem import Problem

_SMALLEST_CAPACITY = 128
_CAPACITY_RATIO, _MOST_CAPACITIES = 5, 3  # each capacity is compiled apart
_COSTLY_CAPACITY = 1280  # above it, spare places cost more than a further size to compile
_RIDGE_CAPACITY = 512  # a support far above n is quicker by FISTA
_LARGEST_CAPACITY = 4096
_GATHERED_ENTRIES = 2**25 + 2**23

_SHORT_BLOCK, _LONG_BLOCK = 32, 100
_PROBES = 8
_MOST_SLOTS = 7 * TILE  # rows of 8 tiles would all fall into one set of the cache
_ROWS_OF_GRAM = 60  # read for each λ in a round, with a read counted as several multiplications
_MANY_LANES = 32  # from here on, a program that is quicker for each lane repays its compilation

_SMALLEST_FOR_NEWTON, _NEWTON_RATIO, _MOST_FOR_NEWTON = 48, 2.7, 5
_GATHER_SIZES = 16, 64, 256, 512, 1024, 2048, 4096, 16384
_LONG_COLUMN = 512  # longer ones repay compiling the first of those sizes, and so does a batch
_LONGEST_GROUP, _FEW_COLUMNS = 32, 400
_SMALL_MATRIX = 2**22

_SHARED_BYTES = 2**29  # for a Gram matrix, and again for a transposed X
_CPU_WAVE_ENTRIES = 2**21  # more would be fresh pages for every call
_CPU_VECTORS = 64  # a matrix product gains little from more
_ACCELERATOR_LANES = 4096
_WAITING = 16  # for each lane at work


class Sizes(NamedTuple):
    """How one lane takes a round."""

    capacities: tuple[int, ...]  # the sizes that a working set can have
    block: int  # λ's in a round
    probes: int  # how many of them are multiplied with all of X
    max_features: int | None


class Schedule(NamedTuple):
    width: int  # lanes in a round
    wave: int  # lanes that are started together, and queue for those places


def plan_sizes(inputs: PathInputs, lanes: int, is_rare: bool) -> Sizes:
    """`is_rare` if only the lanes come here that the Gram matrix alone could not solve."""
    problem, length, rule = inputs.problem, inputs.lambdas.size, inputs.settings.rule
    capacities = (
        working_set_capacities(problem, lanes)
        if problem.penalty.is_l1
        else _group_capacities(problem)
    )
    if (
        limit := inputs.settings.max_features
    ) is not None and not problem.penalty.may_have_unpenalised:
        enough = TILE * (-(-2 * limit // TILE) + 1) * group_length(problem)
        capacities = tuple(sorted({min(size, enough) for size in capacities}))
    if is_rare:
        capacities = capacities[-1:]
    is_linear = problem.is_lasso and problem.penalty.is_l1
    block = min(length, _LONG_BLOCK if is_linear and rule != "none" else _SHORT_BLOCK)
    return Sizes(capacities, block, block if rule == "none" else min(block, _PROBES), limit)


class GramSizes(NamedTuple):
    slots: int  # the most features in a support, and one more
    candidates: int
    wave: int  # lanes whose correlations at β = 0 come from one product


def gram_sizes(inputs: PathInputs, lanes: int, backend: Backend) -> GramSizes:
    problem, (n, p), places = (
        inputs.problem,
        inputs.problem.design.shape,
        inputs.settings.max_nonzero,
    )
    largest = p if problem.penalty.l2 is not None else min(n, p)
    slots = min(TILE * -(-(largest + 2) // TILE), _MOST_SLOTS)
    own = 2 * p + n + inputs.lambdas.size * (2 * places if places else p)
    entries = _CPU_WAVE_ENTRIES
    if not backend.has_kernels:
        own += 6 * p + 3 * slots * (slots + TILE)
        entries = backend.memory // problem.dtype.itemsize
    waves = -(-lanes // max(min(entries // own, _ACCELERATOR_LANES), 1))
    return GramSizes(slots, TILE, -(-lanes // waves))


def gather_sizes(problem: Problem, rule: str, backend: Backend) -> tuple[int, ...]:
    """Static widths for the survivors of ISTA. Beyond the last, a gather would save little."""
    tasks, entries = problem.loss.tasks, max(problem.design.entries, _SMALL_MATRIX)
    columns = problem.width // tasks
    limit = min(columns // (4 if columns > _GATHER_SIZES[-4] else 2), entries // problem.loss.rows)
    wants_least = backend.takes_turns or problem.loss.rows > _LONG_COLUMN
    sizes = _GATHER_SIZES if wants_least else _GATHER_SIZES[1:]
    gathers = (
        ()
        if rule == "none"
        else tuple(_whole_groups(problem, size * tasks) for size in sizes if size <= limit)
    )
    return *gathers, problem.width


def group_length(problem: Problem) -> int:
    """The places that a group takes in a working set."""
    return problem.penalty.partition.largest if isinstance(problem.penalty, GroupPenalty) else 1


def all_places(problem: Problem) -> int:
    if not isinstance(problem.penalty, GroupPenalty):
        return problem.width * problem.shards.size
    return jax.eval_shape(problem.penalty.partition.sums, problem.norm).size * group_length(problem)


def suits_block_descent(problem: Problem) -> bool:
    """Newton's method is the better for few columns, tasks, other losses and uneven groups."""
    penalty = problem.penalty
    if not (isinstance(penalty, GroupPenalty) and problem.loss.is_quadratic):
        return False
    is_even = penalty.partition.has_table and penalty.partition.largest <= _LONGEST_GROUP
    has_newton = penalty.own_bound() is None and problem.width <= _FEW_COLUMNS
    return is_even and not problem.loss.has_tasks and not has_newton


def _group_capacities(problem: Problem) -> tuple[int, ...]:
    """For block descent. A solution needs at most as many groups as X has rows."""
    length, rows = group_length(problem), problem.loss.rows
    enough = _ample(rows) if problem.penalty.l2 is None else max(_ample(rows), _RIDGE_CAPACITY)
    largest = min(all_places(problem) // length, enough, (largest_capacity(problem) - 1) // length)
    counts = (largest // 3, largest) if largest * length > 4 * _SMALLEST_CAPACITY else (largest,)
    return tuple(count * length for count in counts)


def newton_capacities(problem: Problem) -> tuple[int, ...]:
    """In coefficients. They may all be too small for the support."""
    assert isinstance(problem.penalty, GroupPenalty)
    partition, tasks = problem.penalty.partition, problem.loss.tasks
    columns = problem.width // tasks
    # A solution needs at most as many groups as Y has entries.
    largest = min(largest_capacity(problem), 2 * problem.loss.y.size * partition.largest, columns)
    smallest = max(_SMALLEST_FOR_NEWTON, 8 * min(partition.largest, 2 * partition.smallest))
    if largest <= 3 * smallest:
        return (_whole_groups(problem, largest * tasks),)
    span = largest / smallest
    rungs = min(round(math.log(span, _NEWTON_RATIO)), _MOST_FOR_NEWTON - 1)
    lower = (8 * round(smallest * span ** (rung / rungs) / 8) for rung in range(rungs))
    return tuple(sorted({_whole_groups(problem, size * tasks) for size in (*lower, largest)}))


def _whole_groups(problem: Problem, size: int) -> int:
    partition = getattr(problem.penalty, "partition", None)
    length = partition.length if isinstance(partition, Runs) else 1
    return -(-size // length) * length


def scan_lanes(inputs: PathInputs, lanes: int, shares_design: bool, backend: Backend) -> int:
    """How many lanes run their scans together."""
    problem, (n, p) = inputs.problem, inputs.problem.design.shape
    own = 24 * (n + p) + (0 if shares_design else problem.design.entries)
    own += 3 * inputs.lambdas.size * (inputs.settings.max_nonzero or p)
    wanted = (_MANY_LANES if shares_design else 1) if backend.is_cpu else _ACCELERATOR_LANES
    return max(min(wanted, lanes, backend.memory // (own * problem.dtype.itemsize)), 1)


def union_capacities(problem: Problem, length: int, lanes: int) -> tuple[int, ...]:
    """For a derivative. Along a path, the union of the supports outgrows any one working set."""
    largest = min(2 * working_set_capacities(problem, lanes)[-1], _LARGEST_CAPACITY, problem.width)
    are_codes = length == 1 and lanes >= _MANY_LANES
    return capacity_ladder(
        largest, _smallest_for_codes(problem) if are_codes else _SMALLEST_CAPACITY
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
    smallest = min(max(by_width, _SMALLEST_CAPACITY), 2 * _SMALLEST_CAPACITY)
    return capacity_ladder(largest, smallest, 3 if lanes < _MANY_LANES and largest <= 384 else 2)


def largest_capacity(problem: Problem) -> int:
    """In columns of X. Their Hessian and their dense copy must both stay small."""
    gathered = max(problem.design.entries, _GATHERED_ENTRIES) // problem.loss.rows
    return min(_LARGEST_CAPACITY, max(gathered, _SMALLEST_CAPACITY))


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


def can_outgrow(problem: Problem, capacity: int) -> bool:
    """Whether the support may need more room than `capacity`."""
    penalty = problem.penalty
    bounded = penalty.l2 is None and not penalty.may_have_unpenalised
    enough = bounded and capacity >= _ample(problem.loss.y.size) * group_length(problem)
    return not enough and capacity < all_places(problem)


def _ample(rows: int) -> int:
    """A Lasso solution needs at most `rows` features; this leaves half as many for candidates."""
    return max(64 * -(-3 * rows // 128), _SMALLEST_CAPACITY)


def gram_pays(problem: Problem, length: int, lanes: int, rounds: int = 3) -> bool:
    is_plain = problem.loss.is_quadratic and problem.penalty.is_l1
    if not (isinstance(problem.design, DenseDesign) and is_plain and problem.shards.axis is None):
        return False
    is_built = problem.gram is not None
    return gram_pays_for(problem.design.shape, problem.dtype, length, lanes, rounds, is_built)


def gram_pays_for(
    shape: tuple[int, int],
    dtype: Any,
    length: int,
    lanes: int,
    rounds: int = 3,
    is_built: bool = False,
) -> bool:
    """Compares rough counts of arithmetic, for lanes that take `rounds` rounds each."""
    (n, p), block = shape, min(length, _LONG_BLOCK)
    if not is_built and p * p * dtype.itemsize > _SHARED_BYTES:
        return False
    size = min(p, 192)
    by_columns = n * (2 * p * min(block, _PROBES) + size * (2 * size + 4 * block + 60))
    by_gram = _ROWS_OF_GRAM * p * (length + 4)
    return rounds * lanes * (by_columns - by_gram) > (0 if is_built else (1.2 * n + 100) * p * p)


def fits_shared(problem: Problem, entries: int) -> bool:
    return entries * problem.dtype.itemsize <= _SHARED_BYTES


def plan_schedule(
    problem: Problem, sizes: Sizes, lanes: int, shares_design: bool, backend: Backend
) -> Schedule:
    n, p = problem.design.shape
    waiting = 4 * p + 2 * n + (0 if shares_design else problem.design.entries)
    running = waiting + 4 * sizes.probes * p + sizes.block * (3 * n + 2 * sizes.capacities[-1])
    entries = backend.memory // problem.dtype.itemsize
    if not backend.is_cpu:  # it bounds the correlations of a whole block at once
        wanted, running = _ACCELERATOR_LANES, running + 2 * sizes.block * p
    elif problem.gram is not None or not shares_design:
        wanted = 1  # there is no pass over X to share, and one lane stays in the cache
    else:
        wanted = min(-(-_CPU_VECTORS // sizes.probes), _MANY_LANES)
    width = max(min(wanted, entries // running, lanes), 1)
    longest = max(min(_WAITING * max(width, _MANY_LANES), entries // (2 * waiting)), width)
    if problem.gram is not None and backend.is_cpu:
        longest = min(longest, _MANY_LANES)
    return Schedule(width, -(-lanes // -(-lanes // longest)))


def working_set_bytes(problem: Problem, size: int) -> int:
    """For one lane: its columns and their Hessian, with copies."""
    return 3 * size * (size + problem.loss.y.size) * problem.dtype.itemsize
