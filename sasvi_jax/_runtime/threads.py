"""`jax.vmap` in chunks, on a thread for each core or accelerator.

XLA runs the loops of one program one after the other, but it runs calls from several threads side
by side.
"""

import contextvars
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, partial
from itertools import chain, count, takewhile
from queue import Empty, SimpleQueue
from typing import Any
from weakref import WeakKeyDictionary

import jax

from sasvi_jax._runtime.chunk_context import LaneCost, Memo, in_chunk
from sasvi_jax._runtime.chunk_sizes import default_chunk_size, device_chunk_size, most_cpu_lanes
from sasvi_jax._runtime.jax_internals import (
    CallersContexts,
    is_eager,
    is_eager_but_for_vmap,
    lanes_of_vmaps,
)
from sasvi_jax._runtime.machine import default_device, device_memory, usable_cores
from sasvi_jax._runtime.memory import TooLargeError, require_memory
from sasvi_jax._runtime.reuse import Shared
from sasvi_jax._runtime.rows import (
    Result,
    Rows,
    has_rows,
    on_device,
    require_results,
    sliceable,
    whole,
)
from sasvi_jax._runtime.tracing import Mapped, vmap_unbroadcast
from sasvi_jax._runtime.transfer import placed

_MOST_PADDED = 4096  # a `chunk_size` up to here keeps its shape for a smaller batch
_PATIENCE = 0.1  # seconds, after which the waiting caller looks for an interrupt
# A jitted function runs its Python only once for each type of lane, so what it told is kept.
_COSTS_OF_JITTED: WeakKeyDictionary[Any, dict[Any, LaneCost]] = WeakKeyDictionary()


def map_on_threads(
    function: Callable[..., Any],
    in_axes: Any,
    arguments: tuple[tuple[Any, ...], dict[str, Any]],
    chunk_size: int | None = None,
    workers: int | None = None,
    progress: bool = False,
    most_lanes: float = math.inf,
) -> Any:
    """`jax.vmap(function, in_axes)` of the positional and keyword `arguments`.

    The first chunk is sized as if its lanes were heavy. When it reaches a fit, and before that
    compiles, the fit reports its cost. If another size is better, the batch starts again.
    """
    paths, structure = jax.tree.flatten_with_path(arguments)
    leaves = [leaf for _, leaf in paths]
    axes = dict(_mapped_axes(in_axes, arguments))
    names = {at: f"the batch's argument {jax.tree_util.keystr(paths[at][0][1:])}" for at in axes}
    for at, axis in axes.items():
        leaves[at] = sliceable(leaves[at], axis)
    size = _batch_size(leaves, axes) if is_eager() else 0
    if not size or _is_sharded(leaves):
        own = [whole(names[at], leaf) if at in axes else leaf for at, leaf in enumerate(leaves)]
        positional, keywords = jax.tree.unflatten(structure, own)
        return jax.vmap(function, in_axes)(*positional, **keywords)

    jax.block_until_ready([leaf for leaf in leaves if isinstance(leaf, jax.Array)])
    sources = {at: Rows(names[at], leaves[at], axis) for at, axis in axes.items()}
    batch = _Batch(function, structure, leaves, sources, size, chunk_size, workers, most_lanes)
    with progress_bar(size, progress) as advance:
        try:
            return _Run(batch).result(advance)
        except _StartAgain:
            pass
        batch.require_results()
        return _Run(batch).result(advance)


class _StartAgain(BaseException):
    """It passes through the caller's function, which must not take it for an error."""


