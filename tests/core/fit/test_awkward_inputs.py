"""Inputs on which Lasso solvers are known to go wrong."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import problems
import reference
import sasvi_jax as sj
from checks import assert_certified, assert_converged
from problems import L, N, P

both_solvers = pytest.mark.parametrize("solver", ["auto", "fista"])
both_dtypes = pytest.mark.parametrize("dtype", ["float64", "float32"])


def test_worked_example():
    X, y = problems.padded([[0, 0, 2, 3], [-3, -2, 2, 3], [-2, -1, 3, -1]], [-2, 4, -3])
    coef = sj.lasso_path(X, y, np.repeat([4.0, 3.0], L // 2)).coef
    assert_allclose(11 * coef[0, :4], [-6, 0, -7, 4], atol=1e-6)
    assert_allclose(11 * coef[-1, :4], [-10, 0, -11, 5], atol=1e-6)


def with_nothing_to_fit(case):
    X, y, lambdas = problems.regression()
    if case == "orthogonal y":
        X[N // 2 :], y[: N // 2] = 0, 0
    return X * (case != "zero X"), y * (case != "zero y"), lambdas


@pytest.mark.parametrize("case", ["zero y", "orthogonal y", "zero X"])
@pytest.mark.parametrize(("solver", "has_grid"), [("auto", True), ("auto", False), ("fista", True)])
def test_nothing_to_fit_gives_zeros(case, solver, has_grid):
    X, y, lambdas = with_nothing_to_fit(case)
    result = sj.lasso_path(X, y, lambdas if has_grid else None, solver=solver)
    assert_converged(result)
    assert_array_equal(result.coef, 0)
    assert all(np.isfinite(leaf).all() for leaf in result)
    assert np.all(result.lambdas > 0)


@pytest.mark.slow
@both_solvers
@both_dtypes
def test_at_and_above_lambda_max_takes_no_steps(solver, dtype):
    for seed in range(20):
        X, y = problems.as_dtype(dtype, *problems.regression(seed)[:2])
        lambdas = np.asarray(sj.lambda_max(X, y)) * np.geomspace(1e6, 1, L, dtype=dtype)
        result = sj.lasso_path(X, y, lambdas, solver=solver)
        assert_converged(result)
        assert_array_equal(result.coef, 0)
        assert_array_equal(result.n_steps, 0)


@both_solvers
def test_zero_columns_get_zero(solver):
    X, y, lambdas = problems.regression()
    X[:, ::3] = 0
    result = sj.lasso_path(X, y, lambdas, solver=solver)
    assert_certified(result, X, y)
    assert_array_equal(result.coef[:, ::3], 0)


def with_dependent_columns(case):
    rng = np.random.default_rng(0)
    X, y, _ = problems.regression()
    third = X[:, : P // 3]
    match case:
        case "equal":
            X = np.tile(third, 3)
        case "negated":
            X = np.hstack([third, -third, third])
        case "all equal":
            X = np.tile(X[:, :1], P)
        case "averages":
            X = np.hstack([third[:, :10], third[:, :10] @ rng.dirichlet([0.2] * 10, P - 10).T])
        case "nearly equal":
            X = np.tile(third, 3) + 1e-6 * rng.normal(size=X.shape)
        case "low rank":
            X = X[:, :4] @ rng.normal(size=(4, P))
        case "tied at lambda_max":
            X = X + np.outer(y, 50 * rng.choice([-1, 1], P) - y @ X) / (y @ y)
    X = problems.exact_in_float32(X)
    return X, y, problems.grid(np.abs(y @ X).max(), min_ratio=0.02)


@pytest.mark.slow
@both_solvers
@both_dtypes
@pytest.mark.parametrize(
    "case",
    ["equal", "negated", "all equal", "averages", "nearly equal", "low rank", "tied at lambda_max"],
)
def test_dependent_columns_reach_the_optimum(case, dtype, solver):
    X, y, lambdas = with_dependent_columns(case)
    # First-order steps cannot tell apart columns that differ by 1e-6, which leaves such a gap.
    tol = 1e-5 if (case, dtype, solver) == ("nearly equal", "float64", "fista") else None
    result = sj.lasso_path(*problems.as_dtype(dtype, X, y, lambdas), solver=solver, tol=tol)
    assert_certified(result, X, y, tol=tol)


def test_repeated_columns_predict_as_one_copy_does():
    X, y, lambdas = with_dependent_columns("negated")
    one_copy = X[:, : P // 3]
    expected = reference.lars_solutions(one_copy, y, lambdas) @ one_copy.T
    assert_allclose(sj.lasso_path(X, y, lambdas).predict(X), expected, atol=1e-6)


small_integers = st.integers(-2, 2).map(float)


@settings(max_examples=300)
@given(
    X=arrays(float, (4, 8), elements=small_integers, fill=st.nothing()),
    y=arrays(float, 4, elements=small_integers, fill=st.nothing()).filter(np.any),
    solver=st.sampled_from(["auto", "fista"]),
    dtype=st.sampled_from(["float64", "float32"]),
)
def test_small_integer_problems_full_of_ties(X, y, solver, dtype):
    X, y = problems.padded(X, y)
    lambdas = np.arange(L, 0, -1) / 4
    assert_certified(sj.lasso_path(*problems.as_dtype(dtype, X, y, lambdas), solver=solver), X, y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "p", "num", "solver"),
    [(1, 7, 3, "auto"), (9, 1, 3, "auto"), (5000, 3, 1, "auto"), (1, 1, 1, "fista")],
)
def test_extreme_shapes(n, p, num, solver):
    X, y, lambdas = problems.regression(n=n, p=p, num=num)
    result = sj.lasso_path(X, y, lambdas / 3, solver=solver)
    assert result.coef.shape == (num, p)
    assert_certified(result, X, y)


@both_solvers
def test_unsorted_and_repeated_lambdas_keep_their_order(solver):
    X, y, lambdas = problems.regression()
    lambdas = np.random.default_rng(0).choice(lambdas, L)
    assert len(set(lambdas)) < L
    result = sj.lasso_path(X, y, lambdas, solver=solver)
    assert_array_equal(result.lambdas, lambdas)
    assert_certified(result, X, y)


@both_solvers
@both_dtypes
@pytest.mark.parametrize(("x_scale", "y_scale"), [(1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6)])
def test_units_change_neither_the_answer_nor_the_work(x_scale, y_scale, dtype, solver):
    X, y, lambdas = problems.regression()
    plain = sj.lasso_path(*problems.as_dtype(dtype, X, y, lambdas), solver=solver)
    X, y, lambdas = problems.as_dtype(dtype, X * x_scale, y * y_scale, lambdas * x_scale * y_scale)
    scaled = sj.lasso_path(X, y, lambdas, solver=solver)
    assert_certified(scaled, X, y)
    atol = 1e-6 if dtype == "float64" else 1e-2
    assert_allclose(scaled.coef * x_scale / y_scale, plain.coef, atol=atol)
    assert int(scaled.n_steps.sum()) == pytest.approx(int(plain.n_steps.sum()), rel=0.25)


@both_solvers
def test_a_tolerance_beyond_float32_ends_promptly_and_names_float64(solver):
    X, y, lambdas = problems.regression()
    with pytest.warns(sj.ConvergenceWarning, match="float64"):
        result = sj.lasso_path(
            *problems.as_dtype("float32", X, y, lambdas), solver=solver, tol=1e-12
        )
    assert_array_equal(result.status[1:], sj.Status.STALLED)
    assert not result.converged[1:].any()
    assert result.n_steps.max() < 5000
    assert reference.lasso_gaps(X, y, lambdas, result.coef).max() < 1e-4


@both_solvers
@pytest.mark.parametrize("max_steps", [1, 3])
def test_too_few_steps_report_the_true_gap_and_stay_safe(solver, max_steps):
    X, y, lambdas = problems.regression()
    lambdas = lambdas[0] * np.geomspace(0.2, 0.01, L)
    with pytest.warns(sj.ConvergenceWarning, match="max_steps"):
        result = jax.device_get(sj.lasso_path(X, y, lambdas, solver=solver, max_steps=max_steps))
    assert not result.converged[0]
    assert_array_equal(result.converged, result.gap <= 1e-8)
    assert_array_equal(result.status[~result.converged], sj.Status.MAX_STEPS)
    assert result.n_steps.max() <= max_steps
    gaps = reference.lasso_gaps(X, y, lambdas, result.coef)
    assert_allclose(result.gap, gaps, rtol=1e-6, atol=1e-10)
    supports = np.count_nonzero(reference.lars_solutions(X, y, lambdas), axis=1)
    assert np.all(result.n_kept >= supports)


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


CONTAINERS = {
    "integer": lambda X: X.astype(np.int64),
    "bytes": lambda X: X.astype(np.uint8),
    "boolean": lambda X: X.astype(bool),
    "list": np.ndarray.tolist,
    "read-only": read_only,
    "Fortran": np.asfortranarray,
    "pandas": lambda X: pd.DataFrame(X) if X.ndim == 2 else pd.Series(X),
    "JAX": jax.numpy.asarray,
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_are_accepted_and_left_unchanged(container):
    X, y, _ = problems.regression()
    X = (X > 0).astype(float)
    lambdas = problems.grid(np.abs(y @ X).max())
    convert = CONTAINERS[container]
    keeps_values = container not in ("integer", "bytes", "boolean")
    arguments = [convert(X.copy())]
    arguments += [convert(array.copy()) if keeps_values else array.copy() for array in (y, lambdas)]
    result = sj.lasso_path(*arguments)
    assert result.coef.dtype == np.float64
    assert_certified(result, X, y)
    for argument, original in zip(arguments, (X, y, lambdas), strict=True):
        assert_array_equal(argument, original)
