"""The Gram matrix of a dense design, which spares a solver every further pass over X."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from sasvi_jax._problem.dense import DenseDesign
from sasvi_jax._problem.sums import FOR_GRAM, ROUGH, row_products

_SMALLEST_TILE = 100
_MOST_TILES = 10


def gram_matrix(
    design: DenseDesign, weight: Float[Array, " n"], centre: Float[Array, " p"] | None
) -> Float[Array, "p p"]:
    features = design.scaled(
        lax.optimization_barrier(design.matrix.T)
    )  # alone, it is transposed fast
    centred = features if centre is None else features - centre[:, None]
    return products_of_rows(centred * jnp.sqrt(weight)[None], 2 * _SMALLEST_TILE, FOR_GRAM)


def products_of_rows(
    features: Float[Array, "p n"], tiled_from: int, at_once: int = ROUGH
) -> Float[Array, "p p"]:
    product = partial(row_products, axis=1, at_once=at_once)
    if len(features) < tiled_from:
        return product(features, features)
    by_tiles = partial(_by_tiles, product)
    return lax.platform_dependent(features, cpu=by_tiles, default=lambda x: product(x, x))


def _by_tiles(product: Callable[..., Array], features: Float[Array, "p n"]) -> Float[Array, "p p"]:
    """XLA has no symmetric product. Mirroring the tiles of one triangle saves nearly half."""
    width = len(features)
    tiles = min(round((width / 32) ** 0.5), width // _SMALLEST_TILE, _MOST_TILES)
    side = -(-width // tiles)
    # The last tile overlaps its neighbour, so that all have one size.
    starts = np.minimum(np.arange(tiles) * side, width - side).astype(np.uint32)

    def fill(gram: Float[Array, "p p"], corner: Any) -> tuple[Float[Array, "p p"], None]:
        tile = product(*(lax.dynamic_slice_in_dim(features, start, side) for start in corner))
        gram = lax.dynamic_update_slice(gram, tile, corner)
        return lax.dynamic_update_slice(gram, tile.T, corner[::-1]), None

    corners = tuple(starts[index] for index in np.triu_indices(tiles))
    return lax.scan(fill, jnp.zeros_like(features, shape=(width, width)), corners)[0]
