"""float32 data as float64 sees it. A large X stays as it is, and is converted a tile at a time."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from sasvi_jax._lanes import loops
from sasvi_jax._problem.dense import DenseDesign
from sasvi_jax._problem.design import is_design
from sasvi_jax._problem.sums import ROUGH, accumulate, new_entries, row_products

Tree = TypeVar("Tree")

_COPIED_ENTRIES = 2**21
_TILE_ENTRIES, _LONGEST_TILE = 2**18, 1024  # a longer sum would exceed float64's γ


def widened(tree: Tree) -> Tree:
    """Every float in float64, which rounds nothing. A Gram matrix would be too rough, and goes."""

    def widen(node: Any) -> Any:
        if isinstance(node, DenseDesign) and node.entries > _COPIED_ENTRIES:
            scale = jnp.float64(1) if node.root_scale is None else widen(node.root_scale)
            return WidenedDesign(node.matrix, root_scale=scale)
        return node.astype(jnp.float64) if jnp.issubdtype(node.dtype, jnp.floating) else node

    return jax.tree.map(widen, tree, is_leaf=lambda x: isinstance(x, DenseDesign) or is_design(x))


def with_columns(design: DenseDesign) -> "WidenedDesign":
    """Of any size, with a transpose in float32, which is dropped if nothing reads it."""
    return WidenedDesign(design.matrix, design.matrix.T, root_scale=jnp.float64(1))


class WidenedDesign(DenseDesign):
    """`matrix` is in float32, and `scaled` converts what is read of it."""

    __slots__ = ()

    @property
    def dtype(self) -> Any:
        return jnp.dtype(jnp.float64)

    def without_gram(self) -> "WidenedDesign":
        return self._replace(gram=None)

    def centred(self, weight: Float[Array, " n"]) -> tuple["WidenedDesign", None]:
        """It has digits to spare, and a shift would copy it."""
        return self, None

    def rmatvec(
        self, vectors: Float[Array, "... n"], at_once: int = ROUGH
    ) -> Float[Array, "... p"]:
        return self._products(vectors, 0)

    def matvec(self, coef: Float[Array, "... p"]) -> Float[Array, "... n"]:
        return self._products(coef, 1)

    def gram_by_rows(
        self, weight: Float[Array, " n"], centre: Float[Array, " p"] | None
    ) -> Float[Array, "p p"]:
        """As `gram_matrix`, whose tiles of columns are too large where X is tall."""
        rows = self.shape[0]
        span = min(rows, _LONGEST_TILE)

        def part(trip: Array) -> Array:
            first, own = new_entries(weight, trip, span)
            tile = self.scaled(lax.dynamic_slice_in_dim(self.matrix, first, span))
            tile = (tile if centre is None else tile - centre[None]) * jnp.sqrt(own)[:, None]
            return row_products(tile.T, tile, 0, ROUGH)

        return accumulate(part, -(-rows // span), compensated=True)

    def _products(self, vectors: Array, summed: int) -> Array:
        """The tiles lie along the longer axis."""
        along = int(self.shape[1] > self.shape[0])
        length = self.shape[along]
        span = min(max(_TILE_ENTRIES // self.shape[1 - along], 1), _LONGEST_TILE, length)

        def with_tile(own: Array, first: Array) -> Array:
            tile = self.scaled(lax.dynamic_slice_in_dim(self.matrix, first, span, along))
            return row_products(own, tile, summed, ROUGH)

        def part(trip: Array) -> Array:
            first, own = new_entries(vectors, trip, span)
            return with_tile(own, first)

        def fill(trip: Array, products: Array) -> Array:
            first = jnp.minimum(trip * span, length - span)
            return lax.dynamic_update_slice_in_dim(products, with_tile(vectors, first), first, -1)

        if along == summed:
            return accumulate(part, -(-length // span), compensated=True)
        zeros = jnp.zeros_like(vectors, shape=(*vectors.shape[:-1], length))
        return loops.fori_loop(0, -(-length // span), fill, loops.varying_like(zeros, self))
