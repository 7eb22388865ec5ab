"""The limits that all drivers share. docs/engine.md has the budgets."""

from typing import Any

from sasvi_jax._problem.problem import Problem

CHEAP_PASS = 2**19  # entries of an X that stays in a CPU's cache
MANY_LANES = 32  # from here on, a program that is quicker for each lane repays its compilation
ACCELERATOR_LANES = 4096
SMALLEST_CAPACITY, LARGEST_CAPACITY = 128, 4096

_GATHERED_ENTRIES = 2**25 + 2**23
_SHARED_BYTES = 2**29  # for a Gram matrix, and again for a transposed X


def largest_capacity(problem: Problem) -> int:
    """In columns of X. Their Hessian and their dense copy must both stay small."""
    gathered = max(problem.design.entries, _GATHERED_ENTRIES) // problem.loss.rows
    return min(LARGEST_CAPACITY, max(gathered, SMALLEST_CAPACITY))


def fits_shared(entries: int, dtype: Any) -> bool:
    return entries * dtype.itemsize <= _SHARED_BYTES
