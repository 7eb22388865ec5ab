"""Many responses at one λ or one limit. Each peer's Gram matrix is inside its time."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float

from experiments.benchmark.accuracy import check_paths
from experiments.benchmark.code_accuracy import check_limited, check_masked
from experiments.benchmark.peers.loop import UNLIMITED
from experiments.benchmark.problem import Problem, Solver
from experiments.gaps import Coefficients

_BOUNDED_ERROR = 1  # SPAMS's mode for the least ‖β‖₁ with ‖y − Xβ‖² ≤ lambda1
_PENALIZED = 2  # SPAMS's mode for ½‖y − Xβ‖² + λ‖β‖₁
_WARM_UP_ATOMS = 4


def spams_lasso(problem: Problem, setting: str) -> Solver:
    run = _spams_call(problem, setting, mode=_PENALIZED, lambda1=problem.case.lam)
    return Solver(run, lambda codes: check_paths(problem, [codes]))


def spams_limited(problem: Problem, setting: str) -> Solver:
    case = problem.case
    if case.residual_norm:
        run = _spams_call(problem, setting, mode=_BOUNDED_ERROR, lambda1=case.residual_norm**2)
    else:
        run = _spams_call(problem, setting, mode=_PENALIZED, lambda1=0.0, L=case.max_features)
    return Solver(run, partial(check_limited, problem))


def spams_masked(problem: Problem) -> Solver:
    import spams

    X, Y, masks = np.asfortranarray(problem.X), problem.y, problem.masks()
    # `lassoMask` multiplies its λ by the share of the entries that are observed.
    lam = float(problem.case.lam / masks.mean())

    def run() -> Coefficients:
        return spams.lassoMask(
            Y.T, X, masks.T, lambda1=lam, lambda2=0.0, mode=_PENALIZED, numThreads=problem.cores
        ).T

    return Solver(run, partial(check_masked, problem))


def _spams_call(problem: Problem, setting: str, **goal: float | None) -> Callable[[], Coefficients]:
    import spams

    X, Y = np.asfortranarray(problem.X), np.atleast_2d(problem.y)

    def run() -> Coefficients:
        # SPAMS ships a BLAS of its own, which may be slower than NumPy's.
        design = {"Q": (X.T @ X).T, "q": (Y @ X).T} if "NumPy" in setting else {"D": X}
        return spams.lasso(
            Y.T,
            **design,
            **goal,
            lambda2=0.0,
            cholesky="Cholesky" in setting,
            numThreads=problem.cores,
        ).T

    return run


def sparse_encode(problem: Problem, setting: str) -> Solver:
    from sklearn import decomposition

    # Its LARS stops within a fixed distance of λ / n, which fails the check unless y is scaled up.
    scale = problem.X.shape[0]
    atoms, Y = np.ascontiguousarray(problem.X.T), scale * np.atleast_2d(problem.y)

    def encode(atoms: Float[np.ndarray, "p n"], Y: Float[np.ndarray, "B n"]) -> Coefficients:
        return decomposition.sparse_encode(
            Y,
            atoms,
            algorithm=setting,
            alpha=scale * problem.lambdas.item(0),
            max_iter=UNLIMITED,
            n_jobs=min(problem.cores, len(Y)),
        )

    def start_processes() -> None:
        encode(atoms[:_WARM_UP_ATOMS], Y[: problem.cores])

    return Solver(
        run=lambda: encode(atoms, Y),
        check=lambda codes: check_paths(problem, [codes / scale]),
        compile=start_processes,
    )
