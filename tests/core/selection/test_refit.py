"""`refit`, against least squares, `nnls` and scikit-learn's unpenalised models."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse, special
from sklearn.linear_model import PoissonRegressor

import problems
import sasvi_jax as sj
from checks import lane, on_accelerator, slow

N, P, ROWS = 40, 30, 12


def supports(dtype="float64", tasks=()):
    """A made-up path, whose rows have ever more features. `refit` needs no more of a fit."""
    rng = np.random.default_rng(0)
    is_active = np.array([rng.permutation(P) < 2 * row for row in range(ROWS)])
    coef = (is_active.T * rng.uniform(0.01, 0.1, (*tasks, P, ROWS))).T.astype(dtype)
    floats, counts = np.ones(ROWS, dtype), np.zeros(ROWS, np.int32)
    intercepts = np.zeros((ROWS, *tasks), dtype)
    return is_active, sj.PathResult(floats, coef, intercepts, floats, counts == 0, *[counts] * 3)


def data(seed=0, kind="gaussian"):
    rng = np.random.default_rng(seed)
    X = problems.design(rng, N, P, kind)
    return X, problems.response(rng, X)


def least_squares(X, y, is_active):
    return np.array([np.linalg.pinv(X * row[None]) @ y for row in is_active])


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-9), ("float32", 2e-7)])
def test_it_is_least_squares_also_on_nearly_dependent_columns(dtype, rtol):
    (X, y), (is_active, path) = data(), supports(dtype)
    X[:, P // 2 :] = problems.exact_in_float32(X[:, : P // 2] + 1e-3 * X[:, P // 2 :])
    relaxed = sj.refit(*problems.as_dtype(dtype, X, y), path)
    assert relaxed.converged.all()
    assert relaxed.coef.dtype == dtype
    assert_array_equal(relaxed.coef != 0, is_active)
    assert (
        problems.relative_errors(relaxed.coef[1:], least_squares(X, y, is_active)[1:]).max() < rtol
    )


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_dependent_columns_give_the_best_predictions(dtype):
    (X, y), (is_active, path) = data(), supports(dtype)
    X[:, 10:20], X[:, 20:] = -X[:, :10], X[:, :10] + X[:, 1:11]
    relaxed = sj.refit(*problems.as_dtype(dtype, X, y), path)
    assert relaxed.converged.all()
    assert_allclose(relaxed.coef @ X.T, least_squares(X, y, is_active) @ X.T, atol=1e-5)


def test_columns_that_are_too_nearly_dependent_are_reported():
    (X, y), (_, path) = data(), supports()
    X[:, P // 2 :] = X[:, : P // 2] + 1e-6 * X[:, P // 2 :]
    with pytest.warns(sj.ConvergenceWarning, match="unpenalised fits did not converge"):
        assert sj.refit(X, y, path).status[-1] == sj.Status.STALLED


@pytest.mark.parametrize(
    ("storage", "run"),
    [slow(sparse.csc_array, jax.jit), slow(np.asarray, on_accelerator), (np.asarray, lambda f: f)],
)
def test_under_positive_it_is_nonnegative_least_squares(storage, run):
    is_active, path = supports()
    for seed, kind in enumerate(problems.DESIGNS if run(abs) is abs else ["correlated"]):
        X, y = data(seed, kind)
        X[:, 1] = X[:, 0]
        relaxed = run(lambda y, X=X: sj.refit(storage(X), y, path, positive=True))(y)
        expected = np.array([optimize.nnls(X * row[None], y)[0] for row in is_active])
        assert relaxed.converged.all()
        assert relaxed.coef.min() == 0
        assert not np.asarray(relaxed.coef)[~is_active].any()
        assert_allclose(relaxed.coef @ X.T, expected @ X.T, atol=1e-8)


@pytest.mark.slow
def test_counts_with_an_offset_and_an_intercept():
    (X, _), (is_active, path) = data(), supports("float32")
    rng = np.random.default_rng(1)
    exposure = rng.uniform(1, 50, N)
    counts = rng.poisson(exposure * np.exp(0.5 * X[:, 0])).astype(float)
    model = {"loss": "poisson", "offset": np.log(exposure), "fit_intercept": True}
    relaxed = sj.refit(*problems.as_dtype("float32", X + 5, counts), path, **model)
    assert relaxed.converged.all()
    for row in 1, ROWS - 1:
        peer = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12)
        peer.fit(X[:, is_active[row]] + 5, counts / exposure, sample_weight=exposure)
        assert_allclose(relaxed.coef[row, is_active[row]], peer.coef_, atol=1e-5)
        assert_allclose(relaxed.intercept[row], peer.intercept_, atol=1e-4)


@pytest.mark.slow
def test_a_logistic_fit_is_unbounded_exactly_where_a_direction_separates_some_rows():
    is_active, path = supports()
    seen = set()
    for seed in range(6):
        X, _ = data(seed)
        X[0] *= 1000 ** (seed % 2)  # an outlier is fitted exactly, and yet a minimum exists
        X[3:, seed] = 0  # with so few rows, one column can separate them
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], N)
        relaxed = jax.vmap(lambda y, X=X: sj.refit(X, y, path, loss="logistic"))(signs[None])
        relaxed = lane(relaxed, 0)
        seen |= set(relaxed.status)
        for row, coef, status in zip(is_active, relaxed.coef, relaxed.status, strict=True):
            margins = signs[:, None] * X * row[None]
            best = optimize.linprog(-margins.sum(axis=0), -margins, np.zeros(N), bounds=(-1, 1))
            assert status == (sj.Status.UNBOUNDED if best.fun < -1e-7 else sj.Status.CONVERGED)
            if status == sj.Status.CONVERGED:
                assert_allclose(special.expit(-margins @ coef) @ margins, 0, atol=1e-8)
    assert seen == {sj.Status.UNBOUNDED, sj.Status.CONVERGED}


@pytest.mark.slow
def test_tasks_share_their_support():
    (X, y), (is_active, path) = data(), supports(tasks=(2,))
    Y = np.c_[y, y[::-1]]
    relaxed = sj.refit(X, Y, path, loss="multitask")
    assert relaxed.converged.all()
    assert_allclose(relaxed.coef, least_squares(X, Y, is_active), atol=1e-9)


@pytest.mark.parametrize(("dtype", "rtol"), [slow("float64", 1e-6), slow("float32", 1e-3)])
def test_its_derivatives_are_those_of_least_squares(dtype, rtol):
    (X, y), (is_active, path) = data(), supports(dtype)
    weights, probe = np.linspace(0.5, 2, N), np.random.default_rng(0).normal(size=P + 1)

    def by_refit(X, y, weights):
        relaxed = sj.refit(X, y, path, sample_weight=weights, fit_intercept=True)
        return relaxed.coef[5] @ probe[:P] + relaxed.intercept[5] * probe[P]

    def by_normal_equations(X, y, weights):
        columns = jax.numpy.c_[X[:, is_active[5]], np.ones(N)]
        weighted = columns.T * weights[None]
        return (
            jax.numpy.linalg.solve(weighted @ columns, weighted @ y)
            @ probe[np.r_[is_active[5], True]]
        )

    found = jax.jit(jax.grad(by_refit, (0, 1, 2)))(*problems.as_dtype(dtype, X + 1, y, weights))
    expected = jax.jit(jax.grad(by_normal_equations, (0, 1, 2)))(X + 1, y, weights)
    for own, exact in zip(found, expected, strict=True):
        assert_allclose(own, exact, atol=rtol * np.abs(exact).max())
