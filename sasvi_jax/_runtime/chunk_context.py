"""What the code that runs inside a chunk of `batched` can tell the batch, and ask of it."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import jax

Result = TypeVar("Result")

_ENTRIES = 32


class LaneCost(NamedTuple):
    seconds: float  # a guess, for one core
    result_bytes: int


class Memo:
    """For the chunks on one device. It holds the objects of a key, so their ids stay theirs."""

    def __init__(self, device: Any) -> None:
        self.device, self.lock = device, threading.RLock()
        self.entries: OrderedDict[Hashable, tuple[Any, Any]] = OrderedDict()


_CHUNK: ContextVar[tuple[Memo | None, Callable[[LaneCost], None] | None]] = ContextVar(
    "chunk_context", default=(None, None)
)


@contextmanager
def in_chunk(memo: Memo, on_cost: Callable[[LaneCost], None] | None) -> Iterator[None]:
    token = _CHUNK.set((memo, on_cost))
    try:
        yield
    finally:
        _CHUNK.reset(token)


def chunk_device() -> Any:
    """None outside a chunk."""
    return (memo := _CHUNK.get()[0]) and memo.device


def report_cost(cost: LaneCost) -> None:
    """The batch may end this chunk here, by an exception, and start again with another size."""
    if (on_cost := _CHUNK.get()[1]) is not None:
        on_cost(cost)


def once(name: Hashable, objects: tuple[Any, ...], compute: Callable[[], Result]) -> Result:
    """`compute()`, once in a batch for each device, this name and these very objects."""
    if (memo := _CHUNK.get()[0]) is None or _holds_tracer(objects):
        return compute()
    key = name, *map(id, objects)
    with memo.lock:
        if key in memo.entries:
            memo.entries.move_to_end(key)
            return memo.entries[key][1]
        if not _holds_tracer(jax.tree.leaves(result := compute())):  # it would outlive its trace
            memo.entries[key] = objects, result
        if len(memo.entries) > _ENTRIES:
            memo.entries.popitem(last=False)
        return result


def _holds_tracer(objects: Any) -> bool:
    return any(isinstance(each, jax.core.Tracer) for each in objects)
