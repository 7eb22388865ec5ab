"""`jit`, `vmap` and `export`: one program, for one response or many."""

import re
from functools import partial

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import problems
import reference
import sasvi_jax as sj
from checks import (
    assert_certified,
    assert_highest_precision,
    float64_of_shape,
    lane,
    temporary_bytes,
)
from problems import L, N, P

pytestmark = pytest.mark.optimized

BATCH = 11  # a prime, so that no chunk size divides it


def responses(seed=0):
    rng = np.random.default_rng(seed)
    X = problems.design(rng, N, P)
    ys = np.stack([problems.response(rng, X, nonzeros=1 + 2 * index) for index in range(BATCH)])
    return X, ys, np.stack([problems.grid(np.abs(y @ X).max()) for y in ys])


over_responses = {
    solver: jax.jit(jax.vmap(partial(sj.lasso_path, solver=solver), in_axes=(None, 0, 0)))
    for solver in ("auto", "fista")
}


@pytest.mark.parametrize("solver", over_responses)
def test_vmap_over_responses(solver):
    X, ys, grids = responses()
    ys[3] = 1e6 * ys[3]
    grids[3] = 1e6 * grids[3]
    grids[4] = grids[4, ::-1]
    batch = over_responses[solver](X, ys, grids)
    assert_array_equal(batch.lambdas, grids)
    for index, y in enumerate(ys):
        assert_certified(lane(batch, index), X, y)


@pytest.mark.parametrize("solver", over_responses)
@pytest.mark.parametrize(
    ("argument", "value"), [("y", np.nan), ("y", np.inf), ("lambdas", -1.0), ("lambdas", np.nan)]
)
def test_an_invalid_lane_is_marked_and_leaves_the_others_alone(solver, argument, value):
    X, ys, grids = responses()
    clean = jax.device_get(over_responses[solver](X, ys, grids))
    {"y": ys, "lambdas": grids}[argument][2, 5] = value
    batch = jax.device_get(over_responses[solver](X, ys, grids))
    assert_array_equal(batch.status[2], sj.Status.INVALID_INPUT)
    assert np.isnan(batch.coef[2]).all()
    assert not batch.converged[2].any()
    assert not batch.n_steps[2].any()
    others = np.arange(BATCH) != 2
    assert batch.converged[others].all()
    assert_allclose(batch.coef[others], clean.coef[others], atol=1e-9)
    assert batch.n_steps[others].sum() <= clean.n_steps[others].sum()


@pytest.mark.parametrize("solver", over_responses)
def test_nan_in_x_under_jit_gives_nan_not_zeros(solver):
    X, ys, grids = responses()
    X[3, 200] = np.nan
    batch = over_responses[solver](X, ys, grids)
    assert_array_equal(batch.status, sj.Status.INVALID_INPUT)
    assert np.isnan(batch.coef).all()


@pytest.mark.slow
def test_vmap_over_grids_alone_without_jit():
    X, ys, grids = responses()
    batch = jax.vmap(partial(sj.lasso_path, X, ys[0]))(grids)
    assert_array_equal(batch.lambdas, grids)
    assert_certified(batch, X, ys[0])


@pytest.mark.slow
def test_vmap_over_columns_of_y_with_default_grids_and_a_compact_result():
    X, ys, _ = responses()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def solve(X, Y):
        return jax.vmap(lambda y: sj.lasso_path(X, y, max_nonzero=N), in_axes=1)(Y)

    solve(X, -ys.T)
    batch = solve(X, ys.T)
    assert np.all(batch.converged)
    assert_allclose(batch.lambdas[:, 0], np.abs(ys @ X).max(axis=1), rtol=1e-12)
    coef = np.asarray(batch.to_dense())
    assert_allclose(batch.predict(X), coef @ X.T, atol=1e-10)
    for y, lambdas, path in zip(ys, batch.lambdas, coef, strict=True):
        assert reference.lasso_gaps(X, y, lambdas, path).max() <= 1e-8


@pytest.mark.slow
def test_nested_vmap_over_designs_and_responses():
    Xs, ys, grids = map(np.stack, zip(responses(0), responses(1), strict=True))
    batch = jax.jit(jax.vmap(jax.vmap(sj.lasso_path, in_axes=(None, 0, 0))))(Xs, ys, grids)
    chex.assert_shape(batch.coef, (2, BATCH, L, P))
    for outer, inner in np.ndindex(2, BATCH):
        assert_certified(lane(batch, (outer, inner)), Xs[outer], ys[outer, inner])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_vmap_over_a_thousand_designs(dtype):
    cases = [
        problems.regression(seed, 10, 24, problems.DESIGNS[seed % 4], 6) for seed in range(1000)
    ]
    arguments = problems.as_dtype(dtype, *zip(*cases, strict=True))
    batch = jax.device_get(jax.jit(jax.vmap(sj.lasso_path))(*arguments))
    for index, (X, y, _) in enumerate(cases):
        assert_certified(lane(batch, index), X, y)


@pytest.mark.slow
def test_a_batch_neither_copies_x_nor_grows_without_bound():
    n, p, num = 250, 50_000, 20
    solve = jax.vmap(partial(sj.lasso_path, max_nonzero=16), in_axes=(None, 0, None))

    def scratch(batch):
        shapes = float64_of_shape(n, p), float64_of_shape(batch, n), float64_of_shape(num)
        return temporary_bytes(solve, *shapes)

    hundreds, thousands = scratch(256), scratch(8192)
    assert hundreds < 3.5 * (8 * n * p)  # a transposed X, and two budgets of 128 MiB
    # Not even one vector of p entries for each further response.
    assert thousands - hundreds < (8192 - 256) * p


@pytest.mark.slow
def test_a_compact_path_of_a_million_features_needs_less_than_another_x():
    n, p, num = 250, 1_000_000, 400  # the dense result alone would be larger than X
    shapes = float64_of_shape(n, p), float64_of_shape(n), float64_of_shape(num)
    assert temporary_bytes(partial(sj.lasso_path, max_nonzero=n), *shapes) < 8 * n * p


def path_loss(X, y):
    return sj.lasso_path(X, y, fit_intercept=True, l1_ratio=0.5).coef.sum()


PROGRAMS = {
    "path": sj.lasso_path,
    "fista": partial(sj.lasso_path, solver="fista"),
    "logistic": lambda X, y: sj.logistic_path(X, (y > 0).astype(y.dtype)),
    "gradient": jax.grad(path_loss, argnums=1),
    "sure_removal": lambda X, y: sj.sure_removal(X, y, 0 * X[0], sj.lambda_max(X, y)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_lowers_for_every_platform_without_a_callback(name):
    shapes = jax.ShapeDtypeStruct((N, P), np.float32), jax.ShapeDtypeStruct((N,), np.float32)
    program, platforms = jax.jit(PROGRAMS[name]), ("cpu", "cuda", "tpu")
    with jax.enable_x64(False):
        exported = jax.export.export(program, platforms=platforms)(*shapes)
        for_tpu = program.trace(*shapes).lower(lowering_platforms=("tpu",))
    assert exported.platforms == platforms
    assert not exported.ordered_effects
    assert not exported.unordered_effects
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
    assert_highest_precision(for_tpu.as_text())
