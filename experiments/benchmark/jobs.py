"""Stability selection and intervals, end to end. They return no fit that a gap could check."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from experiments.benchmark.problem import Problem, Solver, standardize


def our_stability(problem: Problem) -> Solver:
    import jax

    from sasvi_jax.inference import stability_selection

    case, key = problem.case, jax.random.key(0)
    options: Any = {"max_features": case.max_features, "n_subsamples": case.subsamples}

    def run() -> Any:
        return jax.device_get(stability_selection(key, problem.X, problem.y, **options))

    return Solver(run, _require_converged, first_run_compiles=True)


def lars_stability(problem: Problem) -> Solver:
    """Each process of a pool takes an equal share of the halves, and stops each path early."""
    from joblib import Parallel, delayed

    shares = np.array_split(problem.half_samples(), problem.cores)
    steps = problem.case.max_features
    pool = Parallel(len(shares))

    def run(shares: list[Any] = shares) -> Float[np.ndarray, " p"]:
        counts = pool(delayed(_count_entries)(problem.X, problem.y, own, steps) for own in shares)
        return np.sum(counts, axis=0) / problem.case.subsamples

    def start_processes() -> None:
        run([own[:1] for own in shares])

    return Solver(run, _require_finite, compile=start_processes)


def our_intervals(problem: Problem) -> Solver:
    import jax

    from sasvi_jax.inference import debiased_lasso

    return Solver(
        lambda: jax.device_get(debiased_lasso(problem.X, problem.y)),
        _require_converged,
        first_run_compiles=True,
    )


def hidimstat_intervals(problem: Problem) -> Solver:
    from hidimstat import DesparsifiedLasso

    def run() -> Any:
        return DesparsifiedLasso(n_jobs=problem.cores).fit_importance(problem.X, problem.y)

    return Solver(run, _require_finite, first_run_compiles=True)


def _count_entries(
    X: Float[np.ndarray, "n p"],
    y: Float[np.ndarray, " n"],
    halves: Bool[np.ndarray, "k n"],
    steps: int,
) -> Float[np.ndarray, " p"]:
    from sklearn import linear_model

    counts = np.zeros(X.shape[1])
    for rows in halves:
        columns = standardize(X[rows]).X
        options = {"max_iter": steps, "return_path": False, "copy_X": False}
        counts[
            linear_model.lars_path(columns, y[rows] - y[rows].mean(), method="lasso", **options)[1]
        ] += 1
    return counts


def _require_converged(result: Any) -> None:
    if not np.all(result.converged):
        raise ValueError("a fit did not converge")


def _require_finite(values: Any) -> None:
    if not np.isfinite(values).all():
        raise ValueError("the output holds NaN or infinity")
