"""The worst gap and the largest support of what a contender returned, for each task."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse, special

from experiments.benchmark.problem import Accuracy, Problem, dual_norm, group_norms, standardize
from experiments.data import Matrix
from experiments.gaps import (
    Coefficients,
    PerLambda,
    Responses,
    lasso_gaps,
    logistic_gaps,
    passes_over,
    predict,
)

Gaps: TypeAlias = Callable[[Matrix, Responses, PerLambda, Coefficients], PerLambda]

_CHECKED_SEARCHES = 8
_LOSS_AGREEMENT = 1e-2  # of the null loss; solutions with equal gaps differ by about √gap


def check_paths(
    problem: Problem, paths: Iterable[Coefficients], intercept: PerLambda | None = None
) -> Accuracy:
    """Check, in float64, every response at every λ. `paths` holds their rows in that order."""
    problem = problem.astype("float64")
    X, y = problem.X, problem.y
    coef = sparse.vstack([sparse.csr_matrix(path, dtype=float) for path in paths], format="csr")
    if coef.shape[0] != problem.lambdas.size:  # the solver gave up part of the way
        return Accuracy(np.inf, 0)
    if not problem.case.standardize:
        gaps = logistic_gaps if problem.case.task == "logistic" else lasso_gaps
        return summarize(_all_gaps(X, y, problem.lambdas, coef, gaps), coef)

    # An intercept that is off by d adds n d² / 2 to the objective of the centred problem.
    assert intercept is not None
    X, means, scales = standardize(X)
    excess = (intercept - (y.mean() - coef @ means)) ** 2 / y.var()
    scaled = coef.multiply(scales).tocsr()
    return summarize(_all_gaps(X, y - y.mean(), problem.lambdas, scaled, lasso_gaps) + excess, coef)


def check_groups(problem: Problem, path: Iterable[Float[np.ndarray, "..."]]) -> Accuracy:
    """For groups or tasks. Each solution is in the order of a (p, tasks) array."""
    X, Y, case = problem.X, problem.y.reshape(len(problem.y), -1), problem.case
    weight, accuracies = np.sqrt(case.data.group_size), []
    for lam, solution in zip(problem.lambdas, path, strict=False):
        coef = np.asarray(solution, float).reshape(X.shape[1], -1)
        used = np.flatnonzero(coef.any(axis=1))
        residual = Y - X[:, used] @ coef[used]
        tau = case.group_sparsity
        norm = (1 - tau) * weight * group_norms(case, coef).sum() + tau * np.abs(coef).sum()
        primal = (residual**2).sum() / 2 + lam * norm
        feasible = residual * lam / max(lam, dual_norm(case, X.T @ residual))
        gap = (primal - (feasible * (Y - feasible / 2)).sum()) / ((Y**2).sum() / 2)
        accuracies.append(Accuracy(np.inf if np.isnan(gap) else float(gap), used.size))
    return _worst(accuracies) if len(accuracies) == problem.lambdas.size else Accuracy(np.inf, 0)


def check_poisson(
    problem: Problem, coef: Float[np.ndarray, "L p"], intercept: PerLambda
) -> Accuracy:
    """The gap over half the deviance of the intercept alone."""
    X, y, lambdas = problem.X, problem.y, problem.lambdas
    if len(coef) != lambdas.size:
        return Accuracy(np.inf, 0)
    means = np.exp(predict(X, coef) + intercept[:, None])
    primal = special.kl_div(y, means).sum(axis=1) + lambdas * np.abs(coef).sum(axis=1)
    residuals = y - means * (y.sum() / means.sum(axis=1, keepdims=True))  # they must sum to zero
    duals = (
        y - residuals * (lambdas / np.maximum(lambdas, np.abs(residuals @ X).max(axis=1)))[:, None]
    )
    dual = special.entr(duals).sum(axis=1) - special.entr(y).sum()
    return summarize((primal - dual) / special.kl_div(y, y.mean()).sum(), coef)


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
        loss = ((y[~train] - predict(X[~train], coef)) ** 2).mean(axis=1)
        if not np.abs(loss - reported).max() <= _LOSS_AGREEMENT * np.mean(y**2):
            raise ValueError(f"the losses reported for fold {fold} are not those of its solutions")
        accuracies.append(summarize(lasso_gaps(X[train], y[train], lambdas, coef), coef))
    return _worst(accuracies)


def check_searches(
    problem: Problem,
    fold_loss: Float[np.ndarray, "B K L"],
    solve_fold: Callable[[Problem, Bool[np.ndarray, " n"], PerLambda], Coefficients],
) -> Accuracy:
    """As `check_cross_validation`, for a few responses from the first to the last."""
    chosen = np.unique(np.linspace(0, len(problem.y) - 1, _CHECKED_SEARCHES).astype(int))
    return _worst(
        check_cross_validation(own, fold_loss[index], partial(solve_fold, own))
        for index, own in zip(chosen, map(problem.response, chosen), strict=True)
    )


def _all_gaps(
    X: Matrix,
    y: Float[np.ndarray, "*responses n"],
    lambdas: Float[np.ndarray, "*responses L"],
    coef: sparse.csr_matrix,
    gaps: Gaps,
) -> Float[np.ndarray, " solutions"]:
    """Many solutions to each matrix product, whichever responses they belong to."""
    y, owners = np.atleast_2d(y), np.arange(lambdas.size) // lambdas.shape[-1]
    return np.concatenate(
        [
            gaps(X, y[owners[rows]], lambdas.ravel()[rows], coef[rows])
            for rows in passes_over(X, lambdas.size)
        ]
    )


def summarize(gaps: Float[np.ndarray, " solutions"], coef: Coefficients) -> Accuracy:
    worst_gap, support = gaps.max(), (coef != 0).sum(axis=1).max()
    return Accuracy(np.inf if np.isnan(worst_gap) else float(worst_gap), int(support))


def _worst(accuracies: Iterable[Accuracy]) -> Accuracy:
    gaps, supports = zip(*accuracies, strict=True)
    return Accuracy(max(gaps), max(supports))
