"""The Gram matrix of a dense design, which spares a solver every further pass over X."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from sasvi_jax._lanes import loops
from sasvi_jax._problem.dense import DenseDesign
from sasvi_jax._problem.sums import FOR_GRAM, ROUGH, row_products
from sasvi_jax._problem.widened import WidenedDesign

Columns = Callable[[Any, int], Float[Array, "n k"]]  # k columns, from a first one on

_SMALLEST_TILE = 100
_MOST_TILES = 10


def gram_matrix(
    design: DenseDesign, weight: Float[Array, " n"], centre: Float[Array, " p"] | None
) -> Float[Array, "p p"]:
    if isinstance(design, WidenedDesign) and design.shape[0] > design.shape[1]:
        return design.gram_by_rows(weight, centre)
    root_weight = jnp.sqrt(weight)[:, None]

    def columns(first: Any, size: int) -> Float[Array, "n k"]:
        own = design.scaled(lax.dynamic_slice_in_dim(design.matrix, first, size, 1))
        if centre is not None:
            own -= lax.dynamic_slice_in_dim(centre, first, size)[None]
        return own * root_weight

    def whole() -> Float[Array, "p p"]:
        # As a vector, it is transposed in the same pass. Otherwise XLA would copy it twice.
        features = lax.optimization_barrier(columns(0, width).T.ravel()).reshape(width, -1)
        return row_products(features, features, 1, FOR_GRAM)

    if (width := design.shape[1]) < 2 * _SMALLEST_TILE:
        return whole()
    return lax.platform_dependent(cpu=partial(_by_tiles, columns, width, FOR_GRAM), default=whole)


def products_of_rows(features: Float[Array, "p n"], tiled_from: int) -> Float[Array, "p p"]:
    def columns(first: Any, size: int) -> Float[Array, "n k"]:
        return lax.dynamic_slice_in_dim(features, first, size).T

    whole = partial(row_products, features, features, 1, ROUGH)
    if (width := len(features)) < tiled_from:
        return whole()
    return lax.platform_dependent(cpu=partial(_by_tiles, columns, width, ROUGH), default=whole)


def _by_tiles(columns: Columns, width: int, at_once: int) -> Float[Array, "p p"]:
    """XLA has no symmetric product. Mirroring the tiles of one triangle saves nearly half.

    Only a tile's columns are formed at a time, as a whole copy of X would be fresh pages.
    """
    tiles = min(round((width / 32) ** 0.5), width // _SMALLEST_TILE, _MOST_TILES)
    side = -(-width // tiles)

    def first_of(tile: Array) -> Array:
        """The last tile overlaps its neighbour, so that all have one size."""
        return jnp.minimum(tile * side, width - side).astype(jnp.uint32)

    def fill_row(row: Array, gram: Float[Array, "p p"]) -> Float[Array, "p p"]:
        features = columns(first_of(row), side).T

        def fill(column: Array, gram: Float[Array, "p p"]) -> Float[Array, "p p"]:
            corner = first_of(row), first_of(column)
            tile = row_products(features, columns(corner[1], side), 0, at_once)
            gram = lax.dynamic_update_slice(gram, tile, corner)
            return lax.dynamic_update_slice(gram, tile.T, corner[::-1])

        return loops.fori_loop(row, tiles, fill, gram)

    return loops.fori_loop(0, tiles, fill_row, jnp.zeros_like(columns(0, 1), shape=(width, width)))
