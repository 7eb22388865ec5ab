"""ISTA, and FISTA with restart, on columns scaled to unit norm.

The step 1/L comes from backtracking. L starts at one column's curvature, rises when a move meets
more, and falls slowly otherwise. The Lipschitz constant of all the columns would also count those
that never move, and can be thousands of times larger.

ISTA, FISTA and the backtracking are from Beck and Teboulle, "A fast iterative shrinkage-
thresholding algorithm for linear inverse problems" (2009). The restart is the gradient scheme of
O'Donoghue and Candès, "Adaptive restart for accelerated gradient schemes" (2015).
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.indexing import choose
from sasvi_jax._problem.certificate.duality import relative_gap, stopping_gap
from sasvi_jax._problem.certificate.optimality import share_for_descent, shortfall, worst_miss
from sasvi_jax._problem.iterate import evaluate, objective, residual
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import ROUGH
from sasvi_jax._solver.progress import Progress, no_progress

_FALL = 0.98
_LEAST_RISE = 1.5
_MOST_RISE = 16  # rounding can inflate the curvature that a tiny move measures
_STEPS_PER_CHECK = 20
_IDLE_CHECKS = 25


class Motion(NamedTuple):
    coef: Features
    fitted: Vector
    velocity: Features
    fitted_velocity: Vector
    age: Scalar  # steps since the momentum restarted
    lipschitz: Scalar


def proximal_descent(
    problem: Problem, coef: Features, lam: Scalar, tol: Scalar, budget: Array, **ways: bool
) -> tuple[Features, Int[Array, ""]]:
    """`descend` from rest, to β and the steps taken."""
    start = at_rest(coef, problem.matvec(coef))
    motion, steps, _ = descend(problem, start, lam, tol, budget, **ways)
    return motion.coef, steps


def descend(
    problem: Problem,
    motion: Motion,
    lam: Scalar,
    tol: Scalar,
    budget: Array,
    accelerated: bool,
    seeks_solution: bool = False,
) -> tuple[Motion, Int[Array, ""], Bool[Array, ""]]:
    """Runs until the gap is below `tol` or nothing improves, or else until `budget` is spent.

    If it `seeks_solution`, as a default solver does, the optimality conditions must be met too.
    Xβ is computed afresh, first and last. It also returns the steps taken, and whether it is done.
    """
    step = partial(_step, problem, lam, accelerated)
    State = tuple[Motion, Scalar, Progress, Array, Bool[Array, ""]]

    def run_and_check(state: State) -> State:
        motion, gap, progress, steps, _ = state
        # The first trip only checks the start.
        stride = jnp.where(gap < jnp.inf, jnp.minimum(budget - steps, _STEPS_PER_CHECK), 0)
        motion = loops.fori_loop(0, stride, lambda _, motion: step(motion), motion)
        fitted = problem.matvec(motion.coef)
        point = evaluate(problem, motion.coef, fitted, ROUGH)
        # This only says when to stop, so likely errors take the place of those that are proved.
        error_scale = point.length + 4 * epsilon(lam.dtype) * problem.dual_radius / problem.rounding
        point = point._replace(error_scale=error_scale, fit_error=0 * lam)
        gap = relative_gap(problem, point, lam, tol)
        if seeks_solution:
            gap = shortfall(gap, worst_miss(problem, point, lam), share_for_descent(tol) / 2, tol)
        progress, steps = progress.after(gap, objective(problem, point, lam)), steps + stride
        # Rounding alone leaves a gap of twice this. Near it, no wait can meet a `tol` below γ.
        noise = error_scale * problem.total(jnp.abs(motion.coef) * problem.unit_error)
        floor = jnp.where(tol < problem.rounding, 4 * noise / problem.null_objective, 0)
        is_stalled = progress.is_stalled_after(steps // _STEPS_PER_CHECK, _IDLE_CHECKS, floor)
        # The margin keeps rounding in the caller's own check from undoing a narrow success.
        is_short = gap > 0.9 * stopping_gap(problem, tol, progress.objective)
        return motion._replace(fitted=fitted), gap, progress, steps, is_stalled | ~is_short

    infinity = jnp.full((), jnp.inf, problem.dtype)
    state = motion, infinity, no_progress(problem.dtype), jnp.int32(0), jnp.bool_(False)
    state = loops.while_loop(lambda s: ~s[4] & (s[3] < budget), run_and_check, state)
    return state[0], state[3], state[4]


def fixed_descent(
    problem: Problem, coef: Features, lam: Scalar, steps: int, accelerated: bool
) -> Features:
    """Takes exactly this many steps, and checks nothing in between."""
    step = partial(_step, problem, lam, accelerated)
    start = loops.varying_like(at_rest(coef, problem.matvec(coef)))
    return lax.scan(lambda motion, _: (step(motion), None), start, length=steps)[0].coef


def at_rest(coef: Features, fitted: Vector) -> Motion:
    zero = jnp.zeros((), coef.dtype)
    return Motion(coef, fitted, jnp.zeros_like(coef), jnp.zeros_like(fitted), zero, zero + 1)


def _step(problem: Problem, lam: Scalar, accelerated: bool, motion: Motion) -> Motion:
    """β ← prox(β + Xᵀr / L). If the move meets more curvature than L, only L changes."""
    loss, bound = problem.loss, problem.spectral_bound
    momentum = motion.age / (motion.age + 3) if accelerated else 0.0
    lead, fitted_lead = momentum * motion.velocity, momentum * motion.fitted_velocity
    predictor = loss.predictor(motion.fitted + fitted_lead)
    stiffness = motion.lipschitz * jnp.where(bound > 0, bound**2, 1)
    target = motion.coef + lead + problem.rmatvec(residual(problem, predictor), ROUGH) / stiffness
    coef = problem.penalty.prox(target, lam, stiffness)

    # Products of differences stay accurate in float32 when the differences are small.
    velocity = coef - motion.coef
    fitted_velocity = problem.matvec(velocity)
    move, met = velocity - lead, loss.rise_above_tangent(predictor, fitted_velocity - fitted_lead)
    allowed, age = problem.total(stiffness * move**2) / 2, motion.age
    if accelerated:
        met -= problem.rounding * loss.inner(fitted_lead, fitted_lead) / 2
        age = jnp.where(problem.total(stiffness * move * velocity) < 0, 0, age + 1)
    lipschitz = jnp.maximum(_FALL * motion.lipschitz, 1)
    taken = Motion(coef, motion.fitted + fitted_velocity, velocity, fitted_velocity, age, lipschitz)

    # If rounding in the momentum is the cause, no L is large enough, but a restart cures it.
    is_mild = met <= _MOST_RISE * allowed
    rise = jnp.where(is_mild, jnp.maximum(safe_divide(met, allowed), _LEAST_RISE), _MOST_RISE)
    refused = motion._replace(
        age=jnp.where(is_mild, motion.age, 0), lipschitz=rise * motion.lipschitz
    )
    return choose(met <= allowed, taken, refused)
