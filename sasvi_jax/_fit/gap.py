"""The duality gap of anyone's answer."""

import math
from collections.abc import Callable
from typing import Any, Unpack

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from sasvi_jax._fit.intercept import with_callers_intercept
from sasvi_jax._inputs.arrays import require, require_finite, shaped_array
from sasvi_jax._inputs.data import check_data, check_estimate
from sasvi_jax._inputs.fitted import DEFAULT_LOSS, as_fitted
from sasvi_jax._inputs.options import LossName, ModelOptions
from sasvi_jax._inputs.settings import default_tol
from sasvi_jax._lanes.batch import Batch
from sasvi_jax._lanes.float64 import Platform, redo_if
from sasvi_jax._lanes.indexing import count, take
from sasvi_jax._path.solution import Report
from sasvi_jax._problem.build import build_problem
from sasvi_jax._problem.certificate.duality import (
    intercept_cost,
    relative_gap,
    with_intercept_error,
)
from sasvi_jax._problem.certificate.equalities import with_equalities
from sasvi_jax._problem.certificate.optimality import worst_miss
from sasvi_jax._problem.data import Data, Model
from sasvi_jax._problem.iterate import Iterate, evaluate
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.units import Units
from sasvi_jax._problem.widened import widened
from sasvi_jax._runtime.program import program


def duality_gap(
    X: Any,
    y: Any,
    coef: Any,
    lam: Any,
    *,
    intercept: Any = None,
    loss: LossName = DEFAULT_LOSS,
    **model: Unpack[ModelOptions],
) -> Float[Array, ""]:
    """Bound how far any coefficients are from optimal, as the `gap` of a result does.

    The bound allows for rounding. It is infinite for coefficients that the model does not allow,
    such as negative ones under `positive`, and NaN for invalid values under a trace. Its dual point
    is the scaled residual, so it can exceed the `gap` of a float32 fit that was solved in float64.

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        coef: of shape (p,), from any solver, or the result of one fit, which brings its loss and
            its options but for the arrays. Use `jax.vmap` for a path.
        lam: the λ of `lasso_path`'s objective, which is n times scikit-learn's `alpha`.
        intercept: the one that goes with `coef` under `fit_intercept`. The default is the best.
        loss: "squared", "logistic", "poisson", or "multitask" for a y of shape (n, T).
        **model: the model options of `lasso_path`.

    Returns:
        The duality gap, over the objective at β = 0.

    Examples:
        >>> round(float(duality_gap([[1.0, 0.0], [0.0, 1.0]], [3.0, 1.0], [0.0, 0.0], 1.5)), 3)
        0.25
    """
    name, options = as_fitted("coef", coef, loss, model)
    data, coef, lam = check_estimate(check_data(X, y, options, name), coef, lam=lam)
    if intercept is not None:
        intercept = shaped_array("intercept", intercept, data.coef_shape[1:], data.y.dtype)
        require_finite("intercept", intercept)
        if not data.model.fit_intercept:
            require("intercept", intercept, lambda b: b == 0, "be 0 without fit_intercept=True")
    return _duality_gap(data, coef, lam, intercept)


@program
def _duality_gap(data: Data, coef: Array, lam: Scalar, intercept: Array | None) -> Scalar:
    gap, is_limited = _gap_in_own_dtype(data, coef, lam, intercept)
    if gap.dtype != jnp.float32:
        return gap
    lane, still = lax.stop_gradient(((data, coef, lam, intercept), gap))
    sharper = redo_if(is_limited, _plan_float64, lane, still, lambda own: own[0].design)
    return jnp.where(sharper < gap, sharper + (gap - still), gap)


