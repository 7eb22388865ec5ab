"""What the chunks of one batch share, so that X is converted, moved and prepared only once."""

import operator
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")

_ENTRIES = 32


class Memo:
    """For the chunks on one device, of a batch that has this many lanes in all."""

    def __init__(self, device: Any, lanes: int) -> None:
        self.device, self.lanes, self.lock = device, lanes, threading.RLock()
        self.entries: deque[tuple[Hashable, tuple[Any, ...], Any]] = deque(maxlen=_ENTRIES)

    @contextmanager
    def entered(self) -> Iterator[None]:
        token = _MEMO.set(self)
        try:
            yield
        finally:
            _MEMO.reset(token)


_MEMO: ContextVar[Memo | None] = ContextVar("memo", default=None)


def chunk_device() -> Any:
    """None outside a batch."""
    return (memo := _MEMO.get()) and memo.device


def lanes_in_batch() -> int:
    """Over all chunks, or 0 outside a batch."""
    return memo.lanes if (memo := _MEMO.get()) else 0


def once(name: Hashable, given: tuple[Any, ...], compute: Callable[[], Result]) -> Result:
    """`compute()`, once in a batch for each device, this name and what is `given`."""
    if (memo := _MEMO.get()) is None or _holds_tracer(given):
        return compute()
    with memo.lock:
        # Values are read only if need be, as for an `X.T` that each chunk makes anew.
        for is_same in (operator.is_, _has_same_values):
            for known_name, known, result in memo.entries:
                if known_name == name and all(map(is_same, known, given)):
                    return result
        if not _holds_tracer(jax.tree.leaves(result := compute())):  # it would outlive its trace
            memo.entries.append((name, given, result))
        return result


def _has_same_values(known: Any, given: Any) -> bool:
    if known is given or not (_is_plain_array(known) and _is_plain_array(given)):
        return known is given
    return (type(known), known.dtype) == (type(given), given.dtype) and np.array_equal(known, given)


def _is_plain_array(value: Any) -> bool:
    """A subclass of NumPy's may carry a mask or a mark, and random keys have no NumPy dtype."""
    is_array = type(value) is np.ndarray or isinstance(value, jax.Array)
    return is_array and isinstance(value.dtype, np.dtype)


def _holds_tracer(objects: Any) -> bool:
    return any(isinstance(each, jax.core.Tracer) for each in objects)
