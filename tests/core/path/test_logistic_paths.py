"""`logistic_path`, against a NumPy duality gap, cvxpy and scikit-learn."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression

import checks
import problems
import reference
import sasvi_jax as sj
from checks import assert_optimal, assert_same_solutions, lane, slow
from problems import OPTIONS, L, N, P
from sasvi_jax._problem.loss import LogisticLoss, SquaredLoss

assert_certified = partial(checks.assert_certified, gaps=reference.logistic_gaps)


@pytest.mark.parametrize(
    ("solver", "rule", "dtype"),
    [
        ("auto", "sasvi", "float64"),
        slow("auto", "sasvi", "float32"),
        slow("auto", "strong", "float64"),
        slow("auto", "none", "float64"),
        slow("fista", "gap_safe", "float64"),
    ],
)
def test_path_is_certified(solver, rule, dtype):
    for seed, kind in enumerate(problems.DESIGNS):
        X, labels, lambdas = problems.classification(seed, kind=kind)
        arguments = problems.as_dtype(dtype, X, labels, lambdas)
        result = sj.logistic_path(*arguments, solver=solver, rule=rule)
        assert result.coef.dtype == dtype
        assert_certified(result, X, labels)
        assert np.all(result.n_kept == P) == (rule == "none")


def test_path_is_liblinear_s():
    X, labels, lambdas = problems.classification()
    peer = LogisticRegression(
        C=1 / lambdas[-3], l1_ratio=1, solver="liblinear", fit_intercept=False, tol=1e-10
    )
    peer.set_params(max_iter=10_000, random_state=0).fit(X, labels)
    path = sj.logistic_path(X, labels, lambdas, tol=1e-12)
    assert_allclose(path.coef[-3], peer.coef_[0], atol=1e-5)


@pytest.mark.slow
def test_model_options_against_the_convex_solver():
    X, labels, _ = problems.classification(kind="nonnegative")
    options = problems.model_options(OPTIONS)
    model = reference.Model(X, labels, "logistic", **options)
    largest = model.lambda_max()
    assert_allclose(sj.lambda_max(X, labels, loss="logistic", **options), largest, rtol=1e-6)
    assert_optimal(sj.logistic_path(X, labels, problems.grid(largest), **options), model)


@pytest.mark.parametrize(
    "encode", [lambda y: 2 * y - 1, lambda y: y.astype(int), lambda y: y.astype(bool)]
)
def test_label_encodings_agree(encode):
    X, labels, lambdas = problems.classification()
    expected = sj.logistic_path(X, labels, lambdas)
    assert_same_solutions(sj.logistic_path(X, encode(labels), lambdas), expected, atol=1e-12)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("margin", [1, 1e3])
@pytest.mark.slow
def test_separable_classes_give_finite_certified_answers(margin, dtype):
    X, labels, _ = problems.classification()
    X[:, 0] = problems.exact_in_float32((2 * labels - 1) * np.geomspace(1, 10 * margin, N))
    lambdas = np.abs((labels - 0.5) @ X).max() * np.geomspace(1, 1e-6, L)
    result = sj.logistic_path(*problems.as_dtype(dtype, X, labels, lambdas))
    assert_certified(result, X, labels)
    assert_array_equal(result.predict(X)[-1] > 0, labels)


@pytest.mark.slow
def test_one_positive_among_many_negatives():
    X, _, _ = problems.classification()
    labels = (np.arange(N) == 4).astype(float)
    model = reference.Model(X, labels, "logistic", fit_intercept=True)
    lambdas = model.lambda_max() * np.geomspace(1.1, 1e-3, L)
    result = sj.logistic_path(X, labels, lambdas, fit_intercept=True)
    assert_optimal(result, model)
    assert_allclose(result.intercept[0], -np.log(N - 1), rtol=1e-4)


def test_repeated_and_zero_columns():
    X, labels, lambdas = problems.classification()
    X = np.hstack([X[:, : P // 3], -X[:, : P // 3], 0 * X[:, : P // 3]])
    assert_certified(sj.logistic_path(X, labels, lambdas), X, labels)


def test_too_few_steps_never_understate_the_gap():
    X, labels, lambdas = problems.classification()
    with pytest.warns(sj.ConvergenceWarning, match="max_steps"):
        result = sj.logistic_path(X, labels, lambdas / 5, max_steps=1)
    assert result.status[0] == sj.Status.MAX_STEPS
    gaps = reference.logistic_gaps(X, labels, lambdas / 5, result.coef)
    assert_allclose(result.gap, gaps, rtol=1e-6, atol=1e-10)


@pytest.mark.slow
def test_vmap_on_default_grids_with_invalid_lanes():
    X, _, _ = problems.classification()
    labels = (np.random.default_rng(0).uniform(size=(5, N)) < 0.4).astype(float)
    labels[3, 0], labels[4, 0] = 2, np.nan
    batch = jax.jit(jax.vmap(sj.logistic_path, in_axes=(None, 0)))(X, labels)
    for index in range(3):
        result = lane(batch, index)
        assert_allclose(result.lambdas[0], np.abs((labels[index] - 0.5) @ X).max(), rtol=1e-12)
        assert_array_equal(result.coef[:2].any(axis=1), [False, True])
        assert_certified(result, X, labels[index])
    assert_array_equal(batch.status[3:], sj.Status.INVALID_INPUT)
    assert np.isnan(batch.coef[3:]).all()


def test_jax_cannot_take_one_loss_for_the_other():
    """Its caches compare these structures, which leave out the class."""
    squared, logistic = (kind(1.0, 1.0, True) for kind in (SquaredLoss, LogisticLoss))
    assert jax.tree.structure(squared) != jax.tree.structure(logistic)
