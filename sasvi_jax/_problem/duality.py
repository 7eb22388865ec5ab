"""Feasible dual points and the duality gap. docs/mathematics.md has the derivations."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from sasvi_jax._problem.iterate import Iterate, correlation_error, l1_norm, mass, ridge_norm_squared
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.numerics import epsilon, safe_divide, safe_sqrt
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem

_DISPROPORTION = 4


def feasible_level(problem: Problem, coef: Features, pull: Features) -> Scalar:
    """The least λ whose dual constraints hold for correlations that pull this hard.

    An unpenalised feature allows no correlation at all, which can only hold to rounding.
    """
    l1 = problem.penalty.l1
    if not problem.penalty.may_have_unpenalised:
        return problem.largest(pull / l1)
    floor = 2 * problem.noise * (problem.dual_radius + mass(problem, coef))
    levels = jnp.where((l1 == 0) & ~(pull <= floor), jnp.inf, safe_divide(pull, l1))
    return problem.largest(levels)


class GapParts(NamedTuple):
    """All that the gap needs of the features."""

    predictor: Vector | None
    loss: Scalar
    level: Scalar
    pairing: Scalar  # ⟨Xβ, residual⟩, rounded down
    l1_norm: Scalar
    ridge: Scalar
    correction: Scalar  # ½‖δ‖², where δ moves the dual point onto the unresolved constraints


def gap_parts(
    problem: Problem, point: Iterate, lam: Scalar, tol: Scalar, independence: Array | float
) -> GapParts:
    """`independence` is the share of each column's squared norm that the support cannot fit."""
    penalty, coef = problem.penalty, point.coef
    correlation = penalty.less_ridge(point.correlation, coef, lam)
    pull, bound = penalty.dual_norm(correlation), lam * penalty.l1
    error = correlation_error(problem, point)
    norm = l1_norm(problem, coef)

    # Scaling the residual cannot meet a constraint that is lost in rounding. The dual point is
    # moved along that feature instead, which costs the square of the miss over the curvature.
    optimal = lam * penalty.gradient(coef)
    miss = jnp.where(coef == 0, pull - bound, jnp.abs(correlation - optimal))
    independence = jnp.maximum(independence, epsilon(problem.dtype))
    curvature = jnp.where(miss <= error, independence * problem.norm**2, 0)
    curvature = curvature if penalty.l2 is None else curvature + lam * penalty.l2
    is_moved = _is_unresolved(problem, point, bound, error, lam * norm, tol) & (curvature > 0)
    if not penalty.is_separable:  # a group has one constraint, which no single feature can meet
        is_moved &= bound == 0
    costs = jnp.where(is_moved, jnp.maximum(miss + error, 0) ** 2 / (2 * curvature), 0)

    most = penalty.dual_norm(correlation, error)
    levels = jnp.where(is_moved | (problem.norm == 0) | (most <= 0), 0, most / penalty.l1)
    pairing = problem.total(coef * jnp.where(is_moved, optimal, correlation))
    pairing_error = safe_sqrt(problem.total(jnp.where(is_moved, 0, coef * error) ** 2))
    return GapParts(
        predictor=None if problem.loss.is_quadratic else point.predictor,
        loss=point.loss,
        level=problem.largest(levels),
        pairing=pairing - pairing_error,
        l1_norm=norm,
        ridge=ridge_norm_squared(problem, coef, lam),
        correction=problem.total(costs),
    )


def _is_unresolved(
    problem: Problem, point: Iterate, bound: Features, error: Features, penalty: Scalar, tol: Scalar
) -> Bool[Array, " p"]:
    """Features with so large a norm or so small a penalty that rounding alone would fail `tol`.

    Scaling the residual by 1 − ν costs ν·penalty + ν²·loss. Where all features round alike, the
    first term is the true limit of the dtype, and none is excused for it.
    """
    budget, usual = tol * problem.null_objective / 4, problem.total(jnp.abs(point.coef) * error)
    by_loss = safe_sqrt(2 * budget / point.loss)
    is_free = (bound == 0) & (problem.norm > 0)
    hopeless = jnp.where(usual <= budget, by_loss, jnp.maximum(by_loss, 1))
    extreme = jnp.minimum(jnp.maximum(2 * budget, _DISPROPORTION * usual) / penalty, hopeless)
    has_extreme = problem.total((is_free | (error > extreme * bound)).astype(bound.dtype)) > 0
    return has_extreme & (is_free | (error > jnp.minimum(budget / penalty, by_loss) * bound))


def gap_from_parts(
    problem: Problem, parts: GapParts, lam: Scalar, outside_level: Array | float = 0.0
) -> Scalar:
    """The gap over the objective at zero. `outside_level` speaks for features not in `parts`."""
    shrink = lam / jnp.maximum(lam, jnp.maximum(parts.level, outside_level))
    misfit = (1 - shrink) ** 2 * parts.ridge / 2
    if parts.predictor is None:
        misfit += (1 - shrink) ** 2 * parts.loss
    else:
        misfit += problem.loss.shrinkage_gap(parts.predictor, shrink)
    gap = (safe_sqrt(misfit) + jnp.sqrt(parts.correction)) ** 2
    gap += jnp.abs(lam * parts.l1_norm - shrink * parts.pairing)
    # Only the zero solution can be certified beyond the precision of the dtype.
    floor = epsilon(problem.dtype) * jnp.sign(parts.l1_norm)
    return jnp.maximum(safe_divide(gap, problem.null_objective), floor)


def relative_gap(
    problem: Problem, point: Iterate, lam: Scalar, tol: Scalar, independence: Array | float
) -> Scalar:
    return gap_from_parts(problem, gap_parts(problem, point, lam, tol, independence), lam)
