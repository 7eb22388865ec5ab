"""Paths of the group Lasso, in groups of neighbouring columns, and of the multi-task Lasso."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from sklearn import linear_model

from experiments.benchmark.accuracy import check_groups
from experiments.benchmark.peers.loop import UNLIMITED, column_major
from experiments.benchmark.peers.paths import CELER_OPTIONS
from experiments.benchmark.problem import Problem, Solver

_WARM_UP_GROUPS = 20


def adelie_path(problem: Problem, tol: float) -> Solver:
    import adelie

    X, y, size, threads = column_major(problem.X), problem.y, _size(problem), problem.cores

    def run() -> Any:
        return adelie.grpnet(
            adelie.matrix.dense(X, method="naive", n_threads=threads),
            adelie.glm.gaussian(y) if y.ndim == 1 else adelie.glm.multigaussian(y),
            groups=np.arange(0, X.shape[1], size),
            penalty=np.full(X.shape[1] // size, np.sqrt(size)),
            lmda_path=problem.lambdas / y.size,
            intercept=False,
            tol=tol,
            max_iters=UNLIMITED,
            early_exit=False,
            n_threads=threads,
            progress_bar=False,
        ).betas

    return _solver(problem, run, lambda betas: (row.toarray() for row in betas))


def celer_path(problem: Problem, tol: float) -> Solver:
    from celer import homotopy

    X, y = column_major(problem.X), np.asfortranarray(problem.y)
    options = {"alphas": _alphas(problem), "tol": tol, **CELER_OPTIONS}
    if y.ndim == 2:
        return _solver(problem, lambda: homotopy.mtl_path(X, y, **options)[1])
    options["groups"] = _size(problem)
    return _solver(problem, lambda: homotopy.celer_path(X, y, "grouplasso", **options)[1])


def sklearn_path(problem: Problem, tol: float) -> Solver:
    X, y = column_major(problem.X), np.asfortranarray(problem.y)
    options = {"alphas": _alphas(problem), "tol": tol, "max_iter": UNLIMITED, "copy_X": False}
    return _solver(problem, lambda: linear_model.lasso_path(X, y, **options)[1])


def skglm_path(problem: Problem, tol: float) -> Solver:
    import skglm

    X, y, size = column_major(problem.X), problem.y, _size(problem)
    options = {"tol": tol, "max_iter": 1000, "fit_intercept": False, "warm_start": True}

    def solve(X: Any, alphas: np.ndarray) -> np.ndarray:
        if y.ndim == 2:
            return skglm.MultiTaskLasso(**options).path(X, y, alphas)[1]
        if problem.case.group_sparsity:
            return _sparse_groups(problem, X, alphas, tol)
        model = skglm.GroupLasso(size, **options)
        return np.array([model.set_params(alpha=a).fit(X, y).coef_.copy() for a in alphas]).T

    def compile_kernels() -> None:
        solve(column_major(X[:, : _WARM_UP_GROUPS * size]), _alphas(problem)[[0, -1]])

    return _solver(problem, lambda: solve(X, _alphas(problem)))._replace(compile=compile_kernels)


def _sparse_groups(problem: Problem, X: Any, alphas: np.ndarray, tol: float) -> np.ndarray:
    from skglm import datafits, penalties, solvers

    size, tau, width = _size(problem), problem.case.group_sparsity, X.shape[1]
    layout = np.arange(0, width + 1, size, dtype=np.int32), np.arange(width, dtype=np.int32)
    weights = np.full(width // size, 1 - tau), np.full(width, tau / np.sqrt(size))
    solver = solvers.GroupBCD(tol=tol, max_iter=1000, ws_strategy="fixpoint", fit_intercept=False)
    coef, path = np.zeros(width), []
    for alpha in alphas:
        penalty = penalties.WeightedL1GroupL2(alpha, *weights, *layout)
        coef = solver.solve(
            X, problem.y, datafits.QuadraticGroup(*layout), penalty, coef, X @ coef
        )[0]
        path.append(coef.copy())
    return np.transpose(path)


def _size(problem: Problem) -> int:
    return problem.case.data.group_size


def _alphas(problem: Problem) -> np.ndarray:
    """These libraries give every group the weight 1."""
    return problem.lambdas * np.sqrt(_size(problem)) / len(problem.y)


def _solver(
    problem: Problem, run: Callable[[], Any], rows: Callable[[Any], Iterable[Any]] = np.transpose
) -> Solver:
    return Solver(run=run, check=lambda path: check_groups(problem, rows(path)))
