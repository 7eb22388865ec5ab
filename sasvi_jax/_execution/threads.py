"""`jax.vmap` in chunks, on a thread for each core or accelerator.

XLA runs the loops of one program one after the other, but it runs calls from several threads side
by side.
"""

import contextvars
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sasvi_jax._execution.program import is_eager
from sasvi_jax._execution.reuse import Shared
from sasvi_jax._execution.transfer import aligned, aligned_empty, release_pages

_MOST_LANES = 2048
_MOST_BYTES = 2**23  # of a chunk's arguments. Larger buffers are fresh pages in every call.
_LEAST_BUSY = 0.88  # the share of the workers' lanes that is no padding
_STATES: list[Any] = [x for x in vars(jax).values() if isinstance(x, type(jax.default_device))]

_Settings = dict[str, tuple[Any, Callable[[Any], AbstractContextManager[Any]]]]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_on_threads(
    function: Callable[..., Any],
    in_axes: Any,
    arguments: tuple[tuple[Any, ...], dict[str, Any]],
    chunk_size: int | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Any:
    """`jax.vmap(function, in_axes)` of the positional and keyword `arguments`."""
    mapped = jax.vmap(function, in_axes)
    leaves, structure = jax.tree.flatten(arguments)
    axes = _axes_of_leaves(in_axes, arguments)
    size = _batch_size(leaves, axes)
    if not size or not is_eager() or _is_sharded(leaves):
        return mapped(*arguments[0], **arguments[1])

    devices = _devices()
    jax.block_until_ready(leaves)
    workers = workers or (usable_cores() if devices[0].platform == "cpu" else len(devices))
    sources = {at: _Rows.of(leaves[at]) for at, axis in enumerate(axes) if axis is not None}
    lane_bytes = sum(source.values.nbytes for source in sources.values()) // size
    chunk = chunk_size or default_chunk_size(size, workers, _MOST_BYTES // max(lane_bytes, 1))
    result, settings, shared = _Result(size), _thread_settings(), Shared(size)

    def run(first: int) -> int:
        """The last chunk overlaps the one before, so that all have one shape."""
        start, own = max(min(first, size - chunk), 0), list(leaves)
        device = devices[first // chunk % len(devices)] if len(devices) > 1 else None
        with _as_the_caller(settings, device):
            with shared.chunk(is_first=first == 0) as wait_for_turn:
                windows = [source.window(start, chunk, axes[at]) for at, source in sources.items()]
                for at, window in zip(sources, _on_device(windows), strict=True):
                    own[at] = window
                wait_for_turn()
                if shared.has_failed:
                    return 0
                positional, keywords = jax.tree.unflatten(structure, own)
                outputs = mapped(*positional, **keywords)
            stored = result.store(outputs, start, first, min(first + chunk, size))
        for at in sources:
            release_pages(leaves[at])
        return stored

    pool = ThreadPoolExecutor(workers, "sasvi_jax")
    try:
        with _progress_bar(size, progress) as advance:
            firsts = range(0, size, chunk)
            jobs = [pool.submit(contextvars.copy_context().run, run, first) for first in firsts]
            for job in as_completed(jobs):
                advance(job.result())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return result.finished()


def default_chunk_size(size: int, workers: int, largest: int) -> int:
    """The largest power of two that keeps the workers busy, so that few sizes are ever compiled."""
    chunk = _MOST_LANES
    while chunk > 1:
        turns = -(-size // (chunk * workers))
        if chunk <= largest and size >= _LEAST_BUSY * turns * chunk * workers:
            break
        chunk //= 2
    return chunk


class _Rows:
    """An array on the host, where slicing compiles nothing. Random keys are kept as their bits."""

    def __init__(self, values: np.ndarray, key_kind: Any) -> None:
        self.values, self.key_kind = values, key_kind

    @classmethod
    def of(cls, array: Any) -> "_Rows":
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            return cls(np.asarray(jax.random.key_data(array)), jax.random.key_impl(array))
        return cls(np.asarray(array), None)

    def window(self, start: int, size: int, axis: Any) -> "_Rows":
        """Past the end, the last row repeats."""
        axis %= self.values.ndim - (self.key_kind is not None)
        rows = self.values[(slice(None),) * axis + (slice(start, start + size),)]
        if rows.shape[axis] < size:
            rows = rows.take(np.arange(size), axis, mode="clip")
        return _Rows(rows, self.key_kind)


def _on_device(rows: list[_Rows]) -> list[Any]:
    def typed(source: _Rows, array: Any) -> Any:
        if array is None:
            return source.values
        kind = source.key_kind
        return array if kind is None else jax.random.wrap_key_data(array, impl=kind)

    values = [None if x.values.dtype == jax.dtypes.float0 else aligned(x.values) for x in rows]
    return list(map(typed, rows, jax.block_until_ready(jax.device_put(values))))


class _Result:
    """Each chunk is copied into place and then freed, so the result exists only once."""

    def __init__(self, size: int) -> None:
        self.size, self.lock = size, threading.Lock()
        self.structure: Any = None
        self.leaves: list[_Rows] = []

    def _allocate(self, outputs: Any) -> None:
        leaves, structure = jax.tree.flatten(outputs)
        for leaf in leaves:
            is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            bits = jax.random.key_data(leaf) if is_key else leaf
            values = aligned_empty((self.size, *bits.shape[1:]), bits.dtype)
            self.leaves.append(_Rows(values, jax.random.key_impl(leaf) if is_key else None))
        self.structure = structure

    def store(self, outputs: Any, start: int, first: int, end: int) -> int:
        with self.lock:
            if self.structure is None:
                self._allocate(outputs)
        for whole, part in zip(self.leaves, self.structure.flatten_up_to(outputs), strict=True):
            whole.values[first:end] = _Rows.of(part).values[first - start : end - start]
        return end - first

    def finished(self) -> Any:
        return jax.tree.unflatten(self.structure, _on_device(self.leaves))


def _axes_of_leaves(in_axes: Any, arguments: Any) -> list[int | None]:
    """Empty if `in_axes` does not fit, which `jax.vmap` then explains."""
    axes: list[int | None] = []

    def note(axis: int | None, part: Any) -> None:
        axes.extend([axis] * len(jax.tree.leaves(part)))

    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    try:
        jax.tree.map(note, (prefix, 0), arguments, is_leaf=lambda axis: axis is None)
    except ValueError:
        return []
    return axes


def _batch_size(leaves: list[Any], axes: list[int | None]) -> int:
    """0 unless all mapped arguments agree on one."""
    sizes = set()
    for leaf, axis in zip(leaves, axes, strict=False):
        if axis is not None:
            shape = leaf.shape if isinstance(leaf, jax.Array | np.ndarray) else ()
            sizes.add(shape[axis] if -len(shape) <= axis < len(shape) else 0)
    return sizes.pop() if len(sizes) == 1 else 0


def _is_sharded(leaves: list[Any]) -> bool:
    arrays = (leaf for leaf in leaves if isinstance(leaf, jax.Array))
    is_spread = any(len(array.sharding.device_set) > 1 for array in arrays)
    return is_spread or not jax.sharding.get_abstract_mesh().empty


def _devices() -> list[Any]:
    """All local accelerators, unless the caller has chosen one. CPU devices share their cores."""
    chosen = jax.default_device.value
    if isinstance(chosen, jax.Device):
        return [chosen]
    devices = jax.local_devices(backend=chosen)
    return devices[:1] if devices[0].platform == "cpu" else devices


def _thread_settings() -> _Settings:
    """What `with jax.…` sets for one thread only: each value, and the way to set it."""
    config: Any = jax.config
    settings = {state.name: (state.value, state) for state in _STATES}
    return settings | {"disable_jit": (config.jax_disable_jit, jax.disable_jit)}


@contextmanager
def _as_the_caller(settings: _Settings, device: Any) -> Iterator[None]:
    with ExitStack() as stack:
        for name, (value, enter) in _thread_settings().items():
            if value != settings[name][0]:
                stack.enter_context(enter(settings[name][0]))
        if device is not None:
            stack.enter_context(jax.default_device(device))
        yield


@contextmanager
def _progress_bar(size: int, is_shown: bool) -> Iterator[Callable[[int], Any]]:
    if not is_shown:
        yield lambda _: None
        return
    from tqdm.auto import tqdm  # it takes long to import

    with tqdm(total=size) as bar:
        yield bar.update
