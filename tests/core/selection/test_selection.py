"""`cross_validate` and `information_criteria`."""

from functools import partial

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold

import problems
import reference
import sasvi_jax as sj
from checks import float64_of_shape, temporary_bytes
from problems import SIGNED_OPTIONS, L, N, P
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.folds import check_folds
from sasvi_jax._inputs.settings import check_settings
from sasvi_jax._selection.fold_scores import scores_and_fits, validation_of

FOLDS = 3
LABELS = np.arange(N) % FOLDS


def clear_signal(seed=0):
    """Two strong features in noise, so that the best λ is inside the grid."""
    X, _, _ = problems.regression(seed)
    y = 3 * X[:, 10] - 3 * X[:, 20] + np.random.default_rng([seed, 3]).normal(size=N)
    return X, y, np.abs(y @ X).max() * np.geomspace(1.02, 0.01, L)


def losses_of_refits(X, y, lambdas, labels, loss="squared", **options):
    """Each fold's held-out loss, from a model that never sees the held-out rows."""
    weight = options.pop("sample_weight", np.ones(len(y)))
    losses = []
    for fold in np.unique(labels):
        train, test = labels != fold, labels == fold
        model = reference.Model(X[train], y[train], loss, sample_weight=weight[train], **options)
        coef, intercept = model.solve(lambdas * weight[train].sum() / weight.sum())
        errors = reference.Model(X, y, loss).losses(coef @ X.T + intercept[:, None])[:, test]
        losses.append(np.average(errors, axis=1, weights=weight[test]))
    return np.array(losses) * (2 if loss == "squared" else 1)


@pytest.mark.slow
def test_the_uneven_folds_of_a_splitter_score_as_in_scikit_learn():
    X, y, lambdas = clear_signal()
    result = sj.cross_validate(X, y, lambdas, folds=KFold(4), fit_intercept=True)
    peer = LassoCV(alphas=lambdas / N, cv=KFold(4), tol=1e-12, max_iter=10**6).fit(X, y)
    chex.assert_shape([result.fold_loss, result.gap, result.converged], (4, L))
    assert np.all(result.converged)
    assert_allclose(result.fold_loss, peer.mse_path_.T, rtol=1e-5)
    mean = np.average(peer.mse_path_, axis=1, weights=[8, 8, 7, 7])
    assert_allclose(result.mean_loss, mean, rtol=1e-5)


@pytest.mark.parametrize("order", [np.arange(L), np.random.default_rng(0).permutation(L)])
def test_the_minimum_and_the_one_standard_error_choice(order):
    X, y, lambdas = clear_signal()
    lambdas = lambdas[order]
    result = jax.device_get(sj.cross_validate(X, y, lambdas, folds=LABELS))
    mean = result.fold_loss.mean(axis=0)
    error = result.fold_loss.std(axis=0, ddof=1) / np.sqrt(FOLDS)
    assert_allclose(result.mean_loss, mean, rtol=1e-12)
    assert_allclose(result.standard_error, error, rtol=1e-10)
    best = mean.argmin()
    assert result.lambda_min == lambdas[result.index_min] == lambdas[best]
    simplest = lambdas[mean <= mean[best] + error[best]].max()
    assert result.lambda_1se == lambdas[result.index_1se] == simplest
    assert result.lambda_1se > result.lambda_min