class _Batch:
    """The call, and how to cut it up by what is known of a lane."""

    def __init__(
        self,
        function: Callable[..., Any],
        structure: Any,
        leaves: list[Any],
        sources: dict[int, Rows],
        size: int,
        chunk_size: int | None,
        workers: int | None,
        most_lanes: float,
    ) -> None:
        self.function, self.structure, self.leaves = function, structure, leaves
        self.sources, self.size, self.most_lanes = sources, size, most_lanes
        self.chunk_size = size if (chunk_size or 0) > max(size, _MOST_PADDED) else chunk_size
        self.devices, self.is_on_cpu = _devices()
        if self.is_on_cpu:
            self.workers = workers or usable_cores()
        else:  # a chunk of the default size has its device to itself
            self.workers = workers or len(self.devices)
            self.workers = self.workers if chunk_size else min(self.workers, len(self.devices))
        self.is_jitted = isinstance(function, jax.stages.Wrapped)
        self.costs = _COSTS_OF_JITTED.setdefault(function, {}) if self.is_jitted else {}
        self.lane_type = structure, *(_lane_type(x, sources.get(at)) for at, x in enumerate(leaves))

    @property
    def cost(self) -> LaneCost | None:
        return self.costs.get(self.lane_type)

    def chunk(self) -> int:
        seconds, of_result = self.cost or (None, 0)
        of_arguments = sum(source.lane_bytes for source in self.sources.values())
        if self.chunk_size:
            needed, request = self.chunk_size * (of_arguments + of_result), self.chunk_size
            require_memory(needed, f"chunk_size={request:,}", "lower it, or leave it out")
            return self.chunk_size
        if self.is_on_cpu:
            largest = min(self.most_lanes, most_cpu_lanes(of_arguments, of_result))
            return default_chunk_size(self.size, self.workers, largest, seconds)
        memory, lane_bytes = min(map(device_memory, self.devices)), of_arguments + of_result
        return device_chunk_size(self.size, self.workers, self.most_lanes, lane_bytes, memory)

    def may_not_fit(self) -> bool:
        try:
            require_results(self.size, self.cost.result_bytes if self.cost else 0)
        except TooLargeError:
            return True
        return False

    def require_results(self) -> None:
        """The function may return less than its fit does, and only a trace can tell."""
        lane_bytes = 0
        if self.may_not_fit():
            with suppress(Exception):  # then the first chunk tells
                shapes = jax.eval_shape(lambda x: self.call(x).leaves, self.windows(0, 1))
                lane_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(shapes))
        require_results(self.size, lane_bytes)

    def windows(self, start: int, size: int) -> list[Any]:
        sources = self.sources.values()
        return on_device([x.window(start, size) for x in sources], [x.key_kind for x in sources])

    def call(self, windows: list[Any]) -> Mapped:
        """It stops short of the broadcasts and transposes with which `vmap` ends: they compile."""
        leaves = [None if at in self.sources else leaf for at, leaf in enumerate(self.leaves)]
        if len(self.devices) > 1:
            leaves = [placed(leaf) if isinstance(leaf, jax.Array) else leaf for leaf in leaves]

        def lane(*rows: Any) -> None:
            own = dict(zip(self.sources, rows, strict=True))
            merged = [own.get(at, leaf) for at, leaf in enumerate(leaves)]
            positional, keywords = jax.tree.unflatten(self.structure, merged)
            return self.function(*positional, **keywords)

        return vmap_unbroadcast(lane, tuple(x.axis for x in self.sources.values()), *windows)


