"""All that leans on JAX's private names. Its tests fail if a release of JAX changes one."""

import gc
import math
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from numbers import Number
from typing import Any

import jax
import numpy as np
from jax._src import config, core, mesh
from jax._src.interpreters import batching, mlir, partial_eval
from jax._src.lib import xla_client

Axes = tuple[int | None, ...]

_UNSET = config.config_ext.unset
_unlisted_settings: list[Any] = []  # such as those of `jax.make_user_context`, once found


def is_eager() -> bool:
    """Whether no transformation of JAX is under way."""
    return isinstance(core.trace_ctx.trace, core.EvalTrace)


def is_eager_but_for_vmap() -> bool:
    """Whether a program called now is run at once, with nothing but `vmap`s around it."""
    trace = core.trace_ctx.trace
    while isinstance(trace, batching.BatchTrace):
        trace = trace.parent_trace
    return isinstance(trace, core.EvalTrace)


def has_axis(name: str) -> bool:
    """Whether a transformation around the call has an axis of this name."""
    return core.get_axis_env().axis_exists(name)


def in_plain_vmap() -> bool:
    """Whether the innermost transformation is a `vmap` whose axis is not sharded."""
    if not isinstance(trace := core.trace_ctx.trace, batching.BatchTrace):
        return False
    return not trace.axis_data.spmd_name and not trace.axis_data.explicit_mesh_axis


def arrays_within(value: Any) -> list[Any]:
    """Beneath the tracers of `vmap` and of derivatives. One of `jit` has none."""
    if not isinstance(value, core.Tracer):
        return [value] if isinstance(value, jax.Array | np.ndarray | Number) else []
    parts = (getattr(value, name, None) for name in ("val", "primal", "tangent"))
    return [array for part in parts for array in arrays_within(part)]


def whole_batch(leaves: Sequence[Any]) -> tuple[int, list[Any], Axes]:
    """Right inside a `vmap`: its number of lanes, the whole arrays, and their mapped axes."""
    trace: Any = core.trace_ctx.trace
    pairs = [trace.to_batch_info(leaf) for leaf in leaves]
    return trace.axis_data.size, [whole for whole, _ in pairs], tuple(axis for _, axis in pairs)


def outside_vmap() -> AbstractContextManager[Any]:
    """Right inside a `vmap`: the context for work on the arrays of `whole_batch`."""
    trace: Any = core.trace_ctx.trace
    return core.set_current_trace(trace.parent_trace)


def as_lanes(leaves: Sequence[Any], axes: Axes) -> list[Any]:
    """The way back from `whole_batch`."""
    trace: Any = core.trace_ctx.trace
    pairs = zip(leaves, axes, strict=True)
    return [x if axis is None else batching.BatchTracer(trace, x, axis) for x, axis in pairs]


class _Deferred(core.Primitive):
    multiple_results = True

    def bind_with_trace(self, trace: Any, leaves: Any, types: Any, params: Any, /) -> Any:
        if isinstance(trace, partial_eval.DynamicJaxprTrace):
            return super().bind_with_trace(trace, leaves, types, params)
        with core.set_current_trace(trace):  # a transformation must see the operations
            return params["function"](*leaves)


_DEFERRED = _Deferred("deferred")
_DEFERRED.def_abstract_eval(lambda *_leaves, function, types: types)
mlir.register_lowering(
    _DEFERRED, lambda context, *leaves, function, types: mlir.lower_fun(function)(context, *leaves)
)


def deferred(function: Callable[..., Any], types: Sequence[Any], *leaves: Any) -> Sequence[Any]:
    """`function(*leaves)`, which returns these `types`. It is traced only when it is lowered."""
    return _DEFERRED.bind(*leaves, function=function, types=tuple(types))


def lowered_with_x64(function: Callable[..., Any], context: Any, *leaves: Any) -> Any:
    """The lowering of `function`, with x64 on whatever it is for the rest of the program."""
    with jax.enable_x64(True):
        if context.dim_var_values:
            # An export passes the platform's number to each function, as an integer of x64's size.
            wide = mlir.ir.RankedTensorType.get([], mlir.ir.IntegerType.get_signless(64))
            module = context.module_context.replace(
                lowering_cache={}, cached_primitive_lowerings={}
            )
            numbers = [mlir.hlo.convert(wide, each) for each in context.dim_var_values]
            context = context.replace(module_context=module, dim_var_values=numbers)
        return mlir.lower_fun(function)(context, *leaves)


def traced_settings() -> tuple[Any, ...]:
    """What `jax.jit` tells its traces apart by, beside the arguments and the names of axes."""
    return tuple(part for part in config.trace_context() if not isinstance(part, core.AxisEnv))


def processor_fingerprint(device: Any) -> int:
    """Of the model and the instructions that XLA compiles for, as in the key of JAX's own cache."""
    return xla_client.get_topology_for_devices([device]).fingerprint()


def no_compile_time_eval() -> AbstractContextManager[None]:
    """Undoes `jax.ensure_compile_time_eval`, which would compile each constant of a trace."""
    return config.eager_constant_folding(False)


def no_persistent_cache_entry() -> AbstractContextManager[None]:
    """What this thread compiles meanwhile is not written to JAX's own cache on disk."""
    return config.persistent_cache_min_compile_time_secs(math.inf)


class CallersContexts:
    """What `with jax.…` has set for the thread that makes this object, for others to enter."""

    def __init__(self) -> None:
        self._values = _local_values()
        if _misses_a_setting(self._values):
            # JAX shows the values of such settings, but only the heap holds the settings.
            found = (each for each in gc.get_objects() if type(each) is config.config_ext.Config)
            _unlisted_settings[:] = found
            self._values = _local_values()
            if _misses_a_setting(self._values):
                message = "a JAX context of this thread could not be passed on to the workers"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        self._meshes = tuple(mesh.thread_resources.stack)  # of `with mesh:`

    @contextmanager
    def entered(self) -> Iterator[None]:
        with ExitStack() as stack:
            for setting, value in self._values:
                if isinstance(setting, config.State):
                    stack.enter_context(setting(value))  # which also runs its hooks
                else:
                    stack.callback(setting.set_local, setting.swap_local(value))
            stack.callback(_set_meshes, mesh.thread_resources.stack)
            _set_meshes(list(self._meshes))
            yield


def _local_values() -> list[tuple[Any, Any]]:
    settings = (*config.config_states.values(), *_unlisted_settings)
    return [(each, value) for each in settings if (value := each.get_local()) is not _UNSET]


def _misses_a_setting(values: list[tuple[Any, Any]]) -> bool:
    """Whether a new thread with these values would still trace otherwise than this one."""
    seen = []

    def look() -> None:
        for setting, value in values:
            setting.set_local(value)
        seen.append(config.trace_context())

    thread = threading.Thread(target=look)
    thread.start()
    thread.join()
    return seen != [config.trace_context()]


def _set_meshes(stack: list[Any]) -> None:
    mesh.thread_resources.stack, mesh.thread_resources.env = stack, stack[-1]
