"""Newton's method for a group penalty, on one scale a group.

In units where l1 = 1, λ‖β_g‖ is the least (‖β_g‖²/d_g + λ²d_g) / 2 over d_g ≥ 0. Given the scales
d, β solves a ridge regression. What is left, f(d), is smooth and convex, also where a scale is 0:

    −∂f/∂d_g = (‖u_g‖² − λ²) / 2,   ∂²f/∂d_g∂d_h = u_gᵀ M u_h,   M = (H⁻¹ + D)⁻¹,

where u holds the correlations. f bounds the objective from above, and never rises between steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.indexing import choose
from sasvi_jax._lanes.products import dot, dot_rows
from sasvi_jax._problem.group_penalty import GroupPenalty
from sasvi_jax._problem.iterate import Iterate, evaluate
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.partition import Partition, Runs
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import centred_rows
from sasvi_jax._solver.nonnegative import nonnegative_minimum
from sasvi_jax._solver.ridge_systems import Factored, System, ridge_system

_MOST_STEPS = 50  # then the caller looks at all features again
_BACKTRACK = 4

Scales = Float[Array, " groups"]


class _Point(NamedTuple):
    d: Scales
    coef: Features
    u: Features
    smooth: Scalar  # the part of f that is not the groups' norms, less its value at the start
    f: Scalar
    miss: Scalar  # the worst optimality condition, relative to λ


class _State(NamedTuple):
    best: _Point
    trial: Scales
    goes_on: Bool[Array, ""]
    trips: Int[Array, ""]


def newton_descent(
    problem: Problem, coef: Features, lam: Scalar, tol: Scalar, budget: Array, backend: Backend
) -> tuple[Features, Int[Array, ""]]:
    """For a problem that holds its columns. A logistic loss takes one step, by its model."""
    penalty, start = problem.penalty, evaluate(problem, coef)
    assert isinstance(penalty, GroupPenalty)
    unit = jnp.where(penalty.l1 > 0, penalty.l1, 1)
    descent = penalty.less_ridge(start.correlation, coef, lam)
    system = _quadratic_model(problem, start, unit, lam)
    found, steps = _minimise(
        problem, system, coef * unit, descent / unit, lam, tol, budget, backend
    )
    found = jnp.where(steps > 0, found / unit, coef)
    if problem.loss.is_quadratic:
        return found, steps
    return _descend_towards(problem, start, descent, found, lam), steps


def _quadratic_model(problem: Problem, start: Iterate, unit: Features, lam: Scalar) -> System:
    loss, penalty, tasks = problem.loss, problem.penalty, problem.loss.tasks
    assert start.predictor is not None
    weight = jnp.maximum(loss.curvature(start.predictor), epsilon(problem.dtype) * loss.metric)
    weight, features = weight[::tasks], problem.features
    if loss.fit_intercept:
        features = centred_rows(features, weight)
    features *= jnp.sqrt(weight)[None] / unit[::tasks, None]
    ridge = jnp.zeros_like(unit) if penalty.l2 is None else lam * penalty.l2 / unit**2
    return ridge_system(features, ridge[::tasks], penalty.may_have_unpenalised)


def _minimise(
    problem: Problem,
    system: System,
    coef: Features,
    u: Features,
    lam: Scalar,
    tol: Scalar,
    budget: Array,
    backend: Backend,
) -> tuple[Features, Int[Array, ""]]:
    assert isinstance(problem.penalty, GroupPenalty)
    partition, tasks, eps = problem.penalty.partition, problem.loss.tasks, epsilon(problem.dtype)
    is_free = (problem.penalty.l1 == 0) & (problem.norm > 0)
    leeway = jnp.maximum(tol / 8, 4 * eps)

    def norms(values: Features) -> Scales:
        return jnp.sqrt(partition.sums(jnp.where(is_free, 0, values) ** 2))

    def by_task(function: Callable[[Array], Array], values: Features) -> Features:
        return function(values.reshape(-1, tasks)).ravel()

    def regress(d: Scales, near: _Point) -> tuple[_Point, Factored]:
        """As a correction to a point nearby, so that the solve's error is relative to the move."""
        own = jnp.where(is_free, jnp.inf, partition.spread(d))
        factored = system.factorise(own[::tasks])
        kept = jnp.where(own > 0, near.coef, 0)
        u = near.u + by_task(system.hessian, near.coef - kept)
        move = by_task(factored.solve, u - safe_divide(kept, own))
        coef, u = kept + move, u - by_task(system.hessian, move)
        smooth = near.smooth - dot(near.u + u, coef - near.coef) / 2
        f = smooth + jnp.sum(safe_divide(norms(coef) ** 2, d) + lam**2 * d) / 2
        excess = norms(u) / lam - 1
        miss = jnp.max(jnp.where(d > 0, jnp.abs(excess), excess))
        return _Point(d, coef, u, smooth, f, miss), factored

    def step(state: _State) -> _State:
        point, factored = regress(state.trial, state.best)
        slack = 16 * eps * (problem.null_objective + jnp.abs(point.f))
        is_lower = point.f <= state.best.f + slack
        is_stuck = (point.f > state.best.f - slack) & (point.miss > state.best.miss / 2)
        is_done = is_lower & ((point.miss <= leeway) | is_stuck)

        def newton() -> Scales:
            u = jnp.where(is_free, 0, point.u / lam).reshape(-1, tasks)
            return _newton_step(
                partition, factored, point, u, norms(point.u) / lam, leeway, backend
            )

        def backtrack() -> Scales:
            return state.best.d + (state.trial - state.best.d) / _BACKTRACK

        trial = loops.switch((is_lower & ~is_done).astype(jnp.int32), [backtrack, newton])
        return _State(choose(is_lower, point, state.best), trial, ~is_done, state.trips + 1)

    zero, d = jnp.zeros((), problem.dtype), norms(coef) / lam
    unseen = _Point(d, coef, u, zero, zero + jnp.inf, zero + jnp.inf)
    start = _State(unseen, d, jnp.bool_(True), jnp.int32(0))
    limit = jnp.minimum(budget, _MOST_STEPS)
    # The first trip only solves for the start's scales, and counts as no step.
    end = loops.while_loop(lambda s: s.goes_on & (s.trips <= limit) & (limit > 0), step, start)
    return end.best.coef, jnp.where(end.trips > 0, jnp.maximum(end.trips - 1, 1), 0)


