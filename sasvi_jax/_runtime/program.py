"""The one way to run a program, for the functions, the procedures and the estimators.

A call that is no part of the user's own `jit` or `grad` looks for its executable before anything is
traced: first among those that the process keeps, then on disk. Any `vmap`s around the call become
part of the program, so that it serves a batch too.
"""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial, wraps
from typing import Any, NamedTuple, TypeVar

import jax
from jax.extend.backend import register_backend_cache

from sasvi_jax._runtime import store
from sasvi_jax._runtime.batched.cost import as_in_a_chunk
from sasvi_jax._runtime.compiler_options import compiler_options
from sasvi_jax._runtime.devices import default_device
from sasvi_jax._runtime.fingerprint import fingerprint, is_describable
from sasvi_jax._runtime.jax_internals import (
    Axes,
    as_lanes,
    in_plain_vmap,
    is_eager,
    is_eager_but_for_vmap,
    no_persistent_cache_entry,
    outside_vmap,
    traced_settings,
    whole_batch,
)
from sasvi_jax._runtime.memory import share_of_memory_maps
from sasvi_jax._runtime.tracing import tracing_context, vmap_unbroadcast
from sasvi_jax._runtime.transfer import as_arguments, wait_until_read

Function = TypeVar("Function", bound=Callable[..., Any])

_FEWEST_KEPT, MOST_KEPT = 8, 128


def program(function: Function, static: tuple[str, ...] = ()) -> Function:
    """As `jax.jit`. The `static` arguments are passed by name."""

    @wraps(function)
    def call(*arrays: Any, **named: Any) -> Any:
        options = tuple((name, named.pop(name)) for name in static if name in named)
        leaves, structure = jax.tree.flatten((arrays, named))
        with as_in_a_chunk(leaves):
            arguments = as_arguments(leaves)  # a copy cannot be made under an abstract mesh
            with tracing_context(leaves):
                outputs, layout = _run(_Call(function, options, structure), arguments)
        wait_until_read(leaves, outputs)
        return jax.tree.unflatten(layout.structure, outputs)

    return call  # type: ignore[return-value]


class _Call(NamedTuple):
    """All that selects a program, but for the types of the arrays."""

    function: Callable[..., Any]
    options: tuple[tuple[str, Hashable], ...]
    structure: Any  # of the arguments, with their static fields
    vmaps: tuple[Axes, ...] = ()  # the mapped axis of each argument, the innermost `vmap` first


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Layout:
    """Of a program's flat outputs. It is static, so the program can return it beside them."""

    structure: Any  # of the result
    vmaps: tuple[Axes, ...] = ()  # 0 for an output that has a row for each lane, and else None


def _run(call: _Call, leaves: Sequence[Any]) -> tuple[Sequence[Any], _Layout]:
    # A static value of the user's may hold traced values, and a mesh is left to `jit`.
    is_plain = _is_ours(call._replace(vmaps=())) and all(map(_is_on_one_device, leaves))
    is_plain &= jax.sharding.get_abstract_mesh().empty
    if not (is_plain and in_plain_vmap()):
        types = tuple(map(jax.typeof, leaves))
        if is_plain and is_eager() and _may_skip_jit(leaves):
            return _KEPT.get(call, types, _device(leaves)).executable(leaves)
        return _KEPT.get(call, types, is_eager_but_for_vmap()).jitted(leaves)

    _, whole, axes = whole_batch(leaves)
    with outside_vmap():
        if all(axis is None for axis in axes):
            return _run(call, whole)
        outputs, layout = _run(call._replace(vmaps=(*call.vmaps, axes)), whole)
    return as_lanes(outputs, layout.vmaps[len(call.vmaps)]), layout


def _traced(call: _Call, *leaves: Any) -> tuple[Sequence[Any], _Layout]:
    """The body of a program: the function within the call's `vmap`s."""
    if not call.vmaps:
        arrays, named = jax.tree.unflatten(call.structure, leaves)
        outputs, tree = jax.tree.flatten(call.function(*arrays, **named, **dict(call.options)))
        return outputs, _Layout(tree)
    inner = partial(_traced, call._replace(vmaps=call.vmaps[:-1]))
    (outputs, layout), (flags, _) = vmap_unbroadcast(inner, call.vmaps[-1], *leaves).with_flags()
    axes = tuple(0 if flag else None for flag in flags)
    return outputs, _Layout(layout.structure, (*layout.vmaps, axes))


