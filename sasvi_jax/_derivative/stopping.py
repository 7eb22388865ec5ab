"""The equation that fixes the λ of `lasso_until`."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from sasvi_jax._inputs.limits import Until
from sasvi_jax._lanes.indexing import take
from sasvi_jax._path.solution import Cause, Stop
from sasvi_jax._problem.iterate import residual
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.problem import Problem


def stopping_equation(
    stop: Stop,
    indices: Int[Array, " k"] | None,
    values: Float[Array, " k"],
    lam: Scalar,
    problem: Problem,
    until: Until,
) -> Scalar:
    """It keeps its value as the data change. At the end of the path, λ stays where it is."""
    design, loss, l1 = problem.design, problem.loss, problem.penalty.l1
    fitted = design.matvec(values) if indices is None else design.matvec_at(indices, values)
    r = residual(problem, loss.predictor(fitted))
    correlation = design.rmatvec_at(stop.entering[None], loss.metric * r)[0]
    side, signs = (lax.stop_gradient(jnp.sign(x)) for x in (correlation, values))
    equations = {Cause.ENTRY: side * correlation - lam * take(l1, stop.entering)}
    if until.residual_norm is not None:
        limit = jnp.where(stop.cause == Cause.RESIDUAL.value, until.residual_norm, 0)
        equations[Cause.RESIDUAL] = loss.inner(r, r) - limit**2
    if until.l1_norm is not None:
        weights = l1 if indices is None else take(l1, indices)
        equations[Cause.L1_NORM] = jnp.sum(weights * signs * values) - until.l1_norm
    if until.min_lambda is not None:
        equations[Cause.MIN_LAMBDA] = lam - until.min_lambda
    value = lam
    for cause, equation in equations.items():
        value = jnp.where(stop.cause == cause.value, equation, value)
    return value
