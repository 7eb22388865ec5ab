"""scikit-learn's `lars_path`, without its copies of X and of the Gram matrix.

It then swaps columns in place. A loop puts back those that moved, which costs less than a copy.
"""

import warnings
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Integer
from joblib import Parallel, delayed
from scipy import sparse
from sklearn import linear_model
from threadpoolctl import ThreadpoolController

from experiments.benchmark.accuracy import check_paths
from experiments.benchmark.contenders import GRAM, ONE_THREAD
from experiments.benchmark.peers.loop import SolvePath, looped
from experiments.benchmark.problem import Problem, Solver
from experiments.gaps import Coefficients, PerLambda, Response

_STEPS_PER_RANK = 10  # its cap also sizes an allocation, so it cannot be unlimited


def lars_path(problem: Problem, setting: str) -> Solver:
    intact_X = np.asfortranarray(problem.X)
    working_X = intact_X.copy(order="F")
    is_loop = problem.y.ndim > 1

    def solver_for(X: Float[np.ndarray, "n p"]) -> SolvePath:
        gram = X.T @ X if setting == GRAM else None
        intact_gram = gram.copy() if gram is not None and is_loop else None

        def put_back(moved: Integer[np.ndarray, " moved"] | slice) -> None:
            if gram is None or intact_gram is None:
                X[:, moved] = intact_X[:, moved]
            else:
                gram[moved], gram[:, moved] = intact_gram[moved], intact_gram[:, moved]

        def solve(y: Response, lambdas: PerLambda) -> Coefficients:
            alphas = lambdas / len(y)
            with warnings.catch_warnings(record=True, action="always") as degenerate_steps:
                knots, active, coef = linear_model.lars_path(
                    X,
                    y,
                    Gram=gram,
                    copy_X=False,
                    copy_Gram=False,
                    method="lasso",
                    alpha_min=float(alphas[-1]),
                    max_iter=_STEPS_PER_RANK * min(X.shape),
                )
            used = np.flatnonzero(coef.any(axis=1))
            if is_loop:  # a feature that enters trades places with one at the front
                front = np.arange(min(len(knots), X.shape[1]))
                moved = np.unique(np.r_[front, used, active]).astype(int)
                put_back(slice(None) if degenerate_steps else moved)
            return _interpolate(knots, coef, used, alphas)

        return solve

    solver = looped(problem, working_X, solver_for)
    if setting == ONE_THREAD:  # its steps alternate between NumPy's threads and SciPy's
        solver = solver._replace(run=ThreadpoolController().wrap(limits=1)(solver.run))
    return solver._replace(reset=lambda: np.copyto(working_X, intact_X))


def in_a_pool(problem: Problem, setting: str) -> Solver:
    """A process for each core, each with an equal share of the responses, and one BLAS thread."""
    shares = np.array_split(np.arange(len(problem.y)), problem.cores)
    pool = Parallel(problem.cores)

    def run(shares: list[np.ndarray] = shares) -> list[Coefficients]:
        parts = (
            replace(problem, y=problem.y[own], lambdas=problem.lambdas[own])
            for own in shares
            if own.size
        )
        return [
            path
            for part in pool(delayed(paths_of)(part, setting) for part in parts)
            for path in part
        ]

    def start_processes() -> None:
        run([own[:1] for own in shares])

    return Solver(run, lambda paths: check_paths(problem, paths), compile=start_processes)


def paths_of(problem: Problem, setting: str = "no Gram") -> list[Coefficients]:
    solver = lars_path(problem, setting)
    solver.set_up()
    return solver.run()


def _interpolate(
    knots: Float[np.ndarray, " knots"],
    coef: Float[np.ndarray, "p knots"],
    used: Integer[np.ndarray, " used"],
    alphas: PerLambda,
) -> Coefficients:
    """The path is linear between its knots, so this is exact."""
    place = np.interp(-alphas, -knots, np.arange(len(knots)))
    before, after = np.floor(place).astype(int), np.ceil(place).astype(int)
    at_knots = coef[used].T
    values = at_knots[before] + (place - before)[:, None] * (at_knots[after] - at_knots[before])
    columns, row_starts = np.tile(used, len(alphas)), len(used) * np.arange(len(alphas) + 1)
    return sparse.csr_matrix((values.ravel(), columns, row_starts), (len(alphas), len(coef)))
