import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import linear_model

from group_reference import GroupModel
from sasvi_jax import estimators

EXACT = {"tol": 1e-12, "max_iter": 100_000}


@pytest.fixture
def tasks(regression):
    X, y = regression
    return X, y[:, None] * [1, -2, 0.5, 0, 1] + np.random.default_rng(3).normal(size=(60, 5))


@pytest.mark.parametrize("name", ["MultiTaskLasso", "MultiTaskElasticNet"])
def test_tasks_match_scikit_learn(tasks, name):
    ours, theirs = (getattr(m, name)(0.4, **EXACT).fit(*tasks) for m in (estimators, linear_model))
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-7)
    assert np.ndim(ours.dual_gap_) == np.ndim(ours.n_iter_) == 0
    with pytest.raises(ValueError, match="mono-task"):
        ours.fit(tasks[0], tasks[1][:, 0])


@pytest.mark.slow
def test_cross_validated_tasks_match_scikit_learn(tasks):
    ours, theirs = (
        module.MultiTaskElasticNetCV(l1_ratio=[0.5, 1], alphas=10, cv=3, **EXACT).fit(*tasks)
        for module in (estimators, linear_model)
    )
    for name in ("alphas_", "mse_path_", "alpha_", "l1_ratio_", "coef_", "intercept_"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_a_path_of_tasks_matches_scikit_learn(tasks):
    ours, theirs = (
        m.ElasticNet.path(*tasks, alphas=5, **EXACT) for m in (estimators, linear_model)
    )
    assert_allclose(ours[0], theirs[0], rtol=1e-10)
    assert_allclose(ours[1], theirs[1], atol=1e-7)


@pytest.mark.parametrize("copies", [1, 2], ids=["small", "past the shared shape"])
@pytest.mark.slow
def test_groups_against_the_convex_solver(regression, copies):
    X, y = np.hstack([regression[0] ** (1 + k) for k in range(copies)]), regression[1]
    labels = np.arange(X.shape[1]) % 7 * 2
    fitted = estimators.GroupLasso(0.3, groups=labels, **EXACT).fit(X, y)
    expected = GroupModel(X, y, groups=labels, fit_intercept=True).solve([0.3 * len(y)])[1]
    assert_allclose(fitted.coef_, expected.ravel(), atol=1e-4)


def test_bad_groups_are_named(regression):
    for options in ({"groups": [0, 1]}, {"groups": 0}, {"groups": 2, "penalty_weight": [1, 2]}):
        with pytest.raises(ValueError, match=list(options)[-1]):
            estimators.GroupLasso(**options).fit(*regression)
