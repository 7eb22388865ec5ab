"""The losses, with the intercept minimised out.

`fitted` is Xβ and `predictor` is Xβ + offset + b. Residuals are scaled so that the gradient of the
loss is `-metric * residual`, and the loss is 1-smooth in the inner product that `metric` weights.
"""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree import static
from jaxtyping import Array, Bool, Float

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.indexing import take
from sasvi_jax._lanes.products import dot
from sasvi_jax._problem.elementary import log, log1p, sigmoid, softplus, x_log_x
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.own_type import OwnType
from sasvi_jax._problem.sums import row_dot, row_mean, row_sum
from sasvi_jax._problem.units import root_of_scale

Vector = Float[Array, " n"]
Scalar = Float[Array, ""]

UNBOUND: Any = None  # a field that waits for the data
_MAX_INTERCEPT_STEPS = 100
_CANCELLING_UNITS = 256  # the errors of exp and log in the two terms of a divergence, which cancel


class Bound(NamedTuple):
    """A loss of the response y·y_scale − y_shift."""

    loss: "Loss"
    valid: Bool[Array, ""]
    y_scale: Scalar
    y_shift: Float[Array, "*T"]


@dataclass(frozen=True)
class Loss(OwnType):
    """A sum over the rows of a smooth, convex function of one predictor.

    A subclass that fills in the methods below gets every solver, the gap and its `rules`.
    An instance starts with its parameters alone, as further fields, and `bind` gives it the data.
    """

    y: Vector = UNBOUND
    weight: Vector = UNBOUND
    fit_intercept: bool = static(default=False)
    offset: Vector | None = field(default=None, kw_only=True)

    smoothness: ClassVar[Any]
    is_quadratic: ClassVar[bool] = False
    has_bounded_curvature: ClassVar[bool] = True  # by `smoothness`, which is else a mere unit
    has_tasks: ClassVar[bool] = False
    has_closed_intercept: ClassVar[bool] = True  # finding it takes no loop
    rules: ClassVar[tuple[str, ...]] = ("sasvi", "gap_safe", "strong", "none")
    held_out_factor: ClassVar[float] = 1  # cross-validation reports this times the mean loss

    def check_response(self, y: np.ndarray, is_used: np.ndarray | None) -> None:
        """Raises `ValueError` for a y that the loss cannot take. `is_used` is weight > 0."""

    def lacks(self, y: np.ndarray, is_used: np.ndarray) -> str | None:
        """What the rows of every fold must have, if one of these folds lacks it."""
        return None

    def bind(self, y: Array, weight: Vector, fit_intercept: bool, offset: Vector | None) -> Bound:
        one = jnp.ones((), y.dtype)
        loss = replace(self, y=y, weight=weight, fit_intercept=fit_intercept, offset=offset)
        return Bound(loss, jnp.bool_(True), one, 0 * one)

    @property
    def tasks(self) -> int:
        return 1

    @property
    def rows(self) -> int:
        return self.y.size // self.tasks

    @property
    def intercept_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def metric(self) -> Vector:
        return self.smoothness * self.weight

    def inner(self, left: Vector, right: Vector) -> Scalar:
        return row_dot(self.metric * left, right)

    def centred(self, vector: Vector, weight: Vector | None = None) -> Vector:
        """The part of `vector` that an intercept cannot fit."""
        weight = self.weight if weight is None else weight
        if not self.fit_intercept:
            return vector
        return vector - row_mean(vector, weight)

    def predictor(self, fitted: Vector) -> Vector:
        return self.with_intercept(fitted, self.intercept(fitted))

    def with_intercept(self, fitted: Vector, intercept: Array) -> Vector:
        return self.with_offset(fitted) + intercept

    def with_offset(self, fitted: Vector) -> Vector:
        return fitted if self.offset is None else fitted + self.offset

    def intercept(self, fitted: Vector) -> Scalar:
        raise NotImplementedError

    def value(self, predictor: Vector) -> Scalar:
        raise NotImplementedError

    def residual(self, predictor: Vector) -> Vector:
        raise NotImplementedError

    def curvature(self, predictor: Vector) -> Vector:
        raise NotImplementedError

    def dual_curvature(
        self, predictor: Vector, shrink: Array, share: Array, gap: Array
    ) -> Array | float:
        """An L with ‖u* − u‖² ≤ 2L·gap, for the optimum u* and the u of `shrinkage_gap`."""
        return 1.0

    def least_objective(self) -> Array | float:
        """A gap is measured against the objective at zero, or against this if it is larger."""
        return 0.0

    def step_length(self, gain: Scalar, second_order: Scalar, shift: Vector) -> Scalar:
        """A fraction of a move that is sure to descend, or 0. The whole move keeps exact zeros.

        `gain` and `second_order` are the objective's first two derivatives along the move, which
        changes the predictor by `shift`. This suits a curvature that grows by at most exp|shift|.
        """
        best = gain / jnp.maximum(second_order, jnp.finfo(gain.dtype).tiny)
        is_whole = best > 0.7
        if not self.is_quadratic:
            largest = jnp.max(jnp.abs(shift), where=self.weight > 0, initial=0)
            best = jnp.where(largest > 0, jnp.log1p(largest * best) / largest, best)
            is_whole = (best >= 1) | (best > 0.7) & (largest < 4)
        return jnp.where(is_whole, 1, jnp.where(best > 0, best, 0))

    def rise_above_tangent(self, predictor: Vector, shift: Vector) -> Scalar:
        """An upper bound, for a change of Xβ by `shift`. It sets the step of ISTA."""
        shift = self.centred(shift)
        return dot(self.metric * shift, shift) / 2

    def cost_of_shift(self, error: Float[Array, "L T"]) -> Float[Array, " L"]:
        """The most that the loss rises by if the best intercepts are missed by these errors."""
        return row_sum(self.metric) / self.tasks * jnp.sum(error**2, axis=1) / 2

    @property
    def may_saturate(self) -> Array | bool:
        """The rows whose loss falls for ever as the predictor grows in one direction."""
        return not self.is_quadratic

    def residual_size(self, predictor: Vector) -> Vector:
        """What the rounding error of each residual is relative to."""
        return jnp.abs(self.residual(predictor))

    def curvature_bound(self, predictor: Vector, distance: Scalar) -> Array | float:
        """The most that the curvature exceeds the metric by, within `distance` of `predictor`."""
        return 1.0

    def shrinkage_gap(
        self, predictor: Vector, shrink: Scalar, share: Array | float = 0.0
    ) -> Scalar:
        """The loss's part of the duality gap, at the dual point `shrink * residual`.

        It is a bound if each residual is first moved by up to `share` times curvature / metric.
        """
        raise NotImplementedError


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SquaredLoss(Loss):
    smoothness: ClassVar[float] = 1.0
    is_quadratic: ClassVar[bool] = True
    rules: ClassVar[tuple[str, ...]] = (
        "sasvi",
        "safe",
        "dpp",
        "edpp",
        "gap_safe",
        "strong",
        "none",
    )
    held_out_factor: ClassVar[float] = 2

    def bind(self, y: Array, weight: Vector, fit_intercept: bool, offset: Vector | None) -> Bound:
        y = y if offset is None else y - offset
        by_row = jnp.abs(y).reshape(len(y), -1).max(axis=1)
        scale = root_of_scale(jnp.where(weight > 0, by_row, 0).max()) ** 2
        y, shift = y * scale, jnp.zeros(y.shape[1:], y.dtype)
        if fit_intercept:  # measured from one of the values, a constant y centres to exact zeros
            reference = take(y, jnp.argmax(weight), axis=0)
            excess = row_sum(jax.vmap(jnp.multiply)(weight, y - reference[None])) / row_sum(weight)
            shift = jax.lax.stop_gradient(reference + excess)
        loss = replace(self, y=y - shift[None], weight=weight, fit_intercept=fit_intercept)
        return Bound(loss, jnp.bool_(True), scale, shift)

    def intercept(self, fitted: Vector) -> Scalar:
        if not self.fit_intercept:
            return jnp.zeros((), fitted.dtype)
        return row_mean(self.y - fitted, self.weight)

    def value(self, predictor: Vector) -> Scalar:
        return row_dot(self.weight, (self.y - predictor) ** 2) / 2

    def residual(self, predictor: Vector) -> Vector:
        return self.y - predictor

    def curvature(self, predictor: Vector) -> Vector:
        return self.weight

    def shrinkage_gap(
        self, predictor: Vector, shrink: Scalar, share: Array | float = 0.0
    ) -> Scalar:
        distances = (1 - shrink) * self.residual_size(predictor) + share
        return self.inner(distances, distances) / 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LogisticLoss(Loss):
    """`y` holds -1 and 1."""

    smoothness: ClassVar[float] = 0.25
    has_closed_intercept: ClassVar[bool] = False

    def check_response(self, y: np.ndarray, is_used: np.ndarray | None) -> None:
        labels = np.unique(y).tolist()
        if len(labels) != 2:
            raise ValueError(f"y must hold exactly two classes, but holds {len(labels)}")
        if labels not in ([0, 1], [-1, 1]):
            raise ValueError(f"y must hold the labels -1 and 1, or 0 and 1, not {labels}")
        if is_used is not None and self.lacks(y, is_used):
            raise ValueError("sample_weight must leave two classes in y, but gives weight to one")

    def lacks(self, y: np.ndarray, is_used: np.ndarray) -> str | None:
        return None if np.all((is_used @ (y == 1)) & (is_used @ (y != 1))) else "both classes"

    def bind(self, y: Array, weight: Vector, fit_intercept: bool, offset: Vector | None) -> Bound:
        is_positive = y == 1
        coded = jnp.all(is_positive | (y == 0)) | jnp.all(is_positive | (y == -1))
        has_both = jnp.any(is_positive & (weight > 0)) & jnp.any(~is_positive & (weight > 0))
        signs = jnp.where(is_positive, 1, -1).astype(y.dtype)
        return super().bind(signs, weight, fit_intercept, offset)._replace(valid=coded & has_both)

    def intercept(self, fitted: Vector) -> Scalar:
        if not self.fit_intercept:
            return jnp.zeros((), fitted.dtype)
        return _logistic_intercept(self, self.with_offset(fitted))

    def value(self, predictor: Vector) -> Scalar:
        return row_dot(self.weight, softplus(-self.y * predictor))

    def residual(self, predictor: Vector) -> Vector:
        return self.y * sigmoid(-self.y * predictor) / self.smoothness

    def curvature(self, predictor: Vector) -> Vector:
        return self.weight * sigmoid(predictor) * sigmoid(-predictor)

    def shrinkage_gap(
        self, predictor: Vector, shrink: Scalar, share: Array | float = 0.0
    ) -> Scalar:
        """The divergence of the shrunk from the fitted probabilities of the wrong label."""
        share = jnp.where(shrink == 0, jnp.zeros_like(shrink), share)
        margin, shrink = self.y * predictor, shrink * (1 - jnp.minimum(share, 1))
        wrong = sigmoid(-margin)
        right = sigmoid(margin) + (1 - shrink) * wrong
        log_rest = log1p(-jnp.where(shrink == 1, 0, shrink))  # with a finite derivative
        log_ratio = jnp.where(shrink == 1, 0, softplus(log_rest - margin))
        rounded_up = right * log_ratio * (1 + _CANCELLING_UNITS * epsilon(shrink.dtype))
        divergence = row_dot(self.weight, wrong * x_log_x(shrink) + rounded_up)
        upwards = share**2 * row_sum(self.curvature(predictor))
        return jnp.where(share <= 1, divergence + upwards, jnp.inf)


