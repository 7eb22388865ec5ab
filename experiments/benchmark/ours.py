"""This library as a user would call it, at its default tolerance."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from tempfile import TemporaryFile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import sasvi_jax as sj
from experiments.benchmark.accuracy import (
    check_cross_validation,
    check_groups,
    check_paths,
    check_poisson,
    check_searches,
)
from experiments.benchmark.problem import Accuracy, Problem, Solver
from experiments.benchmark.trips import with_ticks
from experiments.data import Matrix
from experiments.gaps import Coefficients, PerLambda

_OPTIONS = {"standardize", "solver", "max_nonzero", "fixed_steps", "max_kept"}  # keys of a case


def on_device(problem: Problem, **options: str | None) -> Solver:
    """Under `jax.jit`, with the inputs on the device and a sparse X converted."""
    inputs = (as_design(problem.X), problem.y, _lambdas(problem))
    return jitted(_vmapped(problem, **options), inputs, partial(_check_fit, problem))


def from_numpy(problem: Problem, setting: str = "plain") -> Solver:
    """From NumPy or SciPy arrays to NumPy arrays, with all checks, conversions and transfers."""
    # A SciPy matrix cannot pass through `jax.jit`.
    is_jitted = setting == "jit" and isinstance(problem.X, np.ndarray)
    fit = _vmapped(problem, sj.batched if setting == "batched" else jax.vmap)
    fit = jax.jit(fit) if is_jitted else fit
    inputs = (problem.X, problem.y, _lambdas(problem))
    jax.devices()  # starting the backend is no part of a first call
    return Solver(
        run=lambda: jax.device_get(fit(*inputs)),
        check=partial(_check_fit, problem),
        first_run_compiles=True,
    )


def from_file(problem: Problem) -> Solver:
    """The responses are a memory map, of which `batched` reads a chunk at a time."""
    with TemporaryFile() as file:
        problem.y.tofile(file)
        stored = np.memmap(file, problem.y.dtype, "r", shape=problem.y.shape)
    solver = from_numpy(replace(problem, y=stored), "batched")
    return solver._replace(check=partial(_check_fit, problem))


def encode(problem: Problem) -> Solver:
    from sasvi_jax.estimators import sparse_encode

    atoms = np.ascontiguousarray(problem.X.T)
    run = partial(sparse_encode, np.atleast_2d(problem.y), atoms, alpha=problem.case.lam)
    return Solver(run, lambda codes: check_paths(problem, [codes]), first_run_compiles=True)


def half_samples(problem: Problem) -> Solver:
    """A path on each half of the rows, given as weights."""
    X, y, lambdas, halves = problem.X, problem.y, problem.lambdas / 2, problem.half_samples()
    fit = sj.batched(lambda weight: _fit(problem)(X, y, lambdas, sample_weight=weight))

    def check(paths: Any) -> Accuracy:
        def of_half(index: int) -> Accuracy:
            own = replace(problem, X=X[halves[index]], y=y[halves[index]], lambdas=lambdas)
            return _check_fit(own, jax.tree.map(lambda field: field[index], paths))

        return Accuracy(*map(max, zip(*map(of_half, range(len(halves))), strict=True)))

    return Solver(
        lambda: jax.device_get(fit(halves.astype(X.dtype))), check, first_run_compiles=True
    )


unscreened = partial(on_device, rule="none")
fista = partial(on_device, solver="fista")
unscreened_fista = partial(on_device, solver="fista", rule="none")
full_width = partial(on_device, max_kept=None)


def mapped(problem: Problem) -> Solver:
    def solve(X: Any, y: Float[Array, "B n"], lambdas: Float[Array, "B L"]) -> Any:
        def lane(y: Float[Array, " n"], lambdas: Float[Array, " L"]) -> Any:
            return _fit(problem)(X, y, lambdas[0] if problem.case.lam else lambdas)

        return jax.lax.map(lambda response: lane(*response), (y, lambdas))

    inputs = (as_design(problem.X), np.atleast_2d(problem.y), np.atleast_2d(problem.lambdas))
    return jitted(solve, inputs, partial(_check_fit, problem))


def counting_trips(problem: Problem) -> Solver:
    ticks: list[None] = []

    def trips() -> int:
        jax.effects_barrier()
        return len(ticks)

    fit = with_ticks(_vmapped(problem), lambda: ticks.append(None))
    inputs = (as_design(problem.X), problem.y, _lambdas(problem))
    return jitted(fit, inputs, partial(_check_fit, problem))._replace(trips=trips)


def validation_gradient(problem: Problem) -> Solver:
    """A held-out loss over the whole path, and its gradient with respect to y and every λ."""
    assert problem.validation is not None

    def loss(
        X: Any,
        y: Float[Array, " n"],
        lambdas: Float[Array, " L"],
        X_held_out: Any,
        y_held_out: Float[Array, " m"],
    ) -> tuple[Float[Array, ""], Float[Array, "L p"]]:
        result = sj.lasso_path(X, y, lambdas)
        return jnp.mean((result.predict(X_held_out) - y_held_out[None]) ** 2), result.coef

    X_held_out, y_held_out = problem.validation
    inputs = (as_design(problem.X), problem.y, problem.lambdas, as_design(X_held_out), y_held_out)
    gradient = jax.value_and_grad(loss, argnums=(1, 2), has_aux=True)
    return jitted(gradient, inputs, partial(_check_gradient, problem))


def dictionary_gradient(problem: Problem) -> Solver:
    """The mean squared reconstruction error, and its gradient in X through the codes."""

    def loss(
        X: Float[Array, "n p"], y: Float[Array, "B n"], lam: Float[Array, ""]
    ) -> tuple[Float[Array, ""], Float[Array, "B p"]]:
        codes = _vmapped(problem)(X, y, lam).coef
        return jnp.mean((jnp.einsum("bp,np->bn", codes, X) - y) ** 2), codes

    inputs = (problem.X, problem.y, _lambdas(problem))
    return jitted(jax.value_and_grad(loss, has_aux=True), inputs, partial(_check_gradient, problem))


def cross_validation(problem: Problem) -> Solver:
    solve_fold = partial(_solve_fold, problem)
    return jitted(
        partial(sj.cross_validate, folds=problem.folds),
        (as_design(problem.X), problem.y, problem.lambdas),
        lambda result: check_cross_validation(problem, np.asarray(result.fold_loss), solve_fold),
    )


def cross_validations(problem: Problem) -> Solver:
    """A search for each response."""
    search = sj.batched(lambda y, grid: sj.cross_validate(problem.X, y, grid, folds=problem.folds))

    def check(result: Any) -> Accuracy:
        checked = check_searches(problem, result.fold_loss, _solve_fold)
        return checked if result.converged.all() else checked._replace(gap=np.inf)

    jax.devices()
    return Solver(
        lambda: jax.device_get(search(problem.y, problem.lambdas)), check, first_run_compiles=True
    )


def _solve_fold(problem: Problem, train: Bool[np.ndarray, " n"], grid: PerLambda) -> Coefficients:
    weight = train.astype(float)
    return np.asarray(sj.lasso_path(problem.X, problem.y, grid, sample_weight=weight).coef)


def _fit(problem: Problem, **options: str | None) -> Callable[..., Any]:
    """The call for one response."""
    case = problem.case
    path = sj.logistic_path if case.task == "logistic" else sj.lasso_path
    fit: Callable[..., Any] = sj.lasso if case.lam else path
    if case.task == "multitask":
        return sj.multitask_lasso_path
    if case.task == "groups":
        labels = np.arange(problem.X.shape[1]) // case.data.group_size
        return partial(fit, groups=labels, group_sparsity=case.group_sparsity)
    if case.task == "poisson":
        return partial(sj.poisson_path, fit_intercept=True)
    chosen = case.model_dump(include=_OPTIONS, exclude_defaults=True)
    return partial(fit, fit_intercept=case.standardize, **chosen | options)


def _vmapped(
    problem: Problem, over: Any = jax.vmap, /, **options: str | None
) -> Callable[..., Any]:
    fit = _fit(problem, **options)
    if not problem.case.responses:
        return fit
    if problem.case.lam:
        return lambda X, Y, lam: over(lambda y: fit(X, y, lam))(Y)
    return lambda X, Y, grids: over(partial(fit, X))(Y, grids)


def _lambdas(problem: Problem) -> float | Float[np.ndarray, "*responses L"]:
    return problem.case.lam or problem.lambdas


def _check_fit(problem: Problem, result: Any) -> Accuracy:
    if problem.case.task in ("groups", "multitask"):
        return check_groups(problem, np.asarray(result.coef))
    if problem.case.task == "poisson":
        return check_poisson(problem, np.asarray(result.coef), np.asarray(result.intercept))
    if problem.case.max_nonzero:
        coef = result.to_scipy()
    else:
        coef = np.asarray(result.coef).reshape(-1, problem.X.shape[1])
    return check_paths(problem, [coef], np.asarray(result.intercept))


def _check_gradient(problem: Problem, output: Any) -> Accuracy:
    (_, coef), gradients = output
    _check_finite(gradients)
    return check_paths(problem, [np.asarray(coef)])


def _check_finite(output: Any) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(output)):
        raise ValueError("the output holds NaN or infinity")


def jitted(
    function: Callable[..., Any],
    inputs: tuple[Any, ...],
    check: Callable[[Any], Accuracy | None] = _check_finite,
) -> Solver:
    inputs = jax.block_until_ready(jax.device_put(inputs))
    # Compiled ahead of its first run, so that a slow solve need not run twice to be warm.
    program = cache(lambda: jax.jit(function).lower(*inputs).compile())
    return Solver(
        run=lambda: jax.block_until_ready(program()(*inputs)),
        check=check,
        compile=lambda: program().memory_analysis(),
    )


def as_design(X: Matrix) -> Any:
    return X if isinstance(X, np.ndarray) else sj.sparse_design(X)
