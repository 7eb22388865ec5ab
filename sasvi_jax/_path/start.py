"""The point from which a path starts."""

import jax.numpy as jnp
from jax import lax

from sasvi_jax._lanes.indexing import choose
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._problem.iterate import Iterate, evaluate, null_iterate, objective
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import safe_divide
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import ROUGH


def starting_point(
    inputs: PathInputs, lam: Scalar, guess: Features | None, room: int | None = None
) -> tuple[Iterate, Scalar, Features]:
    """The better of zero and `guess`, the λ that it about solves, and the correlations at zero.

    A guess keeps only its `room` largest entries.
    """
    problem = inputs.problem
    point = null = null_iterate(problem, ROUGH)
    if guess is not None:
        coef = problem.allowed(guess)
        if room is not None:
            largest = lax.top_k((jnp.abs(coef) * problem.norm).astype(jnp.float32), room)[1]
            coef = jnp.zeros_like(coef).at[largest].set(coef[largest])
        warm = evaluate(problem, coef, at_once=ROUGH)
        is_lower = objective(problem, warm, lam) + warm.loss_error < null.loss
        point = choose((_level(problem, null) > lam) & is_lower, warm, null)
    level = _level(problem, point)
    return point, jnp.where((level > 0) & (level < jnp.inf), level, lam), null.correlation


def _level(problem: Problem, point: Iterate) -> Scalar:
    """Infinity if an unpenalised feature is still to be fitted."""
    size, l1 = problem.penalty.dual_norm(point.correlation), problem.penalty.l1
    error = 2 * problem.unit_error * (problem.dual_radius + point.error_scale)
    return problem.largest(jnp.where((l1 == 0) & ~(size <= error), jnp.inf, safe_divide(size, l1)))
