"""`jax.jit` for the programs behind the public functions."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax
from jax.extend.core import find_top_trace

from sasvi_jax._execution.batching import own_rules
from sasvi_jax._execution.transfer import aligned

Function = TypeVar("Function", bound=Callable[..., Any])

# XLA's older CPU code generator takes about half as long, and its code is as fast here.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
QUICK_OPTIONS = {"xla_cpu_prefer_vector_width": 512, **_OLDER_GENERATOR}


def program(function: Function, static: tuple[str, ...] = ()) -> Function:
    """Arrays are passed by position, and the `static` arguments by name."""
    nested = jax.jit(function, static_argnames=static)
    alone = jax.jit(function, static_argnames=static, compiler_options=QUICK_OPTIONS)

    @wraps(function)
    def call(*arrays: Any, **options: Any) -> Any:
        with own_rules(arrays):
            compiled = alone if _runs_alone() else nested
            return compiled(*jax.tree.map(aligned, arrays), **options)

    return call  # type: ignore[return-value]


def runs_on_cpu() -> bool:
    """Whether a program called now is sure to run here on a CPU, and so needs no other branch."""
    return jax.default_backend() == "cpu" and _runs_alone()


def is_eager() -> bool:
    """Whether no transformation of JAX is under way."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def _runs_alone() -> bool:
    """Only a program that is no part of another may have compiler options."""
    trace: Any = find_top_trace(())
    while type(trace).__name__ == "BatchTrace":
        trace = trace.parent_trace
    return type(trace).__name__ == "EvalTrace"
