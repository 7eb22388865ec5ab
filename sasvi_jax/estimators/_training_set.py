"""Validated data, laid out for the solver."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from sasvi_jax._inputs.arrays import static_count
from sasvi_jax._inputs.folds import split_counts
from sasvi_jax._inputs.groups import check_groups
from sasvi_jax._problem.data import Groups
from sasvi_jax.estimators._padding import (
    SMALL_SHAPE,
    Design,
    Matrix,
    pad_design,
    pad_groups,
    pad_last_axis,
    padded_shape,
)
from sasvi_jax.estimators._validation import checked_weights

Folds = tuple[Float[np.ndarray, "folds rows"], Float[np.ndarray, "folds rows"]]


class TrainingSet(NamedTuple):
    """Padded data. Its weights sum to one, which makes the solver's λ scikit-learn's alpha."""

    X: Design
    y: Float[np.ndarray, "*targets rows"]
    sample_weight: Float[np.ndarray, " rows"]
    penalty_weight: Float[np.ndarray, " columns"] | None  # or one for each group
    groups: Groups | None = None
    group_sparsity: float | None = None
    offset: Float[np.ndarray, " rows"] | None = None


def training_set(
    X: Matrix,
    y: Float[np.ndarray, "n *targets"],
    sample_weight: Float[np.ndarray, " n"],
    penalty_weight: Any,
    shape: tuple[int, int] | None = None,
) -> TrainingSet:
    n, p = X.shape
    rows, columns = shape or padded_shape(n, p)
    penalty_weight = _padded_penalty_weight(penalty_weight, p, columns, X.dtype)
    return TrainingSet(
        # Moved once, however many programs read it.
        X=jax.device_put(pad_design(X, (rows, columns))),
        y=pad_last_axis(y.T.astype(X.dtype), rows),
        sample_weight=pad_last_axis((sample_weight / sample_weight.sum()).astype(X.dtype), rows),
        penalty_weight=penalty_weight,
    )


def grouped_training_set(
    X: Matrix,
    y: Float[np.ndarray, "n *targets"],
    sample_weight: Float[np.ndarray, " n"],
    penalty_weight: Any,
    groups: Any,
) -> TrainingSet:
    """`groups` holds labels, or is the size of groups of neighbours."""
    p, shape = X.shape[1], padded_shape(*X.shape)
    if groups is None or isinstance(groups, Integral):
        groups = np.arange(p) // static_count("groups", 1 if groups is None else groups)
    checked = check_groups(groups, p)
    count = checked.sizes.size
    if shape == SMALL_SHAPE:
        checked = pad_groups(checked)
    else:  # the groups decide the program anyway
        shape = shape[0], p
    penalty_weight = _padded_penalty_weight(penalty_weight, count, checked.sizes.size, X.dtype)
    data = training_set(X, y, sample_weight, None, shape)
    return data._replace(penalty_weight=penalty_weight, groups=checked)


def unpenalized(data: TrainingSet) -> TrainingSet:
    """Least squares, in the terms of a solver that needs λ > 0. Excluded features stay out."""
    weights = np.zeros(
        data.X.shape[1] if data.groups is None else data.groups.sizes.size, data.y.dtype
    )
    if data.penalty_weight is not None:
        weights[np.isinf(data.penalty_weight)] = np.inf
    return data._replace(penalty_weight=weights)


def fold_counts(splits: Iterable[tuple[Any, Any]], n: int, data: TrainingSet) -> Folds:
    """The first `n` rows are the samples, and the others padding."""
    padding = (0, 0), (0, 0), (0, len(data.sample_weight) - n)
    counts = np.pad(split_counts(splits, n), padding).astype(data.y.dtype)
    if not len(counts):
        raise ValueError("cv gave no splits; a generator of splits is used up after one fit")
    for fold, part in np.argwhere(counts @ data.sample_weight == 0):
        name = ("training", "held-out")[part]
        raise ValueError(f"split {fold} of cv has no {name} sample with a positive weight")
    return counts[:, 0], counts[:, 1]


def _padded_penalty_weight(
    given: Any, count: int, size: int, dtype: Any
) -> Float[np.ndarray, " size"] | None:
    """For `count` features or groups, which are padded to `size`."""
    if given is None:
        return None
    weights = checked_weights(given, "penalty_weight", count, allow_inf=True)
    return pad_last_axis(weights.astype(dtype), size, fill=1)
