"""Runs a lane's solver at one of a few static sizes. A mask would save nothing."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jaxtyping import Array, Int

from sasvi_jax._execution import loops
from sasvi_jax._execution.batching import in_groups, most
from sasvi_jax._path.layout import Layout

Result = TypeVar("Result")


def lane_by_lane(layout: Layout, function: Callable[..., Result]) -> Callable[..., Result]:
    """On a CPU each lane runs `function` alone, in its own sizes, and stays in the cache."""
    return in_groups(function) if layout.takes_turns else function


def at_tier(
    layout: Layout,
    tier: Int[Array, ""],
    solvers: Sequence[Callable[..., Result]],
    groups: Sequence[int],
    *arguments: Any,
) -> Result:
    """In lockstep, all lanes run in the largest size that any needs, `groups[tier]` at a time."""
    if not layout.lockstep:
        return loops.switch(tier, solvers, *arguments)
    grouped = [in_groups(solver, group) for solver, group in zip(solvers, groups, strict=True)]
    return loops.switch(most(tier), grouped, *arguments)
