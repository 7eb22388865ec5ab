"""Rounds solutions from float64 to float32, and adds to each gap what that can cost.

Let δ be what rounding adds to β. The dual point of the float64 solve bounds P(β − δ) from below,
and so certifies β + δ with twice its gap, plus a second difference of P. docs/mathematics.md has
the proof.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from sasvi_jax._lanes.indexing import take
from sasvi_jax._path.inputs import Request
from sasvi_jax._path.solution import Attempt, Report, Solution, lambdas_of
from sasvi_jax._problem.certificate.duality import with_intercept_error
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.units import Units

_EPSILON = epsilon(jnp.float32)

PerLambda = Float[Array, " L"]


def rounded(
    problem: Problem, units: Units, found: Attempt, request: Request
) -> tuple[Solution, Features | None]:
    """From `units`, in which `problem` was solved, to those of the float32 `request`."""
    (exact, indices, report), narrow = found.solution, request.units
    of_y = narrow.y / units.y  # all scales are powers of two
    of_coef, limits = of_y * units.x / narrow.x, jnp.finfo(jnp.float32)
    values = lax.reduce_precision(exact * of_coef, limits.nexp, limits.nmant)  # XLA keeps this
    solution, delta = Solution(values / of_coef, indices, report), values / of_coef - exact

    distance = 1.01 * _totals(problem, jnp.abs(delta), indices, problem.norm)  # at least ‖Xδ‖
    is_lost = ~(jnp.abs(delta) <= _EPSILON / 2 * jnp.abs(exact))  # by leaving the dtype's range
    gap = _gap(problem, report, distance)
    report = report._replace(gap=jnp.where(problem.shards.all(~is_lost.any(axis=1)), gap, jnp.inf))
    if problem.mean is not None:
        shift = None if narrow.column_shift is None else narrow.column_shift * units.x / narrow.x
        shifts = units._replace(y_shift=narrow.y_shift / of_y, column_shift=shift)
        report = _shifted(problem, solution._replace(report=report), delta, units, shifts)

    lambdas = lambdas_of(solution, units.lambdas_in(request.grid))
    if report.stop is not None:  # rounding λ moves P, or else the dual point, by this share
        stop = report.stop._replace(lam=lambdas * of_y * narrow.l1 / units.l1)
        report = report._replace(stop=stop, gap=report.gap + _EPSILON * (1 + report.gap))

    # Users check a gap by scaling the residual, so it claims no less than that would, up to `tol`.
    plain = _plain_gap(problem, solution, distance, lambdas)
    most = request.settings.tol / (2 if problem.loss.fit_intercept else 1)
    gap = jnp.maximum(report.gap * (1 + _EPSILON), jnp.fmin(report.gap + plain, most))
    intercept, fitted = jax.tree.map(lambda field: field * of_y, (report.intercept, report.fitted))
    report = report._replace(intercept=intercept, fitted=fitted, gap=gap)
    point = None if found.point is None else found.point * of_coef
    return jax.tree.map(_in_float32, (Solution(values, indices, report), point))


def _gap(problem: Problem, report: Report, distance: PerLambda) -> PerLambda:
    loss, of_loss = problem.loss, distance**2
    if not loss.has_bounded_curvature:
        assert report.fitted is not None
        predictors = jax.vmap(loss.with_intercept)(report.fitted, report.intercept)
        of_loss *= jax.vmap(loss.curvature_bound)(predictors, distance)
    of_penalty = 1.01 * _EPSILON * (1 + report.gap) * (report.n_nonzero > 0)
    return 2 * report.gap + safe_divide(of_loss, problem.null_objective) + of_penalty


def _plain_gap(
    problem: Problem, solution: Solution, distance: PerLambda, lambdas: PerLambda
) -> PerLambda:
    """A relative error ν in the correlations costs 2ν·λΩ(β) + ν²·P(0). This proves nothing."""
    l1 = problem.penalty.l1
    nu = distance * problem.largest(safe_divide(problem.norm, l1)) / lambdas
    penalty = lambdas * _totals(problem, jnp.abs(solution.values), solution.indices, l1)
    return nu * (nu + 2 * safe_divide(penalty, problem.null_objective))


def _shifted(problem: Problem, solution: Solution, delta: Array, old: Units, new: Units) -> Report:
    """The intercept that takes up the mean of Xδ, for X and y that are shifted in another way."""
    (coef, indices, report), tasks = solution, old.y_shift.shape

    def with_sizes(values: Array, weights: Features | None) -> Float[Array, "2 L *T"]:
        weights = jnp.zeros_like(problem.norm) if weights is None else weights
        weights = jnp.repeat(weights, problem.width // weights.size)
        terms = _paired(values, indices, weights).reshape(len(values), -1, *tasks)
        return problem.shards.sum(jnp.stack([terms, jnp.abs(terms)]).sum(axis=2))

    moves = with_sizes(-delta, problem.mean) + with_sizes(-coef, old.column_shift)
    move, size = moves + with_sizes(coef, new.column_shift)
    size += jnp.abs(report.intercept) + (jnp.abs(old.y_shift) + jnp.abs(new.y_shift))[None]
    terms = (report.n_nonzero + 8).reshape(-1, *[1] * len(tasks))
    fitted = report.fitted
    if fitted is not None:  # the predictor stays as it is
        fitted = (fitted.reshape(len(fitted), -1, *tasks) - move[:, None]).reshape(fitted.shape)
    return report._replace(
        intercept=report.intercept + move + (old.y_shift - new.y_shift)[None],
        fitted=fitted,
        gap=with_intercept_error(problem, report.gap, terms * epsilon(jnp.float64) * size),
    )


def _totals(
    problem: Problem, values: Array, indices: Int[Array, "L k"] | None, weights: Features
) -> PerLambda:
    return problem.shards.sum(_paired(values, indices, weights).sum(axis=1))


def _paired(
    values: Float[Array, "L k"], indices: Int[Array, "L k"] | None, weights: Features
) -> Float[Array, "L k"]:
    return values * (weights[None] if indices is None else take(weights, indices))


def _in_float32(field: Array) -> Array:
    return field.astype(jnp.float32) if field.dtype == jnp.float64 else field
