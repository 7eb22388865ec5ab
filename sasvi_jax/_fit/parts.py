"""Runs a route part by part, so that outside a trace a fallback costs nothing until needed."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Int

from sasvi_jax._execution.batching import max_over_lanes
from sasvi_jax._execution.jax_internals import runs_alone
from sasvi_jax._execution.reuse import awaited
from sasvi_jax._inputs.settings import SET_ASIDE, Settings
from sasvi_jax._path.solution import Report
from sasvi_jax._path.solve import Attempt, Pending

Result = TypeVar("Result")

_MOST_PARTS = 3  # the Gram matrix, the rounds and the scan


class Handover(NamedTuple):
    """What the next part needs beside the result."""

    report: Report  # in the solver's units
    pending: Pending
    is_left: Int[Array, " 2"]  # whether any lane is unfinished, and whether any is set aside


def hand_over(attempt: Attempt, settings: Settings) -> Handover | None:
    solution, pending = attempt
    if settings.part is None or pending is None:
        return None
    flags = jnp.stack([pending.rows.any() & ~pending.is_set_aside, pending.is_set_aside])
    report = solution.report._replace(fitted=None)
    return Handover(report, pending, max_over_lanes(flags.astype(jnp.int32)))


def in_parts(
    run: Callable[[Settings, Any], tuple[Result, Handover | None]], settings: Settings
) -> tuple[Result, Handover | None]:
    """`run` calls a program, which is given what the part before it has returned."""
    if not runs_alone() or settings.fixed_steps or not settings.fallback:
        return run(settings, None)
    outputs: Any = None
    for part in range(_MOST_PARTS):
        outputs = run(replace(settings, part=part), outputs)
        is_unfinished, is_set_aside = awaited(outputs[1].is_left)
        if not is_unfinished:
            break
    return run(replace(settings, part=SET_ASIDE), outputs) if is_set_aside else outputs
