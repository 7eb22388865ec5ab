"""How far into a round's block of λ's the rule discards each feature."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sasvi_jax._problem.problem import Problem
from sasvi_jax._screening.region import Anchor, make_plane
from sasvi_jax._screening.rules import keep
from sasvi_jax._screening.theorem_3 import feasible_set, may_reach

SCREENED_ROWS = 27  # further from its anchor, a rule discards next to nothing
_SINGLE_ROWS = 4  # where each λ needs a bound of its own


def first_kept(
    problem: Problem, anchor: Anchor, lambdas: Float[Array, " b"], rule: str
) -> Int[Array, " p"]:
    """The sure-removal λ on a descending grid: each feature is discarded before its position."""
    if lambdas.size == 1 or rule == "none":
        return (~keep(problem, anchor, lambdas[0], rule)).astype(jnp.int32)
    if rule == "sasvi" and problem.is_least_squares and problem.penalty.own_bound() is None:
        # A bound between two λ's is at most the larger of its two ends, so a few rows will do.
        ends = sorted({min(end, lambdas.size) for end in (1, 3, 9, SCREENED_ROWS)})
        plane = make_plane(problem, anchor, anchor.lam)
        kept = jax.vmap(
            lambda lam: may_reach(problem, plane, feasible_set(problem, anchor, plane, lam), lam)
        )(lambdas[np.array(ends) - 1])
    else:
        ends = list(range(1, min(_SINGLE_ROWS, lambdas.size) + 1))
        kept = jax.vmap(lambda lam: keep(problem, anchor, lam, rule))(lambdas[: len(ends)])

    position = jnp.full(problem.width, ends[-1], jnp.int32)
    for is_kept, before in reversed(list(zip(kept, [0, *ends], strict=False))):
        position = jnp.where(is_kept, before, position)
    return position
