"""Lanes that share X: each gets its own answer, on every platform's branch, and in few trips."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import problems
import reference
import sasvi_jax as sj
from checks import assert_certified, float64_of_shape, lane, on_accelerator, temporary_bytes
from experiments.benchmark.trips import with_ticks
from problems import N, P
from sasvi_jax._problem.numerics import largest

LANES, ZERO, INVALID, FULL = 41, 5, 6, 7


def mixed_batch(length):
    """Easy and hard lanes on duplicate columns, and one each of zeros, NaN and a full support."""
    rng = np.random.default_rng(0)
    X = problems.design(rng, N, P)
    X[:, -20:] = X[:, :20]
    Y = np.stack([problems.response(rng, X, nonzeros=1 + index) for index in range(LANES)])
    ratios = rng.uniform(0.05, 0.9, LANES)
    ratios[FULL] = 5e-3
    grids = np.abs(Y @ X).max(axis=1)[:, None] * ratios[:, None] ** np.linspace(1, 0.1, length)
    Y[ZERO], Y[INVALID, 3] = 0, np.nan
    return X, Y, grids


@pytest.mark.slow
@pytest.mark.parametrize("run", [jax.jit, on_accelerator], ids=["cpu", "accelerator"])
@pytest.mark.parametrize(
    ("solver", "length"), [("auto", 1), ("auto", 40), ("fista", 3)], ids=["codes", "paths", "fista"]
)
def test_each_lane_of_a_mixed_batch_is_its_single_solve(solver, length, run):
    X, Y, grids = mixed_batch(length)
    fit = partial(sj.lasso_path, solver=solver)
    batch = jax.device_get(run(jax.vmap(fit, (None, 0, 0)))(X, Y, grids))
    assert_array_equal(batch.status[INVALID], sj.Status.INVALID_INPUT)
    assert batch.converged[ZERO].all()
    assert not batch.coef[ZERO].any()
    assert np.count_nonzero(batch.coef[FULL, 0]) >= N - 3
    for index in set(range(LANES)) - {ZERO, INVALID}:
        assert_certified(lane(batch, index), X, Y[index])
        alone = fit(X, Y[index], grids[index])
        # With duplicate columns, only the predictions are unique.
        assert_allclose(batch.coef[index] @ X.T, np.asarray(alone.coef) @ X.T, atol=1e-3)


@pytest.mark.slow
def test_on_an_accelerator_supports_beyond_the_first_slots_are_solved():
    rng = np.random.default_rng(0)
    X, Y = problems.design(rng, 120, 100), rng.normal(size=(4, 120))
    lambdas = np.abs(Y @ X).max(axis=1) * np.array([0.5, 0.2, 0.02, 1e-3])
    fit = jax.vmap(partial(sj.lasso, sj.gram_design(X), l1_ratio=0.9))
    batch = jax.device_get(on_accelerator(fit)(Y, lambdas))
    sizes = np.count_nonzero(batch.coef, axis=1)
    assert sizes.min() < 32 < 80 < sizes.max()
    assert batch.converged.all()
    for y, lam, coef in zip(Y, lambdas, batch.coef, strict=True):
        ridge_rows = np.vstack([X, (0.1 * lam) ** 0.5 * np.eye(100)]), np.pad(y, (0, 100))
        assert reference.lasso_gaps(*ridge_rows, np.array([0.9 * lam]), coef) <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "fista"])
def test_on_an_accelerator_many_lanes_take_few_more_trips_than_four(solver):
    rng = np.random.default_rng(0)
    X = problems.design(rng, 60, 100)
    Y = rng.normal(size=(256, 8)) @ X[:, :8].T

    def trips(lanes):
        ticks = []
        paths = jax.vmap(lambda y: sj.lasso_path(X, y, sj.lambda_grid(X, y, num=10), solver=solver))
        assert jax.jit(with_ticks(paths, lambda: ticks.append(1)))(Y[:lanes]).converged.all()
        jax.effects_barrier()
        return len(ticks)

    assert 20 < trips(256) <= 3 * trips(4)


@pytest.mark.slow
def test_a_prepared_design_gives_the_same_codes_without_building_its_gram_matrix():
    X, Y, grids = mixed_batch(1)
    Y[INVALID] = Y[0]
    prepared = sj.gram_design(X, fit_intercept=True)
    codes = jax.jit(jax.vmap(partial(sj.lasso, fit_intercept=True), (None, 0, 0)))
    batch = codes(prepared, Y, grids[:, 0])
    centred = X - X.mean(axis=0), Y - Y.mean(axis=1, keepdims=True)
    assert batch.converged.all()
    for index in (0, 1, FULL):
        gap = reference.lasso_gaps(centred[0], centred[1][index], grids[index], batch.coef[index])
        assert gap <= 1e-8
    assert_allclose(batch.predict(prepared).mean(axis=1), Y.mean(axis=1), atol=1e-10)

    def squares(X):
        return str(jax.make_jaxpr(codes)(X, Y, grids[:, 0])).count(f"f64[{P},{P}] = product")

    assert squares(prepared) < squares(X)


def test_a_prepared_design_that_does_not_fit_its_x_is_refused():
    X, y, _ = problems.regression()
    stale = jax.tree.map(lambda leaf: 2 * leaf, sj.gram_design(X))
    with pytest.raises(ValueError, match="changed after gram_design"):
        sj.lasso(stale, y, 10.0)


@pytest.mark.slow
def test_a_tangent_of_y_needs_no_tangent_of_x():
    n, p = 250, 200_000

    def moved(X, y, direction):
        return jax.jvp(lambda y: sj.lasso(X, y, 1.0).coef, (y,), (direction,))[1]

    shapes = float64_of_shape(n, p), float64_of_shape(n), float64_of_shape(n)
    assert temporary_bytes(moved, *shapes) < 8 * n * p / 2


def test_a_nan_among_many_values_is_not_dropped():
    assert largest(np.where(np.arange(10_000) == 5000, np.nan, 1.0)) == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gaussian", "correlated"])
def test_on_an_accelerator_a_path_takes_fewer_trips_than_it_has_lambdas(kind):
    X, y, lambdas = problems.regression(kind=kind, num=300)
    ticks = []
    fit = with_ticks(lambda y: sj.lasso_path(X, y, lambdas), lambda: ticks.append(1))
    assert_certified(jax.device_get(jax.jit(fit)(y)), X, y)
    jax.effects_barrier()
    assert len(ticks) < lambdas.size
