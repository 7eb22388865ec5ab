"""This library as a user would call it: default options, under `jax.jit`, on device arrays."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from sklearn.linear_model import Lasso

import sasvi_jax as sj
from experiments.benchmark.accuracy import (
    Coefficients,
    Gaps,
    PerLambda,
    check_cross_validation,
    check_paths,
    lasso_gaps,
    logistic_gaps,
)
from experiments.benchmark.problem import Accuracy, Problem, Solver
from experiments.data import Matrix

_ESTIMATE_COLUMNS = 500


def path(problem: Problem) -> Solver:
    return _path_solver(problem, sj.lasso_path)


def unscreened_path(problem: Problem) -> Solver:
    return _path_solver(problem, partial(sj.lasso_path, rule="none"))


def fista_path(problem: Problem) -> Solver:
    return _path_solver(problem, partial(sj.lasso_path, solver="fista"))


def unscreened_fista_path(problem: Problem) -> Solver:
    return _path_solver(problem, partial(sj.lasso_path, solver="fista", rule="none"))


def logistic_path(problem: Problem) -> Solver:
    return _path_solver(problem, sj.logistic_path, logistic_gaps)


def vmapped_paths(problem: Problem) -> Solver:
    return _path_solver(problem, jax.vmap(sj.lasso_path, in_axes=(None, 0, 0)))


def mapped_paths(problem: Problem) -> Solver:
    def solve(X: Any, y: Float[Array, "B n"], lambdas: Float[Array, "B L"]) -> Any:
        return jax.lax.map(lambda response: sj.lasso_path(X, *response), (y, lambdas))

    return _path_solver(problem, solve)


def screen(problem: Problem) -> Solver:
    return _jitted(jax.vmap(sj.screen, in_axes=(None, 0, 0, 0, 0)), _screening_inputs(problem))


def sure_removal(problem: Problem) -> Solver:
    batched = jax.vmap(sj.sure_removal, in_axes=(None, 0, 0, 0))
    return _jitted(batched, _screening_inputs(problem)[:4])


def screening_products(problem: Problem) -> Solver:
    """Xβ, Xᵀy and XᵀXβ for the batch: what any screening must compute."""

    def products(
        X: Float[Array, "n p"], y: Float[Array, "B n"], coef: Float[Array, "B p"]
    ) -> tuple[Float[Array, "B p"], Float[Array, "B p"]]:
        return y @ X, jnp.einsum("bp,np->bn", coef, X) @ X

    return _jitted(products, _screening_inputs(problem)[:3])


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

    def check(output: Any) -> Accuracy:
        (_, coef), gradients = output
        _check_finite(gradients)
        return check_paths(problem, [np.asarray(coef)])

    X_held_out, y_held_out = problem.validation
    inputs = (_design(problem.X), problem.y, problem.lambdas, _design(X_held_out), y_held_out)
    return _jitted(jax.value_and_grad(loss, argnums=(1, 2), has_aux=True), inputs, check)


def cross_validation(problem: Problem) -> Solver:
    X = _design(problem.X)

    def solve_fold(train: Bool[np.ndarray, " n"], lambdas: PerLambda) -> Coefficients:
        weight = train.astype(float)
        return np.asarray(sj.lasso_path(X, problem.y, lambdas, sample_weight=weight).coef)

    return _jitted(
        partial(sj.cross_validate, folds=problem.folds),
        (X, problem.y, problem.lambdas),
        lambda result: check_cross_validation(problem, np.asarray(result.fold_loss), solve_fold),
    )


def _path_solver(problem: Problem, solve: Callable[..., Any], gaps: Gaps = lasso_gaps) -> Solver:
    def check(result: Any) -> Accuracy:
        paths = np.asarray(result.coef).reshape(-1, *result.coef.shape[-2:])
        return check_paths(problem, paths, gaps)

    return _jitted(solve, (_design(problem.X), problem.y, problem.lambdas), check)


def _check_finite(output: Any) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(output)):
        raise ValueError("the output holds NaN or infinity")


def _jitted(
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


def _design(X: Matrix) -> Any:
    return X if isinstance(X, np.ndarray) else sj.sparse_design(X)


def _screening_inputs(problem: Problem) -> tuple[Any, ...]:
    """(X, y, coef, λ₁, λ₂) for one step in the middle of each response's grid."""
    X, y = problem.X, problem.y
    middle = problem.lambdas.shape[1] // 2
    lam1, lam2 = problem.lambdas[:, middle - 1], problem.lambdas[:, middle]
    coef = np.zeros((len(y), X.shape[1]))
    # Screening accepts any estimate, and one from the most correlated columns is quick to get.
    for index, correlations in enumerate(np.abs(y @ X)):
        columns = np.argsort(correlations)[-_ESTIMATE_COLUMNS:]
        model = Lasso(alpha=lam1[index] / X.shape[0], fit_intercept=False)
        coef[index, columns] = model.fit(X[:, columns], y[index]).coef_
    return _design(X), y, coef, lam1, lam2
