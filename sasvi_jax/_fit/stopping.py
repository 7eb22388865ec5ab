"""Ends a path where its support passes `max_features`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sasvi_jax._lanes.indexing import count, take
from sasvi_jax._path.solution import Solution
from sasvi_jax._problem.problem import Problem


def held_from_the_stop(
    problem: Problem, solution: Solution, lambdas: Float[Array, " L"], max_features: int
) -> tuple[Solution, Bool[Array, " L"]]:
    """The rows from the first that is too large hold the solution before it, or zeros.

    The engine stops soon after that row, so whatever it left in the later ones is replaced.
    """
    assert solution.report.n_selected is not None
    order = jnp.argsort(lambdas, descending=True).astype(jnp.int32)
    stop = count(jnp.cumsum(take(solution.report.n_selected, order) > max_features) == 0)
    is_stopped = jnp.argsort(order) >= stop
    last = jnp.where(stop > 0, take(order, jnp.maximum(stop - 1, 0)), lambdas.size)  # else padding
    source = jnp.where(is_stopped, last, jnp.arange(lambdas.size, dtype=jnp.int32))

    values, indices, report = jax.tree.map(lambda field: take(field, source, axis=0), solution)
    at_zero = problem.loss.intercept(jnp.zeros_like(problem.loss.y))[None]
    report = report._replace(
        intercept=jnp.where(stop > 0, report.intercept, at_zero),
        gap=jnp.where(is_stopped, jnp.inf, report.gap),
        n_steps=jnp.where(is_stopped, 0, report.n_steps),
    )
    return Solution(values, indices, report), is_stopped
