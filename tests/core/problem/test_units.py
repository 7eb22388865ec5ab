"""Other units scale the answer, and change nothing else."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import sasvi_jax as sj
from checks import slow

GROUPS = {"groups": np.arange(12) // 3}
MODELS = {
    "lasso": (sj.lasso, {"fit_intercept": True}),
    "groups": (sj.lasso, GROUPS),
    "multitask": (sj.multitask_lasso, {}),
    "logistic": (sj.logistic, {"fit_intercept": True}),
    "elastic net": (sj.lasso, {"l1_ratio": 0.5}),
    "standardised": (sj.lasso, {"standardize": True, "fit_intercept": True}),
    "unpenalised": (sj.lasso, {"penalty_weight": np.r_[0, np.ones(11)]}),
    "fista": (partial(sj.lasso, solver="fista"), {}),
    "sparse": (sj.lasso, {"fit_intercept": True}),
    "gram": (sj.lasso, {}),
    "sparse groups": (sj.lasso, GROUPS | {"group_sparsity": 0.5}),
    "poisson": (sj.poisson, {"fit_intercept": True}),
}
# Powers of ten for X and y in float32. In float64 they are eight times as large.
POWERS = [(6, 6), (-12, -12), (0, 12), (15, 15), (30, 0), (-30, 0), (0, 30), (0, -30), (14, -14)]


# The units are taken out by the same code in both dtypes, and float32 is the first to overflow.
@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("lasso", "float32"),
        slow("lasso", "float64"),
        *(slow(name, "float32") for name in list(MODELS)[1:]),
    ],
)
def test_powers_of_ten(name, dtype):
    rng, (fit, model) = np.random.default_rng(0), MODELS[name]
    X = rng.normal(size=(80, 12))
    y = X[:, :3] @ rng.normal(size=(3, 2) if name == "multitask" else 3)
    y = y + rng.normal(size=y.shape)
    loss = name if name in ("logistic", "multitask", "poisson") else "squared"
    y = {"logistic": y > 0, "poisson": np.exp(y / 3)}.get(loss, y)

    def solve(x_unit, y_unit):
        design, response = (X * x_unit).astype(dtype), (y * y_unit).astype(dtype)
        design = {"sparse": sparse.csc_array, "gram": sj.gram_design}.get(name, np.asarray)(design)
        lam = 0.2 * sj.lambda_max(design, response, loss=loss, **model)
        result = fit(design, response, lam, **model)
        assert result.converged
        kept = sj.screen(design, response, result.coef, lam, 0.95 * lam, loss=loss, **model)
        coef, intercept = (np.asarray(each, float) / y_unit for each in result[1:3])
        if loss == "poisson":  # the units of counts go into the intercept
            coef, intercept = coef * y_unit, intercept * y_unit - np.log(y_unit)
            kept = kept[:4]  # a large intercept widens the gap, and with it the region
        return coef * x_unit, intercept, np.asarray(kept)

    plain = solve(1, 1)
    assert plain[0].any()
    assert not plain[2].all()
    for x_unit, y_unit in 10.0 ** (np.array(POWERS) * (8 if dtype == "float64" else 1)):
        if name == "elastic net" and x_unit != y_unit:  # that is another model
            continue
        scaled = solve(x_unit, 1 if loss == "logistic" else y_unit)
        jax.tree.map(partial(assert_allclose, atol=2e-3), scaled, plain)


def test_an_answer_that_the_dtype_cannot_hold_is_refused():
    X = np.random.default_rng(0).normal(size=(80, 12)).astype(np.float32)
    for unit in (np.float32(1e25), np.float32(1e-25)):
        with pytest.raises(ValueError, match="too large or too small for float32"):
            sj.lasso(X * unit, X[:, 0] / unit, 1.0, fit_intercept=True)
