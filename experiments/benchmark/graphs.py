"""Each column of X regressed on the others, at λ's on the scale of correlations."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse

from experiments.benchmark.contenders import ONE_JOB
from experiments.benchmark.problem import Accuracy, Problem, Solver


def ours(problem: Problem) -> Solver:
    import jax

    from sasvi_jax.inference import neighborhood_selection

    def run() -> Any:
        result = neighborhood_selection(
            problem.X, problem.lambdas, max_nonzero=problem.case.max_nonzero
        )
        return jax.device_get(result.paths)

    def check(paths: Any) -> Accuracy:
        coef, length = paths.to_scipy(), problem.lambdas.size
        return check_graphs(problem, [coef[row::length] for row in range(length)])

    return Solver(run, check, first_run_compiles=True)


def pyhuge(problem: Problem) -> Solver:
    """Its public call returns only the graphs, so the check asks its core for the coefficients."""
    import pyhuge

    def check(_graphs: Any) -> Accuracy:
        correlations = np.corrcoef(problem.X, rowvar=False)
        coef = pyhuge.core._CPP.spmb_graph(correlations, problem.lambdas, True)["beta"]
        return check_graphs(problem, [sparse.csr_array(at_lambda) for at_lambda in coef])

    return Solver(lambda: pyhuge.huge_mb(problem.X, lambda_=problem.lambdas, verbose=False), check)


def our_stars(problem: Problem) -> Solver:
    from sasvi_jax.inference import stable_graph

    def run() -> Any:
        count = problem.case.subsamples
        # With a threshold this is plain StARS, as in huge.
        result = stable_graph(0, problem.X, problem.lambdas, n_subsamples=count, threshold=0.1)
        return result, result.graph()

    def check(output: Any) -> None:
        if not np.all(output[0].converged):
            raise ValueError("a fit did not converge")

    return Solver(run, check, first_run_compiles=True)


def pyhuge_stars(problem: Problem, setting: str) -> Solver:
    """Each fit runs on all cores, and several fits may run at once as well."""
    import pyhuge

    jobs, count = 1 if setting == ONE_JOB else problem.cores, problem.case.subsamples

    def run() -> Any:
        path = pyhuge.huge_mb(problem.X, lambda_=problem.lambdas, verbose=False)
        return pyhuge.huge_select(path, "stars", rep_num=count, n_jobs=jobs, verbose=False)

    def check(selection: Any) -> None:
        if not np.isfinite(selection.variability).all():
            raise ValueError("the instability holds NaN or infinity")

    return Solver(run, check)


def check_graphs(problem: Problem, coefs: list[sparse.csr_array]) -> Accuracy:
    """For each λ, a matrix whose row j holds the regression of column j."""
    correlations = np.corrcoef(problem.X, rowvar=False)

    def gaps(lam: float, coef: sparse.csr_array) -> Float[np.ndarray, " p"]:
        left = correlations - coef @ correlations  # of each residual with each column
        with_y = np.diagonal(left).copy()
        squares = with_y - np.ravel(coef.multiply(left).sum(axis=1))
        np.fill_diagonal(left, 0)
        scale = lam / np.maximum(lam, np.abs(left).max(axis=1))
        primal = squares / 2 + lam * np.ravel(abs(coef).sum(axis=1))
        gap = 2 * (primal - scale * with_y + scale**2 * squares / 2)
        return np.where(coef.diagonal() == 0, gap, np.inf)

    worst = max(gaps(*pair).max() for pair in zip(problem.lambdas, coefs, strict=True))
    return Accuracy(float(worst), max(int((coef != 0).sum(axis=1).max()) for coef in coefs))
