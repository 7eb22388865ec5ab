"""The checks, in float64, of codes with a limit, a mask or a refit."""

import numpy as np
from jaxtyping import Float
from scipy import sparse

from experiments.benchmark.accuracy import check_paths, summarize
from experiments.benchmark.problem import Accuracy, Problem
from experiments.gaps import Coefficients, Response, lasso_gaps

# Relative. In float32, rounding moves a correlation by up to 3e-4 of a small λ.
_LIMIT_TOLERANCE = {"float32": 1e-3, "float64": 1e-6}


def check_limited(problem: Problem, codes: Coefficients) -> Accuracy:
    """The gap at the λ that each code implies, or infinity if the code is not at its limit."""
    X, Y, coef = _in_float64(problem, codes)
    case, tolerance = problem.case, _LIMIT_TOLERANCE[problem.case.dtype]
    residuals = Y - coef @ X.T
    correlations = np.abs(residuals @ X)
    lambdas, sizes = correlations.max(axis=1), np.count_nonzero(coef, axis=1)
    if case.residual_norm:
        goals = np.minimum(case.residual_norm, np.linalg.norm(Y, axis=1))  # β = 0 may be enough
        at_limit = np.abs(np.linalg.norm(residuals, axis=1) - goals) <= tolerance * goals
    else:
        next_to_enter = np.where(coef == 0, correlations, 0).max(axis=1)
        at_limit = (sizes == case.max_features) & (next_to_enter >= (1 - tolerance) * lambdas)
    return summarize(np.where(at_limit, lasso_gaps(X, Y, lambdas, coef), np.inf), coef)


def check_masked(problem: Problem, codes: Coefficients) -> Accuracy:
    """The gap of each Lasso on the rows that its response has."""
    X, Y, coef = _in_float64(problem, codes)
    gaps = [
        lasso_gaps(X[rows], y[rows], lam.astype(float), code[None])
        for y, rows, lam, code in zip(Y, problem.masks(), problem.lambdas, coef, strict=True)
    ]
    return summarize(np.concatenate(gaps), coef)


def check_refits(problem: Problem, fits: Coefficients, refits: Coefficients) -> Accuracy:
    """The larger of the fits' gap and the refits' loss beyond that of `lstsq`, on one scale."""
    X, Y, coef = _in_float64(problem, refits)

    def excess(y: Response, code: Float[np.ndarray, " p"], fit: Float[np.ndarray, " p"]) -> float:
        support = fit != 0
        if code[~support].any():
            return np.inf
        # Predictions are compared, since dependent columns leave the coefficients open.
        columns = X[:, support]
        error = columns @ (code[support] - np.linalg.lstsq(columns, y, rcond=None)[0])
        return float(error @ error / (y @ y))

    excesses = [excess(*lane) for lane in zip(Y, coef, _dense(fits), strict=True)]
    return summarize(np.maximum(excesses, check_paths(problem, [fits]).gap), coef)


def _in_float64(
    problem: Problem, codes: Coefficients
) -> tuple[Float[np.ndarray, "n p"], Float[np.ndarray, "B n"], Float[np.ndarray, "B p"]]:
    return np.asarray(problem.X, float), np.atleast_2d(problem.y).astype(float), _dense(codes)


def _dense(codes: Coefficients) -> Float[np.ndarray, "B p"]:
    return sparse.csr_matrix(codes, dtype=float).toarray()
