"""The conversions in docs/migrating.md give what the other libraries give."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.decomposition import sparse_encode

import sasvi_jax as sj
from sasvi_jax.estimators import ElasticNet

GUIDE = (Path(__file__).parents[2] / "docs" / "migrating.md").read_text(encoding="utf-8")
FORMULAS = re.findall(r"^(?:centre|s|alpha|l1_ratio|penalty_weight) += .*$", GUIDE, re.MULTILINE)

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 4)) * [1, 2, 3, 0.5] + 1
Y = X @ [2, -1, 0.5, 1] + 5 + RNG.normal(size=30)
WEIGHTS = RNG.uniform(0.2, 3, 30)


# From python-glmnet 2.6.1 at lambda 0.4, alpha 0.3 and tol 1e-22. It has no `exclude`, so an
# excluded feature was given limits of 0 and the factor 1 that the R package gives it.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("intercept", "last_factor", "coef"),
    [
        (True, 3, [1.927719757, -0.900881485, 0.539385542, 0.334503277]),
        (True, np.inf, [1.896328143, -0.852032619, 0.553466041, 0.0]),
        (False, 3, [3.219402177, -0.596638526, 0.49148494, 3.285001448]),
    ],
)
def test_glmnets_weighted_elastic_net(intercept, last_factor, coef):
    names = {"np": np, "y": Y, "w": WEIGHTS, "lam": 0.4, "a": 0.3}
    names["v"] = np.array([0, 2, 1, last_factor])
    exec("\n".join(FORMULAS), names)
    options = {name: names[name] for name in ("alpha", "l1_ratio", "penalty_weight")}
    model = ElasticNet(fit_intercept=intercept, tol=1e-13, **options).fit(X, Y, WEIGHTS)
    assert_allclose(model.coef_, coef, atol=1e-8)


def test_sparse_encode_is_a_vmap_at_the_same_lambda():
    signals = np.random.default_rng(1).normal(size=(3, 30))
    with jax.enable_x64(True):
        codes = jax.vmap(lambda y: sj.lasso(X, y, 2.0).coef)(signals)
    expected = sparse_encode(signals, X.T, algorithm="lasso_lars", alpha=2.0)
    assert expected.any()
    assert_allclose(codes, expected, atol=1e-8)
