"""The folds of a cross-validation, as weights of the rows."""

from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from sasvi_jax._execution.memory import require_memory
from sasvi_jax._inputs.arrays import is_concrete, real_array, require, shaped_array, static_count
from sasvi_jax._inputs.labels import label_array
from sasvi_jax._problem.data import Data

Folds = Float[Any, "K n"]


def check_folds(folds: Any, data: Data) -> tuple[Folds, Folds]:
    rows, dtype = len(data.y), data.y.dtype
    if not (isinstance(folds, tuple) and len(folds) == 2):
        held_out = _held_out(folds, rows, dtype)
        folds = (~held_out, held_out)
    shape = (*real_array("folds", folds[0]).shape[:1], rows)
    train, test = (shaped_array("folds", part, shape, dtype) for part in folds)
    if train.ndim != 2 or len(train) == 0:
        raise ValueError(f"folds must be two arrays of shape (K, {rows})")
    for part in (train, test):
        require("folds", part, lambda x: np.isfinite(x) & (x >= 0), "be finite and not negative")

    weight: Any = data.model.sample_weight
    if is_concrete((train, test, weight)):
        weight = np.ones(rows) if weight is None else np.asarray(weight)
        used = np.asarray(train) * weight > 0
        require("folds", used, lambda x: x.any(axis=1), "leave training weight in every fold")
        require("folds", test, lambda x: (x @ weight).any(), "hold out some weight")
        if is_concrete(data.y) and (lack := data.model.loss.lacks(np.asarray(data.y), used)):
            raise ValueError(f"y must have {lack} in the training rows of every fold")
    return train, test


def _held_out(folds: Any, rows: int, dtype: np.dtype) -> Bool[np.ndarray, "K n"]:
    if isinstance(folds, Integral):
        number = static_count("folds", folds, least=2)
        if number > rows:
            raise ValueError(f"folds ({number}) exceeds the number of rows ({rows})")
        folds = np.repeat(np.arange(number), rows // number + (np.arange(number) < rows % number))
    if not is_concrete(folds):
        raise TypeError("folds sets a shape: under a trace, pass it as static or as (train, test)")
    wanted = f"folds must be an integer, {rows} integer or string labels, or (train, test)"
    try:
        labels = label_array("folds", folds)
    except TypeError:
        raise ValueError(wanted) from None
    if labels.shape != (rows,):
        raise ValueError(wanted)
    if len(distinct := np.unique(labels)) < 2:
        raise ValueError("folds must hold at least two different labels")
    # Two masks, the same as weights, and their products with the rows' own weights.
    needed = len(distinct) * rows * (2 + 4 * dtype.itemsize)
    require_memory(needed, f"folds={len(distinct):,} on {rows:,} rows", "use fewer folds")
    return labels[None] == distinct[:, None]
