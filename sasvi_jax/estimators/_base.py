"""What all the estimators share: one fit at a given alpha, and the linear predictor."""

import warnings
from abc import ABCMeta, abstractmethod
from inspect import currentframe
from itertools import takewhile
from traceback import walk_stack
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int
from joblib.parallel import get_active_backend
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

import sasvi_jax as sj
from sasvi_jax._runtime.devices import usable_cores
from sasvi_jax.estimators import _programs
from sasvi_jax.estimators._padding import SMALL_SHAPE, Matrix, pad_last_axis
from sasvi_jax.estimators._training_set import TrainingSet, unpenalized
from sasvi_jax.estimators._validation import validate_for_prediction

# A step may bring in a single feature, where one of scikit-learn's epochs visits them all.
STEPS_PER_ITERATION = 100
_MOST_STEPS = np.iinfo(np.int32).max
# The solver needs an ℓ₁ term. Beside the ridge term, this one is below float64's rounding.
_RIDGE_L1_RATIO = 1e-18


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

    # `SelectFromModel` reads this. Without it, it keeps only the coefficients above their mean.
    penalty: ClassVar[str] = "l1"

    fit_intercept: bool
    standardize: bool
    positive: bool
    penalty_weight: Any
    tol: float
    max_iter: int
    n_jobs: int | None = None  # only the cross-validated estimators take it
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
            l1_ratio=None if is_pure_lasso else float(l1_ratio) or _RIDGE_L1_RATIO,
            tol=self._gap_per_tol * float(self.tol),
            max_steps=min(STEPS_PER_ITERATION * int(self.max_iter), _MOST_STEPS),
        )

    def _solve(
        self,
        data: TrainingSet,
        alpha: Any,  # or one for each target, of which all or none are 0
        l1_ratio: float,
        warm_start: Float[np.ndarray, "*targets p"] | None = None,
    ) -> Fit:
        if warm_start is None:  # zeros, so that cold and warm fits share a program
            warm_start = np.zeros((*data.y.shape[:-1], self.n_features_in_))
        warm_start = pad_last_axis(warm_start.astype(data.y.dtype), data.X.shape[1])
        data, alpha = (data, alpha) if np.any(alpha) else (unpenalized(data), 1.0)
        settings = self._settings(data, l1_ratio)
        result = _programs.solve(data, settings, alpha, warm_start, workers_for(self.n_jobs))
        self._report(result.status, result.gap, "The fit", data)
        return self._unpadded(result, data)

    def _unpadded(self, result: sj.PathResult, data: TrainingSet) -> Fit:
        return Fit(
            coef=np.array(result.coef[..., : self.n_features_in_]),
            intercept=np.array(result.intercept),
            dual_gap=np.asarray(result.gap) * self._objective_at_zero(data),
            n_iter=np.maximum(1, -(-result.n_steps // STEPS_PER_ITERATION)),
        )

    def _report(
        self,
        status: Int[ArrayLike, "*fits"],
        gap: Float[ArrayLike, "*fits"],
        subject: str,
        data: TrainingSet,
    ) -> None:
        """Raise for invalid input, and warn once if any fit did not converge."""
        status, gap = np.asarray(status), np.asarray(gap)
        if (status == sj.Status.INVALID_INPUT).any():
            raise ValueError(f"X, y, alpha or a weight is too large or small for {gap.dtype}")
        if (status != sj.Status.CONVERGED).any():
            reached = np.asarray(gap / self._gap_per_tol)
            cause = None
            if (status == sj.Status.STALLED).any():
                cause = _programs.cause_of_stall(data, self._settings(data, 1.0))
            reason = explain_failure(
                status, reached, self.tol, standardize=self.standardize, cause=cause
            )
            warn(f"{subject} did not converge: {reason}", ConvergenceWarning)

    def _linear_predictor(self, X: Any) -> Float[np.ndarray, "n *targets"]:
        # In NumPy, so that no batch size ever waits for a compile.
        check_is_fitted(self)
        return validate_for_prediction(self, X) @ self.coef_.T + self.intercept_


def explain_failure(
    status: Int[np.ndarray, "*fits"],
    reached_tol: Float[np.ndarray, "*fits"],
    tol: float,
    *,
    standardize: bool,
    cause: str | None = None,
) -> str:
    """`reached_tol` is each fit's gap in the units of `tol`, and has the dtype of the fit.

    `cause` explains a stall, if rounding does not.
    """
    worst = reached_tol[status != sj.Status.CONVERGED].max()
    has_gap = bool(np.isfinite(worst))
    sentences = [
        f"the duality gap meets only tol={worst:.2e}, not tol={tol:.2e}."
        if has_gap
        else f"the duality gap overflowed {reached_tol.dtype}."
    ]
    if worst <= tol:
        sentences = ["the duality gap meets tol, but the optimality conditions are not met."]
    if (status == sj.Status.MAX_STEPS).any():
        sentences.append("The iterations ran out: increase max_iter.")
    if cause is not None:
        sentences.append(f"{cause[0].upper()}{cause[1:]}.")
    elif (status == sj.Status.STALLED).any() or not has_gap:
        remedies = {
            "pass float64 data": reached_tol.dtype == np.float32,
            "set standardize=True if the columns differ greatly in scale": not standardize,
            "increase tol": has_gap and worst > tol,
            "increase alpha": worst <= tol,
            "rescale X and y": not has_gap,
        }
        advice = ", or ".join(remedy for remedy, applies in remedies.items() if applies)
        sentences.append(f"Rounding keeps the gap from falling: {advice}.")
    return " ".join(sentences)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """At the line that has called the estimator."""
    names = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(currentframe()))
    own = takewhile(lambda name: name.startswith("sasvi_jax."), names)
    warnings.warn(message, category, stacklevel=len(list(own)) + 1)


def workers_for(n_jobs: int | None) -> int:
    """`n_jobs`, or else that of `joblib.parallel_config`. -1 is all cores, and -2 all but one."""
    jobs = n_jobs or get_active_backend()[1] or -1
    return int(jobs if jobs > 0 else max(usable_cores() + 1 + jobs, 1))


def precision_of(X: Matrix) -> Any:
    """A context in which JAX computes in the dtype of X. It affects this thread alone."""
    return jax.enable_x64(X.dtype == np.float64)
