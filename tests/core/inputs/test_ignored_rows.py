"""A row of weight 0 may hold anything in y and the offset."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sasvi_jax as sj
from checks import assert_same_solutions
from sasvi_jax._inputs.data import check_data

RNG = np.random.default_rng(0)
X, EXPOSURE = RNG.normal(size=(30, 5)), np.r_[0, 0, RNG.uniform(1, 2, 28)]
WEIGHT, COUNTS = 1.0 * (EXPOSURE > 0), RNG.poisson(EXPOSURE * np.exp(X[:, 0])).astype(float)
OFFSET = np.r_[-np.inf, np.nan, np.log(EXPOSURE[2:])]
MISSING = np.r_[np.nan, np.inf, COUNTS[2:]]


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "multitask"])
def test_only_rows_of_weight_zero_are_filled(loss):
    y = np.where(np.isfinite(MISSING), COUNTS > 0, MISSING)
    y = np.c_[y, y] if loss == "multitask" else y

    def checked(y, weight):
        return check_data(X, y, {"sample_weight": weight}, loss).y

    for found in checked(y, WEIGHT), jax.jit(checked)(y, WEIGHT):
        assert_array_equal(found, y[[2, 2, *range(2, 30)]])
    with pytest.raises(ValueError, match="must be finite"):
        checked(y, np.r_[1e-9, WEIGHT[1:]])
    assert np.isnan(jax.jit(checked)(y, np.r_[1e-9, WEIGHT[1:]])[0]).all()


@pytest.mark.slow
def test_the_fit_is_that_of_the_other_rows():
    def fit(y, offset, weight):
        options = {"offset": offset, "sample_weight": weight, "fit_intercept": True}
        return sj.poisson(X, y, 2.0, **options)

    expected = fit(COUNTS, np.r_[0, 0, OFFSET[2:]], WEIGHT)
    assert_same_solutions(fit(MISSING, OFFSET, WEIGHT), expected)
    with pytest.raises(ValueError, match="offset must be finite"):
        fit(COUNTS, OFFSET, np.ones(30))