def _plan_float64(platform: Platform, batch: Batch[tuple[Any, ...]]) -> tuple[int, Callable]:
    def gap_of(arguments: tuple[Any, ...], _is_wanted: Array) -> Scalar:
        gap = _gap_in_own_dtype(*widened(arguments))[0] if platform.has_float64 else jnp.inf
        return jnp.float32(gap * (1 + epsilon(jnp.float32)))

    data = batch.lane(jnp.int32(0))[0]
    entries = 8 * (data.y.size + math.prod(data.coef_shape))
    entries += 0 if batch.shares(lambda arguments: arguments[0].design) else data.design.entries
    return platform.wave(batch.size, 8 * entries), gap_of


def _gap_in_own_dtype(
    data: Data, coef: Array, lam: Scalar, intercept: Array | None
) -> tuple[Scalar, Bool[Array, ""]]:
    """Also says whether only the allowance for rounding may keep it above the default `tol`."""
    problem, units = build_problem(data)
    own_lam, tol = units.lambdas_in(lam), jnp.full_like(lam, default_tol(lam.dtype))
    problem, given = with_equalities(problem, own_lam[None], tol), units.coef_in(coef).ravel()
    point = evaluate(problem, problem.allowed(given))
    gap = relative_gap(problem, point, own_lam, tol)
    is_limited = (gap > tol) & (worst_miss(problem, point, own_lam) <= jnp.sqrt(tol))

    # A column of zeros fits nothing, and the coefficient that it was given only adds its penalty.
    idle = given - point.coef
    penalty = lam * _penalty_at_most(data.model, jnp.where(idle.reshape(coef.shape) != 0, coef, 0))
    gap += safe_divide(penalty * units.y * units.y, problem.null_objective)
    is_allowed = jnp.all((problem.matvec(idle) == 0) | (problem.loss.weight == 0))
    is_allowed &= jnp.all((given != 0) == (coef.ravel() != 0))  # else they leave the dtype
    is_allowed &= (problem.null_objective > 0) | jnp.all(coef == 0)
    if data.model.positive:
        is_allowed &= jnp.all(coef >= 0)

    is_valid = problem.valid & jnp.isfinite(coef).all() & (lam > 0) & (lam < jnp.inf)
    if intercept is not None:
        is_valid &= jnp.isfinite(intercept).all()
        if data.model.fit_intercept:
            gap = _at_intercept(problem, units, point._replace(coef=given), gap, intercept, tol)
        else:
            is_allowed &= jnp.all(intercept == 0)
    return jnp.where(is_valid, jnp.where(is_allowed, gap, jnp.inf), jnp.nan), is_limited


def _penalty_at_most(model: Model, coef: Array) -> Scalar:
    """For constant columns. No group's norm grows by more than the sizes that are added to it."""
    ratio = 1 if model.l1_ratio is None else model.l1_ratio
    terms = (ratio * jnp.abs(coef) + (1 - ratio) * coef**2 / 2).reshape(len(coef), -1).sum(axis=1)
    weight = jnp.ones_like(terms) if model.penalty_weight is None else model.penalty_weight
    if model.groups is not None and model.penalty_weight is not None:
        weight = take(weight, model.groups.labels)
    if model.standardize:
        weight = jnp.where(weight < jnp.inf, 0, weight)
    return jnp.sum(jnp.where(terms > 0, weight, 0) * terms)


def _at_intercept(
    problem: Problem, units: Units, point: Iterate, gap: Scalar, intercept: Array, tol: Scalar
) -> Scalar:
    """From the gap at the best intercept. The roots of the two parts add, as lengths do."""
    assert point.fitted is not None
    nonzero, values = count(point.coef != 0)[None], point.coef.reshape(1, -1, *intercept.shape)
    inner = problem.loss.intercept(point.fitted)[None]
    report = Report(None, inner, gap[None], nonzero, nonzero, nonzero, None, None)
    best = with_callers_intercept(problem, units, values, None, report, tol)
    miss = jnp.abs(intercept[None] - best.intercept) * units.y
    cost = intercept_cost(problem, miss)[0]
    proved = with_intercept_error(problem, best.gap, miss * (1 + 2 * problem.rounding))[0]
    return gap + cost + lax.stop_gradient(jnp.where(proved < jnp.inf, proved - gap - cost, proved))
