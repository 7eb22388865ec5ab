"""The penalties λ(Ω(β) + ½ Σ l2ⱼβⱼ²), where Ω sums |l1ⱼβⱼ|, or the norms of its groups.

Each answers in one number a coefficient, so that the stages after this need not tell them apart.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._execution.indexing import indices_of, take
from sasvi_jax._execution.static import static
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import safe_divide, safe_sqrt
from sasvi_jax._problem.partition import Partition

Features = Float[Array, " p"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Penalty:
    l1: Features
    ridge: Features | None
    ridge_unit: Scalar | None  # lanes may differ in this, and still share `ridge`
    positive: bool = static()
    may_have_unpenalised: bool = static()

    is_separable: ClassVar[bool] = True

    @property
    def l2(self) -> Features | None:
        return None if self.ridge is None else self.ridge * self.ridge_unit

    def without_ridge(self) -> Self:
        return replace(self, ridge=None, ridge_unit=None)

    def by_feature(self, function: Callable[[Array], Array]) -> Self:
        """Applies `function` to each vector over the features."""
        l1, ridge = jax.tree.map(function, (self.l1, self.ridge))
        return replace(self, l1=l1, ridge=ridge)

    def pairing_error(self, coef: Features, error: Features) -> Features:
        """They sum to a bound on ⟨β, e⟩, where e is the error of the correlations."""
        return jnp.abs(coef) * error

    def dual_norm(self, correlation: Array, error: Array | None = None) -> Array:
        """What is compared with λ·l1 to tell whether a feature leaves zero, at its largest."""
        pull = correlation if self.positive else jnp.abs(correlation)
        return pull if error is None else pull + error

    def less_ridge(self, correlation: Features, coef: Features, lam: Scalar) -> Features:
        """Correlations of the Lasso that has the ridge term as further rows."""
        return correlation if self.l2 is None else correlation - lam * self.l2 * coef

    def terms(self, coef: Features) -> Features:
        """They sum to Ω(β)."""
        return self.l1 * jnp.abs(coef)

    def gradient(self, coef: Features) -> Features:
        """Of Ω, and zero off the support."""
        return self.l1 * jnp.sign(coef)

    def support(self, coef: Features) -> Bool[Array, " p"]:
        return coef != 0

    def prox(self, target: Features, lam: Scalar, stiffness: Features) -> Features:
        """The proximal map of λΩ. Within a group, `stiffness` must be proportional to l1²."""
        return jnp.sign(target) * jnp.maximum(self.dual_norm(target) - lam * self.l1 / stiffness, 0)

    def shared(self, values: Array) -> Array:
        """The largest value of each feature's group."""
        return values

    def members(self, mask: Bool[Array, " p"], size: int) -> Int[Array, " size"]:
        """The indices of a mask of whole groups."""
        return indices_of(mask, size)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GroupPenalty(Penalty):
    """The coefficients of an unpenalised group count as groups of one."""

    _: KW_ONLY
    reach: Features  # l1ⱼ times a bound on the spectral norm of its group's columns xₖ / l1ₖ
    partition: Partition

    is_separable: ClassVar[bool] = False

    def norms(self, values: Features) -> Features:
        return self.partition.spread(safe_sqrt(self.partition.sums(values**2)))

    def levels(self, correlation: Features) -> Features:
        """The λ below which each group leaves zero. Its features share it to the last bit."""
        return self.norms(safe_divide(correlation, self.l1))

    def dual_norm(self, correlation: Array, error: Array | None = None) -> Array:
        size = jnp.where(self.l1 > 0, self.l1 * self.levels(correlation), jnp.abs(correlation))
        if error is None:
            return size
        underflow = (self.partition.largest * jnp.finfo(size.dtype).tiny) ** 0.5 * self.l1
        return size + self.dual_norm(error) + underflow

    def pairing_error(self, coef: Features, error: Features) -> Features:
        return jnp.where(self.l1 > 0, self.terms(coef) * self.levels(error), jnp.abs(coef) * error)

    def terms(self, coef: Features) -> Features:
        return coef * self.gradient(coef)

    def gradient(self, coef: Features) -> Features:
        return self.l1 * safe_divide(self.l1 * coef, self.norms(self.l1 * coef))

    def support(self, coef: Features) -> Bool[Array, " p"]:
        return self.shared(coef != 0)

    def prox(self, target: Features, lam: Scalar, stiffness: Features) -> Features:
        kept = 1 - lam / self.levels(stiffness * target)
        return target * jnp.where(self.l1 > 0, jnp.maximum(kept, 0), 1)

    def shared(self, values: Array) -> Array:
        if values.dtype == bool:
            return self.shared(values.astype(jnp.int32)) > 0
        return self.partition.spread(self.partition.maxima(values))

    def members(self, mask: Bool[Array, " p"], size: int) -> Int[Array, " size"]:
        return self.partition.members(mask, size)

    def select(self, indices: Int[Array, " k"]) -> "GroupPenalty":
        reach, partition = take(self.reach, indices), self.partition.select(indices)
        return replace(
            self.by_feature(lambda x: take(x, indices)), reach=reach, partition=partition
        )
