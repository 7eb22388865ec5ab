import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import KFold

from sasvi_jax.estimators import SparsePoissonRegression, SparsePoissonRegressionCV

RNG = np.random.default_rng(0)
X, EXPOSURE = RNG.normal(size=(90, 12)), 10 ** RNG.uniform(-1, 2, 90)
Y = RNG.poisson(EXPOSURE * np.exp(X[:, 0] / 2))


@pytest.mark.slow
def test_ridge_with_an_offset_matches_scikit_learn_on_rates():
    ours = SparsePoissonRegression(0.3, l1_ratio=0, tol=1e-10).fit(X, Y, offset=np.log(EXPOSURE))
    theirs = PoissonRegressor(alpha=0.3 / EXPOSURE.mean(), tol=1e-10, solver="newton-cholesky")
    theirs.fit(X, Y / EXPOSURE, EXPOSURE)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    assert_allclose(ours.predict(X, np.log(EXPOSURE)), EXPOSURE * theirs.predict(X), rtol=1e-4)
    with pytest.raises(ValueError, match="negative count"):
        ours.fit(X, Y - 1)


@pytest.mark.slow
def test_the_search_scores_the_held_out_deviance():
    offset = np.log(EXPOSURE)
    search = SparsePoissonRegressionCV(alphas=[3.0, 0.3], cv=3, tol=1e-9).fit(X, Y, offset=offset)
    train, test = next(KFold(3).split(X))
    alone = SparsePoissonRegression(0.3, tol=1e-9).fit(X[train], Y[train], offset=offset[train])
    deviance = mean_poisson_deviance(Y[test], alone.predict(X[test], offset[test]))
    assert search.deviance_path_[1, 0] == pytest.approx(deviance, rel=1e-5)
