"""A job's data and grid, and the timed path that two of the experiments solve on them."""

from dataclasses import replace
from functools import cache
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
from sasvi_jax._fit.run import run_fit
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.settings import check_settings

_REPEAT_SECONDS = 0.4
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


_last_problem: dict[str, Problem] = {}


def build_problem(job: Job, directory: Path | None) -> Problem:
    """The jobs of one trial follow each other, and share it."""
    key = f"{directory} {job.model_dump_json(include={'data', 'grid', 'seed'})}"
    if key not in _last_problem:
        _last_problem.clear()
        X, y = load_data(job.data, directory, job.seed)
        _last_problem[key] = Problem(X, y, job.grid.lambdas(np.abs(y @ X).max()))
    return _last_problem[key]


def compile_path(arguments: tuple[Any, ...], solver: str, rule: str, pooled: bool) -> Any:
    """It takes `arguments`, the tolerance and the limit on the steps."""
    limits = jnp.zeros((), arguments[-1].dtype), jnp.int32(1)
    return _path(solver, rule, pooled).lower(*arguments, *limits).compile()


@cache
def _path(solver: str, rule: str, pooled: bool) -> Any:
    """`sj.lasso_path`, which has no public way to go without the pool."""

    def path(X: Any, y: jax.Array, lambdas: jax.Array, tol: jax.Array, max_steps: jax.Array) -> Any:
        data = check_data(X, y, {})
        settings = check_settings(data, rule, solver, tol, max_steps)
        return run_fit(data, lambdas, settings if pooled else replace(settings, may_pool=False))

    return jax.jit(path)


def solve_path(
    problem: Problem,
    dtype: str,
    *,
    solver: str,
    rule: str,
    tol: float,
    max_steps: int,
    pooled: bool = False,
    time_limit: float = 0.0,
    repeat: bool = False,
) -> Solution:
    """Compile, then solve. A solve that lasts past a non-zero `time_limit` ends the process.

    With `repeat`, a quick solve runs several times and reports its median time.
    """
    arguments = jax.block_until_ready(problem.on_device(dtype))
    limits = jnp.asarray(tol, dtype), jnp.int32(min(max_steps, 2**30))
    compiled, compile_seconds = timed(lambda: compile_path(arguments, solver, rule, pooled))

    def run() -> Any:
        return jax.block_until_ready(compiled(*arguments, *limits))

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
