"""Binary logistic regression with an ℓ₁ or elastic-net penalty."""

from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int, Shaped
from scipy.special import entr, expit, log_expit
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from sasvi_jax.estimators._base import Fit, PenalizedLinearModel, precision_of
from sasvi_jax.estimators._parameters import (
    CROSS_VALIDATED_POSITIVE_ALPHAS,
    FIXED_POSITIVE_ALPHA,
    check_parameters,
    store_arguments,
)
from sasvi_jax.estimators._selection import CrossValidatedModel
from sasvi_jax.estimators._training_set import TrainingSet, fold_counts, training_set
from sasvi_jax.estimators._validation import checked_sample_weight, validate_for_fit


class _Classifier(ClassifierMixin, PenalizedLinearModel):
    _loss = "logistic"
    _gap_per_tol = 1.0

    class_weight: Any

    def decision_function(self, X: Any) -> Float[np.ndarray, " n"]:
        """Return the log-odds of `classes_[1]`."""
        return self._linear_predictor(X)[:, 0]

    def predict(self, X: Any) -> Shaped[np.ndarray, " n"]:
        """Return the more probable label."""
        is_second = self.decision_function(X) > 0
        return self.classes_[is_second.astype(int)]

    def predict_proba(self, X: Any) -> Float[np.ndarray, "n 2"]:
        """Return the probability of each class, in the order of `classes_`."""
        return expit(self._log_odds_of_each_class(X))

    def predict_log_proba(self, X: Any) -> Float[np.ndarray, "n 2"]:
        """Return the logarithm of `predict_proba`, finite even where that rounds to zero."""
        return log_expit(self._log_odds_of_each_class(X))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _log_odds_of_each_class(self, X: Any) -> Float[np.ndarray, "n 2"]:
        log_odds = self.decision_function(X)
        return np.column_stack([-log_odds, log_odds])

    def _encode(
        self, y: Shaped[np.ndarray, " n"], sample_weight: Any
    ) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """Set `classes_`; return labels in {0, 1}, and weights that include the classes' own."""
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        if len(classes) > 2:
            raise ValueError(
                f"Only binary classification is supported. y has {len(classes)} classes: "
                "wrap the estimator in sklearn.multiclass.OneVsRestClassifier."
            )
        weights = checked_sample_weight(sample_weight, len(y))
        _require_both_classes(labels, weights, "y")
        class_weight = compute_class_weight(
            self.class_weight, classes=classes, y=y, sample_weight=weights
        )
        if not (np.isfinite(class_weight) & (class_weight > 0)).all():
            raise ValueError(f"class_weight must be finite and positive, got {self.class_weight}")
        self.classes_ = classes
        return labels, weights * class_weight[labels]

    def _objective_at_zero(self, data: TrainingSet) -> Float[np.ndarray, ""]:
        share = np.clip(data.y @ data.sample_weight, 0, 1) if self.fit_intercept else 0.5
        return np.asarray(entr(share) + entr(1 - share))

    def _store(self, fit: Fit) -> None:
        self.coef_ = fit.coef[None]
        self.intercept_ = fit.intercept[None]
        self.dual_gap_ = fit.dual_gap[()]
        self.n_iter_ = fit.n_iter[None]


class SparseLogisticRegression(_Classifier):
    """Logistic regression for two classes, with a penalty that selects features.

    With labels as ±1, minimises the mean of `log(1 + exp(−y (xβ + b)))` plus
    `alpha · (l1_ratio · ‖β‖₁ + (1 − l1_ratio) · ‖β‖² / 2)`.

    Parameters
    ----------
    alpha : float, default=0.01
        Strength of the penalty: λ / n, or `1 / (C · n)` for the C of `LogisticRegression`.
    l1_ratio : float in [0, 1], default=1.0
        Share of the ℓ₁ norm in the penalty.
    class_weight : dict, "balanced" or None, default=None
        Multiplies the sample weights of each class.
    tol : float, default=1e-4
        A fit has a `dual_gap_` of at most `tol` times the loss of the intercept alone.
    fit_intercept, max_iter, positive, standardize, penalty_weight
        As in `ElasticNet`.

    Attributes
    ----------
    classes_ : array of shape (2,)
    coef_ : array of shape (1, n_features)
    intercept_, n_iter_ : arrays of shape (1,)
    dual_gap_ : float
        A bound on how far the objective lies above its minimum.
    """

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        class_weight: Any = None,
        max_iter: int = 1000,
        tol: float = 1e-4,
        positive: bool = False,
        standardize: bool = False,
        penalty_weight: Any = None,
    ) -> None:
        store_arguments(self, locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit dense or sparse X to any two labels."""
        check_parameters(self, FIXED_POSITIVE_ALPHA)
        X, y = validate_for_fit(self, X, y, sample_weight)
        labels, weights = self._encode(y, sample_weight)

        with precision_of(X):
            data = training_set(X, labels, weights, self.penalty_weight)
            self._store(self._solve(data, self.alpha, self.l1_ratio))
        return self


class SparseLogisticRegressionCV(_Classifier, CrossValidatedModel):
    """`SparseLogisticRegression` with alpha and l1_ratio chosen by held-out log-loss.

    Parameters
    ----------
    l1_ratio, eps, alphas, n_jobs
        As in `ElasticNetCV`, but `l1_ratio` defaults to 1.
    cv : int, splitter or iterable of (train, test) indices, default=None
        The folds; None is 5-fold. A number of folds is stratified.
    fit_intercept, class_weight, max_iter, tol, positive, standardize, penalty_weight
        As in `SparseLogisticRegression`. Class weights are computed once, from all of y, and
        weight the held-out loss too.

    Attributes
    ----------
    alpha_, alpha_1se_, l1_ratio_, alphas_
        As in `ElasticNetCV`.
    log_loss_path_ : array of shape (n_l1_ratio, n_alphas, n_folds), without its axes of length one
    classes_, coef_, intercept_, dual_gap_, n_iter_
        As in `SparseLogisticRegression`, for the final fit.
    """

    def __init__(
        self,
        *,
        l1_ratio: Any = 1.0,
        eps: float = 1e-3,
        alphas: Any = 100,
        cv: Any = None,
        fit_intercept: bool = True,
        class_weight: Any = None,
        max_iter: int = 1000,
        tol: float = 1e-4,
        positive: bool = False,
        standardize: bool = False,
        penalty_weight: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        store_arguments(self, locals())

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, **params: Any
    ) -> Self:
        """Fit X to any two labels. `groups` and `params` are as in `ElasticNetCV`."""
        check_parameters(self, CROSS_VALIDATED_POSITIVE_ALPHAS)
        X, y = validate_for_fit(self, X, y, sample_weight)
        labels, weights = self._encode(y, sample_weight)
        splits = self._splits(X, y, sample_weight, groups, params)

        with precision_of(X):
            data = training_set(X, labels, weights, self.penalty_weight)
            train, test = fold_counts(splits, len(y), data)
            for fold, counts in enumerate(train):
                part = f"the training part of split {fold} of cv"
                _require_both_classes(data.y, counts * data.sample_weight, part)
            self.log_loss_path_, fit = self._search(data, (train, test))
            self._store(fit)
        return self


def _require_both_classes(
    labels: Shaped[np.ndarray, " n"], weights: Float[np.ndarray, " n"], name: str
) -> None:
    if len(np.unique(labels[weights > 0])) < 2:
        raise ValueError(f"{name} has only one class with a positive weight, and two are needed")
