"""Paths of the plain Lasso, for every solver and rule."""

import chex
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import problems
import reference
import sasvi_jax as sj
from checks import assert_certified, assert_converged, assert_same_solutions, slow
from problems import L, N, P

pytestmark = pytest.mark.optimized

SCHEMES = [
    *((solver, "sasvi") for solver in ("auto", "fista", "ista")),
    slow("ista", "strong"),
    *(slow("fista", rule) for rule in problems.RULES[1:]),
    *(slow("auto", rule) for rule in ("gap_safe", "strong", "none")),
]
PATIENT = {"max_steps": 10**7}  # ISTA's steps grow with the condition number


@pytest.mark.parametrize(("solver", "rule"), SCHEMES)
def test_path_is_the_lars_path(solver, rule):
    for kind in problems.DESIGNS:
        X, y, lambdas = problems.regression(kind=kind)
        result = sj.lasso_path(X, y, lambdas, rule=rule, solver=solver, tol=1e-11, **PATIENT)
        expected = reference.lars_solutions(X, y, lambdas)
        assert_certified(result, X, y, tol=1e-11)
        assert_allclose(result.coef, expected, atol=1e-5)
        assert np.all(result.n_kept >= np.count_nonzero(expected, axis=1))


@pytest.mark.parametrize(("solver", "rule"), SCHEMES)
def test_n_kept_counts_the_survivors_of_the_rule(solver, rule):
    X, y, lambdas = problems.regression()
    fine_grid = lambdas[0] * np.linspace(0.98, 0.8, L)
    n_kept = np.asarray(sj.lasso_path(X, y, fine_grid, rule=rule, solver=solver).n_kept)
    if rule == "none":
        assert_array_equal(n_kept, P)
    else:
        assert n_kept.mean() < P / 2


def test_fista_keeps_what_screen_keeps():
    X, y, lambdas = problems.regression()
    result = jax.device_get(sj.lasso_path(X, y, lambdas, solver="fista", tol=1e-12))
    for step in range(2, L):
        keep = sj.screen(X, y, result.coef[step - 1], lambdas[step - 1], lambdas[step])
        assert result.n_kept[step] == pytest.approx(int(keep.sum()), abs=2)


def test_fista_takes_fewer_steps_than_ista():
    arguments = problems.regression(kind="correlated")
    steps = {
        name: sj.lasso_path(*arguments, solver=name, **PATIENT).n_steps.sum()
        for name in ("ista", "fista")
    }
    assert 2 * steps["fista"] < steps["ista"]


@pytest.fixture(scope="module")
def strong_rule_failure():
    for seed in range(1000):
        rng = np.random.default_rng(seed)
        X, y = problems.design(rng, 10, 10, "correlated"), rng.normal(size=10)
        lambdas = np.abs(y @ X).max() * np.geomspace(0.1, 0.01, L)
        coef = reference.lars_solutions(X, y, lambdas)
        correlations = np.abs((y - coef @ X.T) @ X)[:-1]
        is_dropped = correlations < 0.95 * (2 * lambdas[1:] - lambdas[:-1])[:, None]
        if np.any(np.abs(coef[1:][is_dropped]) > 0.01):
            return *problems.padded(X, y), lambdas
    raise AssertionError("the strong rule never failed")


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "fista", "ista"])
def test_a_wrong_discard_by_the_strong_rule_is_repaired(strong_rule_failure, solver):
    X, y, lambdas = strong_rule_failure
    assert_certified(sj.lasso_path(X, y, lambdas, rule="strong", solver=solver, **PATIENT), X, y)


