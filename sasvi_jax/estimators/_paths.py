"""The regressors' static method `path`, with the arguments and results of scikit-learn's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sasvi_jax.estimators import _programs
from sasvi_jax.estimators._base import precision_of
from sasvi_jax.estimators._grid import GridModel
from sasvi_jax.estimators._parameters import PATH, check_parameters
from sasvi_jax.estimators._squared_loss import Regressor, SharedSupport
from sasvi_jax.estimators._training_set import training_set
from sasvi_jax.estimators._validation import validate_for_fit

_DEFAULT_LENGTH = 100
# They steer coordinate descent, and change no solution.
_IGNORED = {
    "check_input",
    "coef_init",
    "copy_X",
    "do_screening",
    "precompute",
    "random_state",
    "selection",
    "verbose",
    "Xy",
}


@dataclass(repr=False, eq=False)
class _Path(Regressor, GridModel):
    l1_ratio: float
    eps: float
    alphas: Any
    positive: bool
    tol: float
    max_iter: int
    fit_intercept: bool = False
    standardize: bool = False

    def run(self, X: Any, y: Any) -> tuple[Any, ...]:
        check_parameters(self, PATH)
        X, y = validate_for_fit(self, X, y, multi_output=True, y_numeric=True)
        targets = y if self._loss == "multitask" else y.reshape(-1)

        with precision_of(X):
            data = training_set(X, targets, np.ones(len(y)), None)
            grid = np.sort(self._grid(data, self.l1_ratio))[::-1]
            result = self._along_grid(_programs.path, data, self.l1_ratio, grid)
        self._report(result.status, result.gap, "A fit on the path", data)
        fit = self._unpadded(result, data)
        coefs = np.moveaxis(fit.coef, 0, -1).reshape(*y.shape[1:], X.shape[1], -1)
        return grid, coefs, fit.dual_gap, fit.n_iter.tolist()


class _TaskPath(SharedSupport, _Path):
    pass


def enet_path(
    X: Any,
    y: Any,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    alphas: Any = None,
    n_alphas: int = _DEFAULT_LENGTH,
    return_n_iter: bool = False,
    positive: bool = False,
    tol: float = 1e-4,
    max_iter: int = 1000,
    **ignored: Any,
) -> tuple[Any, ...]:
    """Elastic-net solutions without an intercept, from the largest alpha down.

    `alphas` is a list, or the length of an automatic grid, by default `n_alphas`. Returns the
    alphas, coefficients of shape (n_features, n_alphas), the duality gaps and, if asked for,
    the iterations. The options of scikit-learn's coordinate descent are accepted and ignored.
    Several targets share one support, and give the coefficients a leading axis.
    """
    if unknown := ignored.keys() - _IGNORED:
        raise ValueError(f"path got unexpected parameters: {', '.join(sorted(unknown))}")
    kind = _TaskPath if np.ndim(y) == 2 and np.shape(y)[1] > 1 else _Path
    model = kind(l1_ratio, eps, n_alphas if alphas is None else alphas, positive, tol, max_iter)
    results = model.run(X, y)
    return results if return_n_iter else results[:-1]


def lasso_path(X: Any, y: Any, **options: Any) -> tuple[Any, ...]:
    """`ElasticNet.path` with `l1_ratio=1`."""
    return enet_path(X, y, l1_ratio=1.0, **options)
