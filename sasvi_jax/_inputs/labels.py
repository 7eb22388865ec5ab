"""Labels of groups and of folds: whole numbers or strings."""

from numbers import Real
from typing import Any

import numpy as np


def label_array(name: str, value: Any) -> np.ndarray:
    """A missing label is an error, since it would otherwise make a class of its own."""
    try:
        labels = np.asarray(value)
    except ValueError:
        raise TypeError(
            f"{name} must be one integer label or string each, not a ragged list"
        ) from None
    if labels.dtype.kind in "OUT":  # NumPy would turn a NaN among strings into "nan"
        entries = np.asarray(value, object)
        if all(isinstance(entry, str) for entry in entries.flat):
            return entries.astype(str)
        if not all(isinstance(entry, Real) for entry in entries.flat):
            raise TypeError(f"{name} must hold only integer labels or only strings, none missing")
        labels = np.array(entries.tolist())
    is_whole = labels.dtype.kind == "f" and np.all(np.isfinite(labels) & (labels == labels.round()))
    if not (is_whole or labels.dtype.kind in "iubS"):
        raise TypeError(f"{name} must hold integer labels or strings, not {labels.dtype}")
    return labels