class _Run:
    """One pass over a batch. The first worker starts the others once the chunks' size stands."""

    def __init__(self, batch: _Batch) -> None:
        self.batch, self.chunk = batch, batch.chunk()
        self.chunks = -(-batch.size // self.chunk)
        self.workers = min(batch.workers, self.chunks)
        self.numbers = count(self.workers)  # of the chunks after each worker's first
        self.memos = [Memo(device) for device in batch.devices]
        self.stored, self.shared = Result(batch.size), Shared(batch.size)
        self.contexts, self.variables = CallersContexts(), contextvars.copy_context()
        self.news: SimpleQueue[int | BaseException] = SimpleQueue()  # lanes done, or a failure
        self.is_settled = self.is_over = False

    def result(self, advance: Callable[[int], Any]) -> Any:
        left = self.batch.size
        try:
            self._start(0)
            while left:
                with suppress(Empty):
                    if isinstance(news := self.news.get(timeout=_PATIENCE), BaseException):
                        raise news
                    advance(news)
                    left -= news
        finally:
            self.is_over = True
        return self.stored.finished()

    def _start(self, worker: int) -> None:
        work = partial(self.variables.copy().run, self._work, worker)
        try:
            _pool().submit(work)
        except RuntimeError as error:
            if "cannot schedule" not in str(error):  # after any other, the pool may still run it
                raise
            threading.Thread(target=work).start()  # Python closes all pools with the main thread

    def _settle(self) -> None:
        if not self.is_settled:
            self.is_settled = True
            for worker in range(1, self.workers):
                self._start(worker)

    def _on_cost(self, cost: LaneCost) -> None:
        batch = self.batch
        # Under a `jit` within the function, a fit would report in one call and not in the next.
        if batch.cost is None and (is_eager_but_for_vmap() or batch.is_jitted):
            within = max(lanes_of_vmaps() // (self.chunk if is_eager_but_for_vmap() else 1), 1)
            batch.costs[batch.lane_type] = LaneCost(*(within * part for part in cost))  # type: ignore[arg-type]
            if batch.chunk() != self.chunk or batch.may_not_fit():
                raise _StartAgain
        if batch.cost is not None:
            self._settle()

    def _work(self, worker: int) -> None:
        memo = self.memos[worker % len(self.memos)]
        on_own_device = jax.default_device(memo.device) if len(self.memos) > 1 else nullcontext()
        numbers = chain([worker], self.numbers)
        try:
            with self.contexts.entered(), on_own_device:
                for number in takewhile(lambda x: x < self.chunks and not self.is_over, numbers):
                    with in_chunk(memo, None if number else self._on_cost):
                        self._run_chunk(number)
        except BaseException as error:
            self.is_over = True
            self.news.put(error)

    def _run_chunk(self, number: int) -> None:
        """The last chunk overlaps the one before, so that all have one shape."""
        batch, first = self.batch, number * self.chunk
        if batch.chunk_size or batch.cost is not None:
            self._settle()
        end = min(first + self.chunk, batch.size)
        start = max(end - self.chunk, 0)
        with self.shared.chunk(is_first=number == 0) as wait_for_turn:
            windows = batch.windows(start, self.chunk)
            wait_for_turn()
            if self.shared.has_failed:
                return
            outputs = batch.call(windows)
        self._settle()
        self.stored.store(outputs, start, first, end)
        for source in batch.sources.values():
            source.release()
        self.news.put(end - first)


@cache
def _pool() -> ThreadPoolExecutor:
    """It starts a thread only if none is idle, so no call ever waits for another's."""
    return ThreadPoolExecutor(sys.maxsize, "sasvi_jax")


if hasattr(os, "register_at_fork"):  # the child has none of the threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _mapped_axes(in_axes: Any, arguments: Any) -> list[tuple[int, int]]:
    """Each mapped leaf and its axis, or none if `in_axes` does not fit: `vmap` explains that."""
    axes: list[int | None] = []

    def note(axis: int | None, part: Any) -> None:
        axes.extend([axis] * len(jax.tree.leaves(part)))

    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    try:
        jax.tree.map(note, (prefix, 0), arguments, is_leaf=lambda axis: axis is None)
    except ValueError:
        return []
    return [(at, axis) for at, axis in enumerate(axes) if axis is not None]


def _batch_size(leaves: list[Any], axes: dict[int, int]) -> int:
    """0 unless all mapped arguments agree on one."""
    sizes = set()
    for at, axis in axes.items():
        shape = leaves[at].shape if has_rows(leaves[at]) else ()
        sizes.add(shape[axis] if -len(shape) <= axis < len(shape) else 0)
    return sizes.pop() if len(sizes) == 1 else 0


def _lane_type(leaf: Any, rows: Rows | None) -> Any:
    if rows is None:
        return getattr(leaf, "shape", None), str(getattr(leaf, "dtype", type(leaf)))
    return rows.shape[: rows.axis] + rows.shape[rows.axis + 1 :], rows.dtype


def _is_sharded(leaves: list[Any]) -> bool:
    arrays = (leaf for leaf in leaves if isinstance(leaf, jax.Array))
    is_spread = any(len(array.sharding.device_set) > 1 for array in arrays)
    return is_spread or not jax.sharding.get_abstract_mesh().empty


def _devices() -> tuple[list[Any], bool]:
    """All local accelerators, unless the caller has chosen one, and whether they are CPUs.

    CPU devices share their cores, so one serves.
    """
    first = default_device()
    if first.platform == "cpu" or isinstance(jax.default_device.value, jax.Device):
        return [first], first.platform == "cpu"
    return jax.local_devices(backend=jax.default_device.value), False


@contextmanager
def progress_bar(size: int, is_shown: bool) -> Iterator[Callable[[int], Any]]:
    if not is_shown:
        yield lambda _: None
        return
    from tqdm.auto import tqdm  # it takes long to import

    with tqdm(total=size) as bar:
        yield bar.update