@jax.custom_jvp
def _logistic_intercept(loss: LogisticLoss, fitted: Vector) -> Scalar:
    """Newton's method, kept inside a bracket that it shrinks."""
    weighted = loss.weight > 0
    log_odds = log(jnp.sum(loss.weight, where=loss.y > 0)) - log(
        jnp.sum(loss.weight, where=loss.y < 0)
    )
    low = log_odds - jnp.max(fitted, where=weighted, initial=-jnp.inf)
    high = log_odds - jnp.min(fitted, where=weighted, initial=jnp.inf)
    # The error after a Newton step is about the step squared.
    small = epsilon(fitted.dtype) ** 0.5 / 4

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        point, low, high, _, steps = state
        descent = row_dot(loss.metric, loss.residual(fitted + point))
        low, high = jnp.where(descent > 0, point, low), jnp.where(descent < 0, point, high)
        step = jnp.where(descent == 0, 0, descent / loss.curvature(fitted + point).sum())
        done = ~(jnp.abs(step) > small)
        inside = (low < point + step) & (point + step < high)
        following = jnp.where(inside | done, point + step, (low + high) / 2)
        return following, low, high, done | (following == point), steps + 1

    start = log_odds - row_mean(fitted, loss.weight)
    is_invalid = jnp.isnan(start)
    state: Any = (start, low, high, is_invalid, is_invalid.astype(jnp.int32))
    return loops.while_loop(lambda s: ~s[3] & (s[4] < _MAX_INTERCEPT_STEPS), improve, state)[0]


@_logistic_intercept.defjvp
def _logistic_intercept_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    intercept = _logistic_intercept(*primals)

    def descent(loss: LogisticLoss, fitted: Vector) -> Scalar:
        return row_dot(loss.metric, loss.residual(fitted + intercept))

    loss, fitted = primals
    stiffness = loss.curvature(fitted + intercept).sum()
    return intercept, safe_divide(jax.jvp(descent, primals, tangents)[1], stiffness)
