"""Feasible dual points and the duality gap. docs/mathematics.md has the derivations."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.problem import Features, Problem


class Iterate(NamedTuple):
    coef: Features
    fitted: Vector
    predictor: Vector
    correlation: Features  # of each feature with the residual


def evaluate(problem: Problem, coef: Features, fitted: Vector | None = None) -> Iterate:
    fitted = problem.combine(coef) if fitted is None else fitted
    predictor = problem.loss.predictor(fitted)
    return Iterate(coef, fitted, predictor, problem.correlate(residual(problem, predictor)))


def residual(problem: Problem, predictor: Vector) -> Vector:
    """Centred once more, since a column's mean multiplies what rounding left of its sum."""
    return problem.loss.centred(problem.loss.residual(predictor))


def null_iterate(problem: Problem) -> Iterate:
    return evaluate(problem, jnp.zeros_like(problem.norm), jnp.zeros_like(problem.loss.y))


def mass(problem: Problem, coef: Features) -> Scalar:
    """Σ |βⱼ| ‖xⱼ‖, which rounding errors in Xβ are proportional to."""
    return problem.total(jnp.abs(coef) * problem.noise) / problem.rounding


def l1_norm(problem: Problem, coef: Features) -> Scalar:
    return problem.total(problem.penalty.l1 * jnp.abs(coef))


def ridge_norm_squared(problem: Problem, coef: Features, lam: Scalar) -> Scalar:
    if problem.penalty.l2 is None:
        return jnp.zeros((), problem.dtype)
    return lam * problem.total(problem.penalty.l2 * coef**2)


def objective(problem: Problem, point: Iterate, lam: Scalar) -> Scalar:
    penalty = lam * l1_norm(problem, point.coef) + ridge_norm_squared(problem, point.coef, lam) / 2
    return problem.loss.value(point.predictor) + penalty


def feasible_level(problem: Problem, coef: Features, pull: Features) -> Scalar:
    """The least λ whose dual constraints hold for correlations that pull this hard.

    An unpenalised feature allows no correlation at all, which can only hold to rounding.
    """
    l1 = problem.penalty.l1
    if not problem.penalty.may_have_unpenalised:
        return problem.shards.max(jnp.max(pull / l1))
    floor = 2 * problem.noise * (problem.dual_radius + mass(problem, coef))
    levels = jnp.where((l1 == 0) & (pull > floor), jnp.inf, safe_divide(pull, l1))
    return problem.shards.max(jnp.max(levels))


class GapParts(NamedTuple):
    """All that the gap needs of the features."""

    predictor: Vector
    level: Scalar
    pairing: Scalar  # ⟨Xβ, residual⟩
    l1_norm: Scalar
    ridge: Scalar


def gap_parts(problem: Problem, point: Iterate, lam: Scalar) -> GapParts:
    correlation = problem.penalty.less_ridge(point.correlation, point.coef, lam)
    return GapParts(
        predictor=point.predictor,
        level=feasible_level(problem, point.coef, problem.penalty.pull(correlation)),
        pairing=problem.total(point.coef * correlation),
        l1_norm=l1_norm(problem, point.coef),
        ridge=ridge_norm_squared(problem, point.coef, lam),
    )


def gap_from_parts(
    problem: Problem, parts: GapParts, lam: Scalar, outside_level: Array | float = 0.0
) -> Scalar:
    """The gap over the objective at zero. `outside_level` speaks for features not in `parts`."""
    shrink = lam / jnp.maximum(lam, jnp.maximum(parts.level, outside_level))
    gap = problem.loss.shrinkage_gap(parts.predictor, shrink) + (1 - shrink) ** 2 * parts.ridge / 2
    gap += lam * parts.l1_norm - shrink * parts.pairing
    # Only the zero solution can be certified beyond the precision of the dtype.
    floor = epsilon(problem.dtype) * jnp.sign(parts.l1_norm)
    return jnp.maximum(safe_divide(jnp.abs(gap), problem.null_objective), floor)


def relative_gap(problem: Problem, point: Iterate, lam: Scalar) -> Scalar:
    return gap_from_parts(problem, gap_parts(problem, point, lam), lam)
