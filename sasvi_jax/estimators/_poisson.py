"""Poisson regression with an ℓ₁ or elastic-net penalty, as scikit-learn estimators."""

from inspect import currentframe
from traceback import walk_stack
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float
from scipy.special import kl_div
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_tweedie_score
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, check_array

from sasvi_jax.estimators._base import Fit, PenalizedLinearModel, precision_of
from sasvi_jax.estimators._padding import pad_last_axis
from sasvi_jax.estimators._parameters import (
    CROSS_VALIDATED_POSITIVE_ALPHAS,
    FIXED_POSITIVE_ALPHA,
    check_parameters,
    store_arguments,
)
from sasvi_jax.estimators._selection import CrossValidatedModel
from sasvi_jax.estimators._training_set import TrainingSet, fold_counts, training_set
from sasvi_jax.estimators._validation import (
    checked_sample_weight,
    checked_vector,
    finite_where_ignored,
    validate_for_fit,
)

_MISSING_OFFSET = (
    "An estimator that is fitted with an offset needs one to predict and to score: pass offset=… "
    "to predict or score, or offset=0 for the rates. For GridSearchCV or cross_val_score, call "
    "sklearn.set_config(enable_metadata_routing=True) and keep scoring=None. Then search.fit(X, y, "
    "offset=…), or params={'offset': …}, passes it to both fit and score."
)


class _PoissonModel(RegressorMixin, PenalizedLinearModel):
    _loss = "poisson"
    _gap_per_tol = 1.0
    _needs_offset = False  # for estimators that were stored before they knew

    # An offset is part of the model, so scikit-learn routes it without being asked.
    __metadata_request__fit: ClassVar = {"offset": True}
    __metadata_request__predict: ClassVar = {"offset": True}
    __metadata_request__score: ClassVar = {"offset": True}

    def predict(self, X: Any, offset: Any = None) -> Float[np.ndarray, " n"]:
        """Return the expected counts, `exp(X @ coef_ + intercept_ + offset)`.

        A fit that had an offset needs one here too. With `offset=0` these are the rates.
        """
        linear = self._linear_predictor(X)
        if offset is None and self._needs_offset:
            raise ValueError(_MISSING_OFFSET)
        return np.exp(linear if offset is None else linear + _checked_offset(offset, len(linear)))

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Return D², the share of the deviance that is explained, as `PoissonRegressor` does."""
        means = np.maximum(self.predict(X, offset), np.finfo(np.float32).tiny)
        return d2_tweedie_score(y, means, sample_weight=sample_weight, power=1)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def _training_set(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> TrainingSet:
        if offset is not None and _is_scored_without_offset(self):
            raise ValueError(_MISSING_OFFSET)
        y = check_array(y, ensure_2d=False, dtype=X.dtype, input_name="y")
        if y.min() < 0:
            raise ValueError(f"y must not hold a negative count, but holds {y.min():g}")
        weight = checked_sample_weight(sample_weight, len(y))
        data = training_set(X, y, weight, self.penalty_weight)
        given = finite_where_ignored(offset, weight)
        offset = np.zeros(len(y)) if given is None else _checked_offset(given, len(y))
        self._needs_offset = given is not None
        return data._replace(offset=pad_last_axis(offset.astype(X.dtype), len(data.y)))

    def _objective_at_zero(self, data: TrainingSet) -> Float[np.ndarray, ""]:
        assert data.offset is not None
        used = data.sample_weight > 0
        y, weight, offset = (
            x[used].astype(float) for x in (data.y, data.sample_weight, data.offset)
        )
        mean = np.exp(offset - offset.max() * self.fit_intercept)
        return weight @ kl_div(
            y, mean * (weight @ y) / (weight @ mean) if self.fit_intercept else mean
        )

    def _store(self, fit: Fit) -> None:
        self.coef_, self.intercept_ = fit.coef, float(fit.intercept)
        self.dual_gap_, self.n_iter_ = float(fit.dual_gap), int(fit.n_iter)


class SparsePoissonRegression(_PoissonModel):
    """Poisson regression with a log link and an ℓ₁ or elastic-net penalty.

    Minimises `mean(exp(η) − y·η) + alpha · (l1_ratio · ‖β‖₁ + (1 − l1_ratio) · ‖β‖² / 2)`, where
    `η = Xβ + b + offset`.

    Parameters
    ----------
    alpha : float, default=0.01
        Strength of the penalty, λ / n. It must be positive.
    tol : float, default=1e-4
        Stop when `dual_gap_` is at most this times half the mean deviance at β = 0.
    l1_ratio, fit_intercept, max_iter, positive, standardize, penalty_weight
        As in `ElasticNet`, and so are the attributes. `l1_ratio` defaults to 1.
    """

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        positive: bool = False,
        standardize: bool = False,
        penalty_weight: Any = None,
    ) -> None:
        store_arguments(self, locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit dense or sparse X to the counts y. `offset` is the logarithm of each exposure."""
        check_parameters(self, FIXED_POSITIVE_ALPHA)
        X, y = validate_for_fit(self, X, y, sample_weight, y_numeric=True)
        with precision_of(X):
            data = self._training_set(X, y, sample_weight, offset)
            self._store(self._solve(data, self.alpha, self.l1_ratio))
        return self


