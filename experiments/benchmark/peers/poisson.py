"""Paths of the Poisson Lasso, with an intercept."""

from typing import Any

import numpy as np

from experiments.benchmark.accuracy import check_poisson
from experiments.benchmark.peers.loop import UNLIMITED, column_major
from experiments.benchmark.problem import Problem, Solver

_WARM_UP_COLUMNS = 50


def adelie_path(problem: Problem, tol: float) -> Solver:
    import adelie

    X, y, threads = column_major(problem.X), problem.y, problem.cores

    def run() -> Any:
        return adelie.grpnet(
            adelie.matrix.dense(X, method="naive", n_threads=threads),
            adelie.glm.poisson(y),
            lmda_path=problem.lambdas / len(y),
            tol=tol,
            irls_tol=tol,
            max_iters=UNLIMITED,
            early_exit=False,
            n_threads=threads,
            progress_bar=False,
        )

    return Solver(
        run, lambda state: check_poisson(problem, state.betas.toarray(), state.intercepts)
    )


def skglm_path(problem: Problem, tol: float) -> Solver:
    from skglm import datafits, penalties, solvers

    X, y = column_major(problem.X), problem.y
    solver = solvers.ProxNewton(tol=tol, max_iter=1000, fit_intercept=True)

    def solve(X: Any, lambdas: np.ndarray) -> np.ndarray:
        point, path = np.append(np.zeros(X.shape[1]), np.log(y.mean())), []
        for lam in lambdas:
            linear = X @ point[:-1] + point[-1]
            point = solver.solve(
                X, y, datafits.Poisson(), penalties.L1(lam / len(y)), point, linear
            )[0]
            path.append(point.copy())
        return np.array(path)

    def compile_kernels() -> None:
        solve(column_major(X[:, :_WARM_UP_COLUMNS]), problem.lambdas[-1:])

    return Solver(
        run=lambda: solve(X, problem.lambdas),
        check=lambda path: check_poisson(problem, path[:, :-1], path[:, -1]),
        compile=compile_kernels,
    )
