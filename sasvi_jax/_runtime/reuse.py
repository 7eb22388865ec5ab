"""Lets the chunks of one batch share what each would compute or compile for itself."""

import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")

_ENTRIES = 8


class Shared:
    """The other chunks stay behind the first, so that only it compiles."""

    def __init__(self, lanes: int) -> None:
        self.lanes, self.lock = lanes, threading.RLock()
        self.entries: deque[tuple[Hashable, tuple[Any, ...], Any]] = deque(maxlen=_ENTRIES)
        self.first_waits, self.first_is_traced = threading.Event(), threading.Event()
        self.has_failed = False

    @contextmanager
    def chunk(self, is_first: bool) -> Iterator[Callable[[], Any]]:
        """Yields a function that waits until this chunk may trace."""
        token = _CHUNK.set((self, is_first))
        try:
            yield (lambda: None) if is_first else self.first_waits.wait
        except BaseException:
            self.has_failed = True
            raise
        finally:
            _CHUNK.reset(token)
            if is_first:
                self.first_waits.set()
                self.first_is_traced.set()


_CHUNK: ContextVar[tuple[Shared, bool] | None] = ContextVar("chunk", default=None)


def lanes_in_batch() -> int:
    """Over all chunks, or 0 outside one."""
    return 0 if (chunk := _CHUNK.get()) is None else chunk[0].lanes


def reused(name: Hashable, arrays: tuple[Any, ...], compute: Callable[[], Result]) -> Result:
    """`compute()`, once in a batch for this name and the values of these concrete arrays."""
    if (chunk := _CHUNK.get()) is None:
        return compute()
    with chunk[0].lock:
        for known_name, known, result in chunk[0].entries:
            if known_name == name and all(map(_is_same, known, arrays)):
                return result
        result = compute()
        chunk[0].entries.append((name, arrays, result))
        return result


def awaited(value: Any) -> np.ndarray:
    """Waits for the device to compute `value`. Other chunks go on meanwhile."""
    shared, is_first = _CHUNK.get() or (Shared(0), True)
    shared.first_waits.set()
    value = np.asarray(value)
    if not is_first:
        shared.first_is_traced.wait()
    return value


def _is_same(known: Any, given: Any) -> bool:
    if known is given or known is None or given is None:
        return known is given
    return known.dtype == given.dtype and np.array_equal(known, given)
