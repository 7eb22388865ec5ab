"""Outside a trace the fallback is a program of its own, which is compiled once a lane needs it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from sasvi_jax._derivative.implicit import differentiable_path
from sasvi_jax._inputs.settings import Settings
from sasvi_jax._lanes.indexing import choose
from sasvi_jax._lanes.vmap_rules import max_over_lanes
from sasvi_jax._path.inputs import Request
from sasvi_jax._path.solution import Attempt, blank_attempt
from sasvi_jax._path.solve import fallback, first_stage
from sasvi_jax._problem.problem import Problem
from sasvi_jax._runtime.jax_internals import is_eager_but_for_vmap

Result = TypeVar("Result")


class Outcome(NamedTuple):
    """Of one lane."""

    result: Any
    is_left: Bool[Array, ""]  # to the fallback


def with_fallback(run: Callable[..., tuple[Result, Any]], settings: Settings) -> Result:
    """`run(earlier, is_split=…)` calls a program, which also says whether it has left any lane."""
    if not (is_eager_but_for_vmap() and settings.has_fallback):
        return run(None, is_split=False)[0]
    outputs, is_left = run(None, is_split=True)
    return run(outputs, is_split=True)[0] if np.asarray(is_left) else outputs


def attempt(
    problem: Problem,
    request: Request,
    describe: Callable[[Attempt], Any],
    earlier: Outcome | None,
    is_split: bool,
) -> Outcome:
    """What a program does for one lane: all of the fit, or else the part after `earlier`.

    `earlier` needs a result only if that is to be kept for a lane which is not left.
    """
    if earlier is None:
        found = (first_stage if is_split else differentiable_path)(problem, request)
        return Outcome(describe(found), found.is_left.any() & is_split)
    blank = blank_attempt(request.inputs(problem))
    found = fallback(problem, request, blank._replace(is_left=blank.is_left | earlier.is_left))
    result = describe(found)
    if earlier.result is not None:
        result = choose(earlier.is_left, result, earlier.result)
    return Outcome(result, jnp.zeros_like(earlier.is_left))


def is_any_left(outcome: Outcome, is_split: bool) -> Bool[Array, ""] | None:
    """Of all lanes. Only a split fit asks, since lanes on several devices would have to talk."""
    return max_over_lanes(jnp.any(outcome.is_left)) if is_split else None
