"""Traces every kind of fit with the package's annotations enforced. Nothing is compiled.

It runs in a process of its own, since the hook must come before the first import of the package.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from beartype import BeartypeConf, beartype
from jaxtyping import TypeCheckError, install_import_hook

ROWS, COLUMNS, TASKS, LANES = 11, 300, 3, 5


def check(function):
    """Not for a constructor: JAX rebuilds pytrees with a lane axis, or with placeholders."""
    if function.__name__ == "__init__":
        return function
    return beartype(conf=BeartypeConf(is_pep484_tower=True))(function)


def calls(sj):
    """Each takes X, y and a λ."""
    labels, ones = np.arange(COLUMNS) // 4, np.ones(COLUMNS)
    model = {
        "l1_ratio": 0.5,
        "fit_intercept": True,
        "standardize": True,
        "sample_weight": np.ones(ROWS),
        "penalty_weight": ones,
    }
    sparse = sj.sparse_design(scipy.sparse.eye(ROWS, COLUMNS))

    def tasks(y):
        return y[:, None] * np.ones((1, TASKS))

    def lanes(solve, y):
        return jax.vmap(solve)(y[None] * np.ones((LANES, 1)))

    return [
        lambda X, y, lam: sj.lasso_path(X, y).predict(X),
        lambda X, y, lam: sj.lasso_path(sparse, y, max_nonzero=7, **model).to_dense(),
        lambda X, y, lam: sj.logistic(X, y, lam, fit_intercept=True),
        lambda X, y, lam: sj.lasso(X, y, lam, solver="fista", rule="edpp"),
        lambda X, y, lam: sj.lasso(X, y, lam, groups=labels),
        lambda X, y, lam: sj.multitask_lasso(X, tasks(y), lam, fit_intercept=True),
        lambda X, y, lam: lanes(lambda y: sj.lasso(X[:, :20], y, lam), y),
        lambda X, y, lam: jax.grad(lambda X: sj.lasso(X, y, lam).coef.sum())(X),
        lambda X, y, lam: sj.poisson_path(X, y, offset=y, fit_intercept=True, max_features=3),
        lambda X, y, lam: sj.lasso(X, y, lam, groups=labels, group_sparsity=0.5),
        lambda X, y, lam: lanes(lambda y: sj.lasso_until(X[:, :20], y, max_features=3), y),
        lambda X, y, lam: jax.grad(lambda y: sj.lasso_until(X, y, residual_norm=lam).lambdas)(y),
        lambda X, y, lam: sj.refit(X, y, sj.logistic(X, y, lam, fit_intercept=True)),
        lambda X, y, lam: sj.cross_validate(X, y, folds=2),
        lambda X, y, lam: sj.lambda_grid(X, y, groups=labels),
        lambda X, y, lam: sj.sasvi_bounds(X, y, ones, lam, lam / 2),
        lambda X, y, lam: sj.screen(X, y, ones, lam, lam / 2, rule="gap_safe"),
        lambda X, y, lam: sj.sure_removal(X, y, ones, lam, loss="logistic", **model),
    ]


def main():
    with install_import_hook("sasvi_jax", "traced.check"):
        import sasvi_jax as sj
        from sasvi_jax._problem.dense import DenseDesign

    jax.config.update("jax_enable_x64", True)
    for call in calls(sj):
        jax.eval_shape(call, np.ones((ROWS, COLUMNS)), np.ones(ROWS), 1.0)

    design = DenseDesign(jnp.ones((ROWS, COLUMNS)))
    with pytest.raises(TypeCheckError):  # which would broadcast, were it not checked
        design.squared_norms(jnp.ones(ROWS), jnp.ones(1))


if __name__ == "__main__":
    main()