_is_ours = lru_cache(maxsize=2 * MOST_KEPT)(is_describable)


def _is_on_one_device(leaf: Any) -> bool:
    if not isinstance(leaf, jax.Array):
        return True
    is_spread = not isinstance(leaf, jax.core.Tracer) and leaf.sharding.num_devices > 1
    return not is_spread and jax.typeof(leaf).sharding.mesh.empty


def _may_skip_jit(leaves: Sequence[Any]) -> bool:
    config: Any = jax.config
    is_debugged = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    return not is_debugged and not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _device(leaves: Sequence[Any]) -> tuple[Any, tuple[Any, ...]]:
    """Where `jit` would run the program, and where and how each committed argument lies."""
    homes = tuple(_home(x) if isinstance(x, jax.Array) and x.committed else None for x in leaves)
    first = next(filter(None, homes), None)
    return default_device() if first is None else next(iter(first[0].device_set)), homes


def _home(array: Any) -> tuple[jax.sharding.Sharding, str | None]:
    """Only a committed array can have another layout than the usual one."""
    return array.sharding, repr(array.format.layout) if array.ndim else None


class _Program:
    """JAX keeps all programs of a function while the function lives, so each gets its own."""

    def __init__(self, call: _Call, types: tuple[Any, ...], place: Any) -> None:
        self.call, self.types, self.place, self.lock = call, types, place, threading.Lock()
        self.run: Any = None

    def jitted(self, leaves: Sequence[Any]) -> tuple[Sequence[Any], _Layout]:
        with self.lock:
            # Only a program that is no part of another may have compiler options.
            self.run = self.run or self._jit(
                compiler_options(default_device()) if is_eager_but_for_vmap() else None
            )
        return self.run(*leaves)

    def executable(self, leaves: Sequence[Any]) -> tuple[Sequence[Any], _Layout]:
        with self.lock:  # of the threads that want a program, only one compiles it
            self.run = self.run or self._load_or_compile(leaves)
        return self.run(*leaves)

    def _load_or_compile(self, leaves: Sequence[Any]) -> Any:
        device, key = self.place[0], None
        options = compiler_options(device)
        if store.folder() is not None:
            key = fingerprint((self.call, self.types, self.place, options), device)
        if key is not None and (compiled := store.load(key, device)) is not None:
            return compiled
        if key is None or not store.is_writable():
            return self._jit(options).lower(*leaves).compile()
        # A program that came from JAX's persistent cache is serialised without its machine code,
        # and fails when it is next run. So this one has a name that never enters that cache.
        lowered = self._jit(options, suffix="_to_store").lower(*leaves)
        with no_persistent_cache_entry():
            compiled = lowered.compile()
        store.save(key, compiled)  # once it has run, it cannot be serialised
        return compiled

    def _jit(self, for_xla: dict[str, Any] | None, suffix: str = "") -> Any:
        def body(*leaves: Any) -> tuple[Sequence[Any], _Layout]:
            return _traced(self.call, *leaves)

        body.__name__ = body.__qualname__ = self.call.function.__name__ + suffix
        return jax.jit(body, compiler_options=for_xla)


class _KeptPrograms:
    """The programs that were used last.

    On a CPU each holds hundreds of memory maps, and Linux ends a process that has too many.
    """

    def __init__(self) -> None:
        self.programs: OrderedDict[Hashable, _Program] = OrderedDict()
        self.lock = threading.RLock()

    def get(self, call: _Call, types: tuple[Any, ...], place: Hashable) -> _Program:
        key = call, types, place, traced_settings()
        with self.lock:
            if (found := self.programs.get(key)) is None:
                self._make_room()
                found = self.programs[key] = _Program(call, types, place)
            self.programs.move_to_end(key)
        return found

    def _make_room(self) -> None:
        kept = len(self.programs)
        if kept >= MOST_KEPT or (kept > _FEWEST_KEPT and share_of_memory_maps() > 1 / 2):
            for _ in range(-(-kept // 4)):
                self.programs.popitem(last=False)
            gc.collect()  # a program that was dropped lives on in reference cycles

    def cache_clear(self) -> None:
        with self.lock:
            self.programs.clear()


_KEPT = _KeptPrograms()
register_backend_cache(_KEPT, "sasvi_jax programs")  # for `jax.clear_caches`
