"""Lasso paths by coordinate descent."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse
from sklearn import linear_model

from experiments.benchmark.accuracy import check_paths
from experiments.benchmark.contenders import GRAM
from experiments.benchmark.peers.loop import UNLIMITED, SolvePath, column_major, looped
from experiments.benchmark.problem import Problem, Solver
from experiments.data import Matrix
from experiments.gaps import Coefficients, PerLambda, Response

CELER_OPTIONS = {"max_iter": 1000, "prune": True}
_SKGLM_WORKING_SETS = 1000
_WARM_UP_COLUMNS = 50


def lasso_path(problem: Problem, setting: str, tol: float) -> Solver:
    def solver_for(X: Matrix) -> SolvePath:
        return partial(sklearn_lasso, X, tol=tol, gram=X.T @ X if setting == GRAM else None)

    return looped(problem, column_major(problem.X), solver_for)


def celer_path(problem: Problem, tol: float) -> Solver:
    import celer  # noqa: F401 (here, or the first run would pay for it)

    return looped(problem, column_major(problem.X), lambda X: partial(celer_lasso, X, tol=tol))


def glmnet_path(problem: Problem, tol: float) -> Solver:
    import glmnet

    return glmnet_solver(problem, tol, glmnet.ElasticNet)


def adelie_path(problem: Problem, setting: str, tol: float) -> Solver:
    import adelie

    threads = problem.cores
    options = {
        "tol": tol,
        "max_iters": UNLIMITED,
        "early_exit": False,
        "n_threads": threads,
        "progress_bar": False,
    }

    def without_gram(X: Matrix) -> SolvePath:
        wrap = adelie.matrix.sparse if sparse.issparse(X) else adelie.matrix.dense
        design = wrap(X, method="naive", n_threads=threads)
        return lambda y, lambdas: (
            adelie.grpnet(
                design,
                adelie.glm.gaussian(y),
                lmda_path=lambdas / len(y),
                intercept=False,
                **options,
            ).betas
        )

    def with_gram(X: Matrix) -> SolvePath:
        gram = adelie.matrix.dense((X.T @ X).T, method="cov", n_threads=threads)
        return lambda y, lambdas: (
            adelie.gaussian_cov(
                gram, y @ X, lmda_path=lambdas, **options | {"tol": tol * float(y @ y)}
            ).betas
        )

    return looped(problem, column_major(problem.X), with_gram if setting == GRAM else without_gram)


def skglm_path(problem: Problem, tol: float) -> Solver:
    import skglm

    def solve(X: Matrix, y: Response, lambdas: PerLambda) -> Coefficients:
        model = skglm.Lasso(tol=tol, max_iter=_SKGLM_WORKING_SETS, fit_intercept=False)
        return model.path(X, y, lambdas / len(y))[1].T

    def compile_kernels() -> None:
        """On a small problem that still has steps to take."""
        y = problem.responses()[0][0]
        correlations = np.abs(y @ X)
        few_columns = column_major(X[:, np.argsort(correlations)[-_WARM_UP_COLUMNS:]])
        solve(few_columns, y, correlations.max() * np.array([0.5, 0.05], X.dtype))

    X = column_major(problem.X)
    return looped(problem, X, lambda X: partial(solve, X))._replace(compile=compile_kernels)


def pycasso_path(problem: Problem, setting: str, tol: float) -> Solver:
    import pycasso

    def solve(X: Matrix, y: Response, lambdas: PerLambda) -> Coefficients:
        model = pycasso.Solver(
            X,
            y,
            lambdas=lambdas / len(y),
            useintercept=False,
            standardize=False,
            type_gaussian="covariance" if setting == GRAM else "naive",
            prec=tol,
            max_ite=UNLIMITED,
        )
        model.train()
        return model.coef()["beta"]

    return looped(problem, problem.X, lambda X: partial(solve, X))


def sklearn_lasso(
    X: Matrix,
    y: Response,
    lambdas: PerLambda,
    tol: float,
    gram: Float[np.ndarray, "p p"] | None = None,
) -> Coefficients:
    with_gram = {"precompute": False} if gram is None else {"precompute": gram, "Xy": y @ X}
    options = {"tol": tol, "max_iter": UNLIMITED, "copy_X": False, "check_input": False}
    return linear_model.lasso_path(X, y, alphas=lambdas / len(y), **with_gram, **options)[1].T


def celer_lasso(X: Matrix, y: Response, lambdas: PerLambda, tol: float) -> Coefficients:
    import celer

    return celer.celer_path(X, y, "lasso", alphas=lambdas / len(y), tol=tol, **CELER_OPTIONS)[1].T


def glmnet_solver(problem: Problem, tol: float, estimator: type) -> Solver:
    """glmnet standardises by itself, and chooses by itself whether to keep a Gram matrix."""
    X, standardize = column_major(problem.X), problem.case.standardize

    def fit(y: Response, lambdas: PerLambda) -> Any:
        return estimator(
            lambda_path=lambdas / len(y),
            standardize=standardize,
            fit_intercept=standardize,
            n_splits=0,
            tol=tol,
            max_iter=UNLIMITED,
        ).fit(X, y)

    return Solver(
        run=lambda: [fit(y, lambdas) for y, lambdas in problem.responses()],
        check=lambda models: check_paths(
            problem,
            [model.coef_path_.reshape(X.shape[1], -1).T for model in models],
            models[0].intercept_path_.ravel(),
        ),
    )
