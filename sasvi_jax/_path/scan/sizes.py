"""The static sizes of the scan."""

import math

from sasvi_jax._lanes.backend import Backend
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.sizes import ACCELERATOR_LANES, CHEAP_PASS, MANY_LANES, largest_capacity
from sasvi_jax._problem.group_penalty import GroupPenalty
from sasvi_jax._problem.partition import Runs
from sasvi_jax._problem.problem import Problem

_SMALLEST_FOR_NEWTON, _NEWTON_RATIO, _MOST_FOR_NEWTON = 48, 2.7, 5
_GATHER_SIZES = 16, 64, 256, 512, 1024, 2048, 4096, 16384
_SMALLEST_POOL, _LARGEST_POOL = 256, 768
_LANES_FOR_A_PASS = 8  # so many paths gain more from sharing a cheap pass than from pools
_LONG_COLUMN = 512  # longer ones repay compiling the least gather, and so does a batch
_SMALL_MATRIX = 2**22


def gather_sizes(problem: Problem, screens: bool, backend: Backend) -> tuple[int, ...]:
    """Static widths for the survivors of ISTA. Beyond the last, a gather would save little."""
    tasks, entries = problem.loss.tasks, max(problem.design.entries, _SMALL_MATRIX)
    columns = problem.width // tasks
    limit = min(columns // (4 if columns > _GATHER_SIZES[-4] else 2), entries // problem.loss.rows)
    wants_least = backend.takes_turns or problem.loss.rows > _LONG_COLUMN
    sizes = _GATHER_SIZES if wants_least else _GATHER_SIZES[1:]
    gathers = (_whole_groups(problem, size * tasks) for size in sizes if screens and size <= limit)
    return *gathers, problem.width


def pool_size(inputs: PathInputs, sharing_lanes: int, backend: Backend) -> int | None:
    """In coefficients. None stands for a pool of all features, which is the paper's own scheme."""
    problem, settings = inputs.problem, inputs.settings
    # A pool needs a region that shrinks with the gap. On an accelerator a pass over X is cheap.
    is_wanted = settings.may_pool and settings.rule in ("sasvi", "gap_safe")
    is_wanted &= backend.is_cpu and settings.target.default_is_cpu
    tasks, rows = problem.loss.tasks, problem.loss.rows
    size = min(max(3 * rows, _SMALLEST_POOL), _LARGEST_POOL)
    columns = min(problem.width // tasks, max(problem.design.entries, _SMALL_MATRIX) // rows)
    group = problem.penalty.partition.largest if isinstance(problem.penalty, GroupPenalty) else 1
    size = _whole_groups(problem, size * tasks)
    is_wanted &= problem.shards.axis is None
    if sharing_lanes >= _LANES_FOR_A_PASS and inputs.lambdas.size > 1:
        is_wanted &= problem.design.entries > CHEAP_PASS
    is_worth = 2 * size <= columns * tasks and 8 * group <= size
    return size if is_wanted and is_worth and settings.solver != "auto" else None


def sizes_beyond_pool(problem: Problem, pool: int, backend: Backend) -> tuple[int, ...]:
    """Few supports outgrow a pool, so one gather must do. A Lasso's has at most n features."""
    *gathers, whole = gather_sizes(problem, True, backend)
    ample = 2 * problem.loss.y.size
    if problem.penalty.is_l1 and problem.penalty.l2 is None and pool >= ample:
        return (whole,)
    enough = [size for size in gathers if size >= max(ample, 2 * pool)]
    return *(enough[:1] or [size for size in gathers[-1:] if size > pool]), whole


def static_width(inputs: PathInputs) -> int | None:
    """`max_kept` in coefficients, unless it is no limit."""
    problem, most = inputs.problem, inputs.settings.max_kept
    size = problem.width if most is None else _whole_groups(problem, most * problem.loss.tasks)
    return size if size < problem.width else None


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
    wanted = (MANY_LANES if shares_design else 1) if backend.is_cpu else ACCELERATOR_LANES
    return max(min(wanted, lanes, backend.memory // (own * problem.dtype.itemsize)), 1)
