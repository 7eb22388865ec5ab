"""Lasso and elastic net with the interface of their namesakes in `sklearn.linear_model`."""

from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float
from scipy import sparse
from sklearn.base import MultiOutputMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.metadata_routing import UNUSED

from sasvi_jax.estimators._base import precision_of
from sasvi_jax.estimators._parameters import (
    CROSS_VALIDATED,
    FIXED_ALPHA,
    arguments,
    check_parameters,
    store_arguments,
)
from sasvi_jax.estimators._paths import enet_path, lasso_path
from sasvi_jax.estimators._selection import CrossValidatedModel
from sasvi_jax.estimators._squared_loss import Regressor
from sasvi_jax.estimators._training_set import fold_counts
from sasvi_jax.estimators._validation import checked_sample_weight, validate_for_fit


class ElasticNet(MultiOutputMixin, Regressor):
    """Linear regression with ℓ₁ and ℓ₂ penalties, in place of scikit-learn's `ElasticNet`.

    Minimises `‖y − Xβ − b‖² / (2n) + alpha · (l1_ratio · ‖β‖₁ + (1 − l1_ratio) · ‖β‖² / 2)`.

    Parameters
    ----------
    alpha : float, default=1.0
        Strength of the penalty, λ / n. Zero is least squares.
    l1_ratio : float in [0, 1], default=0.5
        Share of the ℓ₁ norm in the penalty. Zero is ridge regression.
    fit_intercept : bool, default=True
        Fit an unpenalised intercept.
    max_iter : int, default=1000
        Limit on iterations, each of 100 solver steps.
    tol : float, default=1e-4
        A fit has `dual_gap_ <= tol · ‖y − ȳ‖² / n`, as in scikit-learn. The solver also goes on
        until the optimality conditions hold.
    warm_start : bool, default=False
        Start from the last fit's coefficients.
    positive : bool, default=False
        Keep the coefficients non-negative.
    standardize : bool, default=False
        Penalise as if each column had unit variance. `coef_` stays on the scale of X.
    penalty_weight : array of shape (n_features,), default=None
        Multiplies each feature's penalty: 0 leaves it unpenalised and inf excludes it.
    precompute, copy_X, random_state, selection
        Accepted and ignored: X is never overwritten, and the solver draws no random numbers.

    Attributes
    ----------
    coef_ : array of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or array of shape (n_targets,)
    dual_gap_ : float or array of shape (n_targets,)
        A bound on how far the objective lies above its minimum.
    n_iter_ : int or list of int
    sparse_coef_, n_features_in_, feature_names_in_
        As in scikit-learn.
    """

    __metadata_request__fit: ClassVar = {"check_input": UNUSED}
    path = staticmethod(enet_path)

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: Any = False,
        max_iter: int = 1000,
        copy_X: bool = True,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        standardize: bool = False,
        penalty_weight: Any = None,
    ) -> None:
        store_arguments(self, locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        """Fit dense or sparse X. The columns of a 2-D y are solved on all cores.

        Input is checked whatever `check_input` says.
        """
        check_parameters(self, FIXED_ALPHA)
        X, y = self._validate(X, y, sample_weight)
        y = check_array(y, ensure_2d=False, dtype=X.dtype, input_name="y")
        weights = checked_sample_weight(sample_weight, len(y))
        is_column = y.shape[1:] == (1,) and self._loss != "multitask"
        targets = y[:, 0] if is_column else y
        start = self._starting_point(shape=(*targets.shape[1:], X.shape[1]))

        with precision_of(X):
            data = self._training_set(X, targets, weights)
            fit = self._solve(data, self.alpha, self.l1_ratio, start)
        # For a y of one column, scikit-learn keeps the axis of targets in the intercept alone.
        self._store(fit._replace(intercept=fit.intercept[None]) if is_column else fit)
        return self

    def _validate(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any]:
        return validate_for_fit(self, X, y, sample_weight, multi_output=True, y_numeric=True)

    def _starting_point(self, shape: tuple[int, ...]) -> Float[np.ndarray, "*targets p"] | None:
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        start = np.asarray(self.coef_)  # the caller may have set it
        if start.shape not in (shape, (1, *shape)):
            raise ValueError(
                f"warm_start needs coefficients of shape {shape}, "
                f"but the last fit left {start.shape}"
            )
        return start.reshape(shape)


class Lasso(ElasticNet):
    """Linear regression with an ℓ₁ penalty, in place of scikit-learn's `Lasso`.

    Minimises `‖y − Xβ − b‖² / (2n) + alpha · ‖β‖₁`. Parameters and attributes are those of
    `ElasticNet`, with `l1_ratio` fixed at 1.

    Examples
    --------
    >>> Lasso(alpha=0.1).fit([[0], [1], [2]], [0, 1, 2]).coef_.round(3)
    array([0.85])
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        precompute: Any = False,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        standardize: bool = False,
        penalty_weight: Any = None,
    ) -> None:
        super().__init__(**arguments(locals()), l1_ratio=1.0)


class ElasticNetCV(Regressor, CrossValidatedModel):
    """`ElasticNet` with alpha and l1_ratio chosen by cross-validation, then fitted to all the data.

    Parameters
    ----------
    l1_ratio : float in [0, 1] or list of them, default=0.5
        Candidates for the share of the ℓ₁ norm in the penalty. A zero needs a list of `alphas`.
    eps : float, default=1e-3
        The last alpha of an automatic grid over its first. Unless it is above the default, the
        grid is continued where that lowers the held-out error by more than a standard error.
    alphas : int or list of float, default=100
        The length of a log-spaced grid that starts where all coefficients are zero, or the grid.
    cv : int, splitter or iterable of (train, test) indices, default=None
        The folds; None is 5-fold.
    fit_intercept, max_iter, tol, positive, standardize, penalty_weight
        As in `ElasticNet`. Means and scales come from each fold's training part alone.
    n_jobs : int, default=None
        The number of cores that solve folds or targets. None is all.
    alpha_per_target : bool, default=False
        Accept a y of shape (n_samples, n_targets), and give each target the search and the fit
        that it would get alone. Each attribute then has a first axis of targets, except for
        `alphas_` if the grid was given.
    precompute, copy_X, verbose, random_state, selection
        Accepted and ignored.

    Attributes
    ----------
    alpha_, l1_ratio_ : float
        The pair with the least mean held-out error.
    alpha_1se_ : float
        The largest alpha, at `l1_ratio_`, whose error is within one standard error of the least.
    alphas_ : array of shape (n_alphas,) or (n_l1_ratio, n_alphas)
    mse_path_ : array of shape (n_l1_ratio, n_alphas, n_folds), without its axes of length one
    coef_, intercept_, dual_gap_, n_iter_
        As in `ElasticNet`, for the final fit.
    """

    path = staticmethod(enet_path)
    alpha_per_target = False  # for estimators that were stored without it

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        alphas: Any = 100,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        cv: Any = None,
        copy_X: bool = True,
        verbose: int = 0,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        standardize: bool = False,
        penalty_weight: Any = None,
        alpha_per_target: bool = False,
    ) -> None:
        store_arguments(self, locals())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output |= bool(self.alpha_per_target)
        return tags

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, **params: Any
    ) -> Self:
        """Fit dense or sparse X to y. `groups` and routed `params` go to the splitter."""
        check_parameters(self, CROSS_VALIDATED)
        X, y = self._validate(X, y, sample_weight)
        weights = checked_sample_weight(sample_weight, len(y))
        splits = self._splits(X, y, sample_weight, groups, params)

        with precision_of(X):
            data = self._training_set(X, y, weights)
            self.mse_path_, fit = self._search(data, fold_counts(splits, len(y), data))
            self._store(fit)
        return self

    def _validate(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any]:
        if self.alpha_per_target:
            X, y = validate_for_fit(self, X, y, sample_weight, multi_output=True, y_numeric=True)
            return X, y.toarray() if sparse.issparse(y) else y
        shape: Any = getattr(y, "shape", ())
        if len(shape) == 2 and shape[1] > 1:
            raise ValueError(
                f"y should be a 1d array, but has shape {shape}. LassoCV and ElasticNetCV fit each "
                "column with alpha_per_target=True, and MultiTaskLassoCV gives all one support"
            )
        return validate_for_fit(self, X, y, sample_weight, y_numeric=True)


class LassoCV(ElasticNetCV):
    """`Lasso` with alpha chosen by cross-validation, then fitted to all the data.

    Parameters and attributes are those of `ElasticNetCV`, with `l1_ratio` fixed at 1.
    """

    path = staticmethod(lasso_path)

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        copy_X: bool = True,
        cv: Any = None,
        verbose: int = False,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        standardize: bool = False,
        penalty_weight: Any = None,
        alpha_per_target: bool = False,
    ) -> None:
        super().__init__(**arguments(locals()), l1_ratio=1.0)
