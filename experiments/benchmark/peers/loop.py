"""A peer's solver for one path, as a contender on any number of responses."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from experiments.benchmark.accuracy import check_paths
from experiments.benchmark.problem import Accuracy, Problem, Solver, standardize
from experiments.data import Matrix
from experiments.gaps import Coefficients, PerLambda, Response

SolvePath: TypeAlias = Callable[[Response, PerLambda], Coefficients]

UNLIMITED = 10**8  # iterations: the time limit ends a run, not a peer's own cap


def looped(problem: Problem, X: Matrix, solver_for: Callable[[Matrix], SolvePath]) -> Solver:
    """`X` is in the peer's layout. `solver_for` is timed, once for all the responses."""
    if problem.case.standardize:
        return _standardizing(problem, X, solver_for)
    solve: SolvePath

    def set_up() -> None:
        nonlocal solve
        solve = solver_for(X)

    return Solver(
        run=lambda: [solve(y, lambdas) for y, lambdas in problem.responses()],
        check=lambda paths: check_paths(problem, paths),
        set_up=set_up,
    )


def column_major(X: Matrix) -> Matrix:
    return np.asfortranarray(X) if isinstance(X, np.ndarray) else X


def _standardizing(
    problem: Problem, X: Matrix, solver_for: Callable[[Matrix], SolvePath]
) -> Solver:
    """What a user does around a solver that cannot standardise, all of it timed."""

    def run() -> tuple[Coefficients, PerLambda]:
        standardized, means, scales = standardize(X)
        offset = problem.y.mean()
        coef = solver_for(standardized)(problem.y - offset, problem.lambdas)
        coef = coef / scales if isinstance(coef, np.ndarray) else coef.multiply(1 / scales)
        return coef, offset - coef @ means

    def check(output: tuple[Coefficients, PerLambda]) -> Accuracy:
        return check_paths(problem, [output[0]], output[1])

    return Solver(run, check)
