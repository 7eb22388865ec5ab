"""A second certificate, for a solution whose gap rounding keeps above the tolerance.

The first one scales the whole residual for the sake of its worst correlation, which costs that
correlation's relative error times the whole penalty. Here the correlations that are near their
bounds are summed almost exactly, and one Newton step δ = DXΔ brings each just inside its own.
Nothing rests on Δ: the correlations of r − δ are computed and charged like any others.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._execution.products import dot, dot_rows
from sasvi_jax._problem.duality import gap_from_parts, gap_parts, relative_gap
from sasvi_jax._problem.elementary import divide
from sasvi_jax._problem.equalities import with_huge_columns
from sasvi_jax._problem.group_penalty import GroupPenalty
from sasvi_jax._problem.iterate import Imbalance, Iterate, rebalancing, residual
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.numerics import epsilon, safe_divide, safe_sqrt
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import ROUGH, centred_rows, exact_row_products, row_dot, row_sum

_MOST_COLUMNS, _FEWEST_COLUMNS, _MOST_ENTRIES = 1024, 32, 2**24
_RESIDUAL_ERROR = 6  # of a weighted residual, in units in the last place, on any platform
_MOST_RESIDUAL = 64  # over the curvature, in a row that can bear that error as a move

Small = Float[Array, " k"]


class _Sums(NamedTuple):
    """Of the residual as it was computed."""

    correlation: Small
    error: Small
    total: Scalar  # its product with an intercept's column, for a curved loss
    imbalance: Imbalance  # how far it is from an exact residual whose sum is `total`


def is_refinable(problem: Problem) -> bool:
    """float64 has digits to spare, and would only pay for compiling this."""
    has_form = problem.penalty.is_l1 or isinstance(problem.penalty, GroupPenalty)
    return has_form and problem.dtype == jnp.float32


def is_optimal_to_rounding(
    problem: Problem, point: Iterate, lam: Scalar, tol: Scalar
) -> Bool[Array, ""]:
    """Whether every condition is met about as well as a solver can meet it."""
    penalty = problem.penalty
    miss = penalty.miss(penalty.less_ridge(point.correlation, point.coef, lam), point.coef, lam)
    error = penalty.dual_norm(problem.unit_error) * point.error_scale
    return problem.largest(miss - 16 * error - tol * lam * penalty.l1) <= 0


def refined_gap(problem: Problem, point: Iterate, lam: Scalar, tol: Scalar) -> Scalar:
    """What a fit reports. `problem` comes from `with_equalities`."""
    gap, penalty = gap_at_refined_point(problem, point, lam, tol), problem.penalty
    if not (problem.loss.is_quadratic and penalty.is_l1) or penalty.may_have_unpenalised:
        return gap
    return jnp.maximum(gap, _plain_gap(problem, point, lam, tol))


def gap_at_refined_point(problem: Problem, point: Iterate, lam: Scalar, tol: Scalar) -> Scalar:
    loss, penalty, eps = problem.loss, problem.penalty, epsilon(problem.dtype)
    if not penalty.is_l1:
        problem = with_huge_columns(problem, lam, tol)
    if loss.has_tasks:  # their errors are shared, and not those of single features
        return relative_gap(problem, point, lam, tol)
    assert point.predictor is not None

    members, curvature = _nearest_to_bounds(problem, point, lam), loss.curvature(point.predictor)
    small = problem.gather(members)
    sums = _exact_sums(small, point)
    known = jnp.stack([point.correlation, problem.unit_error * point.error_scale], axis=1)
    correlation, error = known.at[members].set(jnp.stack(sums[:2], axis=1), mode="drop").T

    # The support, and whatever else may violate its constraint, goes to its bound less its error.
    dual = penalty.less_ridge(correlation, point.coef, lam)
    size = penalty.dual_norm(dual)
    target = jnp.maximum(lam * penalty.l1 * (1 - 2 * eps) - 1.1 * penalty.dual_norm(error), 0)
    is_moved = (penalty.shared(point.coef != 0) | (size > target)) & problem.is_needed
    excess = problem.take(
        jnp.where(is_moved, dual * safe_divide(size - target, size), jnp.nan), members
    )
    if point.imbalance is not None:  # a multiple of the curvature takes the sum of r away
        balance = safe_divide(sums.total, row_sum(curvature))
        excess -= balance * small.design.rmatvec(curvature)
    step = _newton_step(small, curvature, lam, excess)
    shift = loss.centred(loss.centred(small.matvec(step), curvature), curvature)

    point = point._replace(correlation=correlation)
    if point.imbalance is None:
        moved, added = _moved(problem, point, shift, sums)
    else:
        moved, added = _moved_by_curvature(problem, point, shift + balance, sums)
    in_ridge = jnp.zeros_like(lam)
    if small.penalty.l2 is not None:  # the step moves the ridge term's rows too
        pull = lam * small.penalty.l2 * step
        moved = moved._replace(correlation=moved.correlation.at[members].add(-pull, mode="drop"))
        error = error.at[members].add(2 * eps * jnp.abs(pull), mode="drop")
        in_ridge = 1.01 * safe_sqrt(dot(pull, step))
    error += problem.unit_error * added + eps * jnp.abs(moved.correlation)
    parts = gap_parts(problem, moved, lam, tol, error)
    parts = parts._replace(dual=parts.dual._replace(in_ridge=parts.dual.in_ridge + in_ridge))
    return gap_from_parts(problem, parts, lam)


def _plain_gap(problem: Problem, point: Iterate, lam: Scalar, tol: Scalar) -> Scalar:
    """About what a check finds that scales the exact residual. It proves nothing.

    Users check a Lasso in that way, so a fit that would fail their check is not called converged.
    """
    loss, members = problem.loss, _nearest_to_bounds(problem, point, lam)
    features = problem.gather(members).design.features
    weights = jnp.append(-problem.take(point.coef, members), jnp.ones_like(lam))
    r = exact_row_products(weights, jnp.concatenate([features, loss.y[None]]).T)[0]
    inside = exact_row_products(loss.metric * loss.centred(r), features)[0]
    point = point._replace(correlation=point.correlation.at[members].set(inside, mode="drop"))
    plain = replace(problem, equalities=None)
    parts = gap_parts(plain, point, lam, tol, jnp.zeros_like(point.correlation))
    return 1.05 * gap_from_parts(plain, parts, lam)


def _nearest_to_bounds(problem: Problem, point: Iterate, lam: Scalar) -> Int[Array, " k"]:
    """Any choice is safe."""
    penalty, rows = problem.penalty, problem.loss.rows
    affordable = max(_MOST_ENTRIES // rows, _FEWEST_COLUMNS)
    size = min(problem.width * problem.shards.size, 4 * rows, _MOST_COLUMNS, affordable)
    reach = penalty.largest_dual_norm(point.correlation, problem.unit_error * point.error_scale)
    nearness = jnp.where(point.coef != 0, 3, jnp.minimum(safe_divide(reach, lam * penalty.l1), 2))
    priority = jnp.where(problem.norm > 0, jnp.where(penalty.l1 > 0, nearness, 4), -jnp.inf)
    return problem.shards.top_k(priority.astype(jnp.float32), size)[1]


def _exact_sums(small: Problem, point: Iterate) -> _Sums:
    loss, features, predictor = small.loss, small.design.features, point.predictor
    assert predictor is not None
    if has_ones := loss.fit_intercept and not loss.is_quadratic:
        features = jnp.concatenate([features, jnp.ones_like(features[:1])])
    weighted, eps = loss.metric * residual(small, predictor), epsilon(small.dtype)
    sums, errors, size = exact_row_products(weighted, features)
    relative, zero = _RESIDUAL_ERROR * eps, jnp.zeros_like(point.loss)
    imbalance = Imbalance(zero, relative * point.length)

    if loss.fit_intercept:  # X was rounded when it was shifted
        errors += eps / 2 * size
    if not loss.is_quadratic:  # a row without room for its rounding charges the correlations
        ratio = divide(jnp.abs(weighted), loss.curvature(predictor))
        has_room = ratio <= _MOST_RESIDUAL
        errors += (
            1.01 * relative * dot(jnp.abs(features), jnp.where(has_room, 0, jnp.abs(weighted)))
        )
        imbalance = imbalance._replace(share=relative * jnp.max(ratio, where=has_room, initial=0))
    # A centred residual sums to zero only to rounding, and a column's mean multiplies that.
    beyond = jnp.maximum(small.unit_error - small.rounding * small.norm, 0) * point.length
    if not has_ones:
        return _Sums(sums, errors + beyond, zero, imbalance)
    own = rebalancing(loss, predictor, errors[-1])
    beyond += small.unit_error * own.length / small.rounding
    return _Sums(sums[:-1], errors[:-1] + beyond, sums[-1], jax.tree.map(jnp.add, imbalance, own))


def _newton_step(small: Problem, curvature: Vector, lam: Scalar, excess: Small) -> Small:
    """The Δ that lowers each correlation by its `excess`, unless that is NaN."""
    features, is_moved = small.design.features, ~jnp.isnan(excess)
    if small.loss.fit_intercept:
        features = centred_rows(features, curvature)
    features = jnp.where(is_moved[:, None], features, 0)
    hessian = dot_rows(features * curvature[None], features)
    if small.penalty.l2 is not None:
        hessian += jnp.diag(lam * small.penalty.l2)
    jitter = epsilon(lam.dtype) * (16 + min(features.shape) / 4)  # the columns may be dependent
    on_diagonal = jnp.where(hessian > 0, hessian * (1 + jitter), 1)
    ridged = jnp.where(jnp.eye(len(hessian), dtype=bool), on_diagonal, hessian)
    root = lax.linalg.cholesky(ridged, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((root, True), jnp.where(is_moved, excess, 0))


def _moved(problem: Problem, point: Iterate, delta: Vector, sums: _Sums) -> tuple[Iterate, Scalar]:
    """The point with r − δ for its residual, and what that adds to the scale of the errors."""
    squares = dot(problem.loss.metric * delta, delta)
    length = safe_sqrt(squares) * (1.01 + problem.loss.rows * epsilon(delta.dtype))
    point = point._replace(correlation=point.correlation - problem.rmatvec(delta, ROUGH))
    distance, added = sums.imbalance.length + length, (1 + problem.roughness(ROUGH)) * length
    if point.imbalance is None:  # in the gap, it counts as the error of Xβ does
        return point._replace(fit_error=point.fit_error + distance), added
    return point._replace(imbalance=sums.imbalance._replace(length=distance)), added


def _moved_by_curvature(
    problem: Problem, point: Iterate, shift: Vector, sums: _Sums
) -> tuple[Iterate, Scalar]:
    """As `_moved`, for a δ of `shift` times the curvature."""
    loss, predictor = problem.loss, point.predictor
    assert predictor is not None
    delta = safe_divide(loss.curvature(predictor), loss.metric) * shift
    point, added = _moved(problem, point, delta, sums)
    left = jnp.abs(sums.total - row_dot(loss.metric, delta))
    left += 2 * problem.rounding * row_dot(loss.metric, jnp.abs(delta))
    own = rebalancing(loss, predictor, left * loss.fit_intercept)
    share = own.share + 1.01 * jnp.max(jnp.abs(shift), where=loss.weight > 0, initial=0)
    assert point.imbalance is not None
    imbalance = Imbalance(point.imbalance.share + share, point.imbalance.length + own.length)
    return point._replace(imbalance=imbalance), added + own.length / problem.rounding
