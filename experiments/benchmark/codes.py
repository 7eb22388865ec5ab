"""Our batches of codes with a limit, a mask or a refit, from NumPy arrays to NumPy arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import sasvi_jax as sj
from experiments.benchmark.code_accuracy import check_limited, check_masked, check_refits
from experiments.benchmark.problem import Accuracy, Problem, Solver
from experiments.gaps import Coefficients


def limited(problem: Problem) -> Solver:
    case = problem.case
    limit = case.model_dump(include={"residual_norm" if case.residual_norm else "max_features"})
    fit = sj.batched(lambda y: sj.lasso_until(problem.X, y, max_nonzero=case.max_nonzero, **limit))
    return _solver(problem, lambda: fit(problem.y), partial(check_limited, problem))


def masked(problem: Problem) -> Solver:
    lasso, weights = _lasso(problem), problem.masks().astype(problem.X.dtype)
    fit = sj.batched(lambda y, weight: lasso(y, sample_weight=weight))
    return _solver(problem, lambda: fit(problem.y, weights), partial(check_masked, problem))


def refits(problem: Problem) -> Solver:
    """The fits are made outside the time."""
    Y = np.atleast_2d(problem.y)
    fits = jax.block_until_ready(sj.batched(_lasso(problem))(Y))
    refit = sj.batched(lambda y, fit: sj.refit(problem.X, y, fit))
    return _solver(
        problem,
        lambda: refit(Y, fits),
        lambda codes: check_refits(problem, _codes(problem, fits), codes),
    )


def _lasso(problem: Problem) -> Callable[..., Any]:
    case = problem.case
    return lambda y, **model: sj.lasso(
        problem.X, y, case.lam, max_nonzero=case.max_nonzero, **model
    )


def _solver(
    problem: Problem, run: Callable[[], Any], check: Callable[[Coefficients], Accuracy]
) -> Solver:
    jax.devices()  # starting the backend is no part of a first call
    return Solver(
        run=lambda: jax.device_get(run()),
        check=lambda result: check(_codes(problem, result)),
        first_run_compiles=True,
    )


def _codes(problem: Problem, result: Any) -> Coefficients:
    return result.to_scipy() if problem.case.max_nonzero else np.asarray(result.coef)
