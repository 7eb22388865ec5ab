"""The result of a batch, gathered on the host."""

import threading
from typing import Any

import jax
import numpy as np

from sasvi_jax._runtime.batched.sources import key_kind, on_device
from sasvi_jax._runtime.memory import require_memory
from sasvi_jax._runtime.tracing import Mapped
from sasvi_jax._runtime.transfer import aligned_empty


class Result:
    """Each chunk is copied into place and then freed, so the result exists only once."""

    def __init__(self, size: int) -> None:
        self.size, self.lock = size, threading.Lock()
        self.structure: Any = None
        self.arrays: list[np.ndarray] = []
        self.key_kinds: list[Any] = []

    def store(self, outputs: Mapped, start: int, lanes: range) -> None:
        """These `lanes` of the batch, from a chunk that begins at lane `start`."""
        chunk = list(map(_on_host, outputs.leaves, outputs.axes))
        with self.lock:
            if self.structure is None:
                self.key_kinds = list(map(key_kind, outputs.leaves))
                require_results(self.size, sum(x[:1].nbytes for x in chunk))
                self.arrays = [aligned_empty((self.size, *x.shape[1:]), x.dtype) for x in chunk]
                self.structure = outputs.structure
        if outputs.structure != self.structure:
            raise ValueError(f"function returned {self.structure} and then {outputs.structure}")
        in_chunk = slice(lanes.start - start, lanes.stop - start)
        for array, part, axis in zip(self.arrays, chunk, outputs.axes, strict=True):
            array[lanes.start : lanes.stop] = part if axis is None else part[in_chunk]

    def finished(self) -> Any:
        return jax.tree.unflatten(self.structure, on_device(self.arrays, self.key_kinds))


def _on_host(leaf: Any, axis: int | None) -> np.ndarray:
    """With the lanes first. What they share has one entry there."""
    bits = leaf if key_kind(leaf) is None else jax.random.key_data(leaf)
    values = np.asarray(bits, jax.typeof(bits).dtype)
    return values[None] if axis is None else np.moveaxis(values, axis, 0)


def require_results(size: int, lane_bytes: int) -> None:
    """They are gathered on the host, and returned on the default device."""
    for on_host in (True, False):
        require_memory(
            size * lane_bytes,
            f"the result of a batch of {size:,}",
            "return less for each problem, as max_nonzero does, or split the batch",
            on_host=on_host,
        )
