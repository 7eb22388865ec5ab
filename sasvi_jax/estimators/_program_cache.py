"""Keeps a bounded number of compiled programs alive.

On a CPU a program holds hundreds of memory maps, and Linux ends a process at 65,530. JAX keeps
every program of a function for as long as the function lives, so each gets a function of its own.
"""

import gc
from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import jax

from sasvi_jax._execution.program import QUICK_OPTIONS

Result = TypeVar("Result")

CAPACITY = 24


def bounded_jit(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jax.jit`, but all such functions together keep only the programs that were used last."""

    @wraps(function)
    def call(*arguments: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        return _program(function, (structure, *map(jax.typeof, leaves)))(*arguments)

    return call


@lru_cache(maxsize=CAPACITY)
def _program(function: Callable[..., Result], _signature: Hashable) -> Callable[..., Result]:
    if _program.cache_info().currsize == _program.cache_info().maxsize:
        gc.collect()  # a program that was dropped lives on in reference cycles
    own_copy = wraps(function)(lambda *arguments: function(*arguments))
    return jax.jit(own_copy, compiler_options=QUICK_OPTIONS)
