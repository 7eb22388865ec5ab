"""What the procedures share: a prepared X, and one column regressed on the others."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sasvi_jax._execution.batching import map_in_groups
from sasvi_jax._execution.indexing import take
from sasvi_jax._execution.program import is_eager, program
from sasvi_jax._execution.threads import default_chunk_size, map_on_threads, usable_cores
from sasvi_jax._fit.run import fit_in_chunk
from sasvi_jax._inputs.arrays import (
    real_array,
    require_finite,
    static_count,
    static_flag,
    working_dtype,
)
from sasvi_jax._inputs.prepared import GramDesign
from sasvi_jax._inputs.settings import Settings
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.numerics import cast, safe_divide, safe_sqrt
from sasvi_jax._problem.sums import row_sum

_LEAST_ROWS = 3
_ENTRIES = 2**22  # in a chunk, for each array that has p entries in every lane


def dense_matrix(X: Any, *dtypes: Any) -> Float[Any, "n p"]:
    """Checked, and in the working dtype."""
    X = real_array("X", X.matrix if isinstance(X, GramDesign) else X)
    if X.ndim != 2 or len(X) < _LEAST_ROWS or X.shape[1] < 2:
        raise ValueError(
            f"X must have at least {_LEAST_ROWS} rows and 2 columns, but has shape {X.shape}"
        )
    require_finite("X", X := cast(X, working_dtype(X.dtype, *dtypes)))
    return X


@partial(program, static=("centre", "standardize"))
def prepared_columns(
    X: Float[Array, "n p"], centre: bool, standardize: bool
) -> tuple[Float[Array, "n p"], Float[Array, " p"]]:
    """Centred and divided by their standard deviations, and those. A constant one becomes 0."""
    rows, centred = len(X), X - X[:1]
    centred -= row_sum(centred)[None] / rows
    size = jnp.abs(centred).max(axis=0)  # squares could overflow
    deviation = size * safe_sqrt(row_sum(safe_divide(centred, size[None]) ** 2) / rows)
    deviation = deviation if standardize else jnp.ones_like(deviation)
    return safe_divide(centred if centre else X, deviation[None]), deviation


def on_the_others(data: Data, column: Int[Array, ""], lambdas: Any, settings: Settings) -> Any:
    """The fit of one column of `data` on all others."""
    y, weight = _own_column(data.design.matrix, column)  # type: ignore[union-attr]
    return fit_in_chunk(
        Data(data.design, y, replace(data.model, penalty_weight=weight)), lambdas, settings
    )


@program
def _own_column(matrix: Float[Array, "n p"], column: Int[Array, ""]) -> tuple[Array, Array]:
    is_own = jnp.arange(matrix.shape[1], dtype=jnp.int32) == column
    return take(matrix, column), jnp.where(is_own, jnp.inf, 1).astype(matrix.dtype)


def over_batch(
    function: Callable[[Any], Any], rows: Any, width: int, workers: Any, progress: Any
) -> Any:
    """`batched`, in chunks whose vectors of `width` entries stay small, also under `jit`."""
    size, progress = len(jax.tree.leaves(rows)[0]), static_flag("progress", progress)
    workers = None if workers is None else static_count("workers", workers)
    chunk = default_chunk_size(size, workers or usable_cores(), _ENTRIES // width)
    if is_eager():
        return map_on_threads(function, 0, ((rows,), {}), chunk, workers, progress)
    return map_in_groups(
        lambda at: function(jax.tree.map(lambda x: jnp.asarray(x)[at], rows)), size, chunk
    )


def column_numbers(width: int) -> Int[np.ndarray, " p"]:
    return np.arange(width, dtype=np.int32)
