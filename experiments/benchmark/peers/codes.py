"""Many responses at one λ. Each peer's Gram matrix is inside its time."""

import numpy as np
from jaxtyping import Float

from experiments.benchmark.accuracy import check_paths
from experiments.benchmark.peers.loop import UNLIMITED
from experiments.benchmark.problem import Problem, Solver
from experiments.gaps import Coefficients

_PENALIZED = 2  # SPAMS's mode for ½‖y − Xβ‖² + λ‖β‖₁
_WARM_UP_ATOMS = 4


def spams_lasso(problem: Problem, setting: str) -> Solver:
    import spams

    X, Y = np.asfortranarray(problem.X), np.atleast_2d(problem.y)

    def run() -> Coefficients:
        # SPAMS ships a BLAS of its own, which may be slower than NumPy's.
        design = {"Q": (X.T @ X).T, "q": (Y @ X).T} if "NumPy" in setting else {"D": X}
        return spams.lasso(
            Y.T,
            **design,
            lambda1=problem.case.lam,
            lambda2=0.0,
            mode=_PENALIZED,
            cholesky="Cholesky" in setting,
            numThreads=problem.cores,
        ).T

    return Solver(run, lambda codes: check_paths(problem, [codes]))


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
