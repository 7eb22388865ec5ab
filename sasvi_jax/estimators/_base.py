"""What all the estimators share: one fit at a given alpha, and the linear predictor."""

import warnings
from abc import ABCMeta, abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

import sasvi_jax as sj
from sasvi_jax.estimators import _programs
from sasvi_jax.estimators._padding import SMALL_SHAPE, Matrix, pad_last_axis
from sasvi_jax.estimators._training_set import TrainingSet

# A step may bring in a single feature, where one of scikit-learn's epochs visits them all.
STEPS_PER_ITERATION = 100
_MOST_STEPS = np.iinfo(np.int32).max

INPUT_FORMAT: dict[str, Any] = {
    "accept_sparse": ["csc", "csr", "coo"],
    "dtype": [np.float64, np.float32],
}


class Fit(NamedTuple):
    coef: Float[np.ndarray, "*targets p"]
    intercept: Float[np.ndarray, "*targets"]
    dual_gap: Float[np.ndarray, "*targets"]
    n_iter: Int[np.ndarray, "*targets"]


class PenalizedLinearModel(BaseEstimator, metaclass=ABCMeta):
    """Subclasses supply the loss, and store a `Fit` in the shapes that scikit-learn uses for it."""

    _loss: ClassVar[str]
    # The solver's tolerance, a gap over the objective at zero, for each unit of `tol`.
    _gap_per_tol: ClassVar[float]

    fit_intercept: bool
    standardize: bool
    positive: bool
    penalty_weight: Any
    tol: float
    max_iter: int
    n_features_in_: int
    coef_: Float[np.ndarray, "*targets p"]
    intercept_: Any

    @property
    def sparse_coef_(self) -> sparse.csr_array:
        """The fitted coefficients, a row for each target."""
        return sparse.csr_array(np.atleast_2d(self.coef_))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @abstractmethod
    def _objective_at_zero(self, data: TrainingSet) -> Float[np.ndarray, "*targets"]:
        """The loss of the intercept alone, to which the solver's gap is relative."""

    def _settings(self, data: TrainingSet, l1_ratio: float) -> _programs.Settings:
        # On small data the Lasso's own program never earns back its compile.
        is_pure_lasso = l1_ratio == 1 and data.X.shape != SMALL_SHAPE
        return _programs.Settings(
            loss=self._loss,
            fit_intercept=bool(self.fit_intercept),
            standardize=bool(self.standardize),
            positive=bool(self.positive),
            l1_ratio=None if is_pure_lasso else float(l1_ratio),
            tol=self._gap_per_tol * float(self.tol),
            max_steps=min(STEPS_PER_ITERATION * int(self.max_iter), _MOST_STEPS),
        )

    def _solve(
        self,
        data: TrainingSet,
        alpha: float,
        l1_ratio: float,
        warm_start: Float[np.ndarray, "*targets p"] | None = None,
    ) -> Fit:
        if warm_start is None:  # zeros, so that cold and warm fits share a program
            warm_start = np.zeros((*data.y.shape[:-1], self.n_features_in_))
        warm_start = pad_last_axis(warm_start.astype(data.y.dtype), data.X.shape[1])
        settings = self._settings(data, l1_ratio)
        result = jax.device_get(_programs.solve(data, settings, float(alpha), warm_start))
        if (result.status == sj.Status.INVALID_INPUT).any():
            raise ValueError(f"X, y, alpha or a weight is too large or small for {data.y.dtype}")
        self._warn_unless_converged(result.converged, result.gap, "The fit")
        return Fit(
            coef=result.coef[..., : self.n_features_in_].copy(),
            intercept=result.intercept.copy(),
            dual_gap=result.gap * self._objective_at_zero(data),
            n_iter=np.maximum(1, -(-result.n_steps // STEPS_PER_ITERATION)),
        )

    def _warn_unless_converged(
        self, converged: Bool[np.ndarray, "*fits"], gap: Float[np.ndarray, "*fits"], subject: str
    ) -> None:
        if converged.all():
            return
        advice = "Increase max_iter or tol"
        if gap.dtype == np.float32:
            advice += ", or pass float64 data, in which smaller gaps can be certified"
        warnings.warn(
            f"{subject} did not converge: the duality gap meets only "
            f"tol={gap.max() / self._gap_per_tol:.2e}, not tol={self.tol:.2e}. {advice}.",
            ConvergenceWarning,
            stacklevel=4,
        )

    def _linear_predictor(self, X: Any) -> Float[np.ndarray, "n *targets"]:
        # In NumPy, so that no batch size ever waits for a compile.
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=INPUT_FORMAT["accept_sparse"], reset=False)
        return X @ self.coef_.T + self.intercept_


def precision_of(X: Matrix) -> Any:
    """A context in which JAX computes in the dtype of X. It affects this thread alone."""
    return jax.enable_x64(X.dtype == np.float64)
