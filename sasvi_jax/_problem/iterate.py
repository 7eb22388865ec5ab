"""A point β with all that is known about it, and how far rounding may have moved that."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from sasvi_jax._problem.dense import GatheredDesign
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.numerics import epsilon, safe_divide, safe_sqrt
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import FOR_GRAM, TIGHT, row_dot, row_sum


class Imbalance(NamedTuple):
    """With an intercept a dual point sums to zero, which a multiple of the curvature restores."""

    share: Scalar  # that multiple
    length: Scalar


class Iterate(NamedTuple):
    """A point that was evaluated from the Gram matrix has no vectors of n entries."""

    coef: Features
    correlation: Features  # of each feature with the residual
    fitted: Vector | None
    predictor: Vector | None
    loss: Scalar
    loss_error: Scalar  # an estimate, which steers the solver and proves nothing
    length: Scalar  # of the residual
    error_scale: Scalar  # correlation j errs by at most this times its `unit_error`
    fit_error: Scalar  # bounds the distance from the predictor to the exact Xβ + b
    imbalance: Imbalance | None  # a quadratic loss centres its residual instead


class Products(NamedTuple):
    """The fields of an `Iterate` that need X."""

    fitted: Vector
    predictor: Vector
    correlation: Features


class Terms(NamedTuple):
    """Of the sums in Xβ, on which its rounding depends. A zero of β adds no term."""

    number: Scalar
    size: Scalar  # what the worst error is proportional to
    likely_size: Scalar


def multiply(
    problem: Problem,
    coef: Features,
    fitted: Vector | None = None,
    at_once: int = TIGHT,
    correlation: Features | None = None,
) -> Products:
    """`at_once` trades the accuracy of the correlations for speed. Given both, this reads no X."""
    fitted = problem.matvec(coef) if fitted is None else fitted
    predictor = problem.loss.predictor(fitted)
    if correlation is None:
        correlation = problem.rmatvec(residual(problem, predictor), at_once)
    return Products(fitted, predictor, correlation)


def evaluate(
    problem: Problem,
    coef: Features,
    fitted: Vector | None = None,
    at_once: int = TIGHT,
    correlation: Features | None = None,
) -> Iterate:
    """As `multiply`, with the errors."""
    products = multiply(problem, coef, fitted, at_once, correlation)
    return with_errors(problem, coef, products, terms_of(problem, coef), problem.roughness(at_once))


def with_errors(
    problem: Problem,
    coef: Features,
    products: Products,
    terms: Terms,
    roughness: Scalar | float,
    length: Scalar | None = None,
) -> Iterate:
    """`length` is that of the residual, if it is at hand."""
    loss, eps, (fitted, predictor, correlation) = problem.loss, epsilon(problem.dtype), products
    r, value = residual(problem, predictor), loss.value(predictor)
    if length is None:
        length = safe_sqrt(2 * value if loss.is_quadratic else loss.inner(r, r))

    number, size, likely_size = terms
    data_size = problem.dual_radius + likely_size  # of the terms of y − Xβ
    loss_error = eps * (4 * value + data_size * (length / 2 + eps * data_size))
    error_scale, imbalance = roughness * length, None
    if loss.is_quadratic:
        fit_error = number * eps / 2 * size + problem.rounding * (size + problem.dual_radius)
    else:
        sums = jnp.abs(predictor) + jnp.abs(loss.with_offset(fitted))
        fit_error = eps * (number / 2 * size + safe_sqrt(loss.inner(sums, sums)))
        data_size = _curved_data_size(problem, likely_size, predictor)
        imbalance = _imbalance(problem, predictor)
        error_scale += imbalance.length / problem.rounding
    # This covers the rounding of a fitted mean. With it, too, a check from the exact residual finds
    # no larger gap.
    error_scale += 2 * eps * data_size / problem.rounding
    fit_error = jnp.where((number > 0) | (loss.offset is not None), fit_error, 0)
    return Iterate(
        coef,
        correlation,
        fitted,
        predictor,
        value,
        loss_error,
        length,
        error_scale,
        fit_error,
        imbalance,
    )


def evaluate_by_gram(
    problem: Problem, coef: Features, null: Features, correlation: Features
) -> Iterate:
    """From Xᵀy (`null`) and Xᵀy − Gβ. That difference cancels, so it is less exact."""
    terms, size, _ = terms_of(problem, coef)
    data_size = problem.dual_radius + size
    relative = problem.roughness(FOR_GRAM) * problem.rounding + terms * epsilon(problem.dtype) / 2
    loss = jnp.maximum(problem.null_objective - problem.total(coef * (null + correlation)) / 2, 0)
    loss_error = relative * data_size**2
    length, error_scale = jnp.sqrt(2 * (loss + loss_error)), relative * data_size / problem.rounding
    of_intercept = problem.rounding * size
    return Iterate(
        coef, correlation, None, None, loss, loss_error, length, error_scale, of_intercept, None
    )


def null_iterate(problem: Problem, at_once: int = TIGHT) -> Iterate:
    return evaluate(problem, jnp.zeros_like(problem.norm), jnp.zeros_like(problem.loss.y), at_once)


def residual(problem: Problem, predictor: Vector | None) -> Vector:
    """Centred once more if that is allowed, since a column's mean multiplies what is left."""
    assert predictor is not None
    r = problem.loss.residual(predictor)
    return problem.loss.centred(r) if problem.loss.is_quadratic else r