class SparsePoissonRegressionCV(_PoissonModel, CrossValidatedModel):
    """`SparsePoissonRegression` with alpha and l1_ratio chosen by the held-out deviance.

    Parameters are those of `SparsePoissonRegression` and `ElasticNetCV`. The attributes are those
    of `ElasticNetCV`, with `deviance_path_` in the place of `mse_path_`.
    """

    def __init__(
        self,
        *,
        l1_ratio: Any = 1.0,
        eps: float = 1e-3,
        alphas: Any = 100,
        cv: Any = None,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        positive: bool = False,
        standardize: bool = False,
        penalty_weight: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        store_arguments(self, locals())

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        groups: Any = None,
        **params: Any,
    ) -> Self:
        """Fit X to the counts y. `groups` and `params` are as in `ElasticNetCV`."""
        check_parameters(self, CROSS_VALIDATED_POSITIVE_ALPHAS)
        X, y = validate_for_fit(self, X, y, sample_weight, y_numeric=True)
        splits = self._splits(X, y, sample_weight, groups, params)
        with precision_of(X):
            data = self._training_set(X, y, sample_weight, offset)
            self.deviance_path_, fit = self._search(data, fold_counts(splits, len(y), data))
            self._store(fit)
        return self


def _checked_offset(offset: Any, n: int) -> Float[np.ndarray, " n"]:
    return checked_vector(np.full(n, offset) if np.ndim(offset) == 0 else offset, "offset", n)


def _is_scored_without_offset(estimator: Any) -> bool:
    """Whether scikit-learn has called this fit for a search whose scorer will get no offset.

    A search turns an error in `score` into NaN and a warning, and then returns its first
    candidate. It stops only if the fits fail. A scorer or a wrapper of the user's may find the
    offset by itself, and an estimator that only selects features is not scored, so those pass.
    """
    for frame, _ in walk_stack(currentframe()):
        if _library(frame.f_globals.get("__name__", "")) not in ("sasvi_jax", "sklearn", "joblib"):
            return False
        if frame.f_code.co_name == "_fit_and_score":
            scored, scorer, given = map(frame.f_locals.get, ("estimator", "scorer", "score_params"))
            while isinstance(scored, Pipeline):
                scored = scored[-1]
            scorers = getattr(scorer, "_scorers", {"": scorer}).values()
            are_stock = all(_library(type(each).__module__) == "sklearn" for each in scorers)
            return scored is estimator and are_stock and set(given or ()) <= {"sample_weight"}
    return False


def _library(module: str) -> str:
    return module.partition(".")[0]
