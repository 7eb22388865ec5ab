"""Fits work under the settings that JAX's users choose."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import problems
import sasvi_jax as sj

X, Y, LAMBDAS = problems.regression(n=60, p=40, num=4)
RESPONSES = Y * np.linspace(1, 2, 32)[:, None]
FREE = {"penalty_weight": np.r_[0.0, np.ones(39)], "fit_intercept": True, "standardize": True}
STRICT = {
    "batch": lambda: jax.vmap(jax.jit(lambda y: sj.lasso(X, y, 9.0, max_nonzero=40)))(
        RESPONSES
    ).to_dense(),
    "gradient": lambda: jax.grad(jax.jit(lambda y: sj.lasso(X, y, 9.0, **FREE).coef.sum()))(Y),
    "removal": lambda: jax.grad(jax.jit(lambda y: sj.sure_removal(X, y, 0 * X[0], 1e3).sum()))(Y),
    "folds": lambda: sj.cross_validate(X, Y > 0, LAMBDAS / 9, loss="logistic").mean_loss,
    "groups": lambda: sj.lasso_path(
        X, Y, sj.lambda_grid(X, Y, num=3), groups=np.arange(40) // 4
    ).predict(X),
    "criteria": lambda: sj.information_criteria(X, Y, sj.lasso_path(X, Y, solver="fista")).bic,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STRICT)
def test_strict_dtype_promotion(name):
    with jax.numpy_dtype_promotion("strict"):
        values = np.asarray(STRICT[name]())
    assert np.isfinite(values).all()
    assert values.any()


@pytest.mark.slow
def test_with_library_fusions():
    program = "import sasvi_jax as sj; assert sj.lasso_path([[1.0], [2]], [3.0, 1]).converged.all()"
    flags = "--xla_cpu_experimental_ynn_fusion_type=dot,reduce,eltwise"
    subprocess.run(
        [sys.executable, "-c", program], env=os.environ | {"XLA_FLAGS": flags}, check=True
    )


def test_group_labels_as_floats_or_as_a_column():
    labels = np.arange(40) // 4
    largest = [sj.lambda_max(X, Y, groups=x) for x in (labels, labels * 1.0, labels[:, None])]
    assert largest[0] == largest[1] == largest[2]
    with pytest.raises(TypeError, match="integer labels"):
        sj.lambda_max(X, Y, groups=labels / 2)
