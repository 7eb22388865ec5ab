"""Where the whole path begins and ends."""

from typing import NamedTuple

import jax.numpy as jnp

from sasvi_jax._inputs.limits import Until
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.solution import Cause, Stop
from sasvi_jax._path.until.line import Totals
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import largest, safe_divide
from sasvi_jax._problem.problem import Problem

_LEAST_LAMBDA = 1e-8  # of `weakest`
_NO_RESIDUAL = 1e-5  # of ‖y‖, since the path ends a little above λ = 0


class Ends(NamedTuple):
    above: Scalar  # no penalised feature is active from here up
    weakest: Scalar  # the largest λ at which the weakest feature could enter


def ends_of(inputs: PathInputs) -> Ends:
    problem, until = inputs.problem, inputs.until
    assert until is not None
    reach = problem.dual_radius * safe_divide(problem.norm, problem.penalty.l1)
    weakest = jnp.min(reach, where=reach > 0, initial=jnp.inf)
    above = jnp.maximum(largest(reach), 0 if until.min_lambda is None else until.min_lambda)
    return Ends(jnp.where(above > 0, 2 * above, 1), weakest)


def last_stop(problem: Problem, until: Until, ends: Ends, totals: Totals, lam: Scalar) -> Stop:
    """No gap can be proved at λ = 0, so the path ends where the fit has all but ceased to move."""
    if until.min_lambda is not None:
        return Stop(until.min_lambda, jnp.int32(Cause.MIN_LAMBDA), jnp.int32(0))
    still = jnp.fmin(problem.dual_radius / jnp.sqrt(totals.q), ends.weakest)
    least = jnp.maximum(until.resolution * still, _LEAST_LAMBDA * ends.weakest)
    least = jnp.clip(least, jnp.finfo(lam.dtype).tiny, lam)
    return Stop(least, jnp.int32(Cause.END), jnp.int32(0))


def unless_unreached(inputs: PathInputs, stop: Stop, totals: Totals) -> Stop:
    if inputs.until is None or (limit := inputs.until.residual_norm) is None:
        return stop
    is_short = totals.squared_residual > limit**2 + (_NO_RESIDUAL * inputs.problem.dual_radius) ** 2
    is_unreached = is_short & (stop.cause == Cause.END.value)
    return stop._replace(cause=jnp.where(is_unreached, Cause.UNREACHED.value, stop.cause))