def correlation_error(problem: Problem, point: Iterate) -> Features:
    error = problem.unit_error * point.error_scale
    if point.imbalance is None or not problem.is_gathered:
        return error
    # A logistic residual can be all but zero in the rows where a column is large.
    assert point.predictor is not None
    loss, sizes = problem.loss, GatheredDesign(jnp.abs(problem.features))
    in_product = problem.rounding * loss.metric * loss.residual_size(point.predictor)
    terms = 1 + jnp.abs(point.predictor) + sizes.matvec(jnp.abs(point.coef))
    shares = epsilon(problem.dtype) * terms + point.imbalance.share
    by_rows = sizes.rmatvec(in_product + shares * loss.curvature(point.predictor))
    return jnp.minimum(error, 1.01 * by_rows)


def term_size(problem: Problem, coef: Features) -> Scalar:
    """Σ |βⱼ| ‖xⱼ‖, which the worst rounding error of Xβ is proportional to."""
    return problem.total(jnp.abs(coef) * problem.unit_error) / problem.rounding


def penalty_norm(problem: Problem, coef: Features) -> Scalar:
    return problem.total(problem.penalty.terms(coef))


def ridge_norm_squared(problem: Problem, coef: Features, lam: Scalar) -> Scalar:
    if problem.penalty.l2 is None:
        return jnp.zeros((), problem.dtype)
    return lam * problem.total(problem.penalty.l2 * coef**2)


def objective(problem: Problem, point: Iterate, lam: Scalar) -> Scalar:
    penalty = (
        lam * penalty_norm(problem, point.coef) + ridge_norm_squared(problem, point.coef, lam) / 2
    )
    return point.loss + penalty


def is_no_worse(problem: Problem, point: Iterate, other: Iterate, lam: Scalar) -> Bool[Array, ""]:
    """Whether the objective at `point` is at most that at `other`, up to rounding."""
    value, before = (objective(problem, each, lam) for each in (point, other))
    return value + point.loss_error <= before * (1 + 4 * epsilon(lam.dtype)) + 3 * other.loss_error


def terms_of(problem: Problem, coef: Features) -> Terms:
    nonzero = problem.total((coef != 0).astype(jnp.int32)).astype(coef.dtype)
    spread = problem.loss.tasks**0.5  # the tasks share their feature's unit_error
    likely = safe_sqrt(problem.total((coef * (problem.unit_error / problem.rounding)) ** 2))
    return Terms(nonzero, spread * term_size(problem, coef), likely)


def _imbalance(problem: Problem, predictor: Vector) -> Imbalance:
    loss, zero = problem.loss, jnp.zeros((), problem.dtype)
    if not loss.fit_intercept:
        return Imbalance(zero, zero)
    total = jnp.abs(row_dot(loss.metric, loss.residual(predictor)))
    curvature = loss.curvature(predictor)
    total += problem.rounding * row_dot(loss.metric, loss.residual_size(predictor))
    total += 2 * epsilon(problem.dtype) * row_sum(curvature)
    share = jnp.where(total == 0, 0, 1.01 * total / row_sum(curvature))
    return Imbalance(
        share, share * safe_sqrt(row_dot(curvature, safe_divide(curvature, loss.metric)))
    )


def _curved_data_size(problem: Problem, likely_size: Scalar, predictor: Vector) -> Scalar:
    """An error in Xβ reaches the residual only as far as the loss is curved in that row."""
    loss = problem.loss
    relative_curvature = safe_divide(loss.curvature(predictor), loss.metric)
    own = relative_curvature * (1 + jnp.abs(predictor))
    cancelled = likely_size - safe_sqrt(loss.inner(predictor, predictor))
    share = loss.inner(relative_curvature, relative_curvature) / loss.metric.sum()
    return safe_sqrt(loss.inner(own, own)) + safe_sqrt(share) * jnp.maximum(cancelled, 0)
