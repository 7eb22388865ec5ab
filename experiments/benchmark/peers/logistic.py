"""Logistic paths."""

import numpy as np
from sklearn import linear_model

from experiments.benchmark.accuracy import check_paths
from experiments.benchmark.peers.loop import column_major
from experiments.benchmark.peers.paths import CELER_OPTIONS, glmnet_solver
from experiments.benchmark.problem import Problem, Solver
from experiments.gaps import Coefficients


def liblinear_path(problem: Problem, tol: float) -> Solver:
    X, y = problem.X if isinstance(problem.X, np.ndarray) else problem.X.tocsr(), problem.y
    model = linear_model.LogisticRegression(
        l1_ratio=1, solver="liblinear", fit_intercept=False, tol=tol, max_iter=1000, random_state=0
    )
    return Solver(
        run=lambda: [model.set_params(C=1 / lam).fit(X, y).coef_ for lam in problem.lambdas],
        check=lambda solutions: check_paths(problem, [np.concatenate(solutions)]),
    )


def celer_path(problem: Problem, tol: float) -> Solver:
    import celer

    X = column_major(problem.X)

    def run() -> Coefficients:
        options = {"alphas": problem.lambdas, "tol": tol, "use_PN": True, **CELER_OPTIONS}
        return celer.celer_path(X, problem.y, "logreg", **options)[1].T

    return Solver(run, lambda coef: check_paths(problem, [coef]))


def glmnet_path(problem: Problem, tol: float) -> Solver:
    import glmnet

    return glmnet_solver(problem, tol, glmnet.LogitNet)
