"""The multi-task Lasso as a group Lasso: Y and B are flattened, and each row of B is a group."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.tree import static
from jaxtyping import Array, Float

from sasvi_jax._problem.design import LinearOperator
from sasvi_jax._problem.loss import Bound, SquaredLoss, Vector
from sasvi_jax._problem.numerics import safe_divide
from sasvi_jax._problem.sums import ROUGH, TIGHT, row_products, row_sum


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TaskDesign(LinearOperator):
    """X ⊗ I, which is never formed."""

    inner: Any
    tasks: int = static()

    dense = gram = None  # as in `Design`

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape[0] * self.tasks, self.inner.shape[1] * self.tasks

    @property
    def entries(self) -> int:
        return self.inner.entries

    def rmatvec(
        self, vectors: Float[Array, "... nT"], at_once: int = ROUGH
    ) -> Float[Array, "... pT"]:
        return self._by_task(lambda rows: self.inner.rmatvec(rows, at_once), vectors)

    def matvec(self, coef: Float[Array, "... pT"]) -> Float[Array, "... nT"]:
        return self._by_task(self.inner.matvec, coef)

    def _by_task(self, product: Callable[[Array], Array], flat: Array) -> Array:
        by_task = flat.reshape(*flat.shape[:-1], -1, self.tasks).mT
        return product(by_task).mT.reshape(*flat.shape[:-1], -1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TaskLoss(SquaredLoss):
    """Each task has an intercept of its own."""

    task_count: int = static(default=1)

    has_tasks: ClassVar[bool] = True

    def bind(self, y: Array, weight: Vector, fit_intercept: bool, offset: Vector | None) -> Bound:
        bound, tasks = super().bind(y, weight, fit_intercept, offset), y.shape[1]
        flat: Any = {"y": bound.loss.y.ravel(), "weight": jnp.repeat(weight, tasks)}
        return bound._replace(loss=replace(bound.loss, task_count=tasks, **flat))  # type: ignore[call-arg]

    @property
    def tasks(self) -> int:
        return self.task_count

    @property
    def intercept_shape(self) -> tuple[int, ...]:
        return (self.tasks,)

    def intercept(self, fitted: Vector) -> Float[Array, " T"]:
        return self._means(self.y - fitted, self.weight)

    def with_intercept(self, fitted: Vector, intercept: Float[Array, " T"]) -> Vector:
        return (fitted.reshape(-1, self.tasks) + intercept[None]).ravel()

    def centred(self, vector: Vector, weight: Vector | None = None) -> Vector:
        means = self._means(vector, self.weight if weight is None else weight)
        return self.with_intercept(vector, -means) if self.fit_intercept else vector

    def _means(self, vector: Vector, weight: Vector) -> Float[Array, " T"]:
        if not self.fit_intercept:
            return jnp.zeros(self.tasks, vector.dtype)
        by_row = weight[:: self.tasks]
        return safe_divide(
            row_products(by_row, vector.reshape(-1, self.tasks), 0, TIGHT), row_sum(by_row)
        )