def _curvature(
    partition: Partition, factored: Factored, u: Float[Array, "k T"]
) -> Float[Array, "groups groups"]:
    if isinstance(partition, Runs) and partition.largest == 1:
        return factored.resist(None) * dot_rows(u, u)
    numbers = jnp.arange(jax.eval_shape(partition.sums, u[:, 0]).size, dtype=jnp.int32)
    is_member = partition.spread(numbers)[:, None] == numbers[None]
    return factored.resist(jnp.where(is_member, u, 0))


def _newton_step(
    partition: Partition,
    factored: Factored,
    at: _Point,
    u: Float[Array, "k T"],
    levels: Scales,
    leeway: Scalar,
    backend: Backend,
) -> Scales:
    """The minimum over d ≥ 0 of the quadratic model of f / λ².

    u and its norms, the `levels`, are in units of λ, since their own squares may vanish.
    """
    # For one group of orthonormal columns, 1/‖u‖ is linear in d. Scaled so, the step is then exact.
    # The scale tends to 1 on the support, which keeps Newton's rate.
    softer = jnp.minimum(jnp.sqrt((levels + 1) / 2) / levels, 2)
    curvature = _curvature(partition, factored, u * partition.spread(softer).reshape(u.shape))
    damping = jnp.maximum(64 * epsilon(u.dtype), 1e-4 * jnp.minimum(at.miss, 1))
    descent = (levels - 1) * (levels + 1) / 2
    return nonnegative_minimum(curvature, descent, at.d, leeway / 4, damping, backend)


def _descend_towards(
    problem: Problem, start: Iterate, descent: Features, target: Features, lam: Scalar
) -> Features:
    loss, penalty, move = problem.loss, problem.penalty, target - start.coef
    assert start.predictor is not None
    before, after = penalty.terms(start.coef), penalty.terms(target)
    doubt = 8 * epsilon(problem.dtype) * (jnp.abs(descent * move) + lam * after)
    gain = jnp.sum(descent * move - lam * (after - before) + doubt)
    weight = loss.curvature(start.predictor)
    shift = loss.centred(problem.matvec(move), weight)
    second_order = dot(weight, shift**2) + (
        0 if penalty.l2 is None else lam * dot(penalty.l2, move**2)
    )
    fraction = loss.step_length(gain, second_order, shift)
    return jnp.where(fraction == 1, target, start.coef + fraction * move)
