"""The sparse group Lasso: a group's norm is τ‖b‖₁/√size + (1 − τ)‖b‖₂, with b = l1∘β."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from sasvi_jax._problem.group_penalty import GroupPenalty
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import safe_divide, safe_sqrt
from sasvi_jax._problem.penalty import Features

_NEWTON_STEPS = 8

PerGroup = Float[Array, " groups"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseGroupPenalty(GroupPenalty):
    _: KW_ONLY
    of_features: Features  # τ/√size
    of_group: Features  # 1 − τ

    def levels(self, correlation: Features) -> Features:
        """The root of ‖soft(c, λτ/√size)‖ = λ(1 − τ), rounded up.

        The difference of the two sides is convex and falls in λ, so Newton's method nears the root
        from below. It falls at least as fast as 1 − τ, which bounds what is left.
        """
        partition, size = self.partition, jnp.abs(safe_divide(correlation, self.l1))
        of_features, of_group = partition.maxima(self.of_features), partition.maxima(self.of_group)

        def excess_and_slope(lam: PerGroup) -> tuple[PerGroup, PerGroup]:
            soft = jnp.maximum(size - partition.spread(lam * of_features), 0)
            norm = safe_sqrt(partition.sums(soft**2))
            return norm - lam * of_group, of_group + of_features * safe_divide(
                partition.sums(soft), norm
            )

        def improve(lam: PerGroup, _: None) -> tuple[PerGroup, None]:
            return lam + safe_divide(*excess_and_slope(lam)), None

        start = safe_divide(
            jnp.maximum(partition.maxima(size), 0), jnp.maximum(of_features + of_group, 0)
        )
        lam = lax.stop_gradient(lax.scan(improve, start, length=_NEWTON_STEPS)[0])
        excess, slope = excess_and_slope(lam)
        step = safe_divide(excess, slope)  # zero, but its derivative is the root's
        left = safe_divide(jnp.maximum(excess, 0), of_group) - step
        return partition.spread(lam + step + lax.stop_gradient(left))

    def gradient(self, coef: Features) -> Features:
        return self.of_features * self.l1 * jnp.sign(coef) + self.of_group * super().gradient(coef)

    def threshold(self, target: Features, lam: Scalar, stiffness: Features) -> Features:
        soft = jnp.maximum(jnp.abs(target) - lam * self.of_features * self.l1 / stiffness, 0)
        return self.shrunk(jnp.sign(target) * soft, lam * self.of_group, stiffness)

    def spectral_bound(self, norm: Features) -> Features:
        """A group's norm is at least τ/√size + 1 − τ times the Euclidean one."""
        return safe_divide(self.spectral, self.of_features + self.of_group)

    def own_bound(self) -> Features:
        return self.of_features * self.l1

    def support(self, coef: Features) -> Bool[Array, " p"]:
        return jnp.where(self.of_features > 0, coef != 0, super().support(coef))

    def by_feature(self, function: Callable[[Array], Array]) -> "SparseGroupPenalty":
        shares = {name: function(getattr(self, name)) for name in ("of_features", "of_group")}
        return replace(super().by_feature(function), **shares)  # type: ignore[arg-type, return-value]
