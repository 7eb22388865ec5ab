"""Cross-validated Lasso paths."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Bool, Float
from joblib import Parallel, delayed
from sklearn import linear_model
from sklearn.model_selection import PredefinedSplit

from experiments.benchmark.accuracy import check_cross_validation, check_searches
from experiments.benchmark.peers.lars import paths_of
from experiments.benchmark.peers.loop import UNLIMITED, column_major
from experiments.benchmark.peers.paths import celer_lasso, sklearn_lasso
from experiments.benchmark.problem import Problem, Solver
from experiments.data import Matrix
from experiments.gaps import Coefficients, PerLambda, Response


def sklearn_cross_validation(problem: Problem, tol: float) -> Solver:
    problem = replace(problem, X=column_major(problem.X))
    solve_fold = partial(_sklearn_fold, tol, problem)
    return Solver(
        run=lambda: _sklearn_loss(
            problem.X, problem.y, problem.lambdas, problem.folds, tol, problem.cores
        ),
        check=lambda fold_loss: check_cross_validation(problem, fold_loss, solve_fold),
    )


def sklearn_pool(problem: Problem, tol: float) -> Solver:
    """A `LassoCV` for each response, in a pool of processes."""
    X, pool = column_major(problem.X), Parallel(problem.cores)

    def run(count: int | None = None) -> Float[np.ndarray, "B K L"]:
        search, responses = delayed(_sklearn_loss), problem.responses()[:count]
        return np.array(pool(search(X, y, grid, problem.folds, tol, 1) for y, grid in responses))

    def start_processes() -> None:
        run(problem.cores)

    return Solver(
        run,
        lambda fold_loss: check_searches(problem, fold_loss, partial(_sklearn_fold, tol)),
        compile=start_processes,
    )


def _sklearn_loss(
    X: Matrix, y: Response, lambdas: PerLambda, folds: np.ndarray, tol: float, jobs: int
) -> Float[np.ndarray, "K L"]:
    model = linear_model.LassoCV(
        alphas=lambdas / len(y),
        cv=PredefinedSplit(folds),
        fit_intercept=False,
        tol=tol,
        max_iter=UNLIMITED,
        n_jobs=jobs,
    )
    return model.fit(X, y).mse_path_.T


def _sklearn_fold(
    tol: float, problem: Problem, train: Bool[np.ndarray, " n"], lambdas: PerLambda
) -> Coefficients:
    return sklearn_lasso(column_major(problem.X[train]), problem.y[train], lambdas, tol)


def celer_cross_validation(problem: Problem, tol: float) -> Solver:
    """The work of celer's LassoCV less its refit: that class fails on scikit-learn 1.9."""
    import celer  # noqa: F401 (here, or the first run would pay for it)

    X, y = problem.X, problem.y

    def solve_fold(train: Bool[np.ndarray, " n"], lambdas: PerLambda) -> Coefficients:
        return celer_lasso(column_major(X[train]), y[train], lambdas, tol)

    def held_out_loss(train: Bool[np.ndarray, " n"]) -> PerLambda:
        coef = solve_fold(train, problem.lambdas * train.mean())
        return ((y[~train] - coef @ X[~train].T) ** 2).mean(axis=1)

    def run() -> Float[np.ndarray, "K L"]:
        with ThreadPoolExecutor(problem.cores) as pool:
            masks = (problem.folds != fold for fold in np.unique(problem.folds))
            return np.array(list(pool.map(held_out_loss, masks)))

    return Solver(run, lambda fold_loss: check_cross_validation(problem, fold_loss, solve_fold))


def lars_cross_validation(problem: Problem) -> Solver:
    """The folds in a pool of processes."""
    masks = [problem.folds != fold for fold in np.unique(problem.folds)]
    pool = Parallel(problem.cores)

    def run() -> Float[np.ndarray, "K L"]:
        return np.array(pool(delayed(_lars_loss)(problem, train) for train in masks))

    def start_processes() -> None:
        run()

    return Solver(
        run,
        lambda loss: check_cross_validation(problem, loss, partial(_lars_fold, problem)),
        compile=start_processes,
    )


def _lars_fold(problem: Problem, train: Bool[np.ndarray, " n"], lambdas: PerLambda) -> Coefficients:
    return paths_of(replace(problem, X=problem.X[train], y=problem.y[train], lambdas=lambdas))[0]


def _lars_loss(problem: Problem, train: Bool[np.ndarray, " n"]) -> PerLambda:
    coef = _lars_fold(problem, train, problem.lambdas * train.mean())
    return ((problem.y[~train] - coef @ problem.X[~train].T) ** 2).mean(axis=1)
