"""What the procedures share: a prepared X, and one column regressed on the others."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._fit.run import fit
from sasvi_jax._inputs.arrays import (
    real_array,
    require_finite,
    require_spread,
    static_count,
    static_flag,
    working_dtype,
)
from sasvi_jax._inputs.prepared import without_gram
from sasvi_jax._inputs.settings import Settings
from sasvi_jax._inputs.stand_in import require_observations
from sasvi_jax._lanes.indexing import take
from sasvi_jax._lanes.scheduling import map_in_groups
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.dense import as_dense
from sasvi_jax._problem.numerics import cast, epsilon, safe_divide, safe_sqrt
from sasvi_jax._problem.sums import row_sum
from sasvi_jax._runtime.batched.call import Call
from sasvi_jax._runtime.batched.cost import LaneCost
from sasvi_jax._runtime.batched.plan import Wishes
from sasvi_jax._runtime.batched.run import map_in_chunks
from sasvi_jax._runtime.devices import default_device
from sasvi_jax._runtime.program import is_eager, program

_LEAST_ROWS = 3
# In a chunk, for each array that has p entries in every lane.
_CPU_ENTRIES, _DEVICE_ENTRIES = 2**22, 2**25


def dense_matrix(X: Any, *dtypes: Any) -> Float[Any, "n p"]:
    """Checked, and in the working dtype."""
    require_observations(X, "sasvi_jax.inference")
    X = real_array("X", without_gram(X))
    if X.ndim != 2 or len(X) < _LEAST_ROWS or X.shape[1] < 2:
        raise ValueError(
            f"X must have at least {_LEAST_ROWS} rows and 2 columns, but has shape {X.shape}"
        )
    require_spread("X", X, dtype := working_dtype(X.dtype, *dtypes))
    require_finite("X", X := cast(X, dtype))
    return X


class Columns(NamedTuple):
    """X, centred or not, with columns whose mean square is 1. A column without any size is 0."""

    matrix: Float[Array, "n p"]
    scale: Float[Array, " p"]  # what each was divided by
    mean: Float[Array, " p"]
    deviation: Float[Array, " p"]
    resolution: Float[Array, ""]  # a smaller difference between columns may be only rounding


def centred_columns(X: Float[Array, "n p"]) -> tuple[Array, Array, Array]:
    """X less its means, the means, and the standard deviations. A constant column becomes 0."""
    rows, centred = len(X), X - X[:1]
    size = jnp.abs(centred).max(axis=0)  # sums and squares could overflow
    shift = size * (row_sum(safe_divide(centred, size[None])) / rows)
    centred -= shift[None]
    deviation = size * safe_sqrt(row_sum(safe_divide(centred, size[None]) ** 2) / rows)
    return centred, X[0] + shift, deviation


def unit_columns(X: Float[Array, "n p"], centre: bool | Bool[Array, ""]) -> Columns:
    centred, mean, deviation = centred_columns(X)
    size, eps = jnp.hypot(mean, deviation), epsilon(X.dtype)
    scale = jnp.where(centre, deviation, size)
    # Centring magnifies the rounding that the caller's columns already hold.
    resolution = jnp.clip(eps * safe_divide(size, scale).max(), eps**0.75, eps**0.5)
    matrix = safe_divide(jnp.where(centre, centred, X), scale[None])
    return Columns(matrix, scale, mean, deviation, resolution)


def on_the_others(data: Data, column: Int[Array, ""], lambdas: Any, settings: Settings) -> Any:
    """The fit of one column of `data` on all others."""
    y, weight = _own_column(as_dense(data.design).matrix, column, data.model.penalty_weight)
    return fit(Data(data.design, y, replace(data.model, penalty_weight=weight)), lambdas, settings)


@program
def _own_column(
    matrix: Float[Array, "n p"], column: Int[Array, ""], weight: Float[Array, " p"] | None
) -> tuple[Array, Array]:
    is_own = jnp.arange(matrix.shape[1], dtype=jnp.int32) == column
    weight = jnp.where(is_own, jnp.inf, 1 if weight is None else weight)
    return take(matrix, column), weight.astype(matrix.dtype)


def batch_runner(width: int, workers: Any, progress: Any) -> Callable[..., Any]:
    """`batched`, in chunks whose vectors of `width` entries stay small, also under `jit`."""
    progress = static_flag("progress", progress)
    workers = None if workers is None else static_count("workers", workers)

    def run(function: Callable[[Any], Any], rows: Any, cost: LaneCost) -> Any:
        is_cpu = default_device().platform == "cpu"
        largest = max((_CPU_ENTRIES if is_cpu else _DEVICE_ENTRIES) // width, 1)
        if is_eager():
            call = Call(function, 0, ((rows,), {}))
            return map_in_chunks(call, Wishes(None, workers, largest), progress, cost)
        size = len(jax.tree.leaves(rows)[0])
        return map_in_groups(
            lambda at: function(jax.tree.map(lambda x: jnp.asarray(x)[at], rows)), size, largest
        )

    return run


def column_numbers(width: int) -> Int[np.ndarray, " p"]:
    return np.arange(width, dtype=np.int32)
