"""X, y and the model options, as they are once checked: all in one dtype."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax.tree import static
from jaxtyping import Array, Float, Int

from sasvi_jax._problem.design import Design
from sasvi_jax._problem.loss import Loss
from sasvi_jax._problem.penalty import Penalty


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Groups:
    """Groups are numbered in the order of their sorted labels."""

    labels: Int[Array, " p"]
    sizes: Int[Array, " groups"]
    pieces: Int[Array, "pieces m"]  # columns of one group each, padded with p
    smallest: int = static()
    largest: int = static()
    are_runs: bool = static(default=False)  # of neighbouring columns, all of one length


class GroupNorm(NamedTuple):
    """The penalty of the group Lasso, or with a `sparsity` that of the sparse group Lasso."""

    groups: Groups
    sparsity: Float[Array, ""] | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """None stands for an option at its default, which then costs nothing."""

    sample_weight: Float[Array, " n"] | None
    penalty_weight: Float[Array, " groups"] | None  # without groups, one for each feature
    l1_ratio: Float[Array, ""] | None
    offset: Float[Array, " n"] | None
    loss: Loss  # both still without data
    penalty: Penalty | GroupNorm
    fit_intercept: bool = static()
    standardize: bool = static()
    positive: bool = static()
    may_have_unpenalised: bool = static()

    @property
    def groups(self) -> Groups | None:
        return self.penalty.groups if isinstance(self.penalty, GroupNorm) else None


class Data(NamedTuple):
    design: Design
    y: Float[Array, "n *T"]
    model: Model

    @property
    def coef_shape(self) -> tuple[int, ...]:
        return self.design.shape[1], *self.y.shape[1:]
