"""The route of a fit: which solvers it gets, and in which order. docs/engine.md has it as a table.

Every choice of a Gram matrix, a solver or a fallback is made here, from shapes, options and the
platform alone. `stages` runs them, and a lane leaves the route once all its λ's are final.
"""

from typing import Any, Literal, NamedTuple

from sasvi_jax._inputs.limits import Until
from sasvi_jax._path.rounds.sizes import LONG_BLOCK, PROBES, can_outgrow
from sasvi_jax._path.sizes import MANY_LANES, fits_shared
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.design import Design
from sasvi_jax._problem.group_penalty import GroupPenalty
from sasvi_jax._problem.loss import SquaredLoss
from sasvi_jax._problem.problem import Problem

_LONGEST_GROUP, _FEW_COLUMNS = 32, 400
_FEW_CODES, _WIDE = 8, 1024  # with fewer lanes or columns, the copies of X do not pay
_ROUNDS = {False: 3, True: 0.7}  # what a lane costs without a Gram matrix, and if it is a wide code
_ROUNDS_OF_JUMPS = 12
_ROWS_OF_GRAM = 60  # read for each λ in a round, with a read counted as several multiplications


class Workload(NamedTuple):
    """What decides a route, beside the static parts of one lane's problem."""

    solver: str = "auto"
    length: int = 1  # of the grid
    lanes: int = 1
    shares_gram: bool = True  # all lanes have the same X and the same sample weights
    max_features: int | None = None
    is_cpu: bool = True
    shares_design: bool = True
    until: Until | None = None
    is_hard: bool = False  # as in `Extras`


class Stage(NamedTuple):
    driver: Literal["gram", "rounds", "scan", "until"]  # its folder
    solver: str
    reads_gram: bool = False
    is_fallback: bool = False  # few lanes need it: it has one size, and only the fallback has it

    def __str__(self) -> str:
        is_usual = self.reads_gram == (self.driver == "gram")
        gram = "" if is_usual else " with" + "out" * (not self.reads_gram) + " the Gram matrix"
        return f"{'else ' * self.is_fallback}{self.driver} by {self.solver}{gram}"


Route = tuple[Stage, ...]


def plan_route(problem: Problem, work: Workload) -> Route:
    """It reads no value of `problem`, which may therefore be traced."""
    penalty = problem.penalty
    if work.solver != "auto":
        return (Stage("scan", work.solver),)
    if work.until is not None:
        rounds = _rounds(problem.design, work)
        reads_gram = work.shares_gram and gram_pays(problem, work.length, work.lanes, rounds)
        return (Stage("until", "pivots", reads_gram),)
    suits_newton = isinstance(penalty, GroupPenalty) and penalty.own_bound() is None
    if not (penalty.is_l1 or (work.is_cpu and _suits_block_descent(problem, suits_newton))):
        return (Stage("scan", "newton" if suits_newton else "fista"),)
    if suits_newton:
        return Stage("rounds", "block descent"), Stage("scan", "newton", is_fallback=True)

    first = _by_pivots(problem, work) if penalty.is_l1 else (Stage("rounds", "block descent"),)
    if can_outgrow(problem, work.lanes, work.max_features):
        return *first, Stage("scan", "fista", is_fallback=True)
    return first


def _by_pivots(problem: Problem, work: Workload) -> Route:
    if work.is_hard:
        return (Stage("rounds", "pivots", is_fallback=True),)
    is_wide = _is_plain(problem) and _are_wide_codes(problem.design, work)
    if not (work.shares_gram and gram_pays(problem, work.length, work.lanes, _ROUNDS[is_wide])):
        by_rounds = Stage("rounds", "pivots", is_fallback=is_wide)
        return (Stage("gram", "pivots"), by_rounds) if is_wide else (by_rounds,)
    # Along a path, the many short loops would cost an accelerator more than they save.
    if work.length > 1 and not work.is_cpu:
        return (Stage("rounds", "pivots", reads_gram=True),)
    # Ordinary float32 lanes need the rounds: along a path for their certificates, and on an
    # accelerator for room.
    is_rare = problem.dtype == "float64" or (work.length == 1 and work.is_cpu)
    return Stage("gram", "pivots", True), Stage("rounds", "pivots", True, is_fallback=is_rare)


def _rounds(design: Design, work: Workload) -> float:
    """What a lane costs without a Gram matrix."""
    if work.until is None:
        return _ROUNDS[_are_wide_codes(design, work)]
    return _ROUNDS_OF_JUMPS + (work.until.max_features or 0)


def _are_wide_codes(design: Design, work: Workload) -> bool:
    """Whether the Gram solver can do without its matrix, by surveys in float32."""
    are_codes = work.length == 1 and work.lanes >= _FEW_CODES and work.shares_design
    is_wide = design.shape[1] >= _WIDE or not work.shares_gram
    return work.is_cpu and are_codes and is_wide and fits_shared(design.entries, design.dtype)


def _is_plain(problem: Problem) -> bool:
    is_lasso = problem.loss.is_quadratic and problem.penalty.is_l1 and problem.shards.axis is None
    return is_lasso and problem.design.dense is not None


def _suits_block_descent(problem: Problem, suits_newton: bool) -> bool:
    """Newton's method is the better for few columns, tasks, other losses and uneven groups."""
    penalty, loss = problem.penalty, problem.loss
    if not (isinstance(penalty, GroupPenalty) and loss.is_quadratic and not loss.has_tasks):
        return False
    is_even = penalty.partition.has_table and penalty.partition.largest <= _LONGEST_GROUP
    return is_even and not (suits_newton and problem.width <= _FEW_COLUMNS)


def gram_pays(problem: Problem, length: int, lanes: int, rounds: float) -> bool:
    """For lanes that share X and their weights, and take `rounds` rounds each."""
    design, is_built = problem.design, problem.gram is not None
    return _is_plain(problem) and gram_saves_work(
        design.shape, problem.dtype, length, lanes, rounds, is_built
    )


def builds_gram_ahead(data: Data, work: Workload) -> bool:
    """Whether a batch that is solved in parts should get one Gram matrix before they start."""
    model, design = data.model, data.design
    is_plain = type(model.loss) is SquaredLoss and model.groups is None and work.solver == "auto"
    if not (is_plain and work.shares_gram and design.dense is not None):
        return False
    rounds = _rounds(design, work)
    return design.gram is None and gram_saves_work(
        design.shape, design.dtype, work.length, work.lanes, rounds
    )


def builds_gram_per_fold(data: Data, work: Workload) -> bool:
    """If so the folds take turns, which an accelerator can afford only with many lanes in each."""
    return builds_gram_ahead(data, work) and (work.is_cpu or work.lanes >= MANY_LANES)


def gram_saves_work(
    shape: tuple[int, int],
    dtype: Any,
    length: int,
    lanes: int,
    rounds: float = _ROUNDS[False],
    is_built: bool = False,
) -> bool:
    """By rough counts of multiplications."""
    (n, p), block = shape, min(length, LONG_BLOCK)
    if not is_built and not fits_shared(p * p, dtype):
        return False
    size = min(p, 192)
    by_columns = n * (2 * p * min(block, PROBES) + size * (2 * size + 4 * block + 60))
    by_gram = _ROWS_OF_GRAM * p * (length + 4)
    return rounds * lanes * (by_columns - by_gram) > (0 if is_built else (1.2 * n + 100) * p * p)
