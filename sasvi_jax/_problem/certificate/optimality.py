"""When a point counts as the solution. docs/mathematics.md says why a small gap is not enough.

Nothing here is a proof. It decides when a solver stops, and when float32 is not to be trusted.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from sasvi_jax._problem.iterate import Iterate
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem

_EXACT_SHARE, _LOOSEST_SHARE = 1e-8, 1e-4
_ENOUGH = {"float32": 1e-4, "float64": 1e-6}  # a `tol` that is looser has little say in the share
_LEAST_BOUND = 1e-3  # of ‖xⱼ‖‖r‖, so that an unpenalised feature has a bound to take a share of

NEAR_BOUND = 2  # within so many likely errors of its bound, a feature may be active
_MOST_HIDDEN = 2e-3  # of its bound, the most that rounding may hide of a condition
_MOST_OF_NORM, _MOST_OF_EACH = 1e-4, 4e-3  # the error, over the norm of β and over its entries
_SHRINKAGE_SHARE = 0.1
HOPELESS_INFLATION = 1000  # ε times this is above that limit, unless β is longer than y


def share_for_pivots(problem: Problem, tol: Scalar) -> Scalar:
    """Of its bound, by which a feature may miss its condition. On a quadratic, pivots are exact."""
    return jnp.minimum(tol, _EXACT_SHARE if problem.loss.is_quadratic else share_for_descent(tol))


def share_for_descent(tol: Scalar) -> Scalar:
    """The same for the solvers that only near the solution."""
    return jnp.maximum(tol / 100, jnp.minimum(10 * tol, _ENOUGH[tol.dtype.name]))


def is_met(miss: Array, tol: Scalar) -> Bool[Array, "*rows"]:
    """Whether a fit may be called converged. A solver that is stopped early has a little room."""
    return miss <= jnp.maximum(2 * share_for_descent(tol), _LOOSEST_SHARE)


def likely_error(problem: Problem) -> Scalar:
    """Of a correlation, over its `unit_error`. That makes it ε‖y‖‖xⱼ‖."""
    return epsilon(problem.dtype) / problem.rounding * problem.dual_radius


def misses(problem: Problem, point: Iterate, lam: Scalar) -> Features:
    """How far each correlation is from λ∂Ω(β). Negative for a zero with room to spare."""
    penalty = problem.penalty
    return penalty.miss(penalty.less_ridge(point.correlation, point.coef, lam), point.coef, lam)


def worst_miss(problem: Problem, point: Iterate, lam: Scalar) -> Scalar:
    """The largest share of its bound by which a feature misses, beyond what rounding explains."""
    bound = jnp.maximum(lam * problem.penalty.l1, _LEAST_BOUND * problem.norm * point.length)
    unit_error = problem.penalty.shared(problem.unit_error) * problem.loss.tasks**0.5
    rounding = unit_error * (2 * point.error_scale + likely_error(problem))
    beyond = misses(problem, point, lam) - rounding
    return problem.largest(jnp.where(problem.is_needed & (beyond > 0), beyond / bound, 0))


def shortfall(gap: Array, miss: Array, share: Scalar, tol: Scalar) -> Array:
    """What a solver drives below `tol`. It is the gap, once the miss is within `share`."""
    return jnp.where(miss > share, jnp.maximum(gap, miss * safe_divide(tol, share)), gap)


def hides_conditions(problem: Problem, lambdas: Array) -> Bool[Array, "*L"]:
    """Whether rounding is large beside a bound, so that features could be missing unseen."""
    error_level = problem.largest(safe_divide(problem.unit_error, problem.penalty.l1))
    return likely_error(problem) * error_level > _MOST_HIDDEN * lambdas


def is_in_doubt(
    problem: Problem, coef: Features, lam: Scalar, inflation: Scalar, noise: Array | float = 0.0
) -> Bool[Array, ""]:
    """Whether rounding is likely to have moved the coefficients, each taken times ‖xⱼ‖.

    `inflation` is the largest ‖xⱼ‖²(G⁻¹)ⱼⱼ over the features that are active or may be so. `noise`
    is what the solver has left in a correlation, over ‖xⱼ‖.
    """
    is_active, penalty = coef != 0, problem.penalty
    lengths = penalty.shared(jnp.abs(coef) * problem.norm)
    # With a share of its shrinkage, a feature that has only just entered is not tiny.
    lengths += _SHRINKAGE_SHARE * lam * safe_divide(penalty.l1, problem.norm)
    error = epsilon(problem.dtype) * problem.dual_radius
    if problem.loss.fit_intercept:  # a column that was not centred rounds with its mean
        sizes = safe_divide(problem.unit_error, problem.rounding * problem.norm)
        error *= jnp.maximum(problem.largest(jnp.where(is_active, sizes, 0)), 1)
    error = (error + noise) * inflation
    norm = jnp.sqrt(problem.total(jnp.where(is_active, lengths**2, 0)))
    # A dominant coefficient hides the others from the norm, but not from this mean.
    excess = problem.total(jnp.where(is_active, error / lengths - _MOST_OF_EACH, 0))
    return (norm > 0) & ~((error <= _MOST_OF_NORM * norm) & (excess <= 0))
