"""`while` loops whose lanes take each step together, without copying their large arrays.

Under `vmap`, JAX lets a finished lane step too, and then selects its old state. For an array that
the step updates in place, that costs two whole copies in every trip. Here the step is told whether
its lane is still going, and answers for the large arrays itself.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.indexing import put
from sasvi_jax._lanes.vmap_rules import max_over_lanes

State = TypeVar("State")
IsGoing: TypeAlias = bool | Bool[Array, ""]  # Python's True where no finished lane ever steps


def together(
    goes_on: Callable[[State], Any],
    step: Callable[[State, IsGoing], State],
    start: State,
    large: Callable[[State], Any],
) -> State:
    """In a finished lane, `step` must keep whatever is still needed of the arrays in `large`."""

    def trip(carry: tuple[Array, State]) -> tuple[Array, State]:
        is_going, old = carry
        new = step(old, is_going)
        exempt = set(map(id, jax.tree.leaves(large(new))))

        def kept(leaf: Array, before: Array) -> Array:
            is_exempt = leaf is before or id(leaf) in exempt
            return leaf if is_exempt else lax.select(is_going, leaf, before)

        state = jax.tree.map(kept, new, old)
        return goes_on(state), state

    carry = goes_on(start), start
    return loops.while_loop(lambda carry: max_over_lanes(carry[0]), trip, carry)[1]


def alone(
    goes_on: Callable[[State], Any],
    step: Callable[[State, IsGoing], State],
    start: State,
    large: Callable[[State], Any],
) -> State:
    """The same loop for lanes that take turns."""
    return loops.while_loop(goes_on, lambda state: step(state, True), start)


def if_going(is_going: IsGoing, value: Array) -> Array:
    """Zero or false in a finished lane."""
    return value if is_going is True else jnp.where(is_going, value, jnp.zeros_like(value))


def put_if_going(is_going: IsGoing, array: Array, index: Int[Array, ""], row: Array) -> Array:
    if is_going is True:
        return put(array, index, row)
    place = jnp.where(is_going, index, len(array))
    return array.at[place].set(row, mode="drop", wrap_negative_indices=False)
