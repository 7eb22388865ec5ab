"""Converts the caller's sparse matrix to the tiles of a `SparseDesign`."""

import sys
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sasvi_jax._inputs.arrays import (
    check_real,
    fits_32_bits,
    is_concrete,
    is_scipy_sparse,
    working_dtype,
)
from sasvi_jax._inputs.sparse_entries import merged_entries, plain_entries
from sasvi_jax._lanes.indexing import take
from sasvi_jax._problem.sparse import TILE, TILES_PER_TRIP, SparseDesign
from sasvi_jax._runtime.transfer import own_copy


def is_sparse(X: Any) -> bool:
    return is_scipy_sparse(X) or isinstance(X, SparseDesign) or _is_jax_sparse(X)


def _is_jax_sparse(X: Any) -> bool:
    """Both sparse packages take long to import, and whoever holds such a matrix has done it."""
    package = sys.modules.get("jax.experimental.sparse")
    return package is not None and isinstance(X, package.BCOO | package.BCSR)


def sparse_design(X: Any) -> SparseDesign:
    """Convert a SciPy, BCOO or BCSR matrix once, to pass it to many fits or through `jit`.

    Numbers at one position are summed, repeated booleans are one True, and `X` is left unchanged.

    Args:
        X: a SciPy sparse matrix, a `BCOO` or a `BCSR`.

    Returns:
        A design that goes wherever X does.
    """
    return jax.tree.map(own_copy, tile_matrix(X))


def tile_matrix(X: Any) -> SparseDesign:
    """As `sparse_design`, but host data stays on the host."""
    if isinstance(X, SparseDesign):
        return X
    if not is_sparse(X):
        raise TypeError(f"X must be a SciPy, BCOO or BCSR matrix, not {type(X).__name__}")
    if len(X.shape) != 2:
        raise ValueError(f"X must have two dimensions, but has shape {X.shape}")
    check_real("X", X.dtype)
    return _tile_jax_matrix(X) if _is_jax_sparse(X) else _tile_on_host(X)


def _tile_jax_matrix(X: Any) -> SparseDesign:
    from jax.experimental.sparse import BCOO, BCSR
    from scipy.sparse import coo_array

    if isinstance(X, BCSR):
        X = X.to_bcoo()
    if X.n_batch or X.n_dense:
        raise ValueError("X must be a BCOO matrix without batch or dense dimensions")
    values, indices = plain_entries(X)
    if not is_concrete(X):
        return _tile_traced(BCOO((values, indices), shape=X.shape))
    stored = indices[:, 0] < X.shape[0]
    return _tile_on_host(coo_array((values[stored], tuple(indices[stored].T)), X.shape))


def _tile_on_host(X: Any) -> SparseDesign:
    matrix = merged_entries(X)
    sizes = np.diff(matrix.indptr)
    tiles = -(-sizes // TILE)
    first_tile = np.concatenate([[0], np.cumsum(tiles)])
    capacity = _capacity(int(first_tile[-1]))
    places = np.repeat(first_tile[:-1] * TILE - matrix.indptr[:-1], sizes)
    places += np.arange(matrix.nnz)

    values = np.zeros((capacity, TILE), _stored_dtype(X.dtype, matrix.data))
    rows = np.zeros((capacity, TILE), np.int32)
    with np.errstate(over="ignore"):
        values.ravel()[places] = matrix.data[: matrix.nnz]
    rows.ravel()[places] = matrix.indices[: matrix.nnz]
    owner = np.full(capacity, matrix.shape[1], np.int32)
    owner[: first_tile[-1]] = np.repeat(np.arange(matrix.shape[1], dtype=np.int32), tiles)
    parts: Any = (values, rows, owner, first_tile.astype(np.int32), tuple(map(int, matrix.shape)))
    return SparseDesign(*parts)


def _stored_dtype(given: np.dtype, values: np.ndarray) -> Any:
    """Booleans and integers leave the choice of precision to y, so they stay so if they can."""
    if given == np.bool_:
        return given
    if np.issubdtype(given, np.integer) and fits_32_bits(values):
        return np.int32
    return working_dtype(given)


def _tile_traced(X: Any) -> SparseDesign:
    """Of a `BCOO`."""
    if X.dtype == np.bool_:  # JAX cannot add booleans
        counts = _tile_traced(type(X)((X.data.astype(jnp.int32), X.indices), shape=X.shape))
        return replace(counts, values=counts.values > 0)
    n, p = X.shape
    X = X.T.sum_duplicates(nse=X.nse, remove_zeros=False)  # also sorts by column
    columns, rows = X.indices.astype(jnp.int32).T
    starts = jnp.searchsorted(columns, jnp.arange(p + 1, dtype=jnp.int32))
    first_tile = jnp.cumulative_sum(
        -(-jnp.diff(starts) // TILE), dtype=jnp.int32, include_initial=True
    )
    capacity = _capacity(X.nse // TILE + min(p, X.nse))
    places = jnp.arange(X.nse, dtype=jnp.int32) + take(first_tile * TILE - starts, columns)
    places = jnp.where(columns < p, places, capacity * TILE)

    def tiled(entries: Array) -> Array:
        flat = jnp.zeros(capacity * TILE, entries.dtype).at[places].set(entries, mode="drop")
        return flat.reshape(capacity, TILE)

    owner = jnp.searchsorted(first_tile[1:], jnp.arange(capacity, dtype=jnp.int32), side="right")
    return SparseDesign(tiled(X.data), tiled(rows), owner, first_tile, (n, p))


def _capacity(tiles: int) -> int:
    """Rounds up in coarse steps, so that similar matrices share one compiled program."""
    size = 1 << max(tiles - 1, 63).bit_length()
    step = max(size // 16, TILES_PER_TRIP)
    return size if size <= TILES_PER_TRIP else -(-tiles // step) * step
