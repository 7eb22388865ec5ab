"""A result in one line. Under a trace it has only shapes to show."""

from typing import Any

import numpy as np

from sasvi_jax._fit.status import Status
from sasvi_jax._inputs.arrays import is_concrete


def summary(result: Any, *shown: str) -> str:
    """`shown` names the arrays whose types stand for the result."""
    return facts(result, **{name: getattr(result, name) for name in shown})


def facts(result: Any, **shown: Any) -> str:
    parts = [f"{name}={_type_of(value)}" for name, value in shown.items()]
    if _has_values(result.converged):
        converged = np.asarray(result.converged)
        parts.append(f"converged={converged.sum()} of {converged.size}")
        is_solved = np.asarray(getattr(result, "status", 0 * converged)) != Status.STOPPED
        if not is_solved.all():
            parts.append(f"stopped={np.sum(~is_solved)}")
        if _has_values(gap := getattr(result, "gap", None)) and is_solved.any():
            parts.append(f"worst gap={np.asarray(gap)[is_solved].max():.1e}")
    return f"{type(result).__name__}({', '.join(parts)})"


def _has_values(leaf: Any) -> bool:
    return hasattr(leaf, "__array__") and is_concrete(leaf) and np.size(leaf) > 0


def _type_of(leaf: Any) -> str:
    # JAX also fills a result with things that are no arrays, such as axes and specs.
    is_array = hasattr(leaf, "dtype") and hasattr(leaf, "shape")
    return f"{leaf.dtype}{list(leaf.shape)}" if is_array else repr(leaf)