@pytest.mark.slow
def test_traced_masks_are_the_same_folds_as_labels():
    X, y, lambdas = clear_signal()
    test = np.arange(FOLDS)[:, None] == LABELS
    result = jax.jit(sj.cross_validate)(X, y, lambdas, folds=(~test, test))
    assert_allclose(result.fold_loss, losses_of_refits(X, y, lambdas, LABELS), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::sasvi_jax.ConvergenceWarning")
def test_preprocessing_comes_from_the_training_fold_alone():
    X, y, lambdas = clear_signal()
    X[LABELS == 0] = 3 * X[LABELS == 0] + 2
    X[LABELS != 1, 10] = 0.1  # constant in the training rows of one fold
    options = problems.model_options(SIGNED_OPTIONS)
    result = sj.cross_validate(X, y, lambdas, folds=LABELS, tol=1e-11, **options)
    assert np.all(result.converged)
    assert_allclose(result.fold_loss, losses_of_refits(X, y, lambdas, LABELS, **options), rtol=1e-5)


@pytest.mark.slow
def test_integer_weights_repeat_rows():
    X, y, lambdas = clear_signal()
    counts = problems.bootstrap_counts()

    def validate(X, y, labels, weight):
        options = problems.model_options(SIGNED_OPTIONS) | {"sample_weight": weight}
        return sj.cross_validate(X, y, lambdas, folds=labels, **options)

    weighted = validate(X, y, LABELS, counts)
    repeated = validate(*(array.repeat(counts, axis=0) for array in (X, y, LABELS)), np.ones(N))
    for field in ("fold_loss", "mean_loss", "standard_error", "lambda_min", "lambda_1se"):
        assert_allclose(getattr(weighted, field), getattr(repeated, field), rtol=1e-5)


@pytest.mark.slow
def test_logistic_loss():
    X, y, lambdas = problems.classification(num=4)
    options = {"loss": "logistic", "fit_intercept": True}
    result = sj.cross_validate(X, y, lambdas, folds=LABELS, tol=1e-11, **options)
    assert_allclose(result.fold_loss, losses_of_refits(X, y, lambdas, LABELS, **options), rtol=1e-4)


def test_unconverged_folds_warn():
    with pytest.warns(sj.ConvergenceWarning):
        result = sj.cross_validate(*clear_signal(), folds=LABELS, max_steps=1)
    assert not np.all(result.converged)


@pytest.mark.slow
def test_x_is_not_copied_for_each_fold():
    n, p = 500, 100_000
    validate = partial(sj.cross_validate, folds=10, fit_intercept=True, standardize=True)
    assert temporary_bytes(validate, float64_of_shape(n, p), float64_of_shape(n)) < 3 * (8 * n * p)


@pytest.mark.slow
def test_the_folds_of_an_estimator_store_no_path():
    n, p, folds, grid = 100, 100_000, 10, np.geomspace(1, 1e-3, 100)

    def score(X, y):
        data = check_data(X, y, {})
        validation = validation_of(data, check_settings(data), check_folds(folds, X, data))
        return scores_and_fits(validation, grid, n // folds)

    paths = 8 * folds * grid.size * p
    assert temporary_bytes(score, float64_of_shape(n, p), float64_of_shape(n)) < paths


@pytest.mark.slow
def test_criteria_with_a_known_noise_variance():
    X, y, lambdas = clear_signal()
    path = sj.lasso_path(X, y, lambdas)
    criteria = sj.information_criteria(X, y, path, noise_variance=1.5)
    support = np.count_nonzero(path.coef, axis=1)
    assert_allclose(criteria.degrees_of_freedom, support, atol=1e-6)
    misfit = ((y - np.asarray(path.coef) @ X.T) ** 2).sum(axis=1) / 1.5
    for values, index, price in [
        (criteria.aic, criteria.index_aic, 2),
        (criteria.bic, criteria.index_bic, np.log(N) + np.log(P)),  # extended, as p > n
    ]:
        expected = misfit + price * support
        assert_allclose(np.diff(values), np.diff(expected), atol=1e-5)
        assert index == expected.argmin()


def test_criteria_do_not_choose_interpolation_when_p_exceeds_n():
    supports, finds_signal = [], []
    for seed in range(10):
        X, y, lambdas = clear_signal(seed)
        path = sj.lasso_path(X, y, lambdas[0] * np.geomspace(1, 1e-4, L))
        criteria = jax.device_get(sj.information_criteria(X, y, path))
        assert np.count_nonzero(path.coef[-1]) >= N - 1
        assert not np.isnan([criteria.aic, criteria.bic]).any()
        chosen = np.asarray(path.coef)[[criteria.index_aic, criteria.index_bic]]
        finds_signal.append(chosen[:, [10, 20]].all(axis=1))
        supports.append(np.count_nonzero(chosen, axis=1))
    assert np.max(supports) <= N / 2
    assert np.all(np.mean(finds_signal, axis=0) >= 0.9)


@pytest.mark.slow
def test_degrees_of_freedom_of_an_elastic_net_are_the_trace_of_its_hat_matrix():
    X, y, lambdas = clear_signal()
    options = {"l1_ratio": 0.1, "fit_intercept": True}
    path = jax.device_get(sj.lasso_path(X, y, 10 * lambdas, **options))
    assert np.count_nonzero(path.coef[-1]) > N
    expected = []
    for lam, coef in zip(path.lambdas, path.coef, strict=True):
        squares = np.linalg.svd((X - X.mean(axis=0)) * (coef != 0), compute_uv=False) ** 2
        expected.append(1 + np.sum(squares / (squares + 0.9 * lam)))
    criteria = sj.information_criteria(X, y, path, **options)
    assert_allclose(criteria.degrees_of_freedom, expected, rtol=1e-8)
