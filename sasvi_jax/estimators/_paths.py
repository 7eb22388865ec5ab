"""The regressors' static method `path`, with the arguments and results of scikit-learn's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sasvi_jax.estimators import _programs
from sasvi_jax.estimators._base import precision_of, warn
from sasvi_jax.estimators._grid import GridModel
from sasvi_jax.estimators._padding import pad_last_axis
from sasvi_jax.estimators._parameters import PATH, check_parameters
from sasvi_jax.estimators._squared_loss import Regressor, SharedSupport
from sasvi_jax.estimators._training_set import training_set
from sasvi_jax.estimators._validation import checked_sample_weight, validate_for_fit

_DEFAULT_LENGTH = 100
# They steer coordinate descent, and change no solution.
_IGNORED = {
    "check_input",
    "coef_init",
    "copy_X",
    "do_screening",
    "early_stopping",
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

    def run(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, ...]:
        check_parameters(self, PATH)
        X, y = validate_for_fit(self, X, y, multi_output=True, y_numeric=True)
        targets = y if self._loss == "multitask" else y.reshape(-1)
        weights = checked_sample_weight(sample_weight, len(y))
        if not sparse.issparse(X) and np.any(weights != 1):
            warn(
                "For a dense X, path ignores sample_weight, as scikit-learn's does: multiply the "
                "rows of X and y by the square roots of the weights."
            )

        with precision_of(X):
            data = training_set(X, targets, np.ones(len(y)), None)
            grid = np.sort(self._grid(data, self.l1_ratio))[::-1]
            if sparse.issparse(X):  # as in scikit-learn, they change neither the grid nor n
                shares = (weights / len(y)).astype(X.dtype)
                data = data._replace(sample_weight=pad_last_axis(shares, data.X.shape[0]))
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
    sample_weight: Any = None,
    **ignored: Any,
) -> tuple[Any, ...]:
    """Elastic-net solutions without an intercept, from the largest alpha down.

    `alphas` is a list, or the length of an automatic grid, by default `n_alphas`. Returns the
    alphas, coefficients of shape (n_features, n_alphas), the duality gaps and, if asked for,
    the iterations. The options of scikit-learn's coordinate descent are accepted and ignored.
    Several targets share one support, and give the coefficients a leading axis.
    As in scikit-learn, `sample_weight` weights the loss only if X is sparse.
    """
    if unknown := ignored.keys() - _IGNORED:
        raise ValueError(f"path got unexpected parameters: {', '.join(sorted(unknown))}")
    kind = _TaskPath if np.ndim(y) == 2 and np.shape(y)[1] > 1 else _Path
    model = kind(l1_ratio, eps, n_alphas if alphas is None else alphas, positive, tol, max_iter)
    results = model.run(X, y, sample_weight)
    return results if return_n_iter else results[:-1]


def lasso_path(X: Any, y: Any, **options: Any) -> tuple[Any, ...]:
    """`ElasticNet.path` with `l1_ratio=1`."""
    return enet_path(X, y, l1_ratio=1.0, **options)
