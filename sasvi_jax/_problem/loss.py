"""The losses, with the intercept minimised out.

`fitted` is Xβ and `predictor` is Xβ + b. Residuals are scaled so that the gradient of the loss is
`-metric * residual`, and the loss is 1-smooth in the inner product that `metric` weights.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy
from jaxtyping import Array, Float

from sasvi_jax._execution import loops
from sasvi_jax._execution.static import static
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.sums import row_dot, row_sum

Vector = Float[Array, " n"]
Scalar = Float[Array, ""]

_MAX_INTERCEPT_STEPS = 100


@dataclass(frozen=True)
class Loss:
    y: Vector
    weight: Vector
    fit_intercept: bool = static()

    smoothness: ClassVar[float]
    is_quadratic: ClassVar[bool]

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
        return vector - safe_divide(row_dot(weight, vector), row_sum(weight))

    def predictor(self, fitted: Vector) -> Vector:
        return self.with_intercept(fitted, self.intercept(fitted))

    def with_intercept(self, fitted: Vector, intercept: Array) -> Vector:
        return fitted + intercept

    def intercept(self, fitted: Vector) -> Scalar:
        raise NotImplementedError

    def value(self, predictor: Vector) -> Scalar:
        raise NotImplementedError

    def residual(self, predictor: Vector) -> Vector:
        raise NotImplementedError

    def curvature(self, predictor: Vector) -> Vector:
        raise NotImplementedError

    def cost_of_shift(self, error: Float[Array, "L T"]) -> Float[Array, " L"]:
        """The most that the loss rises by if the best intercepts are missed by these errors."""
        return row_sum(self.metric) / self.tasks * jnp.sum(error**2, axis=1) / 2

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
    name: str = static(default="squared", kw_only=True)

    smoothness: ClassVar[float] = 1.0
    is_quadratic: ClassVar[bool] = True

    def intercept(self, fitted: Vector) -> Scalar:
        if not self.fit_intercept:
            return jnp.zeros((), fitted.dtype)
        return row_dot(self.weight, self.y - fitted) / row_sum(self.weight)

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

    # JAX takes two dataclasses with the same fields for one type, and may then reuse a trace.
    name: str = static(default="logistic", kw_only=True)

    smoothness: ClassVar[float] = 0.25
    is_quadratic: ClassVar[bool] = False

    def intercept(self, fitted: Vector) -> Scalar:
        if not self.fit_intercept:
            return jnp.zeros((), fitted.dtype)
        return _logistic_intercept(self, fitted)

    def value(self, predictor: Vector) -> Scalar:
        return row_dot(self.weight, jax.nn.softplus(-self.y * predictor))

    def residual(self, predictor: Vector) -> Vector:
        return self.y * jax.nn.sigmoid(-self.y * predictor) / self.smoothness

    def curvature(self, predictor: Vector) -> Vector:
        return self.weight * jax.nn.sigmoid(predictor) * jax.nn.sigmoid(-predictor)

    def shrinkage_gap(
        self, predictor: Vector, shrink: Scalar, share: Array | float = 0.0
    ) -> Scalar:
        """The divergence of the shrunk from the fitted probabilities of the wrong label."""
        share = jnp.where(shrink == 0, 0, share).astype(shrink.dtype)
        margin, shrink = self.y * predictor, shrink * (1 - jnp.minimum(share, 1))
        wrong = jax.nn.sigmoid(-margin)
        right = jax.nn.sigmoid(margin) + (1 - shrink) * wrong
        log_ratio = jax.nn.softplus(jnp.log1p(-shrink) - margin)
        divergence = row_dot(self.weight, wrong * xlogy(shrink, shrink) + right * log_ratio)
        upwards = share**2 * row_sum(self.curvature(predictor))
        return jnp.where(share <= 1, divergence + upwards, jnp.inf)


@jax.custom_jvp
def _logistic_intercept(loss: LogisticLoss, fitted: Vector) -> Scalar:
    """Newton's method, kept inside a bracket that it shrinks."""
    weighted = loss.weight > 0
    log_odds = jnp.log(jnp.sum(loss.weight, where=loss.y > 0)) - jnp.log(
        jnp.sum(loss.weight, where=loss.y < 0)
    )
    low = log_odds - jnp.max(fitted, where=weighted, initial=-jnp.inf)
    high = log_odds - jnp.min(fitted, where=weighted, initial=jnp.inf)
    # The error after a Newton step is about the step squared.
    small = epsilon(fitted.dtype) ** 0.5 / 4

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        point, low, high, _, steps = state
        pull = row_dot(loss.metric, loss.residual(fitted + point))
        low, high = jnp.where(pull > 0, point, low), jnp.where(pull < 0, point, high)
        step = jnp.where(pull == 0, 0, pull / loss.curvature(fitted + point).sum())
        done = ~(jnp.abs(step) > small)
        inside = (low < point + step) & (point + step < high)
        following = jnp.where(inside | done, point + step, (low + high) / 2)
        return following, low, high, done | (following == point), steps + 1

    start = log_odds - row_dot(loss.weight, fitted) / row_sum(loss.weight)
    is_invalid = jnp.isnan(start)
    state: Any = (start, low, high, is_invalid, is_invalid.astype(jnp.int32))
    return loops.while_loop(lambda s: ~s[3] & (s[4] < _MAX_INTERCEPT_STEPS), improve, state)[0]


@_logistic_intercept.defjvp
def _logistic_intercept_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    intercept = _logistic_intercept(*primals)

    def pull(loss: LogisticLoss, fitted: Vector) -> Scalar:
        return row_dot(loss.metric, loss.residual(fitted + intercept))

    loss, fitted = primals
    stiffness = loss.curvature(fitted + intercept).sum()
    return intercept, safe_divide(jax.jvp(pull, primals, tangents)[1], stiffness)
