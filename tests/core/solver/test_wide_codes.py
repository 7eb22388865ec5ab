"""Codes that are surveyed in float32, with no later stage that could hide a fault."""

from functools import cache

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import problems
import reference
import sasvi_jax as sj
from checks import assert_certified, assert_converged, assert_optimal, lane, slow
from routes import route_of
from sasvi_jax._path.route import Workload

pytestmark = pytest.mark.optimized

N, P, LANES = 24, 2100, 70  # more lanes than share one product


def batch(kind="correlated", seed=0):
    rng = np.random.default_rng(seed)
    X = problems.design(rng, N, P, kind)
    Y = np.stack([problems.response(rng, X, nonzeros=1 + index % 9) for index in range(LANES)])
    return X, Y, np.abs(Y @ X).max(axis=1) * np.geomspace(1.1, 0.03, LANES)


def codes(X, Y, lambdas, **options):
    def code(y, lam):
        return sj.lasso(X, y, lam, fallback=False, **options)

    return jax.device_get(jax.vmap(code)(Y, lambdas))


@cache
def plain():
    return codes(*batch())


def test_this_solver_is_all_that_runs_here():
    X, Y, _ = batch()
    for options in ({}, problems.model_options(problems.SIGNED_OPTIONS, n=N, p=P)):
        route = route_of(X, Y[0], Workload(lanes=LANES), **options)
        assert route.startswith("gram by pivots without the Gram matrix, else")


@pytest.mark.parametrize("dtype", ["float64", slow("float32")])
@pytest.mark.parametrize("kind", problems.DESIGNS)
def test_every_lane_is_certified(kind, dtype):
    X, Y, lambdas = problems.as_dtype(dtype, *batch(kind))
    result = codes(X, Y, lambdas)
    solved = np.flatnonzero(result.converged)
    assert solved.size >= (LANES if dtype == "float64" else 0.9 * LANES)
    for index in solved:
        assert_certified(lane(result, index), X, Y[index])


@pytest.mark.parametrize("scale", [1, 1e-45, 1e45])
def test_a_violation_that_float32_cannot_see_is_never_certified(scale):
    """Three atoms in one bucket are the same in float32, where the best is not the one picked.

    Some of the atoms are also outside the range of float32.
    """
    X, Y, lambdas = batch()
    best = np.abs(plain().coef[-1]).argmax() % 64
    atom = X[:, np.abs(plain().coef[-1]).argmax()].copy()
    X[:, best + 64 * np.arange(30, 32)] = atom[:, None] * (1 + np.array([2e-8, 1e-8]))
    X[1::2, 5::7] *= scale
    result = codes(X, Y, lambdas, tol=1e-12)
    gaps = [reference.lasso_gaps(X, *each) for each in zip(Y, lambdas, result.coef, strict=True)]
    assert np.all(np.ravel(gaps) <= result.gap + 1e-14)
    assert scale > 1 or result.converged.mean() > 0.5


def test_a_lane_with_invalid_input_leaves_the_others_alone():
    X, Y, lambdas = batch()
    Y[3, 0] = np.nan
    result = codes(X, Y, lambdas)
    assert result.status[3] == sj.Status.INVALID_INPUT
    assert np.isnan(result.coef[3]).all()
    assert_allclose(np.delete(result.coef, 3, 0), np.delete(plain().coef, 3, 0), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("names", [problems.SIGNED_OPTIONS, ("positive", "fit_intercept")])
def test_model_options_against_the_convex_solver(names):
    (X, Y, lambdas), model = batch(), problems.model_options(names, n=N, p=P)
    if "penalty_weight" in model:  # fewer unpenalised features than rows
        model["penalty_weight"][20:][model["penalty_weight"][20:] == 0] = 1
    result = codes(X, Y, lambdas, **model)
    assert_converged(result)
    last = jax.tree.map(lambda field: field[-1:], result)
    assert_optimal(last, reference.Model(X, Y[-1], **model))


@pytest.mark.slow
def test_a_solution_as_the_start_takes_no_steps_and_a_compact_result_holds_it():
    X, Y, lambdas = batch()

    def code(y, lam, start):
        return sj.lasso(X, y, lam, fallback=False, warm_start=start, max_nonzero=N)

    warm = jax.vmap(code)(Y, lambdas, plain().coef)
    assert plain().n_steps[-1] > 0
    assert not warm.n_steps.any()
    assert_allclose(warm.to_dense(), plain().coef, atol=1e-9)
    elsewhere = jax.vmap(code)(Y, lambdas, plain().coef[::-1])
    assert_converged(elsewhere)
    assert_allclose(elsewhere.to_dense() @ X.T, plain().coef @ X.T, atol=1e-6)
