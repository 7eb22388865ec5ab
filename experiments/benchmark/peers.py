"""Other libraries, each with its preferred memory layout and with no early end to its path.

All but celer's logistic solver and liblinear average the loss over the rows: they get λ / n.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from sklearn import linear_model
from sklearn.model_selection import PredefinedSplit

from experiments.benchmark.accuracy import (
    Coefficients,
    Gaps,
    PerLambda,
    Response,
    check_cross_validation,
    check_paths,
    lasso_gaps,
    logistic_gaps,
)
from experiments.benchmark.machine import usable_cores
from experiments.benchmark.problem import Problem, Solver
from experiments.data import Matrix

_UNLIMITED = 10**8  # iterations: the time limit ends a run, not a peer's own cap
_CELER_OPTIONS = {"max_iter": 1000, "prune": True}
_LARS_STEPS_PER_RANK = 10  # its cap also sizes an allocation, so it cannot be unlimited


def lars_path(problem: Problem) -> Solver:
    X = _column_major(problem.X)

    def solve(y: Response, lambdas: PerLambda) -> Coefficients:
        alphas = lambdas / len(y)
        knots, _, coef = linear_model.lars_path(
            X,
            y,
            Gram="auto",
            method="lasso",
            alpha_min=alphas[-1],
            max_iter=_LARS_STEPS_PER_RANK * min(X.shape),
        )
        return _interpolate(knots, coef, alphas)

    return _for_each_response(problem, solve)


def lasso_path(problem: Problem, tol: float) -> Solver:
    X = _column_major(problem.X)
    return _for_each_response(problem, lambda y, lambdas: _sklearn_lasso(X, y, lambdas, tol))


def celer_path(problem: Problem, tol: float) -> Solver:
    X = _column_major(problem.X)
    return _for_each_response(problem, lambda y, lambdas: _celer_lasso(X, y, lambdas, tol))


def glmnet_path(problem: Problem, tol: float) -> Solver:
    import glmnet

    return _glmnet_solver(problem, tol, glmnet.ElasticNet, lasso_gaps)


def adelie_path(problem: Problem, tol: float) -> Solver:
    import adelie

    wrap = adelie.matrix.sparse if sparse.issparse(problem.X) else adelie.matrix.dense
    X = wrap(_column_major(problem.X), method="naive", n_threads=usable_cores())

    def solve(y: Response, lambdas: PerLambda) -> Coefficients:
        return adelie.grpnet(
            X,
            adelie.glm.gaussian(y),
            lmda_path=lambdas / len(y),
            tol=tol,
            max_iters=_UNLIMITED,
            intercept=False,
            early_exit=False,
            n_threads=usable_cores(),
            progress_bar=False,
        ).betas

    return _for_each_response(problem, solve)


def sklearn_cross_validation(problem: Problem, tol: float) -> Solver:
    X, y = _column_major(problem.X), problem.y
    model = linear_model.LassoCV(
        alphas=problem.lambdas / len(y),
        cv=PredefinedSplit(problem.folds),
        fit_intercept=False,
        tol=tol,
        max_iter=_UNLIMITED,
        n_jobs=usable_cores(),
    )

    def solve_fold(train: Bool[np.ndarray, " n"], lambdas: PerLambda) -> Coefficients:
        return _sklearn_lasso(X[train], y[train], lambdas, tol)

    return Solver(
        run=lambda: model.fit(X, y).mse_path_.T,
        check=lambda fold_loss: check_cross_validation(problem, fold_loss, solve_fold),
    )


def celer_cross_validation(problem: Problem, tol: float) -> Solver:
    """The work of celer's LassoCV less its refit: that class fails on scikit-learn 1.9."""
    X, y = problem.X, problem.y

    def solve_fold(train: Bool[np.ndarray, " n"], lambdas: PerLambda) -> Coefficients:
        return _celer_lasso(_column_major(X[train]), y[train], lambdas, tol)

    def held_out_loss(train: Bool[np.ndarray, " n"]) -> PerLambda:
        coef = solve_fold(train, problem.lambdas * train.mean())
        return ((y[~train] - coef @ X[~train].T) ** 2).mean(axis=1)

    def run() -> Float[np.ndarray, "K L"]:
        with ThreadPoolExecutor(usable_cores()) as pool:
            masks = (problem.folds != fold for fold in np.unique(problem.folds))
            return np.array(list(pool.map(held_out_loss, masks)))

    return Solver(run, lambda fold_loss: check_cross_validation(problem, fold_loss, solve_fold))


def liblinear_path(problem: Problem, tol: float) -> Solver:
    X = problem.X if isinstance(problem.X, np.ndarray) else problem.X.tocsr()
    model = linear_model.LogisticRegression(
        l1_ratio=1, solver="liblinear", fit_intercept=False, tol=tol, max_iter=1000, random_state=0
    )

    def solve(y: Response, lambdas: PerLambda) -> Coefficients:
        return np.concatenate([model.set_params(C=1 / lam).fit(X, y).coef_ for lam in lambdas])

    return _for_each_response(problem, solve, logistic_gaps)


def celer_logistic_path(problem: Problem, tol: float) -> Solver:
    import celer

    X = _column_major(problem.X)

    def solve(y: Response, lambdas: PerLambda) -> Coefficients:
        path = celer.celer_path(
            X, y, "logreg", alphas=lambdas, tol=tol, use_PN=True, **_CELER_OPTIONS
        )
        return path[1].T

    return _for_each_response(problem, solve, logistic_gaps)


def glmnet_logistic_path(problem: Problem, tol: float) -> Solver:
    import glmnet

    return _glmnet_solver(problem, tol, glmnet.LogitNet, logistic_gaps)


def _for_each_response(
    problem: Problem, solve: Callable[[Response, PerLambda], Coefficients], gaps: Gaps = lasso_gaps
) -> Solver:
    return Solver(
        run=lambda: [solve(y, lambdas) for y, lambdas in problem.responses()],
        check=lambda paths: check_paths(problem, paths, gaps),
    )


def _sklearn_lasso(X: Matrix, y: Response, lambdas: PerLambda, tol: float) -> Coefficients:
    return linear_model.lasso_path(X, y, alphas=lambdas / len(y), tol=tol, max_iter=_UNLIMITED)[1].T


def _celer_lasso(X: Matrix, y: Response, lambdas: PerLambda, tol: float) -> Coefficients:
    import celer

    return celer.celer_path(X, y, "lasso", alphas=lambdas / len(y), tol=tol, **_CELER_OPTIONS)[1].T


def _glmnet_solver(problem: Problem, tol: float, estimator: type, gaps: Gaps) -> Solver:
    X = _column_major(problem.X)

    def solve(y: Response, lambdas: PerLambda) -> Coefficients:
        model = estimator(
            lambda_path=lambdas / len(y),
            standardize=False,
            fit_intercept=False,
            n_splits=0,
            tol=tol,
            max_iter=_UNLIMITED,
        )
        return model.fit(X, y).coef_path_.reshape(X.shape[1], -1).T

    return _for_each_response(problem, solve, gaps)


def _interpolate(
    knots: Float[np.ndarray, " knots"], coef: Float[np.ndarray, "p knots"], alphas: PerLambda
) -> Coefficients:
    """The path is linear between its knots, so this is exact."""
    on_grid = np.zeros((len(coef), len(alphas)))
    for feature in np.flatnonzero(coef.any(axis=1)):
        on_grid[feature] = np.interp(-alphas, -knots, coef[feature])
    return on_grid.T


def _column_major(X: Matrix) -> Matrix:
    return np.asfortranarray(X) if isinstance(X, np.ndarray) else X
