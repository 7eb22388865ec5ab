"""What the entries of a sparse matrix mean: where they lie, and how repeated ones combine."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Shaped

from sasvi_jax._inputs.arrays import is_concrete, working_dtype


def check_indices(X: Any) -> None:
    """SciPy's compressed formats take any index, and then read or write outside their arrays."""
    if X.format == "coo":
        axes = zip(X.coords, X.shape, strict=True)
    elif X.format in ("csr", "csc", "bsr"):
        size = X.shape[0] if X.format == "csc" else X.shape[-1]
        blocks = size // X.blocksize[1] if X.format == "bsr" else size
        axes = zip([X.indices[: X.indptr[-1]]], [blocks], strict=True)
    else:
        return
    for indices, size in axes:
        if indices.size and not 0 <= indices.min() <= indices.max() < size:
            raise ValueError(f"X has a sparse index that is negative or beyond its shape {X.shape}")


def merged_entries(X: Any) -> Any:
    """A `csc_array` with one entry at each position. `X` is left unchanged.

    Repeated booleans are one True. Integers come back as float64, in which a sum cannot wrap.
    """
    import scipy.sparse

    check_indices(X)
    if np.issubdtype(X.dtype, np.integer):
        entries = X.tocoo()
        X = scipy.sparse.coo_array((entries.data.astype(np.float64), entries.coords), X.shape)
    matrix = scipy.sparse.csc_array(X)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def plain_entries(X: Any) -> tuple[Shaped[Array, " nse"], Int[Array, "nse 2"]]:
    """A `BCOO`'s values that can be summed, and their positions as `X.todense()` reads them.

    A negative index counts from the end. An entry outside the matrix gets the position `X.shape`.
    """
    library: Any = np if is_concrete(X) else jnp
    values, indices = library.asarray(X.data), library.asarray(X.indices)
    limits = jnp.iinfo(indices.dtype)
    # Clipped first, so that the cast cannot wrap a far index into the matrix.
    reach = max(X.shape) + 1
    indices = indices.clip(max(-reach, limits.min), min(reach, limits.max)).astype(np.int32)
    shape = np.array([X.shape], np.int32)
    indices = library.where(indices < 0, indices + shape, indices)
    is_inside = ((indices >= 0) & (indices < shape)).all(axis=1, keepdims=True)
    return values.astype(_dtype_for_sums(values.dtype)), library.where(is_inside, indices, shape)


def _dtype_for_sums(dtype: np.dtype) -> Any:
    if jnp.issubdtype(dtype, jnp.floating):
        return working_dtype(dtype)
    if dtype == np.bool_:
        return dtype
    if jax.dtypes.canonicalize_dtype(np.int64) != np.int64:
        return np.float32  # the fit's dtype in any case
    return np.uint64 if dtype == np.uint64 else np.int64
