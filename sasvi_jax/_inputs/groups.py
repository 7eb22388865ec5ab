"""The caller's group labels, checked and numbered."""

from typing import Any

import numpy as np
from jaxtyping import Int

from sasvi_jax._inputs.arrays import is_concrete, label_array
from sasvi_jax._problem.data import Groups

_LARGEST_PIECE = 32


def check_groups(value: Any, columns: int) -> Groups:
    if isinstance(value, Groups):
        return value
    if not is_concrete(value):
        raise TypeError("groups sets shapes, so it must be concrete: close over it under jit")
    given = label_array("groups", value)
    if given.shape not in ((columns,), (columns, 1)):
        raise ValueError(
            f"groups must have shape ({columns},), one label a feature, but has shape {given.shape}"
        )
    _, labels, sizes = np.unique(given.ravel(), return_inverse=True, return_counts=True)
    are_runs = bool(np.ptp(sizes) == 0 and np.all(np.diff(labels) >= 0))
    arrays: Any = (part.astype(np.int32) for part in (labels, sizes, _pieces(labels, sizes)))
    return Groups(*arrays, smallest=int(sizes.min()), largest=int(sizes.max()), are_runs=are_runs)  # type: ignore[misc]


def _pieces(labels: Int[np.ndarray, " p"], sizes: Int[np.ndarray, " groups"]) -> np.ndarray:
    """A large group is cut up, so that padding the small ones at most triples the table."""
    width = int(min(sizes.max(), _LARGEST_PIECE, 2 * labels.size // sizes.size))
    counts, order = -(-sizes // width), np.argsort(labels, kind="stable")
    shifts = width * (counts.cumsum() - counts) - (sizes.cumsum() - sizes)
    table = np.full(counts.sum() * width, labels.size)
    table[np.arange(labels.size) + shifts[labels[order]]] = order
    return table.reshape(-1, width)
