"""Duality gaps in plain NumPy, so that no solver is taken at its word."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from scipy import sparse, special

from experiments.data import Matrix

Coefficients: TypeAlias = Float[np.ndarray, "L p"] | sparse.spmatrix
Response: TypeAlias = Float[np.ndarray, " n"]
PerLambda: TypeAlias = Float[np.ndarray, " L"]
Responses: TypeAlias = Float[np.ndarray, "*L n"]  # one for all the λ's, or one for each

_RESIDUALS_PER_PASS, _ENTRIES_PER_PASS = 20, 2**22  # the larger bounds the memory of Xᵀr


def lasso_gaps(X: Matrix, y: Responses, lambdas: PerLambda, coef: Coefficients) -> PerLambda:
    """The Lasso's gap at each λ, over the objective at β = 0."""
    residuals = y - predict(X, coef)
    primal = (residuals**2).sum(axis=1) / 2 + lambdas * _l1_norms(coef)
    feasible = residuals * _feasible_scale(X, residuals, lambdas)
    dual = (feasible * (y - feasible / 2)).sum(axis=1)
    return (primal - dual) / ((y**2).sum(axis=-1) / 2)


def logistic_gaps(X: Matrix, y: Responses, lambdas: PerLambda, coef: Coefficients) -> PerLambda:
    """The same for the logistic loss, with labels in {−1, 1}."""
    margins = y * predict(X, coef)
    primal = np.logaddexp(0, -margins).sum(axis=1) + lambdas * _l1_norms(coef)
    error_chances = special.expit(-margins)
    feasible = error_chances * _feasible_scale(X, y * error_chances, lambdas)
    dual = (special.entr(feasible) + special.entr(1 - feasible)).sum(axis=1)
    return (primal - dual) / (X.shape[0] * np.log(2))


def predict(X: Matrix, coef: Coefficients) -> Float[np.ndarray, "L n"]:
    coef = sparse.csc_matrix(coef)
    used = np.flatnonzero(np.diff(coef.indptr))
    return coef[:, used].toarray() @ X[:, used].T


def passes_over(X: Matrix, count: int) -> list[slice]:
    """Slices of `count` residuals, each small enough for one product with X."""
    size = max(_RESIDUALS_PER_PASS, _ENTRIES_PER_PASS // max(X.shape))
    return [slice(start, start + size) for start in range(0, count, size)]


def _l1_norms(coef: Coefficients) -> PerLambda:
    return np.asarray(abs(coef).sum(axis=1)).ravel()


def _feasible_scale(
    X: Matrix, residuals: Float[np.ndarray, "L n"], lambdas: PerLambda
) -> Float[np.ndarray, "L 1"]:
    passes = passes_over(X, len(residuals))
    correlations = np.concatenate([np.abs(residuals[rows] @ X).max(axis=1) for rows in passes])
    return (lambdas / np.maximum(lambdas, correlations))[:, None]
