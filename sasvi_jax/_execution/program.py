"""`jax.jit` for the programs behind the public functions."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax
from jax.extend.core import find_top_trace

from sasvi_jax._execution.batching import mesh_of
from sasvi_jax._execution.transfer import aligned

Function = TypeVar("Function", bound=Callable[..., Any])

# XLA's older CPU code generator takes about half as long, and its code is as fast here.
QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None


def program(function: Function, static: tuple[str, ...] = ()) -> Function:
    """Arrays are passed by position, and the `static` arguments by name."""
    nested = jax.jit(function, static_argnames=static)
    alone = jax.jit(function, static_argnames=static, compiler_options=QUICK_OPTIONS)

    @wraps(function)
    def call(*arrays: Any, **options: Any) -> Any:
        with mesh_of(arrays):
            compiled = alone if QUICK_OPTIONS and _runs_alone() else nested
            return compiled(*jax.tree.map(aligned, arrays), **options)

    return call  # type: ignore[return-value]


def _runs_alone() -> bool:
    """Only a program that is no part of another may have compiler options."""
    trace: Any = find_top_trace(())
    while type(trace).__name__ == "BatchTrace":
        trace = trace.parent_trace
    return type(trace).__name__ == "EvalTrace"
