"""Our screening functions on a batch, and the matrix products that they are measured against."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

import sasvi_jax as sj
from experiments.benchmark.ours import as_design, jitted
from experiments.benchmark.peers.screening import Step, check_kept, check_removal, middle_step
from experiments.benchmark.problem import Problem, Solver

_PLACES = 64
_LANES = None, 0, 0, 0, 0


def _under_jit(
    function: Callable[..., Any], check: Callable[..., None], problem: Problem
) -> Solver:
    step = middle_step(problem)
    inputs = as_design(step.X), *step[1:]
    return jitted(jax.vmap(function, _LANES), inputs, partial(check, step))


def _batched(function: Callable[..., Any], check: Callable[..., None], problem: Problem) -> Solver:
    step = middle_step(problem)
    inputs = jax.block_until_ready(jax.device_put((as_design(step.X), *step[1:])))
    run = partial(sj.batched(function, _LANES), *inputs)
    return Solver(run, partial(check, step), first_run_compiles=True)


def _sure_removal(X: Any, y: Array, coef: Array, lam1: Array, _lam2: Array) -> Array:
    return sj.sure_removal(X, y, coef, lam1)


def _survivors(X: Any, y: Array, coef: Array, lam1: Array, lam2: Array) -> tuple[Array, Array]:
    return sj.screener(X, y).at(coef, lam1).survivors(_PLACES, lam2)


def _check_bounds(step: Step, bounds: tuple[Array, Array]) -> None:
    check_kept(step, np.maximum(*bounds) >= 1)


def _check_survivors(step: Step, found: tuple[Int[Array, "B k"], Int[Array, " B"]]) -> None:
    indices, count = jax.device_get(found)
    fits, kept = count <= _PLACES, np.zeros((len(count), step.X.shape[1] + 1), bool)
    np.put_along_axis(kept, indices, True, axis=1)
    if not fits.any():
        raise ValueError(f"every response has more than {_PLACES} survivors: take a finer grid")
    check_kept(Step(step.X, *(array[fits] for array in step[1:])), kept[fits, :-1])


screen = partial(_under_jit, sj.screen, check_kept)
bounds = partial(_under_jit, sj.sasvi_bounds, _check_bounds)
survivors = partial(_under_jit, _survivors, _check_survivors)
sure_removal = partial(_under_jit, _sure_removal, check_removal)
batched_screen = partial(_batched, sj.screen, check_kept)
batched_sure_removal = partial(_batched, _sure_removal, check_removal)


def two_products(problem: Problem) -> Solver:
    """Xβ and Xᵀr: what one step of a proximal solver computes."""

    def products(X: Float[Array, "n p"], y: Array, coef: Array) -> Float[Array, "B p"]:
        return (y - coef @ X.T) @ X

    return jitted(products, middle_step(problem)[:3])


def three_products(problem: Problem) -> Solver:
    """Xβ, Xᵀy and XᵀXβ: what Sasvi must compute."""

    def products(X: Float[Array, "n p"], y: Array, coef: Array) -> tuple[Array, Array]:
        return y @ X, (coef @ X.T) @ X

    return jitted(products, middle_step(problem)[:3])