@pytest.mark.slow
def test_the_default_engine_applies_the_strong_rule(strong_rule_failure):
    X, y, lambdas = strong_rule_failure
    exact, mistakes = reference.lars_solutions(X, y, lambdas), 0
    for start, coef, lam1, lam2 in zip(exact, exact[1:], lambdas, lambdas[1:], strict=False):
        kept = np.abs((y - X @ start) @ X) >= 2 * lam2 - lam1
        result = sj.lasso(X, y, lam2, warm_start=start, rule="strong")
        assert result.n_kept == max(kept.sum(), np.count_nonzero(coef))
        assert_allclose(result.coef, coef, atol=1e-6)
        mistakes += coef[~kept].any()
    assert mistakes


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_reported_gap_is_never_below_that_from_all_of_x(dtype):
    """Most λ's of a long grid are certified by a bound, and a loose `tol` lets violators pass."""
    solve = jax.jit(lambda X, y, lambdas, tol: sj.lasso_path(X, y, lambdas, tol=tol))
    for seed in range(40):
        X, y, lambdas = problems.regression(seed, 40, 5000, problems.DESIGNS[seed % 4], 100)
        tol = {"float32": 1e-4, "float64": 1e-9}[dtype] ** ((1 + seed % 5) / 5)
        result = jax.device_get(solve(*problems.as_dtype(dtype, X, y, lambdas, tol)))
        assert result.converged.all()
        assert np.all(reference.lasso_gaps(X, y, lambdas, result.coef) <= result.gap + 1e-15)
    X[7, 4500] = np.nan  # a maximum over this many entries can drop it
    assert not solve(*problems.as_dtype(dtype, X, y, lambdas, 1e-3)).converged.any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", problems.DESIGNS)
@pytest.mark.parametrize("solver", ["auto", "fista"])
def test_float32_is_certified_in_float64(solver, kind):
    X, y, lambdas = problems.regression(kind=kind)
    result = sj.lasso_path(*problems.as_dtype("float32", X, y, lambdas), solver=solver)
    chex.assert_type([result.lambdas, result.coef, result.intercept, result.gap], np.float32)
    assert_certified(result, X, y)


@pytest.mark.slow
@settings(max_examples=100)
@given(
    seed=st.integers(0, 2**32 - 1),
    kind=st.sampled_from(problems.DESIGNS),
    decades=st.floats(0.1, 3),
    dtype=st.sampled_from(["float64", "float32"]),
)
def test_any_log_grid_is_certified(seed, kind, decades, dtype):
    X, y, lambdas = problems.regression(seed, kind=kind)
    lambdas = lambdas[0] * np.logspace(0, -decades, L)
    assert_certified(sj.lasso_path(*problems.as_dtype(dtype, X, y, lambdas)), X, y)


def test_result_fields_and_predictions():
    X, y, lambdas = problems.regression()
    result = sj.lasso_path(X, y, lambdas)
    assert isinstance(result, sj.PathResult)
    chex.assert_shape(result.coef, (L, P))
    chex.assert_shape([leaf for leaf in result if leaf is not result.coef], (L,))
    chex.assert_type([result.status, result.n_kept, result.n_steps], int)
    assert result.converged.dtype == bool
    assert_array_equal(result.lambdas, lambdas)
    assert_array_equal(result.intercept, 0)
    assert_allclose(result.predict(X[:7]), np.asarray(result.coef) @ X[:7].T, atol=1e-12)


def test_defaults_in_jax_s_default_precision():
    X, y, _ = problems.regression()
    with jax.enable_x64(False):
        result = jax.device_get(sj.lasso_path(X, y))
    assert result.coef.dtype == np.float32
    assert_allclose(result.lambdas, np.abs(y @ X).max() * np.linspace(1, 0.05, 100), rtol=1e-5)
    assert not result.coef[0].any()
    assert_certified(result, X, y)


@pytest.mark.parametrize(("spacing", "space"), [("linear", np.linspace), ("log", np.geomspace)])
def test_grid(spacing, space):
    X, y, _ = problems.regression()
    largest = np.abs(y @ X).max()
    assert_allclose(sj.lambda_max(X, y), largest, rtol=1e-12)
    grid = sj.lambda_grid(X, y, num=7, min_ratio=0.01, spacing=spacing)
    assert_allclose(grid, largest * space(1, 0.01, 7), rtol=1e-12)
    assert_allclose(sj.lambda_grid(X, y, num=1, spacing=spacing), [largest], rtol=1e-12)


