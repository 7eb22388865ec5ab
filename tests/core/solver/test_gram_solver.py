"""Lanes that share a Gram matrix, with the general solver turned off so that it hides nothing."""

from functools import partial

import jax
import numpy as np
import pytest

import problems
import reference
import sasvi_jax as sj
from checks import assert_certified, assert_optimal, lane, slow
from routes import route_of
from sasvi_jax._path.route import Workload

N, P, LANES = 60, 100, 32


def by_gram_alone(X, y, lambdas, **options):
    return (sj.lasso_path if lambdas.ndim else sj.lasso)(X, y, lambdas, fallback=False, **options)


@pytest.mark.parametrize("length", [1, 2, 4])
def test_the_gram_solver_is_all_that_runs_here(length):
    X, Y, _ = batch()
    model = problems.model_options(problems.SIGNED_OPTIONS, n=N, p=P)
    for options in ({}, model):
        route = route_of(X, Y[0], Workload(length=length, lanes=LANES), **options)
        assert route.startswith("gram by pivots, else")


def batch(seed=0):
    rng = np.random.default_rng(seed)
    X = problems.design(rng, N, P, "correlated")
    Y = np.stack([problems.response(rng, X, nonzeros=1 + index) for index in range(LANES)])
    return X, Y, np.abs(Y @ X).max(axis=1)[:, None] * np.geomspace(0.9, 0.01, 4)


@pytest.mark.parametrize("names", [(), problems.SIGNED_OPTIONS, slow(("positive", "l1_ratio"))])
def test_model_options_against_the_convex_solver(names):
    (X, Y, grids), model = batch(), problems.model_options(names, n=N, p=P)
    paths = jax.vmap(partial(by_gram_alone, X, **model))(Y, grids)
    assert paths.converged.all()
    for index in (0, LANES - 1):
        assert_optimal(lane(paths, index), reference.Model(X, Y[index], **model))


@pytest.mark.slow
def test_each_column_on_the_others_with_weights_of_its_own():
    X, _, _ = batch()
    weights = np.random.default_rng(0).uniform(0.5, 2, (LANES, P))
    weights[np.arange(LANES), np.arange(LANES)] = np.inf
    lambdas = np.array([20.0, 2.0])
    solve = jax.vmap(lambda y, weight: by_gram_alone(X, y, lambdas, penalty_weight=weight))
    paths = solve(X.T[:LANES], weights)
    assert paths.converged.all()
    assert_optimal(lane(paths, 7), reference.Model(X, X[:, 7], penalty_weight=weights[7]))


@pytest.mark.slow
def test_a_solution_as_the_start_takes_no_steps():
    X, Y, grids = batch()
    solve = jax.vmap(lambda y, lam, start: by_gram_alone(X, y, lam, warm_start=start))
    cold = solve(Y, grids[:, 2], np.zeros((LANES, P)))
    warm = solve(Y, grids[:, 2], cold.coef)
    assert cold.n_steps.all()
    assert not warm.n_steps.any()
    for index, y in enumerate(Y):
        assert_certified(lane(warm, index), X, y)


@pytest.mark.slow
def test_a_support_that_outgrows_the_slots_goes_on_by_columns():
    X, y, _ = problems.regression(n=1500, p=500)
    lambdas = np.abs(y @ X).max() * np.geomspace(1, 1e-5, 8)
    path = sj.lasso_path(sj.gram_design(X), y, lambdas)
    assert np.count_nonzero(path.coef[-1]) > 480
    assert_certified(path, X, y)


@pytest.mark.slow
def test_the_last_of_few_features_can_enter():
    """The places for candidates that are left over must not pass for that feature."""
    X, Y, _ = batch()
    X = X[:, :20]
    Y, lam = Y + 3 * X[:, -1], np.float64(5)
    result = jax.vmap(partial(by_gram_alone, X, lambdas=lam))(Y)
    assert result.converged.all()
    assert np.all(result.coef[:, -1] != 0)
