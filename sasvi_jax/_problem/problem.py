"""The problem that every solver sees: loss(Xβ) + λ·penalty(β)."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree import static
from jaxtyping import Array, Bool, Float, Int, Num

from sasvi_jax._lanes.collectives import Shards
from sasvi_jax._problem.dense import GatheredDesign
from sasvi_jax._problem.design import Design, LinearOperator
from sasvi_jax._problem.loss import Loss, Scalar, Vector
from sasvi_jax._problem.numerics import safe_sqrt
from sasvi_jax._problem.penalty import Features, Penalty
from sasvi_jax._problem.sums import TIGHT, rounding
from sasvi_jax._problem.tasks import TaskDesign


class Leverage(NamedTuple):
    """Of each row z of the columns Z."""

    squares: Float[Array, "*sets n"]  # its share of their squared norms
    reach: Float[Array, "*sets n"]  # at least ‖(ZᵀZ)⁻¹z‖


class Equalities(NamedTuple):
    """What is proved of the columns whose `unit_error` exceeds `threshold`·l1.

    Their dual constraints are met as equalities, by a projection.
    """

    threshold: Float[Array, "*sets"]
    gain: Float[Array, "*sets"]  # at least 1 / σ_min, and infinite if there is no proof
    spill: Float[Array, "*sets"]  # of a move's length, the most that another unit column feels
    leverage: Leverage | None  # a quadratic loss lets every row move


class Dependence(NamedTuple):
    """What is proved of the unpenalised features that depend on each other."""

    is_implied: Bool[Array, " p"]  # its dual constraint follows from those of the others
    is_tied: Bool[Array, " p"] | None  # under `positive`, its inequality holds only as an equality


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A feature of norm 0 (zero, constant, excluded or padding) counts as a column of zeros.

    After `gather` the design is only a `LinearOperator`, and after `select` there is none.
    """

    design: Design
    loss: Loss
    penalty: Penalty
    norm: Features  # in the loss's metric, and centred if there is an intercept
    unit_error: Features  # the rounding error of a correlation with a vector of norm 1
    mean: Features | None  # of each column, if there is an intercept
    null_objective: Scalar
    valid: Bool[Array, ""]
    shards: Shards
    rounding: float = static()  # γ, the relative error of a sum over the rows
    dependence: Dependence | None = None
    equalities: Equalities | None = None

    @property
    def dtype(self) -> Any:
        return self.norm.dtype

    @property
    def width(self) -> int:
        """The number of features on this shard."""
        return self.norm.size

    @property
    def is_needed(self) -> Bool[Array, " p"]:
        """These features reach every fit. An implied one adds nothing, unless it frees a sign."""
        if self.dependence is None:
            return self.norm > 0
        is_implied, is_tied = self.dependence
        return (self.norm > 0) & (~is_implied if is_tied is None else ~is_implied | is_tied)

    def with_ties(self, miss: Features, correlation: Features) -> Features:
        """`miss`, but a tied feature misses its constraint on either side."""
        if self.dependence is None or self.dependence.is_tied is None:
            return miss
        return jnp.where(self.dependence.is_tied, jnp.abs(correlation), miss)

    def roughness(self, at_once: int) -> float:
        """By what factor a product that sums this many rows at once may exceed `rounding`."""
        own = self.rounding if at_once == TIGHT else rounding(self.dtype, self.loss.rows, at_once)
        return max(own / self.rounding, 1)

    @property
    def gram(self) -> Float[Array, "p p"] | None:
        return self.design.gram

    @property
    def design_of_task(self) -> Any:
        """The design, or with several tasks the X of their X ⊗ I."""
        design: Any = self.design
        return design.inner if self.loss.has_tasks else design

    @property
    def is_gathered(self) -> bool:
        return self.design is not None and self.design_of_task.features is not None

    @property
    def features(self) -> Float[Array, "k n"]:
        """The columns of a problem that comes from `gather`."""
        features = self.design_of_task.features
        assert features is not None
        return features

    @property
    def is_least_squares(self) -> bool:
        """Whether the Hessian is the same for every β and λ."""
        return self.loss.is_quadratic and self.penalty.l2 is None

    @property
    def spectral_bound(self) -> Features:
        """How far a vector of norm 1 can move each feature's dual_norm."""
        return self.penalty.spectral_bound(self.norm)

    @property
    def dual_radius(self) -> Scalar:
        """No dual optimum has a larger norm. For the Lasso it is ‖y‖."""
        return safe_sqrt(2 * self.null_objective)

    def matvec(self, coef: Features) -> Vector:
        return self.shards.sum(self.design.matvec(coef))

    def rmatvec(
        self, vectors: Float[Array, "... n"], at_once: int = TIGHT
    ) -> Float[Array, "... p"]:
        weighted = vectors * jnp.broadcast_to(self.loss.metric, vectors.shape)
        correlation = self.design.rmatvec(weighted, at_once)
        return jnp.where(jnp.broadcast_to(self.norm > 0, correlation.shape), correlation, 0)

    def total(self, terms: Num[Array, " p"]) -> Num[Array, ""]:
        return self.shards.total(terms)

    def largest(self, values: Features) -> Scalar:
        return self.shards.largest(values)

    def take(self, values: Num[Array, " p"], indices: Int[Array, " k"]) -> Num[Array, " k"]:
        return self.shards.take(values, indices)

    def spread(self, values: Float[Array, " k"], indices: Int[Array, " k"]) -> Features:
        """The inverse of `take`, with zeros elsewhere. An index past the end is padding."""
        return jnp.zeros_like(self.norm).at[indices].set(values, mode="drop")

    def must_be_solved(self, coef: Features) -> Bool[Array, " p"]:
        """The support and the unpenalised features, in whole groups."""
        return self.penalty.shared((coef != 0) | ((self.penalty.l1 == 0) & (self.norm > 0)))

    def allowed(self, coef: Features) -> Features:
        """The nearest coefficients that the problem admits."""
        coef = jnp.where(self.norm > 0, coef, 0)
        return jnp.maximum(coef, 0) if self.penalty.positive else coef

    def with_design(self, of_task: LinearOperator) -> "Problem":
        """With this as its `design_of_task`."""
        design: Any = TaskDesign(of_task, self.loss.tasks) if self.loss.has_tasks else of_task
        return replace(self, design=design)

    def without_design(self) -> "Problem":
        return replace(self, design=None, mean=None)  # type: ignore[arg-type]

    def select(self, indices: Int[Array, " k"]) -> "Problem":
        """The problem on these features alone, without their columns, on every shard."""
        take_all = partial(jax.tree.map, lambda values: self.take(values, indices))
        norm, unit_error = take_all((self.norm, self.unit_error))
        penalty = self.penalty.select(take_all, indices)
        penalty = replace(penalty, l1=jnp.where(norm > 0, penalty.l1, 1))
        parts: Any = {"penalty": penalty, "norm": norm, "unit_error": unit_error}
        parts["dependence"] = jax.tree.map(
            lambda mask: self.take(mask.astype(jnp.int32), indices) > 0, self.dependence
        )
        return replace(self.without_design(), shards=Shards(), **parts)

    def gather(self, indices: Int[Array, " k"], static_trips: bool = False) -> "Problem":
        """As `select`, with the columns."""
        selected, tasks = self.select(indices), self.loss.tasks
        columns = self.design_of_task.columns(indices[::tasks] // tasks, static_trips)
        features = jnp.where(selected.norm[::tasks, None] > 0, self.shards.sum(columns), 0)
        return selected.with_design(GatheredDesign(features))