@pytest.mark.parametrize("ratio", [0.05, 1e-3])
def test_one_small_lambda_from_a_cold_start(ratio):
    X, y, lambdas = problems.regression()
    lambdas = lambdas[0] * np.geomspace(1, ratio, L)
    result = sj.lasso(X, y, lambdas[-1])
    chex.assert_shape([result.coef, result.gap, result.predict(X)], [(P,), (), (N,)])
    assert_certified(result, X, y)
    assert_allclose(result.coef, sj.lasso_path(X, y, lambdas).coef[-1], atol=1e-6)


def test_a_warm_start_saves_steps_and_a_bad_one_does_no_harm():
    X, y, lambdas = problems.regression()
    cold = sj.lasso(X, y, lambdas[-1])
    starts = problems.estimates(np.random.default_rng(0), np.asarray(cold.coef))
    warm = {name: sj.lasso(X, y, lambdas[-1], warm_start=coef) for name, coef in starts.items()}
    for result in warm.values():
        assert_same_solutions(result, cold)
    assert 2 * warm["exact"].n_steps < cold.n_steps


def test_new_values_compile_nothing(compilations):
    sj.lasso_path(*problems.regression(0), tol=1e-7, max_steps=5000)
    compilations.clear()
    assert_converged(sj.lasso_path(*problems.regression(1), tol=1e-9, max_steps=6000))
    assert not compilations


@pytest.mark.parametrize("solver", ["auto", "fista"])
def test_tolerance_is_met_and_a_loose_one_is_no_more_work(solver):
    X, y, lambdas = problems.regression(kind="correlated")
    loose, tight = (sj.lasso_path(X, y, lambdas, solver=solver, tol=tol) for tol in (1e-3, 1e-12))
    assert reference.lasso_gaps(X, y, lambdas, loose.coef).max() <= 1e-3
    assert reference.lasso_gaps(X, y, lambdas, tight.coef).max() <= 1e-12
    assert loose.n_steps.sum() <= tight.n_steps.sum()


def test_compact_result_holds_the_same_path():
    X, y, lambdas = problems.regression()
    dense = sj.lasso_path(X, y, lambdas)
    compact = sj.lasso_path(X, y, lambdas, max_nonzero=N)
    assert isinstance(compact, sj.CompactResult)
    assert_converged(compact)
    chex.assert_shape([compact.indices, compact.values], (L, N))
    assert not np.asarray(compact.indices)[np.asarray(compact.values) == 0].any()
    assert_allclose(compact.to_dense(), dense.coef, atol=1e-9)
    assert_allclose(compact.predict(X), dense.predict(X), atol=1e-9)
    matrix = compact.to_scipy()
    assert matrix.nnz == np.count_nonzero(dense.coef)
    assert_array_equal(matrix.toarray(), compact.to_dense())


@pytest.mark.slow
def test_compact_result_reports_an_overflow_and_keeps_the_largest():
    X, y, lambdas = problems.regression()
    expected = reference.lars_solutions(X, y, lambdas)
    limit = int(np.count_nonzero(expected[L // 2]))
    overflows = np.count_nonzero(expected, axis=1) > limit
    with pytest.warns(sj.ConvergenceWarning, match="max_nonzero"):
        result = sj.lasso_path(X, y, lambdas, max_nonzero=limit)
    assert_array_equal(result.status, np.where(overflows, sj.Status.OVERFLOW, sj.Status.CONVERGED))
    assert_array_equal(result.converged, ~overflows)
    assert_array_equal(np.isinf(result.gap), overflows)
    smallest_kept = np.sort(np.abs(expected), axis=1)[:, [-limit]]
    kept = np.zeros_like(expected)
    np.add.at(kept, (np.arange(L)[:, None], result.indices), np.asarray(result.values))
    assert_allclose(kept, expected * (np.abs(expected) >= smallest_kept), atol=1e-6)
