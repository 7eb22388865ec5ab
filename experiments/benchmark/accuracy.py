"""Duality gaps in plain NumPy, so that no contender is taken at its word."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse, special

from experiments.benchmark.problem import Accuracy, Problem
from experiments.data import Matrix

Coefficients: TypeAlias = Float[np.ndarray, "L p"] | sparse.spmatrix
Response: TypeAlias = Float[np.ndarray, " n"]
PerLambda: TypeAlias = Float[np.ndarray, " L"]
Gaps: TypeAlias = Callable[[Matrix, Response, PerLambda, Coefficients], PerLambda]

_RESIDUALS_PER_PASS = 20  # bounds the memory of Xᵀr when p is in the millions
_LOSS_AGREEMENT = 1e-2  # of the null loss; solutions with equal gaps differ by about √gap


def lasso_gaps(X: Matrix, y: Response, lambdas: PerLambda, coef: Coefficients) -> PerLambda:
    """The Lasso's gap at each λ, over the objective at β = 0."""
    residuals = y - _predict(X, coef)
    primal = (residuals**2).sum(axis=1) / 2 + lambdas * _l1_norms(coef)
    feasible = residuals * _feasible_scale(X, residuals, lambdas)
    dual = feasible @ y - (feasible**2).sum(axis=1) / 2
    return (primal - dual) / (y @ y / 2)


def logistic_gaps(X: Matrix, y: Response, lambdas: PerLambda, coef: Coefficients) -> PerLambda:
    """The same for the logistic loss, with labels in {−1, 1}."""
    margins = y * _predict(X, coef)
    primal = np.logaddexp(0, -margins).sum(axis=1) + lambdas * _l1_norms(coef)
    error_chances = special.expit(-margins)
    feasible = error_chances * _feasible_scale(X, y * error_chances, lambdas)
    dual = (special.entr(feasible) + special.entr(1 - feasible)).sum(axis=1)
    return (primal - dual) / (len(y) * np.log(2))


def check_paths(
    problem: Problem, paths: Iterable[Coefficients], gaps: Gaps = lasso_gaps
) -> Accuracy:
    """Check one path for each of the problem's responses."""
    return _worst(
        _check_path(problem.X, y, lambdas, coef, gaps)
        for (y, lambdas), coef in zip(problem.responses(), paths, strict=True)
    )


def check_cross_validation(
    problem: Problem,
    fold_loss: Float[np.ndarray, "K L"],
    solve_fold: Callable[[Bool[np.ndarray, " n"], PerLambda], Coefficients],
) -> Accuracy:
    """Cross-validation returns no coefficients: solve its folds again, and compare the losses."""
    X, y = problem.X, problem.y
    accuracies = []
    for fold, reported in enumerate(fold_loss):
        train = problem.folds != fold
        lambdas = problem.lambdas * train.mean()
        coef = solve_fold(train, lambdas)
        loss = ((y[~train] - _predict(X[~train], coef)) ** 2).mean(axis=1)
        if not np.abs(loss - reported).max() <= _LOSS_AGREEMENT * np.mean(y**2):
            raise ValueError(f"the losses reported for fold {fold} are not those of its solutions")
        accuracies.append(_check_path(X[train], y[train], lambdas, coef, lasso_gaps))
    return _worst(accuracies)


def _check_path(
    X: Matrix, y: Response, lambdas: PerLambda, coef: Coefficients, gaps: Gaps
) -> Accuracy:
    coef = sparse.csr_matrix(coef)
    if coef.shape[0] < len(lambdas):  # the solver gave up part of the way
        return Accuracy(np.inf, 0)
    worst_gap = gaps(X, y, lambdas, coef).max()
    support = (coef != 0).sum(axis=1).max()
    return Accuracy(np.inf if np.isnan(worst_gap) else float(worst_gap), int(support))


def _worst(accuracies: Iterable[Accuracy]) -> Accuracy:
    gaps, supports = zip(*accuracies, strict=True)
    return Accuracy(max(gaps), max(supports))


def _predict(X: Matrix, coef: Coefficients) -> Float[np.ndarray, "L n"]:
    coef = sparse.csc_matrix(coef)
    used = np.flatnonzero(np.diff(coef.indptr))
    return coef[:, used].toarray() @ X[:, used].T


def _l1_norms(coef: Coefficients) -> PerLambda:
    return np.asarray(abs(coef).sum(axis=1)).ravel()


def _feasible_scale(
    X: Matrix, residuals: Float[np.ndarray, "L n"], lambdas: PerLambda
) -> Float[np.ndarray, "L 1"]:
    chunks = np.split(residuals, range(_RESIDUALS_PER_PASS, len(residuals), _RESIDUALS_PER_PASS))
    correlations = np.concatenate([np.abs(chunk @ X).max(axis=1) for chunk in chunks])
    return (lambdas / np.maximum(lambdas, correlations))[:, None]
