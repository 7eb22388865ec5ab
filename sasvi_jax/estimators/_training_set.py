"""Validated data, laid out for the solver."""

from collections.abc import Iterable
from numbers import Integral, Number
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from sklearn.utils import check_array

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
    if penalty_weight is not None:
        penalty_weight = _checked_weights(penalty_weight, "penalty_weight", p, allow_inf=True)
        penalty_weight = pad_last_axis(penalty_weight.astype(X.dtype), columns, fill=1)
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
    assert checked is not None
    count = checked.sizes.size
    if shape == SMALL_SHAPE:
        checked = pad_groups(checked)
    else:  # the groups decide the program anyway
        shape = shape[0], p
    if penalty_weight is not None:
        penalty_weight = _checked_weights(penalty_weight, "penalty_weight", count, allow_inf=True)
        penalty_weight = pad_last_axis(penalty_weight.astype(X.dtype), checked.sizes.size, fill=1)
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


def checked_sample_weight(sample_weight: Any, n: int) -> Float[np.ndarray, " n"]:
    if sample_weight is None:
        return np.ones(n)
    if isinstance(sample_weight, Number):
        sample_weight = np.full(n, sample_weight)
    weights = _checked_weights(sample_weight, "sample_weight", n, allow_inf=False)
    if not weights.any():
        raise ValueError("sample_weight is zero for every sample")
    return weights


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


def _checked_weights(
    weights: Any, name: str, size: int, *, allow_inf: bool
) -> Float[np.ndarray, " size"]:
    weights = check_array(
        weights, ensure_2d=False, dtype=np.float64, ensure_all_finite=not allow_inf, input_name=name
    )
    if weights.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), got {weights.shape}")
    if not (weights >= 0).all():
        raise ValueError(f"{name} must not be negative or NaN")
    return weights
