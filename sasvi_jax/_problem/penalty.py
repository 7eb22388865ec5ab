"""The penalties λ(Ω(β) + ½ Σ l2ⱼβⱼ²), where Ω is a norm with the weights l1.

Each answers in one number a coefficient, so that the stages after this need not tell them apart.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.tree import static
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes.indexing import indices_of
from sasvi_jax._problem.loss import UNBOUND, Scalar
from sasvi_jax._problem.numerics import safe_sqrt
from sasvi_jax._problem.own_type import OwnType

Features = Float[Array, " p"]


@dataclass(frozen=True)
class Penalty(OwnType):
    """A subclass that fills in the methods below gets the gap, the rules and FISTA.

    An instance starts with its parameters alone, as further fields, and then gets its weights.
    """

    l1: Features = UNBOUND  # 0 for an unpenalised feature
    ridge: Features | None = None
    ridge_unit: Scalar | None = None  # lanes may differ in this, and still share `ridge`
    positive: bool = static(default=False)
    may_have_unpenalised: bool = static(default=False)

    is_l1: ClassVar[bool] = False  # only then do the pivots and Theorem 3's closed form apply

    def terms(self, coef: Features) -> Features:
        """They sum to Ω(β)."""
        return coef * self.gradient(coef)

    def gradient(self, coef: Features) -> Features:
        """Of Ω, and zero off the support."""
        raise NotImplementedError

    def dual_norm(self, correlation: Array) -> Array:
        """A feature can be nonzero only if this reaches λ·l1."""
        raise NotImplementedError

    def threshold(self, target: Features, lam: Scalar, stiffness: Features) -> Features:
        """The β that minimises λΩ(β) + ½ Σ stiffnessⱼ (βⱼ − targetⱼ)²."""
        raise NotImplementedError

    def miss(self, correlation: Features, coef: Features, lam: Scalar) -> Features:
        """How far each correlation is from λ∂Ω(β). Negative for a zero with room to spare."""
        off_support = self.dual_norm(correlation) - lam * self.l1
        return jnp.where(coef == 0, off_support, jnp.abs(correlation - lam * self.gradient(coef)))

    def own_bound(self) -> Features | None:
        """If not None, a feature is also zero where its own correlation is below λ times this."""
        return None

    def spectral_bound(self, norm: Features) -> Features:
        """How far a vector of norm 1 can move `dual_norm`, given the columns' norms."""
        return norm

    def largest_dual_norm(self, correlation: Array, error: Array) -> Array:
        """For correlations that are known only to within `error`."""
        return jnp.maximum(self.dual_norm(correlation + error), self.dual_norm(correlation - error))

    def pairing_error(self, coef: Features, error: Features) -> Features:
        """They sum to a bound on ⟨β, e⟩, where e is the error of the correlations."""
        return jnp.abs(coef) * error

    def support(self, coef: Features) -> Bool[Array, " p"]:
        """The coefficients that move if the problem changes a little."""
        return coef != 0

    def selected(self, coef: Features) -> Bool[Array, " units"]:
        """Whether each penalised feature, or group, is nonzero."""
        return (coef != 0) & (self.l1 > 0)

    def shared(self, values: Array) -> Array:
        """The largest value among the features that enter together with each."""
        return values

    def members(self, mask: Bool[Array, " p"], size: int) -> Int[Array, " size"]:
        """The indices of a mask that is `shared`."""
        return indices_of(mask, size)

    def by_feature(self, function: Callable[[Array], Array]) -> "Penalty":
        """Applies `function` to each vector over the features."""
        l1, ridge = jax.tree.map(function, (self.l1, self.ridge))
        return replace(self, l1=l1, ridge=ridge)

    def select(self, take: Callable[[Array], Array], _indices: Int[Array, " k"]) -> "Penalty":
        """On these features alone. `take` picks their entries from a vector."""
        return self.by_feature(take)

    @property
    def l2(self) -> Features | None:
        return (
            None if self.ridge is None or self.ridge_unit is None else self.ridge * self.ridge_unit
        )

    def without_ridge(self) -> "Penalty":
        return replace(self, ridge=None, ridge_unit=None)

    def less_ridge(self, correlation: Features, coef: Features, lam: Scalar) -> Features:
        """Correlations of the Lasso that has the ridge term as further rows."""
        return correlation if self.l2 is None else correlation - lam * self.l2 * coef

    def with_ridge_row(self, norm: Features, lam: Scalar | Features) -> Features:
        """The norm of each column in that Lasso. One of norm 0 takes no part."""
        if self.l2 is None:
            return norm
        return jnp.where(norm > 0, safe_sqrt(norm**2 + lam * self.l2), 0)

    def prox(self, target: Features, lam: Scalar, stiffness: Features) -> Features:
        """As `threshold`, with the ridge term."""
        coef = self.threshold(target, lam, stiffness)
        return coef if self.l2 is None else coef / (1 + lam * self.l2 / stiffness)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class L1Penalty(Penalty):
    is_l1: ClassVar[bool] = True

    def terms(self, coef: Features) -> Features:
        return self.l1 * jnp.abs(coef)

    def gradient(self, coef: Features) -> Features:
        return self.l1 * jnp.sign(coef)

    def dual_norm(self, correlation: Array) -> Array:
        return correlation if self.positive else jnp.abs(correlation)

    def threshold(self, target: Features, lam: Scalar, stiffness: Features) -> Features:
        return jnp.sign(target) * jnp.maximum(self.dual_norm(target) - lam * self.l1 / stiffness, 0)

    def largest_dual_norm(self, correlation: Array, error: Array) -> Array:
        return self.dual_norm(correlation) + error
