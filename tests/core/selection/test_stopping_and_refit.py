"""`max_features`, `entry_lambda` and `refit`."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression

import problems
import reference
import sasvi_jax as sj
from checks import lane, slow
from group_reference import LABELS, grouped
from problems import N, P


def assert_stops(path, whole, sizes, limit):
    stop = np.argmax(sizes > limit)
    assert 0 < stop < len(sizes) - 1
    assert_array_equal(path.status, np.where(np.arange(len(sizes)) < stop, 0, sj.Status.STOPPED))
    assert_array_equal(path.converged, np.arange(len(sizes)) < stop)
    assert_allclose(path.coef, whole[np.minimum(np.arange(len(sizes)), stop - 1)], atol=1e-5)
    assert not path.n_steps[stop:].any()


@pytest.mark.parametrize("solver", ["auto", slow("fista")])
def test_a_path_stops_before_its_support_passes_the_limit(solver):
    X, y, lambdas = problems.regression()
    exact = reference.lars_solutions(X, y, lambdas)
    order = np.random.default_rng(0).permutation(len(lambdas))
    path = sj.lasso_path(X, y, lambdas[order], max_features=6, solver=solver, tol=1e-12)
    assert_stops(lane(path, np.argsort(order)), exact, np.count_nonzero(exact, axis=1), 6)
    assert "stopped=" in repr(path)

    at_once = sj.lasso_path(X, y, lambdas / 20, max_features=6, solver=solver)
    assert_array_equal(at_once.status, sj.Status.STOPPED)
    assert not at_once.coef.any()


@pytest.mark.slow
def test_each_lane_stops_at_its_own_lambda_from_a_gram_matrix():
    rng = np.random.default_rng(0)
    X = problems.design(rng, 60, 100)
    Y = np.stack([problems.response(rng, X, 8) for _ in range(32)])
    lambdas = np.geomspace(300, 1, 16)
    paths = sj.batched(lambda y: sj.lasso_path(X, y, lambdas, max_features=5, max_nonzero=5))(Y)
    entries = paths.entry_lambda()
    for index, y in enumerate(Y):
        exact, own = reference.lars_solutions(X, y, lambdas), lane(paths, index)
        dense = sj.PathResult(
            lambdas,
            own.to_dense(),
            own.intercept,
            own.gap,
            own.converged,
            own.status,
            own.n_kept,
            own.n_steps,
        )
        assert_stops(dense, exact, np.count_nonzero(exact, axis=1), 5)
        expected = (lambdas[:, None] * (exact != 0))[own.converged].max(axis=0)
        assert_array_equal(entries[index], expected)
        assert_array_equal(dense.entry_lambda(), expected)


@pytest.mark.slow
def test_the_limit_counts_penalised_groups():
    X, y = grouped()
    options = {"groups": LABELS, "penalty_weight": np.r_[0, np.full(23, 2.0)]}
    whole = np.asarray(sj.lasso_path(X, y, **options).coef)
    sizes = np.array([np.unique(LABELS[row != 0]).size - 1 for row in whole])
    assert_stops(sj.lasso_path(X, y, max_features=3, **options), whole, sizes, 3)


def least_squares(X, y, support, weight=1.0):
    columns, root = np.c_[X[:, support], np.ones(len(y))], np.sqrt(weight * np.ones(len(y)))
    return columns @ np.linalg.lstsq(root[:, None] * columns, root * y)[0]


@pytest.mark.slow
def test_refit_is_least_squares_on_each_support():
    X, y, lambdas = problems.regression()
    X[:, 1] = X[:, np.abs(y @ X).argmax()]  # the ridge term selects both copies
    model = problems.model_options(["l1_ratio", "fit_intercept", "standardize", "sample_weight"])
    path = sj.lasso_path(X, y, 2 * lambdas[:10], max_nonzero=N, **model)
    coef = np.asarray(path.to_dense())
    assert coef[-1, 1] != 0
    expected = np.array([least_squares(X, y, row != 0, model["sample_weight"]) for row in coef])
    for gamma in (0.0, 0.25):
        relaxed = sj.refit(X, y, path, gamma, sample_weight=model["sample_weight"])
        assert type(relaxed) is type(path)
        assert relaxed.converged.all()
        assert np.isnan(relaxed.gap).all()
        assert_allclose(
            relaxed.predict(X), gamma * path.predict(X) + (1 - gamma) * expected, atol=1e-6
        )


@pytest.mark.slow
def test_refit_under_vmap_and_grad():
    X, y, lambdas = problems.regression()

    def total(y):
        result = sj.refit(X, y, sj.lasso(X, y, lambdas[6]))
        return result.coef.sum(), result.coef

    gradients, coef = jax.vmap(jax.grad(total, has_aux=True))(np.stack([y, -y]))
    assert_allclose(gradients[1], np.linalg.pinv(X[:, coef[1] != 0]).sum(axis=0), atol=1e-8)


@pytest.mark.slow
def test_refit_says_where_the_classes_are_separated():
    X, labels, lambdas = problems.classification()
    path = sj.logistic_path(X, labels, lambdas[[1, -1]])
    with pytest.warns(sj.ConvergenceWarning, match="1 of 2 supports have no unpenalised fit"):
        relaxed = sj.refit(X, labels, path)
    assert relaxed.model == path.model
    assert_array_equal(relaxed.status, [sj.Status.CONVERGED, sj.Status.UNBOUNDED])
    support = np.asarray(path.coef[0] != 0)
    expected = LogisticRegression(C=np.inf, fit_intercept=False, tol=1e-12).fit(
        X[:, support], labels
    )
    assert_allclose(relaxed.coef[0, support], expected.coef_[0], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["alone", "jit"])
def test_refit_takes_the_intercept_from_the_result(transform):
    X, y, lambdas = problems.regression()
    y, refit = y + 50, transform(lambda y, result: sj.refit(X, y, result))
    fit = sj.lasso(X, y, lambdas[6], fit_intercept=True)
    relaxed = refit(y, fit)
    assert relaxed.converged
    assert_allclose(relaxed.predict(X), least_squares(X, y, fit.coef != 0), atol=1e-6)


@pytest.mark.parametrize("l1_ratio", [1.0, slow(0.5)])
def test_criteria_count_the_intercept_of_a_result_without_a_model(l1_ratio):
    X, y, lambdas = problems.regression()
    X, coef = X + 3, np.tri(len(lambdas), P)
    criteria = partial(sj.information_criteria, X, y, l1_ratio=l1_ratio)
    for is_fitted in (0, 1):
        path = sj.PathResult(lambdas, coef, is_fitted * lambdas, *[lambdas] * 5)
        columns = (X - is_fitted * X.mean(axis=0))[:, : len(lambdas)]
        squares = np.linalg.svd(columns, compute_uv=False) ** 2
        expected = is_fitted + np.sum(squares / (squares + (1 - l1_ratio) * lambdas[-1]))
        assert_allclose(criteria(path).degrees_of_freedom[-1], expected)
    with pytest.raises(ValueError, match="does not know its model"):
        jax.jit(criteria)(path)


@pytest.mark.parametrize("is_compact", [False, True])
def test_a_batch_at_one_lambda_is_not_taken_for_a_path(is_compact):
    lambdas, coef = np.full(3, 2.0), np.eye(3)
    batch = sj.PathResult(lambdas, coef, *[lambdas] * 6)
    if is_compact:
        batch = sj.CompactResult(lambdas, np.arange(3)[:, None], np.ones((3, 1)), *batch[2:], 3)
    with pytest.raises(ValueError, match="batch of fits at one λ"):
        batch.entry_lambda()
    assert np.isnan(jax.jit(type(batch).entry_lambda)(batch)).all()
    assert_array_equal(jax.vmap(type(batch).entry_lambda)(batch), 2 * coef)


def test_bad_arguments_are_named():
    X, y, lambdas = problems.regression()
    path = sj.PathResult(lambdas, np.zeros((16, P)), *[lambdas] * 6)
    with pytest.raises(ValueError, match="gamma must lie in"):
        sj.refit(X, y, path, 2)
    with pytest.raises(ValueError, match="result has coefficients of shape"):
        sj.refit(X[:, 1:], y, path)
    with pytest.raises(TypeError, match="max_features"):
        sj.lasso_path(X, y, max_features=2.5)
