"""How `jax.vmap` runs the solvers."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

Function = TypeVar("Function", bound=Callable[..., Any])


def lane_by_lane(function: Function) -> Function:
    """Under `vmap`, runs one lane after the other, in the memory of one.

    JAX's own rule would run every branch of every conditional in each lane, and make each loop
    wait for the slowest lane. What the lanes share is computed outside and is never copied.
    """
    batchable = jax.custom_batching.custom_vmap(function)

    @batchable.def_vmap
    def rule(_size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(is_batched)

        def one_lane(lane: list[Any]) -> Any:
            merged = [
                own if flag else leaf for own, leaf, flag in zip(lane, leaves, flags, strict=True)
            ]
            return batchable(*jax.tree.unflatten(structure, merged))

        lanes = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]
        outputs = lax.map(one_lane, lanes)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return batchable  # type: ignore[return-value]
