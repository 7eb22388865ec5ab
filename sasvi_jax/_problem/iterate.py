"""A point β with all that is known about it, and how far rounding may have moved that."""

from typing import NamedTuple

import jax.numpy as jnp

from sasvi_jax._problem.dense import GatheredDesign
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.numerics import epsilon, likely_rounding, safe_divide, safe_sqrt
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem


class Iterate(NamedTuple):
    """A point that was evaluated from the Gram matrix has no vectors of n entries."""

    coef: Features
    correlation: Features  # of each feature with the residual
    fitted: Vector | None
    predictor: Vector | None
    loss: Scalar
    loss_error: Scalar
    blur: Scalar  # the error of correlation j is at most `blur` times that feature's noise


def evaluate(problem: Problem, coef: Features, fitted: Vector | None = None) -> Iterate:
    fitted = problem.matvec(coef) if fitted is None else fitted
    predictor = problem.loss.predictor(fitted)
    r, loss = residual(problem, predictor), problem.loss.value(predictor)
    length = safe_sqrt(2 * loss if problem.loss.is_quadratic else problem.loss.inner(r, r))

    eps, extent = epsilon(problem.dtype), _extent(problem, coef)
    loss_error = eps * (4 * loss + extent * (length / 2 + eps * extent))
    if not problem.loss.is_quadratic:
        extent = _softened_extent(problem, coef, predictor)
    blur = (_likely_rounding(problem) * length + 2 * eps * extent) / problem.rounding
    return Iterate(coef, problem.rmatvec(r), fitted, predictor, loss, loss_error, blur)


def evaluate_by_gram(
    problem: Problem, coef: Features, null: Features, correlation: Features
) -> Iterate:
    """From Xᵀy (`null`) and Xᵀy − Gβ. That difference cancels, so it is less exact."""
    loss = problem.null_objective - problem.total(coef * (null + correlation)) / 2

    extent = _extent(problem, coef)
    error = _likely_rounding(problem) * extent
    blur = error / problem.rounding
    return Iterate(coef, correlation, None, None, jnp.maximum(loss, 0), error * extent, blur)


def null_iterate(problem: Problem) -> Iterate:
    return evaluate(problem, jnp.zeros_like(problem.norm), jnp.zeros_like(problem.loss.y))


def residual(problem: Problem, predictor: Vector | None) -> Vector:
    """Centred once more, since a column's mean multiplies what rounding left of its sum."""
    assert predictor is not None
    return problem.loss.centred(problem.loss.residual(predictor))


def correlation_error(problem: Problem, point: Iterate) -> Features:
    error = problem.noise * point.blur
    if problem.loss.is_quadratic or not isinstance(problem.design, GatheredDesign):
        return error
    # A logistic residual can be all but zero in the rows where a column is large.
    assert point.predictor is not None
    loss, sizes = problem.loss, GatheredDesign(jnp.abs(problem.design.features))
    in_product = (
        _likely_rounding(problem) * loss.metric * jnp.abs(residual(problem, point.predictor))
    )
    terms = 1 + jnp.abs(point.predictor) + sizes.matvec(jnp.abs(point.coef))
    in_residual = epsilon(problem.dtype) * loss.curvature(point.predictor) * terms
    return jnp.minimum(error, sizes.rmatvec(in_product + in_residual))


def mass(problem: Problem, coef: Features) -> Scalar:
    """Σ |βⱼ| ‖xⱼ‖, which the worst rounding error of Xβ is proportional to."""
    return problem.total(jnp.abs(coef) * problem.noise) / problem.rounding


def _likely_mass(problem: Problem, coef: Features) -> Scalar:
    """As `mass`, for errors that do not all share a sign."""
    return safe_sqrt(problem.total((coef * (problem.noise / problem.rounding)) ** 2))


def l1_norm(problem: Problem, coef: Features) -> Scalar:
    return problem.total(problem.penalty.terms(coef))


def ridge_norm_squared(problem: Problem, coef: Features, lam: Scalar) -> Scalar:
    if problem.penalty.l2 is None:
        return jnp.zeros((), problem.dtype)
    return lam * problem.total(problem.penalty.l2 * coef**2)


def objective(problem: Problem, point: Iterate, lam: Scalar) -> Scalar:
    penalty = lam * l1_norm(problem, point.coef) + ridge_norm_squared(problem, point.coef, lam) / 2
    return point.loss + penalty


def _extent(problem: Problem, coef: Features) -> Scalar:
    """The size of the terms of y − Xβ."""
    return problem.dual_radius + _likely_mass(problem, coef)


def _softened_extent(problem: Problem, coef: Features, predictor: Vector) -> Scalar:
    """An error in Xβ reaches the residual only as far as the loss is curved in that row."""
    loss = problem.loss
    bend = safe_divide(loss.curvature(predictor), loss.metric)
    own = bend * (1 + jnp.abs(predictor))
    cancelled = _likely_mass(problem, coef) - safe_sqrt(loss.inner(predictor, predictor))
    share = loss.inner(bend, bend) / loss.metric.sum()
    return safe_sqrt(loss.inner(own, own)) + safe_sqrt(share) * jnp.maximum(cancelled, 0)


def _likely_rounding(problem: Problem) -> float:
    return likely_rounding(problem.dtype, problem.loss.rows)
