"""The folds of a cross-validation, as weights of the rows."""

from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from sasvi_jax._inputs.arrays import (
    is_concrete,
    label_array,
    real_array,
    require,
    shaped_array,
    static_count,
)
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.loss import LogisticLoss
from sasvi_jax._runtime.memory import require_memory

Folds = Float[Any, "K n"]


def check_folds(folds: Any, X: Any, data: Data) -> tuple[Folds, Folds]:
    rows, dtype = len(data.y), data.y.dtype
    folds = with_splits_counted(folds, X, data.y)
    if not (isinstance(folds, tuple) and len(folds) == 2):
        held_out = _held_out(folds, data)
        folds = (~held_out, held_out)
    shape = (*real_array("folds", folds[0]).shape[:1], rows)
    train, test = (shaped_array("folds", part, shape, dtype) for part in folds)
    if train.ndim != 2 or len(train) == 0:
        raise ValueError(f"folds must be two arrays of shape (K, {rows}), or a list of index pairs")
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


def with_splits_counted(folds: Any, X: Any, y: Any) -> Any:
    """A splitter or its index pairs as `(train, test)`. Any other form stays as it is."""
    rows = len(y)
    if hasattr(folds, "split") and not isinstance(folds, str | bytes):
        known = np.asarray(y) if is_concrete(y) else None
        X = X if hasattr(X, "__getitem__") else np.empty((rows, 0))  # a design has no rows to show
        try:
            folds = list(folds.split(X, known))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"folds could not split the rows: {error}. If it needs groups, or y under a trace, "
                "pass list(folds.split(X, y, groups))"
            ) from error
    elif isinstance(folds, Iterator):
        folds = list(folds)
    elif not _are_index_pairs(folds, rows):
        return folds
    if not folds:
        raise ValueError("folds gave no splits; a generator is used up by one call, so pass a list")
    if not is_concrete(folds):
        raise TypeError("index pairs set a shape: under a trace, close over them or pass masks")
    _require_room(len(folds), rows, 8)
    try:
        counts = split_counts(folds, rows)
        return counts[:, 0], counts[:, 1]
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(f"folds must be pairs of indices of the {rows} rows: {error}") from None


def split_counts(splits: Iterable[tuple[Any, Any]], rows: int) -> Int[np.ndarray, "K 2 n"]:
    """How often each row occurs in each fold's training part, and in its held-out part."""
    every = np.arange(rows)
    parts = [(every[train,], every[test,]) for train, test in splits]
    counts = [[np.bincount(part, minlength=rows) for part in split] for split in parts]
    return np.reshape(counts, (-1, 2, rows))


def _are_index_pairs(folds: Any, rows: int) -> bool:
    """A tuple of two pairs of n numbers each is `(train, test)` for two folds."""
    if not isinstance(folds, list | tuple):
        return False
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in folds):
        return False
    shapes = {np.shape(part) for pair in folds for part in pair}
    is_weights = isinstance(folds, tuple) and len(folds) == 2 and shapes == {(rows,)}
    return all(len(shape) == 1 for shape in shapes) and not is_weights


def _held_out(folds: Any, data: Data) -> Bool[Any, "K n"]:
    rows = len(data.y)
    if isinstance(folds, Integral):
        number = static_count("folds", folds, least=2)
        if number > rows:
            raise ValueError(f"folds ({number}) exceeds the number of rows ({rows})")
        _require_room(number, rows, data.y.dtype.itemsize)
        return _drawn(number, data)
    if not is_concrete(folds):
        raise TypeError("folds sets a shape: under a trace, pass it as static or as (train, test)")
    wanted = (
        f"folds must be an integer, {rows} integer or string labels, a splitter, a list of index "
        "pairs, or (train, test)"
    )
    try:
        labels = label_array("folds", folds)
    except TypeError:
        raise ValueError(wanted) from None
    if labels.shape != (rows,):
        raise ValueError(wanted)
    if len(distinct := np.unique(labels)) < 2:
        raise ValueError("folds must hold at least two different labels")
    _require_room(len(distinct), rows, data.y.dtype.itemsize)
    return labels[None] == distinct[:, None]


def _drawn(number: int, data: Data) -> Bool[Any, "K n"]:
    """Deals the rows out in a fixed random order, and those of one class before the other's."""
    # NumPy promises that this generator, unlike its default, never changes.
    order = np.random.RandomState(0).permutation(len(data.y))
    turns: Any = np.arange(order.size, dtype=np.int32)
    if isinstance(data.model.loss, LogisticLoss):
        xp: Any = np if is_concrete(data.y) else jnp
        is_case = xp.asarray(data.y)[order] == 1
        cases = xp.cumsum(is_case, dtype=np.int32)
        turns = xp.where(is_case, cases - 1, cases[-1] + turns - cases)
    return (turns % number)[np.argsort(order)][None] == np.arange(number, dtype=np.int32)[:, None]


def _require_room(number: int, rows: int, itemsize: int) -> None:
    # Two masks, the same as weights, and their products with the rows' own weights.
    needed = number * rows * (2 + 4 * itemsize)
    require_memory(needed, f"folds={number:,} on {rows:,} rows", "use fewer folds")
