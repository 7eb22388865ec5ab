import inspect
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from unittest import SkipTest

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import clone, linear_model
from sklearn.feature_selection import SelectFromModel
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    estimator_checks_generator,
    parametrize_with_checks,
)

from sasvi_jax import estimators

# Three folds, like the splits that some checks bring, so that they all share one program.
ESTIMATORS = [estimators.Lasso()]
OTHER_ESTIMATORS = [
    estimators.ElasticNet(),
    estimators.LassoCV(cv=3, alphas=10),
    estimators.ElasticNetCV(cv=3, alphas=10),
    estimators.SparseLogisticRegression(),
    estimators.GroupLasso(0.1, groups=2),
    estimators.MultiTaskLasso(),
    estimators.MultiTaskElasticNet(),
    estimators.SparsePoissonRegression(),
    estimators.GroupLasso(0.1, groups=2, group_sparsity=0.5),
]
OTHER_SEARCHES = [
    estimators.SparsePoissonRegressionCV(cv=3, alphas=10),
    estimators.SparseLogisticRegressionCV(cv=3, alphas=10),
    estimators.GroupLassoCV(groups=2, cv=3, alphas=10),
    estimators.MultiTaskLassoCV(cv=3, alphas=10),
    estimators.MultiTaskElasticNetCV(cv=3, alphas=10),
]


@parametrize_with_checks(ESTIMATORS)
def test_scikit_learn_check(estimator, check):
    check(estimator)


@pytest.mark.slow
@parametrize_with_checks(OTHER_ESTIMATORS)
def test_scikit_learn_check_of_the_other_estimators(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.parametrize("search", OTHER_SEARCHES, ids=lambda search: type(search).__name__)
def test_scikit_learn_checks_of_the_other_searches(search):
    """Other dtypes and a sparse X are checked above, in each model and in the shared search."""
    for estimator, check in estimator_checks_generator(search):
        if not re.search("dtypes|float32|sparse", f"{check.func.__name__} {check.keywords}"):
            with suppress(SkipTest):  # as scikit-learn's check of the array API does
                check(estimator)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [*ESTIMATORS, *OTHER_ESTIMATORS, *OTHER_SEARCHES],
    ids=lambda estimator: type(estimator).__name__,
)
def test_feature_names_are_kept_and_checked(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.parametrize(
    "estimator",
    [*ESTIMATORS, *OTHER_ESTIMATORS, *OTHER_SEARCHES],
    ids=lambda estimator: type(estimator).__name__,
)
def test_select_from_model_keeps_every_nonzero(estimator):
    fitted = clone(estimator)
    fitted.coef_ = np.array([5, 0, -0.01, 0.3])
    assert SelectFromModel(fitted, prefit=True).get_support().tolist() == [True, False, True, True]


@pytest.mark.parametrize("prefix", ["", "MultiTask"])
@pytest.mark.parametrize("name", ["Lasso", "ElasticNet", "LassoCV", "ElasticNetCV"])
def test_parameters_and_defaults_are_scikit_learns(prefix, name):
    name = prefix + name
    ours, theirs = getattr(estimators, name), getattr(linear_model, name)
    expected = {**theirs().get_params(), "standardize": False, "penalty_weight": None}
    if expected.pop("n_alphas", None):  # scikit-learn 1.8 still has this deprecated parameter
        expected["alphas"] = 100
    if name in ("LassoCV", "ElasticNetCV"):
        expected["alpha_per_target"] = linear_model.RidgeCV().alpha_per_target
    assert ours().get_params() == expected
    assert list(inspect.signature(ours.fit).parameters)[:4] == ["self", "X", "y", "sample_weight"]


def test_the_core_imports_without_the_extras_and_each_extra_is_named():
    script = """
import sys
sys.modules.update(sklearn=None, matplotlib=None)
import sasvi_jax
for extra in ["estimators", "plots"]:
    try:
        __import__("sasvi_jax." + extra)
    except ImportError as error:
        print(error)
"""
    root = Path(__file__).parents[2]
    output = subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True)
    assert "sasvi-jax[estimators]" in output
    assert "sasvi-jax[plots]" in output


@pytest.mark.slow
@pytest.mark.parametrize("estimator", OTHER_ESTIMATORS, ids=lambda each: type(each).__name__)
def test_a_row_of_weight_zero_may_hold_nan(estimator):
    rng = np.random.default_rng(0)
    X, weight = rng.normal(size=(30, 4)), 1.0 * (np.arange(30) != 7)
    y = 1.0 * (X[:, :2] + rng.normal(size=(30, 2)) > 0)
    y = y if "MultiTask" in type(estimator).__name__ else y[:, 0]
    estimator, holed = clone(estimator), y.copy()
    if hasattr(estimator, "alpha"):
        estimator.set_params(alpha=0.01)
    holed[7] = np.nan

    expected = clone(estimator).fit(X, y, sample_weight=weight).coef_
    assert expected.any()
    assert_allclose(estimator.fit(X, holed, sample_weight=weight).coef_, expected, atol=1e-10)
    with pytest.raises(ValueError, match="NaN"):
        estimator.fit(X, holed, sample_weight=weight + 1)
