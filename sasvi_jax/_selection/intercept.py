"""Takes `fit_intercept` from a result, where the caller has not repeated it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from sasvi_jax._execution import loops
from sasvi_jax._execution.batching import max_over_lanes, on_own_devices
from sasvi_jax._inputs.arrays import is_concrete
from sasvi_jax._problem.data import Data

Tree = TypeVar("Tree")


def as_fitted(data: Data, result: Any, options: Mapping[str, Any]) -> tuple[Data, bool]:
    """The data with the result's model, and whether only the program can find that out."""
    if "fit_intercept" in options or not is_concrete(result.intercept):
        return data, "fit_intercept" not in options
    return _with(data, bool(np.any(np.abs(np.asarray(result.intercept)) > 0))), False


def has_intercept(result: Any) -> Bool[Array, ""]:
    """Without `fit_intercept` it is exactly 0, or NaN for invalid input."""
    return jnp.any(jnp.abs(result.intercept) > 0)


def either_way(
    function: Callable[..., Tree], is_fitted: Bool[Array, ""], data: Data, start: Tree, *rest: Any
) -> Tree:
    """`function(data, start, *rest)`, which is typed as `start`, with an intercept if `is_fitted`.

    A batch runs only the ways that some lane needs.
    """

    def if_needed(is_wanted: Array, *arguments: Any) -> Tree:
        ways: list[Callable[..., Tree]] = [lambda _, start, *rest: start, function]
        return loops.switch(max_over_lanes(is_wanted.astype(jnp.int32)), ways, *arguments)

    def one_way(fit_intercept: bool, others: Tree) -> Tree:
        is_wanted = is_fitted == fit_intercept
        own = on_own_devices(if_needed)(is_wanted, _with(data, fit_intercept), start, *rest)
        return jax.tree.map(lambda new, old: jnp.where(is_wanted, new, old), own, others)

    return one_way(True, one_way(False, start))


def _with(data: Data, fit_intercept: bool) -> Data:
    if fit_intercept == data.model.fit_intercept:
        return data
    design: Any = data.design
    if getattr(design, "gram", None) is not None:  # it was made for the other model
        design = type(design)(design.matrix)
    return Data(design, data.y, replace(data.model, fit_intercept=fit_intercept))
