"""The group Lasso's penalty: Ω sums the Euclidean norm of l1∘β over the groups."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import safe_divide, safe_sqrt
from sasvi_jax._problem.partition import Partition
from sasvi_jax._problem.penalty import Features, Penalty


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GroupPenalty(Penalty):
    """The coefficients of an unpenalised group count as groups of one."""

    _: KW_ONLY
    spectral: Features  # l1ⱼ times a bound on the spectral norm of its group's columns xₖ / l1ₖ
    partition: Partition

    def norms(self, values: Features) -> Features:
        return self.partition.spread(safe_sqrt(self.partition.sums(values**2)))

    def levels(self, correlation: Features) -> Features:
        """The λ below which each group leaves zero. Its features share it to the last bit."""
        return self.norms(safe_divide(correlation, self.l1))

    def gradient(self, coef: Features) -> Features:
        return self.l1 * safe_divide(self.l1 * coef, self.norms(self.l1 * coef))

    def dual_norm(self, correlation: Array) -> Array:
        return jnp.where(self.l1 > 0, self.l1 * self.levels(correlation), jnp.abs(correlation))

    def miss(self, correlation: Features, coef: Features, lam: Scalar) -> Features:
        """Never negative. A group of zeros is scaled back to its bound."""
        size, own = jnp.abs(correlation), self.own_bound()
        scaled_back = size * (1 - safe_divide(lam * self.l1, self.dual_norm(correlation)))
        on_support = jnp.abs(correlation - lam * self.gradient(coef))
        if own is not None:
            on_support = jnp.where(coef == 0, size - lam * own, on_support)
        return jnp.maximum(jnp.where(self.shared(coef != 0), on_support, scaled_back), 0)

    def threshold(self, target: Features, lam: Scalar, stiffness: Features) -> Features:
        """Within a group, `stiffness` must be proportional to l1²."""
        return self.shrunk(target, lam, stiffness)

    def shrunk(self, target: Features, lam: Array, stiffness: Features) -> Features:
        kept = 1 - lam / self.norms(safe_divide(stiffness * target, self.l1))
        return target * jnp.where(self.l1 > 0, jnp.where(kept > 0, kept, 0), 1)

    def spectral_bound(self, norm: Features) -> Features:
        return self.spectral

    def largest_dual_norm(self, correlation: Array, error: Array) -> Array:
        underflow = (self.partition.largest * jnp.finfo(error.dtype).tiny) ** 0.5 * self.l1
        return self.dual_norm(correlation) + self.dual_norm(error) + underflow

    def pairing_error(self, coef: Features, error: Features) -> Features:
        return jnp.where(self.l1 > 0, self.terms(coef) * self.levels(error), jnp.abs(coef) * error)

    def support(self, coef: Features) -> Bool[Array, " p"]:
        return self.shared(coef != 0)

    def selected(self, coef: Features) -> Bool[Array, " units"]:
        return self.partition.maxima(super().selected(coef).astype(jnp.int32)) > 0

    def shared(self, values: Array) -> Array:
        if values.dtype == bool:
            return self.shared(values.astype(jnp.int32)) > 0
        return self.partition.spread(self.partition.maxima(values))

    def members(self, mask: Bool[Array, " p"], size: int) -> Int[Array, " size"]:
        return self.partition.members(mask, size)

    def by_feature(self, function: Callable[[Array], Array]) -> "GroupPenalty":
        return replace(super().by_feature(function), spectral=function(self.spectral))  # type: ignore[call-arg, return-value]

    def select(self, take: Callable[[Array], Array], indices: Int[Array, " k"]) -> "GroupPenalty":
        return replace(self.by_feature(take), partition=self.partition.select(indices))
