"""Dense designs: the caller's matrix, and a few columns gathered from any design."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from sasvi_jax._lanes.collectives import Shards
from sasvi_jax._lanes.indexing import entry, take
from sasvi_jax._lanes.loops import varying_like
from sasvi_jax._lanes.products import dot, dot_rows
from sasvi_jax._problem.design import Design
from sasvi_jax._problem.elementary import divide
from sasvi_jax._problem.numerics import cast
from sasvi_jax._problem.sums import (
    ROUGH,
    SMALL_MATRIX,
    accumulate,
    block_rows,
    rounding,
    row_products,
    row_sum,
)
from sasvi_jax._problem.units import root_of_scale

_ROWS_PER_TRIP = 8
_SAMPLED_ROWS, _SAMPLED_ENTRIES = 4, 2**14


class DenseDesign(NamedTuple):
    """X is `matrix` times the square of `root_scale`, a power of two that no product overflows by.

    `transposed` and `gram` repeat it in forms that a batch reads faster. It is a `Design` by its
    members alone, as a named tuple can have no base.
    """

    matrix: Float[Array, "n p"]
    transposed: Float[Array, "p n"] | None = None
    gram: Float[Array, "p p"] | None = None
    root_scale: Float[Array, ""] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def dtype(self) -> Any:
        return self.matrix.dtype

    @property
    def entries(self) -> int:
        return self.matrix.size

    @property
    def rounding(self) -> float:
        return rounding(self.dtype, self.shape[0], columns=self.shape[1])

    @property
    def has_static_columns(self) -> bool:
        return True

    @property
    def features(self) -> None:
        return None

    @property
    def dense(self) -> "DenseDesign":
        return self

    def without_gram(self) -> "DenseDesign":
        return DenseDesign(self.matrix)

    def with_gram(self, prepared: "DenseDesign") -> "DenseDesign":
        """`prepared` comes from `with_gram_matrix`, which leaves X out so as not to copy it."""
        return prepared._replace(matrix=self.matrix)

    def astype(self, dtype: Any) -> "DenseDesign":
        scale = None if self.root_scale is None else cast(self.root_scale, dtype)
        return DenseDesign(cast(self.matrix, dtype), root_scale=scale)

    def near_one(self, shards: Shards) -> tuple["DenseDesign", Float[Array, ""]]:
        """Scaled by what a few rows show, and that scale. A Gram matrix has fixed it already."""
        (n, p), root = self.shape, self.root_scale
        if root is None:
            rows = np.linspace(0, n - 1, min(max(_SAMPLED_ENTRIES // p, _SAMPLED_ROWS), n))
            sample = take(lax.stop_gradient(self.matrix), jnp.asarray(rows, jnp.int32), axis=0)
            root = root_of_scale(shards.max(jnp.abs(sample).max()))
        return self._replace(root_scale=root), root**2

    def centred(
        self, weight: Float[Array, " n"]
    ) -> tuple["DenseDesign", Float[Array, " p"] | None]:
        weight, still = _pooled(lax.stop_gradient(weight)), lax.stop_gradient(self)
        mean = still.rmatvec(divide(weight, weight.sum()))
        # A constant column must become exact zeros.
        reference = still.scaled(take(still.matrix, jnp.argmax(weight), axis=0))
        error = 2 * rounding(mean.dtype, weight.size, ROUGH) * jnp.abs(mean)
        shift = jnp.where(jnp.abs(mean - reference) <= error, reference, mean)
        return self._replace(matrix=self.scaled(self.matrix) - shift[None], root_scale=None), shift

    def scaled(self, values: Array, power: int = 2) -> Array:
        return values if self.root_scale is None else values * self.root_scale**power

    def rmatvec(
        self, vectors: Float[Array, "... n"], at_once: int = ROUGH
    ) -> Float[Array, "... p"]:
        return self.scaled(row_products(self.scaled(vectors, 1), self.matrix, 0, at_once), 1)

    def matvec(self, coef: Float[Array, "... p"]) -> Float[Array, "... n"]:
        return self.scaled(dot_rows(self.scaled(coef, 1), self.matrix), 1)

    def matvec_at(self, indices: Int[Array, " k"], coef: Float[Array, " k"]) -> Float[Array, " n"]:
        return dot(coef, self.columns(indices))

    def rmatvec_at(
        self, indices: Int[Array, " k"], vectors: Float[Array, "... n"]
    ) -> Float[Array, "... k"]:
        return row_products(vectors, self.scaled(take(self.matrix, indices)), 0, ROUGH)

    def columns(
        self, indices: Int[Array, " k"], _static_trips: bool = False
    ) -> Float[Array, "k n"]:
        if self.transposed is not None:
            return self.scaled(take(self.transposed, indices, axis=0))
        return self.scaled(lax.optimization_barrier(take(self.matrix, indices).T))

    def squared_norms(
        self, weight: Float[Array, " n"], centre: Float[Array, " p"] | None, rounds_up: bool = False
    ) -> Float[Array, " p"]:
        """If `rounds_up`, only a column of zeros has the norm 0. That doubles the cost."""
        centre = jnp.zeros(self.shape[1], self.dtype) if centre is None else centre
        scale = self.scaled(jnp.ones((), self.dtype))
        return _squared_norms(*varying_like((self.matrix, weight, centre, scale)), rounds_up)

    def varies(self, weight: Float[Array, " n"]) -> None:
        return None


def as_dense(design: Design) -> DenseDesign:
    """For code on a route that only a stored matrix takes."""
    assert design.dense is not None
    return design.dense


class GatheredDesign(NamedTuple):
    """One row a feature, which is the layout that the small solvers read fastest."""

    features: Float[Array, "k n"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.features.shape[1], self.features.shape[0]

    def rmatvec(
        self, vectors: Float[Array, "... n"], at_once: int = ROUGH
    ) -> Float[Array, "... k"]:
        return row_products(vectors, self.features, 1, at_once)

    def matvec(self, coef: Float[Array, "... k"]) -> Float[Array, "... n"]:
        return dot(coef, self.features)


@jax.custom_batching.custom_vmap
def _pooled(weight: Float[Array, " n"]) -> Float[Array, " n"]:
    """Under `vmap`, one weight for the whole batch, so that X is centred once for all folds."""
    return weight


@_pooled.def_vmap
def _pool_batch(_size: int, _batched: list[bool], weight: Float[Array, "b n"]) -> tuple:
    usable = jnp.isfinite(weight) & (weight > 0)
    return _pooled(jnp.sum(weight, axis=0, where=usable)), False


def _squares(values: Array, weight: Array, centre: Array, scale: Array, rounds_up: bool) -> Array:
    squares = weight * (values * scale - centre) ** 2
    floor = jnp.where(weight > 0, jnp.finfo(weight.dtype).tiny, 0).astype(weight.dtype)
    return squares + jnp.where(values == 0, 0, floor) if rounds_up else squares


def _by_reduction(
    matrix: Array, weight: Array, centre: Array, scale: Array, rounds_up: bool
) -> Array:
    return row_sum(_squares(matrix, weight[:, None], centre[None], scale, rounds_up))


def _by_rows(matrix: Array, weight: Array, centre: Array, scale: Array, rounds_up: bool) -> Array:
    """On a CPU, XLA's reduction down the columns costs up to 30 passes, and this about one."""
    rows, padded = weight.size, jnp.pad(weight, (0, -weight.size % _ROWS_PER_TRIP))

    def part(trip: Array) -> Array:
        numbers = (trip * _ROWS_PER_TRIP + offset for offset in range(_ROWS_PER_TRIP))
        terms = [
            _squares(entry(matrix, row), entry(padded, row), centre, scale, rounds_up)
            for row in numbers
        ]
        return sum(terms[1:], terms[0])

    trips, is_small = padded.size // _ROWS_PER_TRIP, matrix.size <= SMALL_MATRIX
    return accumulate(
        part, trips, compensated=trips > block_rows(weight.dtype, rows, is_small=is_small)
    )


@partial(jax.custom_jvp, nondiff_argnums=(4,))
def _squared_norms(
    matrix: Array, weight: Array, centre: Array, scale: Array, rounds_up: bool
) -> Array:
    cpu, default = (partial(way, rounds_up=rounds_up) for way in (_by_rows, _by_reduction))
    return lax.platform_dependent(matrix, weight, centre, scale, cpu=cpu, default=default)


@_squared_norms.defjvp
def _squared_norms_jvp(rounds_up: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    change = jax.jvp(partial(_by_reduction, rounds_up=False), primals, tangents)[1]
    return _squared_norms(*primals, rounds_up), change
