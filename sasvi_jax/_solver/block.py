"""Solves a block of λ's on one working set, with one factorisation.

For the Lasso the Hessian is constant and one pass of pivots is exact. A ridge term or the
logistic loss changes it along the block; it is then kept frozen, rescaled to the curvature last
seen, and the pass is repeated.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._problem.duality import Iterate, evaluate, residual
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import dot, epsilon, safe_divide
from sasvi_jax._problem.problem import Problem
from sasvi_jax._solver.pivoting import Conditions, Small, minimise_quadratic
from sasvi_jax._solver.tableau import (
    DELAY,
    Tableau,
    entry,
    make_room,
    new_tableau,
    put,
    sweep_first,
    unit_gram,
)

# More passes than these for one λ mean that a fresh factorisation would be cheaper.
_EXACT_PASSES = 6
_FROZEN_PASSES = 40


class Block(NamedTuple):
    coef: Float[Array, "b k"]
    steps: Int[Array, " b"]
    length: Int[Array, ""]  # rows from here on were not reached


class _Descent(NamedTuple):
    tableau: Tableau
    point: Iterate
    stiffness: Scalar  # the true curvature over the frozen one
    steps: Int[Array, ""]
    passes: Int[Array, ""]


def correlation_floor(problem: Problem, start: Iterate) -> Small:
    """Below this, a violated optimality condition is rounding noise and not worth a pivot."""
    r = residual(problem, start.predictor)
    floor = epsilon(problem.dtype) / problem.rounding * jnp.sqrt(problem.loss.inner(r, r))
    return problem.noise * jnp.where(problem.penalty.l1 == 0, problem.dual_radius / 2, floor)


def solve_block(
    problem: Problem,
    start: Iterate,
    support: Int[Array, ""],
    floor: Small,
    lambdas: Float[Array, " b"],
    budgets: Int[Array, " b"],
    length: Int[Array, ""],
    tol: Scalar,
) -> Block:
    """Solves the first `length` of `lambdas`, and stops early after one that does not settle.

    The first `support` features hold the support of `start`. `floor` is from `correlation_floor`.
    """
    loss, penalty, eps = problem.loss, problem.penalty, epsilon(problem.dtype)
    is_exact = loss.is_quadratic and penalty.l2 is None
    max_passes = _EXACT_PASSES if is_exact else _FROZEN_PASSES
    frozen_ridge = None if penalty.l2 is None else lambdas[0] * penalty.l2
    curvature = jnp.maximum(loss.curvature(start.predictor), eps * loss.weight)
    gram, scale = unit_gram(problem.design.features, curvature, frozen_ridge, loss.fit_intercept)

    def conditions(lam: Scalar) -> Conditions:
        # Missing each condition by a fraction δ of its level leaves a relative gap below 2δ.
        level = lam * penalty.l1
        allowance = jnp.maximum(tol / 8, 4 * eps) * level + floor
        return Conditions(level / scale, allowance / scale, penalty.positive)

    def gradient(point: Iterate, lam: Scalar) -> Small:
        return penalty.less_ridge(point.correlation, point.coef, lam)

    def is_unsolved(point: Iterate, lam: Scalar) -> Bool[Array, ""]:
        return conditions(lam).excess(point.coef, gradient(point, lam) / scale).max() > 0

    def descend(state: _Descent, lam: Scalar, budget: Array) -> _Descent:
        point, units = state.point, scale * state.stiffness
        before, pull = point.coef * units, gradient(point, lam)
        limit = jnp.minimum(budget - state.steps, 2 * DELAY)
        tableau, after, steps = minimise_quadratic(
            make_room(state.tableau), before, pull / scale, conditions(lam), limit
        )
        move = jnp.where(after == 0, -point.coef, (after - before) / units)
        move = (point.coef + move) - point.coef  # as rounding will apply it
        growth = jnp.abs(point.coef + move) - jnp.abs(point.coef)
        doubt = 4 * eps * jnp.abs(pull * move)
        gain = jnp.sum(pull * move - lam * penalty.l1 * growth + doubt)

        response = scale * dot(scale * move, gram)
        frozen = dot(move, response)
        if loss.is_quadratic:
            response = response if frozen_ridge is None else response - frozen_ridge * move
            bend, reach = dot(move, response), None
        else:
            shift, weight = problem.combine(move), loss.curvature(point.predictor)
            centred = loss.centred(shift, weight)
            bend = dot(weight, centred**2)
            reach = jnp.max(jnp.abs(centred), where=loss.weight > 0, initial=0)
        if penalty.l2 is not None:
            bend += lam * dot(penalty.l2, move**2)

        fraction = _step_length(gain, bend, reach)
        move = jnp.where(fraction > 0, fraction * move, 0)
        if loss.is_quadratic:
            correlation = point.correlation - jnp.where(fraction > 0, fraction * response, 0)
            point = point._replace(coef=point.coef + move, correlation=correlation)
        else:
            shift = jnp.where(fraction > 0, fraction * shift, 0)
            point = evaluate(problem, point.coef + move, point.fitted + shift)

        stiffness = state.stiffness
        if not is_exact:
            seen = jnp.clip(safe_divide(bend, frozen), stiffness / 4, stiffness * 4)
            stiffness = jnp.where(frozen > 0, seen, stiffness)
        # A pass that is cut short by a full tableau was busy changing the support.
        passes = jnp.where(
            fraction > 0, state.passes + jnp.where(tableau.is_full, 0, 1), max_passes
        )
        return _Descent(tableau, point, stiffness, state.steps + steps, passes)

    def solve_next(carry: tuple[Block, _Descent]) -> tuple[Block, _Descent]:
        block, state = carry
        lam, budget = entry(lambdas, block.length), entry(budgets, block.length)
        state = lax.while_loop(
            lambda s: (s.passes < max_passes) & (s.steps < budget) & is_unsolved(s.point, lam),
            lambda s: descend(s, lam, budget),
            state._replace(steps=jnp.int32(0), passes=jnp.int32(0)),
        )
        coef = put(block.coef, block.length, state.point.coef)
        return Block(coef, put(block.steps, block.length, state.steps), block.length + 1), state

    zero = jnp.int32(0)
    tableau = sweep_first(new_tableau(gram), support)
    empty = Block(jnp.zeros((lambdas.size, scale.size), problem.dtype), budgets * 0, zero)
    return lax.while_loop(
        lambda carry: (carry[0].length < length) & (carry[1].passes < max_passes),
        solve_next,
        (empty, _Descent(tableau, start, jnp.ones((), problem.dtype), zero, zero)),
    )[0]


def _step_length(gain: Scalar, bend: Scalar, reach: Scalar | None) -> Scalar:
    """A fraction of the move that is sure to descend, or 0. The whole move keeps exact zeros."""
    best = gain / jnp.maximum(bend, jnp.finfo(gain.dtype).tiny)
    if reach is not None:
        # The logistic curvature grows by at most exp(reach) along the move.
        best = jnp.where(reach > 0, jnp.log1p(reach * best) / reach, best)
    return jnp.where(best > 0.7, 1, jnp.where(best > 0, best, 0))
