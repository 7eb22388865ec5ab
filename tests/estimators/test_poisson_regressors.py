import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import d2_tweedie_score, mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline

from sasvi_jax.estimators import SparsePoissonRegression, SparsePoissonRegressionCV

RNG = np.random.default_rng(0)
X, EXPOSURE = RNG.normal(size=(90, 12)), 10 ** RNG.uniform(-1, 2, 90)
Y = RNG.poisson(EXPOSURE * np.exp(X[:, 0] / 2))


@pytest.mark.slow
def test_ridge_with_an_offset_matches_scikit_learn_on_rates():
    ours = SparsePoissonRegression(0.3, l1_ratio=0, tol=1e-12).fit(X, Y, offset=np.log(EXPOSURE))
    theirs = PoissonRegressor(alpha=0.3 / EXPOSURE.mean(), tol=1e-12, solver="newton-cholesky")
    theirs.fit(X, Y / EXPOSURE, EXPOSURE)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    assert_allclose(ours.predict(X, np.log(EXPOSURE)), EXPOSURE * theirs.predict(X), rtol=1e-4)
    with pytest.raises(ValueError, match="negative count"):
        ours.fit(X, Y - 1)


@pytest.mark.slow
def test_a_row_of_weight_zero_may_have_no_exposure():
    offset, model = np.log(EXPOSURE), SparsePoissonRegression(0.3, tol=1e-12)
    expected = model.fit(X[2:], Y[2:], offset=offset[2:]).coef_
    offset[:2] = -np.inf, np.nan
    assert_allclose(model.fit(X, Y, np.arange(90) >= 2, offset).coef_, expected, atol=1e-5)


@pytest.mark.slow
def test_a_fit_with_an_offset_needs_one_to_predict():
    model = SparsePoissonRegression(0.3).fit(X, Y, offset=np.log(EXPOSURE))
    for call in (lambda: model.predict(X), lambda: model.score(X, Y)):
        with pytest.raises(ValueError, match="pass offset="):
            call()
    assert_allclose(EXPOSURE * model.predict(X, offset=0), model.predict(X, np.log(EXPOSURE)))
    assert_allclose(model.fit(X, Y).predict(X), model.predict(X, offset=0))


@pytest.mark.slow
def test_a_grid_search_passes_the_offset_or_says_how():
    offset, model = np.log(EXPOSURE), SparsePoissonRegression(0.3)
    search = GridSearchCV(model, {"alpha": [30.0, 0.3]}, cv=3)
    with pytest.raises(ValueError, match="enable_metadata_routing=True"):
        search.fit(X, Y, offset=offset)
    with pytest.raises(ValueError, match="enable_metadata_routing=True"):
        cross_val_score(
            make_pipeline(model), X, Y, params={"sparsepoissonregression__offset": offset}
        )

    train, test = next(KFold(3).split(X))
    means = model.fit(X[train], Y[train], offset=offset[train]).predict(X[test], offset[test])
    expected = pytest.approx(d2_tweedie_score(Y[test], means, power=1))
    with config_context(enable_metadata_routing=True):
        assert search.fit(X, Y, offset=offset).cv_results_["split0_test_score"][1] == expected
        assert cross_val_score(model, X, Y, cv=3, params={"offset": offset})[0] == expected
        piped = make_pipeline(model)
        assert cross_val_score(piped, X, Y, cv=3, params={"offset": offset})[0] == expected
        with pytest.raises(ValueError, match="keep scoring=None"):
            search.set_params(scoring="neg_mean_poisson_deviance").fit(X, Y, offset=offset)
    search.set_params(scoring=lambda model, X, _: model.predict(X, offset=0).mean())
    assert np.isfinite(search.fit(X, Y, offset=offset).best_score_)
    selects = make_pipeline(SelectFromModel(model), PoissonRegressor())
    scores = cross_val_score(selects, X, Y, cv=3, params={"selectfrommodel__offset": offset})
    assert np.isfinite(scores).all()


@pytest.mark.slow
def test_the_search_scores_the_held_out_deviance():
    offset = np.log(EXPOSURE)
    search = SparsePoissonRegressionCV(alphas=[3.0, 0.3], cv=3, tol=1e-12).fit(X, Y, offset=offset)
    train, test = next(KFold(3).split(X))
    alone = SparsePoissonRegression(0.3, tol=1e-12).fit(X[train], Y[train], offset=offset[train])
    deviance = mean_poisson_deviance(Y[test], alone.predict(X[test], offset[test]))
    assert search.deviance_path_[1, 0] == pytest.approx(deviance, rel=1e-5)


@pytest.mark.slow
def test_a_huge_deviance_at_zero_does_not_end_the_fit_early():
    rng = np.random.default_rng(2)
    X = rng.normal(size=(150, 600))
    y = rng.poisson(np.exp(4.5 * X[:, 0] + 3 * X[:, 3] - 2.5 * X[:, 7]))
    coef = SparsePoissonRegression(alpha=1).fit(X, y).coef_
    np.testing.assert_allclose(coef[[0, 3, 7]], [4.26, 2.85, -2.36], atol=0.02)
