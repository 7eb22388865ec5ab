"""Dense designs: the caller's matrix, and a few columns gathered from any design."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from sasvi_jax._execution.indexing import take
from sasvi_jax._execution.loops import alike
from sasvi_jax._problem.numerics import dot, dot_rows

_ROWS_PER_TRIP = 8


class DenseDesign(NamedTuple):
    """The other fields repeat the matrix in forms that a batch reads faster."""

    matrix: Float[Array, "n p"]
    transposed: Float[Array, "p n"] | None = None
    gram: Float[Array, "p p"] | None = None  # in the loss's metric, centred with an intercept

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def dtype(self) -> Any:
        return self.matrix.dtype

    @property
    def entries(self) -> int:
        return self.matrix.size

    def rmatvec(self, vectors: Float[Array, "... n"]) -> Float[Array, "... p"]:
        return dot(vectors, self.matrix)

    def matvec(self, coef: Float[Array, "... p"]) -> Float[Array, "... n"]:
        return dot_rows(coef, self.matrix)

    def matvec_at(self, indices: Int[Array, " k"], coef: Float[Array, " k"]) -> Float[Array, " n"]:
        return dot(coef, self.columns(indices))

    def rmatvec_at(
        self, indices: Int[Array, " k"], vectors: Float[Array, "... n"]
    ) -> Float[Array, "... k"]:
        return dot(vectors, take(self.matrix, indices))

    def columns(self, indices: Int[Array, " k"]) -> Float[Array, "k n"]:
        if self.transposed is not None:
            return take(self.transposed, indices, axis=0)
        return take(self.matrix, indices).T

    def squared_norms(
        self, weight: Float[Array, " n"], centre: Float[Array, " p"] | None
    ) -> Float[Array, " p"]:
        centre = jnp.zeros(self.shape[1], self.dtype) if centre is None else centre
        return _squared_norms(*alike((self.matrix, weight, centre)))


class GatheredDesign(NamedTuple):
    """One row a feature, which is the layout that the small solvers read fastest."""

    features: Float[Array, "k n"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.features.shape[1], self.features.shape[0]

    def rmatvec(self, vectors: Float[Array, "... n"]) -> Float[Array, "... k"]:
        return dot_rows(vectors, self.features)

    def matvec(self, coef: Float[Array, "... k"]) -> Float[Array, "... n"]:
        return dot(coef, self.features)


def _by_reduction(
    matrix: Float[Array, "n p"], weight: Float[Array, " n"], centre: Float[Array, " p"]
) -> Float[Array, " p"]:
    return jnp.sum(weight[:, None] * (matrix - centre[None]) ** 2, axis=0)


def _by_rows(
    matrix: Float[Array, "n p"], weight: Float[Array, " n"], centre: Float[Array, " p"]
) -> Float[Array, " p"]:
    """On a CPU, XLA's reduction down the columns costs up to 30 passes, and this about one."""

    def add_row(total: Array, row: Array) -> tuple[Array, None]:
        values = lax.dynamic_index_in_dim(matrix, row, keepdims=False)
        return total + weight[row] * (values - centre) ** 2, None

    rows = jnp.arange(len(weight), dtype=jnp.uint32)
    return lax.scan(add_row, jnp.zeros_like(centre), rows, unroll=_ROWS_PER_TRIP)[0]


@jax.custom_jvp
def _squared_norms(
    matrix: Float[Array, "n p"], weight: Float[Array, " n"], centre: Float[Array, " p"]
) -> Float[Array, " p"]:
    return lax.platform_dependent(matrix, weight, centre, cpu=_by_rows, default=_by_reduction)


@_squared_norms.defjvp
def _squared_norms_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _squared_norms(*primals), jax.jvp(_by_reduction, primals, tangents)[1]
