"""JAX's control flow, in a form that also works inside the caller's `jax.shard_map`.

There a value's type says along which mesh axes it varies. A loop must carry one type, but a
counter that starts as a constant does not vary at first.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax
from jaxtyping import Array

Tree = TypeVar("Tree")


def varying_like(tree: Tree, *others: Any) -> Tree:
    """Every leaf varies along each axis that any leaf here does. The values stay as they are."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(_varying, jax.tree.leaves((tree, others))))

    def cast(leaf: Array) -> Array:
        missing = tuple(sorted(axes - _varying(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def _varying(leaf: Array) -> frozenset[str]:
    kind: Any = jax.typeof(leaf)
    return kind.manual_axis_type.varying


def while_loop(goes_on: Callable[[Tree], Any], step: Callable[[Tree], Tree], start: Tree) -> Tree:
    return lax.while_loop(
        goes_on, lambda state: varying_like(step(state), state), varying_like(start)
    )


def fori_loop(first: Any, end: Any, step: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
    """As a `while` loop, which traces faster than a scan. It has no reverse derivative."""
    first = first if isinstance(first, jax.Array) else jax.numpy.int32(first)
    return while_loop(
        lambda state: state[0] < end,
        lambda state: (state[0] + 1, step(*state)),
        varying_like((first, start), end),
    )[1]


def switch(index: Array, branches: Sequence[Callable[..., Tree]], *arguments: Any) -> Tree:
    def typed(branch: Callable[..., Tree]) -> Callable[..., Tree]:
        return lambda *arguments: varying_like(branch(*arguments), index, arguments)

    return lax.switch(index, [typed(branch) for branch in branches], *arguments)


def idle_loop(
    goes_on: Callable[[Tree], Any], step: Callable[..., Tree], start: Tree, *others: Any
) -> Tree:
    """A `while` loop of `step(state, *others)` that costs nothing if it makes no trip."""

    def trip(state: Tree) -> Tree:
        # The barrier keeps XLA from moving the work out of the loop, to run always.
        return step(*lax.optimization_barrier(varying_like((state, *others))))

    return while_loop(goes_on, trip, varying_like(start, others))


def when(condition: Array, change: Callable[..., Tree], state: Tree, *others: Any) -> Tree:
    """`change(state, *others)` if `condition`. Unlike a `cond`, an idle loop copies nothing."""

    def trip(carry: tuple[Array, Tree], *others: Any) -> tuple[Array, Tree]:
        return ~carry[0], change(carry[1], *others)

    return idle_loop(lambda carry: carry[0], trip, (condition, state), *others)[1]


def bounded_loop(
    goes_on: Callable[[Tree], Any],
    step: Callable[[Tree], Tree],
    start: Tree,
    trips: int,
    static: bool,
) -> Tree:
    """A `while` loop of at most `trips` trips. If `static`, it makes all, some idle."""
    if not static:
        state = jax.numpy.int32(0), start
        return while_loop(
            lambda s: (s[0] < trips) & goes_on(s[1]), lambda s: (s[0] + 1, step(s[1])), state
        )[1]

    def trip(state: Tree, _: None) -> tuple[Tree, None]:
        return lax.cond(
            goes_on(state), lambda x: varying_like(step(x), x), lambda x: x, state
        ), None

    return lax.scan(trip, varying_like(start), length=trips)[0]
