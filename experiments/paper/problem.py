"""A job's data and grid, and the timed path that two of the experiments solve on them."""

from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

import sasvi_jax as sj
from experiments.data import Matrix, load_data
from experiments.gaps import lasso_gaps
from experiments.paper.jobs import Job
from experiments.workers import repeated, timed

_REPEAT_SECONDS = 1.0
_MAX_REPEATS = 9


class Problem(NamedTuple):
    """In NumPy and float64."""

    X: Matrix
    y: Float[np.ndarray, " n"]
    lambdas: Float[np.ndarray, " L"]

    def on_device(self, dtype: str) -> tuple[Any, jax.Array, jax.Array]:
        X = self.X.astype(dtype, copy=False)
        design = jnp.asarray(X) if isinstance(X, np.ndarray) else sj.sparse_design(X)
        return design, jnp.asarray(self.y, dtype), jnp.asarray(self.lambdas, dtype)


class Solution(NamedTuple):
    coef: Float[np.ndarray, "L p"]
    converged: bool
    gap: float  # the worst along the path, computed in NumPy
    steps: int
    seconds: float
    compile_seconds: float


def build_problem(job: Job, directory: Path | None) -> Problem:
    X, y = load_data(job.data, directory, job.seed)
    return Problem(X, y, job.grid.lambdas(np.abs(y @ X).max()))


def solve_path(
    problem: Problem,
    dtype: str,
    *,
    solver: str,
    rule: str,
    tol: float,
    max_steps: int,
    time_limit: float = 0.0,
    repeat: bool = False,
) -> Solution:
    """Compile, then solve. A solve that lasts past a non-zero `time_limit` ends the process.

    With `repeat`, a quick solve runs several times and reports its median time.
    """
    arguments = jax.block_until_ready(problem.on_device(dtype))
    limits = {"tol": jnp.asarray(tol, dtype), "max_steps": max_steps}
    path = jax.jit(partial(sj.lasso_path, solver=solver, rule=rule))
    compiled, compile_seconds = timed(lambda: path.lower(*arguments, **limits).compile())

    def run() -> Any:
        return jax.block_until_ready(compiled(*arguments, **limits))

    result, seconds = timed(run, time_limit)
    times = [seconds]
    if repeat:
        times += repeated(lambda: timed(run)[1], _MAX_REPEATS - 1, _REPEAT_SECONDS - seconds)
    coef = np.asarray(result.coef, np.float64)
    return Solution(
        coef=coef,
        converged=bool(np.all(result.converged)),
        gap=float(lasso_gaps(*problem, coef).max()),
        steps=int(np.sum(np.asarray(result.n_steps))),
        seconds=median(times),
        compile_seconds=compile_seconds,
    )
