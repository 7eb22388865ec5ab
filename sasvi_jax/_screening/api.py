"""The public screening functions."""

from functools import partial
from typing import Any, Unpack

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sasvi_jax._execution.program import program
from sasvi_jax._inputs.arrays import check_choice
from sasvi_jax._inputs.data import check_data, check_estimate
from sasvi_jax._inputs.options import (
    LossName,
    ModelOptions,
    RuleName,
)
from sasvi_jax._problem.build import build_problem
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.hidden import with_unpenalised
from sasvi_jax._problem.iterate import evaluate
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import safe_divide
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.units import Units
from sasvi_jax._screening.region import Anchor, make_plane
from sasvi_jax._screening.rules import keep
from sasvi_jax._screening.theorem_3 import bounds, feasible_set, largest_dual_norm
from sasvi_jax._screening.theorem_4 import removal_lambda


def sasvi_bounds(
    X: Any,
    y: Any,
    coef: Any,
    lam1: Any,
    lam2: Any,
    *,
    loss: LossName = "squared",
    **model: Unpack[ModelOptions],
) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """Bound ⟨xⱼ, θ⟩ and ⟨−xⱼ, θ⟩ at the dual optimum θ of `lam2`, for each feature.

    Feature j is zero at `lam2` if both bounds are below 1. At the exact solution they are those of
    Theorem 3 in Liu et al. (2014). They are differentiable, and invalid values under a trace give
    NaN.

    With model options the bounds are divided by each feature's ℓ₁ weight, so that 1 keeps its
    meaning, and they are infinite for an unpenalised feature. With `positive`, the second is 0.
    With groups or tasks, both bound the group's norm.

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        coef: any estimate of the solution at `lam1`, exact or not.
        lam1: the λ that `coef` belongs to.
        lam2: the λ to screen for.
        loss: "squared", "logistic", "poisson", or "multitask" for a y of shape (n, T).
        **model: the model options of `lasso_path`.

    Returns:
        `(u_plus, u_minus)`, each of shape (p,).
    """
    return _sasvi_bounds(*check_estimate(check_data(X, y, model, loss), coef, lam1=lam1, lam2=lam2))


def screen(
    X: Any,
    y: Any,
    coef: Any,
    lam1: Any,
    lam2: Any,
    *,
    rule: RuleName = "sasvi",
    loss: LossName = "squared",
    **model: Unpack[ModelOptions],
) -> Bool[Array, " p"]:
    """Find the features that `rule` cannot prove to be zero at `lam2`.

    Every rule but "strong" is safe: what it discards is zero in every solution. Invalid values
    under a trace keep every feature.

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        coef: any estimate of the solution at `lam1`, exact or not.
        lam1: the λ that `coef` belongs to.
        lam2: the λ to screen for.
        rule: "sasvi", "gap_safe", "strong" or "none", and for the squared loss also "safe", "dpp"
            or "edpp".
        loss: "squared", "logistic", "poisson", or "multitask" for a y of shape (n, T).
        **model: the model options of `lasso_path`.

    Returns:
        A mask of shape (p,) that is true for each feature to keep.
    """
    data = check_data(X, y, model, loss)
    check_choice("rule", rule, data.model.loss.rules)
    data, coef, lam1, lam2 = check_estimate(data, coef, lam1=lam1, lam2=lam2)
    return _screen(data, coef, lam1, lam2, rule=rule)


def sure_removal(
    X: Any,
    y: Any,
    coef: Any,
    lam1: Any,
    *,
    loss: LossName = "squared",
    **model: Unpack[ModelOptions],
) -> Float[Array, " p"]:
    """For each feature, find a λ_s such that it is zero for every λ in (λ_s, `lam1`].

    This is Theorem 4 in Liu et al. (2014). Its derivative is that of the root of max(u_plus,
    u_minus) = 1.

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        coef: any estimate of the solution at `lam1`, exact or not.
        lam1: the λ that `coef` belongs to.
        loss: "squared", "logistic" or "multitask".
        **model: the model options of `lasso_path`.

    Returns:
        λ_s, of shape (p,). It is `lam1` where nothing can be promised.
    """
    data = check_data(X, y, model, loss)
    if not data.model.loss.is_smooth:
        raise ValueError(f'sure_removal is not offered for loss="{loss}"; use screen at each λ')
    return _sure_removal(*check_estimate(data, coef, lam1=lam1))


def _prepare(
    data: Data, coef: Features, lam1: Scalar, lam2: Scalar
) -> tuple[Problem, Units, Anchor, Scalar, Bool[Array, ""]]:
    """The anchor and `lam2` are in the problem's units."""
    problem, units = build_problem(data)
    problem = with_unpenalised(problem)
    valid = problem.valid & (jnp.minimum(lam1, lam2) > 0) & jnp.isfinite(jnp.maximum(lam1, lam2))
    valid &= jnp.isfinite(coef).all()
    point = evaluate(problem, problem.allowed(units.coef_in(coef).ravel()))
    assert point.fitted is not None
    fit_correlation = problem.rmatvec(problem.loss.centred(point.fitted))
    anchor = Anchor(point, fit_correlation, units.lambdas_in(lam1))
    return problem, units, anchor, units.lambdas_in(lam2), valid


@program
def _sasvi_bounds(
    data: Data, coef: Features, lam1: Scalar, lam2: Scalar
) -> tuple[Features, Features]:
    problem, _, anchor, lam2, valid = _prepare(data, coef, lam1, lam2)
    plane = make_plane(problem, anchor, lam2)
    penalty, region = problem.penalty, feasible_set(problem, anchor, plane, lam2)
    if penalty.is_l1:
        upper, lower = bounds(plane, region)
    else:
        upper = lower = largest_dual_norm(penalty, plane, region)

    def scaled(bound: Features) -> Features:
        ratio = jnp.where(penalty.l1 > 0, safe_divide(bound, lam2 * penalty.l1), jnp.inf)
        return _by_feature(problem, jnp.where(valid, penalty.shared(ratio), jnp.nan))

    return scaled(upper), jnp.where(valid, 0, scaled(upper)) if penalty.positive else scaled(lower)


@partial(program, static=("rule",))
def _screen(data: Data, coef: Features, lam1: Scalar, lam2: Scalar, rule: str) -> Bool[Array, " p"]:
    problem, _, anchor, lam2, valid = _prepare(data, coef, lam1, lam2)
    return _by_feature(problem, keep(problem, anchor, lam2, rule) | ~valid)


@program
def _sure_removal(data: Data, coef: Features, lam1: Scalar) -> Features:
    problem, units, anchor, _, valid = _prepare(data, coef, lam1, lam1)
    removal = units.lambdas_out(removal_lambda(problem, anchor))
    removal = jnp.where(removal > lam1, lam1, removal)
    return _by_feature(problem, jnp.where(valid, removal, lam1))


def _by_feature(problem: Problem, values: Array) -> Array:
    return values[:: problem.loss.tasks]
