"""How many neighbours chance alone would give, counted on decoys that no residual correlates with.

A variable enters a regression if its product with the residual exceeds λ. A formula for Gaussian
data would miss two causes of large products, and each has its kind of decoy. Shuffled rows keep a
column that is skewed or mostly zero. Random signs keep the rows that are large in all columns.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes.indexing import count
from sasvi_jax._lanes.products import dot, dot_rows
from sasvi_jax._runtime.program import program
from sasvi_jax.inference._neighborhoods import scaled
from sasvi_jax.inference._subsamples import as_key

_LEAST_DECOYS = 256  # of each kind
_ENTRIES_AT_ONCE = 2**22
_STREAM = 2**31 - 1  # no subsample has this number


@partial(program, static=("standardize",))
def chance_neighbours(
    key: Any,
    X: Float[Array, "n p"],
    indices: Int[Array, "p L k"],
    values: Float[Array, "p L k"],
    lambdas: Float[Array, " L"],
    standardize: bool,
) -> Float[Array, " L"]:
    """The expected number at each λ, over all the regressions, which are given in compact form."""
    (rows, width), copies = X.shape, -(-_LEAST_DECOYS // X.shape[1])
    for_order, for_copies = jax.random.split(jax.random.fold_in(as_key(key), _STREAM))
    matrix, places = scaled(X, standardize), jnp.arange(rows, dtype=jnp.int32)
    order = jax.random.permutation(for_order, places)
    columns, levels = jnp.arange(width, dtype=jnp.int32), jnp.arange(lambdas.size)[:, None]

    def among_decoys(copy: tuple[Array, Bool[Array, ""]]) -> Float[Array, " L"]:
        key, is_shuffled = copy
        draws = (jax.random.bits(key, X.shape, jnp.uint32) >> 1).astype(jnp.int32)
        # Rotating one shuffle by its own amount for each column costs far less than p shuffles.
        sources = order[(places[:, None] + draws[:1] % rows) % rows]
        flipped = jnp.where(draws % 2 == 0, matrix, -matrix)
        decoys = jnp.where(is_shuffled, jnp.take_along_axis(matrix, sources, axis=0), flipped)
        cross = dot(matrix.T, decoys) if rows > width else None

        def entering(regression: tuple[Array, Array, Array]) -> Int[Array, " L"]:
            own, others, coef = regression
            mixture = jnp.tile((columns == own).astype(X.dtype), (lambdas.size, 1))
            mixture = mixture.at[levels, others].add(-coef, mode="drop")
            if cross is None:
                products = dot(dot_rows(mixture, matrix), decoys)
            else:
                products = dot(mixture, cross)
            return count((jnp.abs(products) > lambdas[:, None]) & (columns != own)[None], axis=1)

        at_once = max(_ENTRIES_AT_ONCE // (lambdas.size * width), 1)
        counts = lax.map(entering, (columns, indices, values), batch_size=min(at_once, width))
        return counts.sum(axis=0, dtype=X.dtype)

    each = jax.random.split(for_copies, 2 * copies), jnp.arange(2 * copies) < copies
    return lax.map(among_decoys, each).reshape(2, copies, -1).mean(axis=1).max(axis=0)
