"""The default search for λ, against scikit-learn on a grid that is long enough."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LassoCV, lasso_path
from sklearn.model_selection import PredefinedSplit

import sasvi_jax as sj
from sasvi_jax import estimators
from sasvi_jax._selection.search_end import Curve, Outlook, has_ended

# scikit-learn reaches these solutions, but rounding keeps its gap from showing that.
pytestmark = pytest.mark.filterwarnings("error", "ignore:Objective did not converge")

N, P = 200, 50
LABELS = np.arange(N) % 5
search = partial(sj.cross_validate, folds=LABELS, fit_intercept=True)


def six_effects(kind="equal", seed=0):
    """With noise of variance 1."""
    rng = np.random.default_rng(seed)
    X, coef = rng.normal(size=(N, P)), 1.0 * (np.arange(P) < 6)
    if kind == "common factor":  # no column alone is correlated with the contrasts
        X, coef[:6] = X + 300 * rng.normal(size=(N, 1)), [1, -1, 1, -1, 1, -0.99]
    elif kind == "dummies":  # the support is never full, and the loss never rises
        X[:, :5], coef = rng.integers(5, size=(N, 1)) == np.arange(5), 1.0 + np.arange(P) % 5
    elif kind == "dominant":
        coef[0] = 1e4
    y = X @ coef + rng.normal(size=N)
    if kind == "large noise":  # these raise the loss long before any effect enters
        X[:, 10:40] *= 1e4
    elif not isinstance(kind, str):
        X[:, 0] *= kind
    return X, y


def least_by_scikit_learn(X, y, lambdas):
    peer = LassoCV(alphas=lambdas / N, cv=PredefinedSplit(LABELS), tol=1e-12, max_iter=2000)
    return peer.fit(X, y).mse_path_.mean(axis=1)


def n_searched(result):
    return len(np.unique(result.lambdas))


@pytest.mark.parametrize("kind", ["equal", 100, 1e4, 1e8, "dominant", "large noise", "dummies"])
def test_the_best_lambda_is_found_however_far_down(kind):
    for seed in range(3):
        X, y = six_effects(kind, seed)
        result = jax.device_get(search(X, y))
        assert result.converged.all()
        # In these data the best λ is about that of the columns in units of 1.
        expected = least_by_scikit_learn(X, y, np.geomspace(60, 0.1, 30)).min()
        assert result.mean_loss.min() < 1.01 * expected
        at_best = least_by_scikit_learn(X, y, result.lambda_min[None].repeat(2))[0]
        assert_allclose(result.mean_loss[result.index_min], at_best, rtol=1e-3)


def test_contrasts_behind_a_common_factor_are_found():
    result = search(*six_effects("common factor"))
    assert result.mean_loss[99] > 5
    assert result.mean_loss.min() < 1.4


def test_small_columns_get_their_chance_though_none_stands_out_alone():
    X, y = six_effects()
    y, X[:, 25:] = y + X[:, 6:25].sum(axis=1), X[:, 25:] * 1e4
    result = search(X, y)
    assert result.mean_loss[:100].min() > 15
    assert result.mean_loss.min() < 2


def test_the_grid_of_a_path_comes_first_and_the_last_row_repeats():
    X, y = six_effects()
    result = jax.device_get(search(X, y))
    largest, last = np.abs((y - y.mean()) @ X).max(), n_searched(result) - 1
    assert_allclose(result.lambdas[:100], largest * np.linspace(1, 0.05, 100))
    assert 99 <= last < 106
    for field in (result.lambdas, result.fold_loss, result.standard_error, result.gap):
        assert field.shape[-1] == 200
        assert np.all(field[..., last:] == field[..., last, None])
    assert_allclose(
        result.mean_loss[: last + 1], least_by_scikit_learn(X, y, result.lambdas[: last + 1])
    )


@pytest.mark.parametrize(
    ("rise", "is_crowded", "ends"), [(0.1, True, True), (0.01, True, False), (0.1, False, False)]
)
def test_one_row_past_the_best_needs_a_clear_rise_and_a_large_support(rise, is_crowded, ends):
    curve = Curve(np.array([1.6, 1.26, 1]), np.array([6, 5, 5 + rise]), margin=1, floor=0)
    outlook = Outlook(3, 40, *np.array([False, is_crowded, False, False]))
    assert has_ended(curve, 2, outlook) == ends


def test_data_without_noise_or_without_signal_end_in_silence():
    X, _ = six_effects()
    assert search(X, X[:, :6].sum(axis=1)).mean_loss.min() < 1e-15
    assert n_searched(search(X, np.ones(N))) == 100


def three_responses():
    X, y = six_effects()
    return X, np.stack([y, y + 30 * X[:, 0], y + 1e4 * X[:, 0]])


@pytest.mark.slow
@pytest.mark.parametrize(("transform", "dtype"), [(jax.jit, np.float64), (lambda f: f, np.float32)])
def test_each_response_of_a_batch_gets_the_search_that_it_gets_alone(transform, dtype):
    X, Y = three_responses()
    alone = jax.tree.map(lambda *x: np.stack(x), *(search(X, y) for y in Y))
    assert np.all(np.diff(alone.index_min) > 10)
    batch = transform(jax.vmap(partial(search, X.astype(dtype))))(Y.astype(dtype))
    assert batch.converged.all()
    assert_array_equal(batch.index_min, alone.index_min)
    assert_allclose(batch.lambdas, alone.lambdas, rtol=1e-5)
    assert_allclose(batch.mean_loss, alone.mean_loss, rtol=1e-6 if dtype == np.float64 else 1e-2)


@pytest.mark.slow
def test_the_derivative_of_the_least_loss_is_that_of_finite_differences():
    X, y = six_effects(100)
    least = partial(lambda X, y: search(X, y).mean_loss.min(), X)
    step = 1e-6 * np.random.default_rng(1).normal(size=N)
    value, gradient = jax.value_and_grad(least)(y)
    assert_allclose(value, least(y))
    assert_allclose(2 * gradient @ step, least(y + step) - least(y - step), rtol=1e-4)


@pytest.mark.parametrize("kind", ["equal", 100, 1e4, "dominant"])
def test_criteria_without_a_path_keep_all_six_effects(kind):
    X, y = six_effects(kind)
    criteria = jax.device_get(sj.information_criteria(X, y, fit_intercept=True))
    assert criteria.converged.all()
    X, y, lambdas = X - X.mean(axis=0), y - y.mean(), np.unique(criteria.lambdas)[::-1]
    lambdas = np.r_[lambdas, lambdas[-1] * 0.8 ** np.arange(1, 20)]
    coef = lasso_path(X, y, alphas=lambdas / N, tol=1e-15, max_iter=2000)[1].T
    df = 1 + np.count_nonzero(coef, axis=1)
    misfit = N * np.log(2 * np.pi * np.e * ((y - coef @ X.T) ** 2).mean(axis=1))
    for values, index, price in [
        (criteria.aic, criteria.index_aic, 2),
        (criteria.bic, criteria.index_bic, np.log(N)),
    ]:
        assert_allclose(values[index], (misfit + price * df * N / (N - df - 1)).min(), rtol=1e-5)
        assert coef[index, :6].all()


@pytest.mark.slow
def test_criteria_search_for_each_response_under_jit_in_float32():
    X, Y = three_responses()
    choose = partial(sj.information_criteria, fit_intercept=True)
    batch = jax.jit(jax.vmap(partial(choose, np.float32(X))))(np.float32(Y))
    assert batch.converged.all()
    assert_array_equal(batch.index_bic, [choose(X, y).index_bic for y in Y])


def test_an_estimator_goes_on_only_where_that_gains_a_standard_error():
    cv, (X, y) = PredefinedSplit(LABELS), six_effects(1e4)
    ours = estimators.LassoCV(cv=cv, tol=1e-10).fit(X, y)
    theirs = LassoCV(cv=cv, tol=1e-10).fit(X, y)
    assert np.count_nonzero(theirs.coef_) == 1
    assert np.all(ours.coef_[:6] > 0)
    assert_allclose(ours.alphas_[:100], theirs.alphas_)
    assert_allclose(ours.mse_path_.mean(axis=1), least_by_scikit_learn(X, y, N * ours.alphas_))
    assert ours.alphas_[-1] < ours.alpha_ < ours.alpha_1se_ < theirs.alphas_[-1]

    X, y = six_effects(100)  # the best alpha is a little below the grid
    ours, theirs = (kind(cv=cv, tol=1e-10).fit(X, y) for kind in (estimators.LassoCV, LassoCV))
    assert theirs.alpha_ == theirs.alphas_[-1]
    assert_allclose(ours.alphas_, theirs.alphas_)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)


@pytest.mark.slow
def test_each_target_of_an_estimator_goes_on_as_it_would_alone():
    X, Y = three_responses()
    kind = partial(estimators.ElasticNetCV, l1_ratio=[0.9, 1], cv=PredefinedSplit(LABELS))
    together = kind(alpha_per_target=True).fit(X, Y.T)
    alone = [kind().fit(X, y) for y in Y]
    assert alone[0].alphas_.shape == (2, 100) < alone[2].alphas_.shape == together.alphas_.shape[1:]
    assert_allclose(together.alpha_, [each.alpha_ for each in alone])
    assert_allclose(together.coef_, [each.coef_ for each in alone], atol=1e-3)
    assert np.all(together.coef_[:, :6] > 0.5)
