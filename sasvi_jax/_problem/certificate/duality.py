"""Feasible dual points and the duality gap. docs/mathematics.md has the derivations.

The dual point is u = κ(r − δ). Here r is the residual as computed, δ meets the equalities,
and κ ≤ 1 meets all others.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from sasvi_jax._problem.certificate.equalities import is_equality
from sasvi_jax._problem.certificate.projection import Move, dual_move
from sasvi_jax._problem.elementary import divide
from sasvi_jax._problem.iterate import Iterate, correlation_error, penalty_norm, ridge_norm_squared
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.numerics import epsilon, safe_divide, safe_sqrt
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Equalities, Problem

_ORDINARY_FALL = 10  # of the objective, from its value at zero


class _Dual(NamedTuple):
    """The point r − δ, for one set of equalities or along an axis of them."""

    level: Float[Array, "*sets"]  # the least λ at which it is feasible
    slack: Float[Array, "*sets"]  # λΩ(β) − ⟨Xβ, r − δ⟩, rounded up
    move: Move
    in_ridge: Float[Array, "*sets"]  # the length of δ in the ridge term's rows


class GapParts(NamedTuple):
    """All that the gap needs of the features."""

    point: Iterate  # without its vectors over the features
    penalty: Scalar  # λΩ(β)
    ridge: Scalar
    dual: _Dual

    @property
    def objective(self) -> Float[Array, "*rows"]:
        return self.point.loss + self.penalty + self.ridge / 2


def gap_parts(problem: Problem, point: Iterate, lam: Scalar, tol: Scalar) -> GapParts:
    penalty, error = lam * penalty_norm(problem, point.coef), correlation_error(problem, point)
    dual = partial(_dual, problem, point, error, lam, tol, penalty)
    has_sets = problem.equalities is not None and problem.equalities.gain.ndim > 0
    predictor = None if problem.loss.is_quadratic else point.predictor
    return GapParts(
        point=point._replace(coef=None, correlation=None, fitted=None, predictor=predictor),  # type: ignore[arg-type]
        penalty=penalty,
        ridge=ridge_norm_squared(problem, point.coef, lam),
        dual=(jax.vmap(dual) if has_sets else dual)(problem.equalities),
    )


def _dual(
    problem: Problem,
    point: Iterate,
    error: Features,
    lam: Scalar,
    tol: Scalar,
    whole_penalty: Scalar,
    equalities: Equalities | None,
) -> _Dual:
    penalty, coef, zero = problem.penalty, point.coef, jnp.zeros_like(lam)
    correlation, bound = penalty.less_ridge(point.correlation, coef, lam), lam * penalty.l1
    is_exact: Bool[Array, " p"] = problem.norm == 0  # its constraint holds, and it adds no slack
    is_rough = error > tol / 2 * bound
    move, in_ridge = Move(zero, zero, zero), zero

    def miss() -> Features:
        return problem.with_ties(penalty.miss(correlation, coef, lam), correlation)

    if equalities is not None:
        is_moved = is_equality(problem, equalities.threshold)
        if penalty.is_l1:  # a miss beyond rounding is left to κ
            is_moved &= (bound == 0) | (miss() <= 2 * error)
        misses = (jnp.where(is_moved & (miss() > -error), x, 0) for x in (miss().clip(0), error))
        found = dual_move(problem, equalities, point, *misses, tol)  # type: ignore[call-arg]
        is_proved = found.length < jnp.inf
        move = jax.tree.map(lambda part: jnp.where(is_proved, part, 0), found)
        is_exact |= is_moved & is_proved
        error = error + move.spill * problem.norm
    if penalty.l2 is not None and penalty.is_l1:
        # A feature's ridge row is its own, so a move there disturbs no other.
        needed = jnp.maximum(miss() + error, 0)
        cost, relative = safe_divide(needed**2, 2 * lam * penalty.l2), needed / bound
        is_cheaper = cost < relative * (whole_penalty + relative * point.loss)
        is_moved = ~is_exact & (penalty.l2 > 0) & is_rough & is_cheaper
        in_ridge = safe_sqrt(2 * problem.total(jnp.where(is_moved, cost, 0)))
        is_exact |= is_moved

    most = penalty.largest_dual_norm(correlation, error)
    is_met = is_exact | (most <= 0)
    levels = jnp.where(is_met, 0, divide(most, jnp.where(is_met, 1, penalty.l1)))
    slack = lam * penalty.terms(coef) - coef * correlation + penalty.pairing_error(coef, error)
    return _Dual(
        problem.largest(levels), problem.total(jnp.where(is_exact, 0, slack)), move, in_ridge
    )


def gap_from_parts(
    problem: Problem,
    parts: GapParts,
    lam: Scalar,
    outside_level: Array | float = 0.0,
    outside_norm: Array | float = 0.0,
) -> Scalar:
    """The gap over the objective at zero.

    For the features that `parts` leaves out, `outside_level` is the least λ at which r is feasible,
    and `outside_norm` the largest norm over l1.
    """
    point, loss = parts.point, problem.loss

    def gap_at(dual: _Dual) -> Scalar:
        spilled = jnp.where(dual.move.spill > 0, dual.move.spill * outside_norm, 0)
        kappa = shrinkage(lam, jnp.maximum(dual.level, outside_level + spilled))
        distance = (1 - kappa) * point.length + dual.move.length  # ‖r − u‖
        if point.predictor is None:
            of_loss = (distance + point.fit_error) ** 2 / 2
        else:
            of_loss = _of_curved_loss(problem, point, point.predictor, kappa, dual.move, distance)
        of_ridge = ((1 - kappa) * safe_sqrt(parts.ridge) + dual.in_ridge) ** 2 / 2
        of_penalty = (1 - kappa) * parts.penalty + jnp.where(kappa > 0, kappa * dual.slack, 0)
        return of_loss + of_ridge + jnp.abs(of_penalty)

    gap = jax.vmap(gap_at)(parts.dual).min() if parts.dual.level.ndim else gap_at(parts.dual)
    # The weights in the penalty are rounded too, above all if they are standard deviations.
    gap += problem.rounding * (parts.penalty + parts.ridge + 4 * gap)
    # Only the zero solution can be certified beyond the precision of the dtype.
    floor = epsilon(loss.y.dtype) * jnp.sign(parts.penalty)
    return jnp.maximum(safe_divide(gap, problem.null_objective), floor)


def stopping_gap(problem: Problem, tol: Scalar, value: Float[Array, "*rows"]) -> Array:
    """The gap at which a solver stops, if its objective has this value.

    Without a bound on the curvature, the objective at zero can dwarf that of any good fit. A gap
    of `tol` then says little, so it must also be small beside the objective that was reached.
    """
    if problem.loss.has_bounded_curvature:
        return tol
    share = _ORDINARY_FALL * value / problem.null_objective
    least = jnp.minimum(tol, 2 * epsilon(tol.dtype))
    return jnp.where(share < 1, jnp.maximum(tol * share, least), tol)


def shrinkage(lam: Array, level: Array) -> Array:
    """κ: at most 1 and at most λ / level, also where division errs by two units."""
    below = divide(lam, jnp.maximum(lam, level)) * (1 - 4 * epsilon(lam.dtype))
    return jnp.where(level <= lam, 1, below)


def intercept_cost(problem: Problem, error: Float[Array, "L *T"]) -> Float[Array, " L"]:
    """What the loss rises by, over the objective at zero, if the best intercept is missed."""
    cost = problem.loss.cost_of_shift(error.reshape(len(error), -1))
    return safe_divide(cost, problem.null_objective)


def with_intercept_error(
    problem: Problem, gap: Float[Array, " L"], error: Float[Array, "L *T"]
) -> Float[Array, " L"]:
    """The gap for an intercept that is this far from the one that was certified."""
    gap, cost = lax.stop_gradient((gap, intercept_cost(problem, error)))
    return (jnp.sqrt(gap) + jnp.sqrt(cost)) ** 2


def _of_curved_loss(
    problem: Problem, point: Iterate, predictor: Vector, kappa: Scalar, move: Move, distance: Scalar
) -> Scalar:
    """At the predictor as computed, and what its error can add."""
    loss, error = problem.loss, point.fit_error
    assert point.imbalance is not None
    at_computed = loss.shrinkage_gap(predictor, kappa, move.share + point.imbalance.share)
    distance += point.imbalance.length
    return at_computed + error * (distance + loss.curvature_bound(predictor, error) * error / 2)


def relative_gap(problem: Problem, point: Iterate, lam: Scalar, tol: Scalar) -> Scalar:
    return gap_from_parts(problem, gap_parts(problem, point, lam, tol), lam)
