"""Supports far beyond any small working set, with default options under `jit`."""

import jax
import numpy as np
import pytest

import problems
import reference
import sasvi_jax as sj
from checks import assert_certified, assert_optimal

jitted_path = jax.jit(sj.lasso_path, static_argnames="solver")


def dense_signal(n, p, ratios):
    rng = np.random.default_rng(0)
    X = problems.design(rng, n, p)
    y = problems.response(rng, X, nonzeros=p)
    return X, y, np.abs(y @ X).max() * np.asarray(ratios)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "p", "min_ratio", "solver", "dtype", "support"),
    [
        (300, 900, 1e-4, "auto", "float64", 300),
        (300, 900, 1e-2, "auto", "float32", 280),
        (300, 900, 3e-2, "fista", "float64", 250),
        (1200, 400, 1e-3, "auto", "float64", 395),
    ],
)
@pytest.mark.parametrize("start", ["lambda_max", "cold"])
def test_support_of_hundreds(n, p, min_ratio, solver, dtype, support, start):
    ratios = np.geomspace(1 if start == "lambda_max" else 1.1 * min_ratio, min_ratio, 6)
    X, y, lambdas = dense_signal(n, p, ratios)
    result = jitted_path(*problems.as_dtype(dtype, X, y, lambdas), solver=solver)
    assert_certified(result, X, y)
    assert np.count_nonzero(result.coef[-1]) >= support


@pytest.mark.slow
def test_support_of_thousands():
    X, y, lambdas = dense_signal(3000, 2400, [0.3, 0.01])
    result = jitted_path(X, y, lambdas)
    assert_certified(result, X, y)
    assert np.count_nonzero(result.coef[-1]) > 2000


@pytest.mark.slow
def test_elastic_net_support_far_above_n():
    X, y, lambdas = dense_signal(20, 1000, [50, 10, 1, 0.1])
    result = jitted_path(X, y, lambdas, l1_ratio=0.01)
    assert_optimal(result, reference.Model(X, y, l1_ratio=0.01))
    assert np.count_nonzero(result.coef, axis=1).max() > 400
