"""The best fit on a support, by Newton's method. Under `positive` it is Lawson and Hanson's method.

A step solves the system that a derivative does, which reads only the support's columns and holds a
dependent one still. That squares their condition number, so float32 data is solved in float64.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from sasvi_jax._derivative.implicit import at_minimum
from sasvi_jax._derivative.linear import solve_linearised
from sasvi_jax._derivative.system import Linearisation, Unknowns
from sasvi_jax._fit.status import Status
from sasvi_jax._lanes import lockstep, loops
from sasvi_jax._lanes.batch import Batch
from sasvi_jax._lanes.float64 import Platform, redo_if
from sasvi_jax._lanes.indexing import entry, put
from sasvi_jax._lanes.products import dot
from sasvi_jax._lanes.vmap_rules import max_over_lanes, on_own_devices
from sasvi_jax._problem.build import build_problem
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.iterate import residual
from sasvi_jax._problem.loss import Loss, Scalar, Vector
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import ROUGH
from sasvi_jax._problem.units import Units, reciprocal
from sasvi_jax._problem.widened import widened, with_columns

_MOST_STEPS, _MOST_HALVINGS = 200, 64
_SAFE_SHIFT = 0.5  # a step that moves no predictor further is sure to descend


Lane = tuple[Data, Features, Bool[Array, " p"]]  # the start and the support


class Minimum(NamedTuple):
    coef: Features
    intercept: Scalar
    status: Int[Array, ""]
    n_steps: Int[Array, ""]


class _Walk(NamedTuple):
    coef: Features
    fitted: Vector
    is_free: Bool[Array, " p"]  # in the support, and not held at zero by `positive`
    gain: Scalar  # of the last step
    steps: Int[Array, ""]
    whole_steps: Int[Array, ""]  # since `is_free` changed
    may_be_held: Bool[Array, ""]  # some feature did not move
    status: Int[Array, ""]  # `MAX_STEPS` while it goes on


def unpenalised_fit(data: Data, start: Features, support: Bool[Array, " p"]) -> Minimum:
    """In the caller's units, with derivatives in `data`, which has no penalty."""
    lane, dtype = lax.stop_gradient((data, start, support)), start.dtype
    if dtype == jnp.float64:
        found = on_own_devices(partial(_solve, dtype))(*lane)
    else:
        blank = Minimum(jnp.zeros_like(start), jnp.zeros((), dtype), jnp.int32(0), jnp.int32(0))
        found = redo_if(jnp.bool_(True), _plan_float64, lane, blank, lambda own: own[0].design)

    problem, units = build_problem(data)
    coef = at_minimum(*loops.varying_like((problem, units.coef_in(found.coef))))
    moving = _in_callers_units(problem, units, coef, problem.matvec(coef))
    coef, intercept = map(_with_derivative_of, found[:2], moving)
    return found._replace(coef=coef, intercept=intercept)


@jax.custom_jvp
def _with_derivative_of(value: Array, _other: Array) -> Array:
    return value


_with_derivative_of.defjvp(lambda given, tangents: (_with_derivative_of(*given), tangents[1]))


def _plan_float64(platform: Platform, batch: Batch[Lane]) -> tuple[int, Callable]:
    design, shared = batch.lane(jnp.int32(0))[0].design, None
    is_shared = batch.shares(lambda lane: lane[0].design)
    if platform.has_float64 and is_shared and design.dense is not None:
        shared = with_columns(design.dense)  # once for all waves

    def solve(lane: Lane, _is_wanted: Array) -> Minimum:
        data, start, support = widened(lane) if platform.has_float64 else lane
        data = data if shared is None else data._replace(design=shared)
        found = _solve(jnp.float32, data, start, support)
        return found._replace(coef=jnp.float32(found.coef), intercept=jnp.float32(found.intercept))

    entries = 8 * sum(design.shape) + (0 if is_shared else design.entries)
    return platform.wave(batch.size, 8 * entries), solve


def _solve(precision: Any, data: Data, start: Features, support: Bool[Array, " p"]) -> Minimum:
    """`precision` is the dtype that the caller will get."""
    problem, units = build_problem(data)
    valid, support = problem.valid & jnp.isfinite(start).all(), support & (problem.norm > 0)
    coef, fitted = jnp.zeros_like(start), jnp.zeros_like(problem.loss.y)
    if problem.penalty.positive or not problem.loss.is_quadratic:
        coef = problem.allowed(units.coef_in(start))
        fitted = problem.matvec(coef)
    is_free = support & (coef > 0) if problem.penalty.positive else support
    status = jnp.where(valid, Status.MAX_STEPS.value, jnp.int32(Status.INVALID_INPUT))
    zero, most = jnp.int32(0), _MOST_STEPS + 4 * start.size * problem.penalty.positive
    walk = _Walk(coef, fitted, is_free, jnp.inf + 0 * fitted[0], zero, zero, ~valid, status)
    step = partial(_step, problem, support, precision)
    if problem.loss.is_quadratic and not problem.penalty.positive and precision != problem.dtype:
        walk = step(walk, True)  # which is exact in the caller's precision
    else:
        walk = lockstep.together(
            lambda x: (x.status == Status.MAX_STEPS.value) & (x.steps < most),
            step,
            walk,
            lambda _: (),
        )

    # A column that is only nearly dependent is held still too, which its slope shows.
    def is_level(walk: _Walk) -> Bool[Array, ""]:
        slopes = jnp.abs(_slopes(problem, walk.fitted))
        return ~(walk.is_free & (slopes > epsilon(precision) ** 0.5)).any()

    is_done = walk.status == Status.CONVERGED.value
    is_open = max_over_lanes((is_done & walk.may_be_held).astype(jnp.int32))
    is_stalled = ~loops.switch(is_open, [lambda _: jnp.bool_(True), is_level], walk)
    status = jnp.where(is_done & walk.may_be_held & is_stalled, Status.STALLED.value, walk.status)
    found = _in_callers_units(problem, units, walk.coef, walk.fitted)
    coef, intercept = (jnp.where(valid, part, jnp.nan) for part in found)
    return Minimum(
        coef, intercept, jnp.where(valid, status, Status.INVALID_INPUT.value), walk.steps
    )


def _step(
    problem: Problem, support: Array, precision: Any, walk: _Walk, is_going: lockstep.IsGoing
) -> _Walk:
    loss, eps = problem.loss, epsilon(problem.dtype)
    predictor = loss.predictor(walk.fitted)
    force = loss.metric * residual(problem, predictor)
    at = None if loss.is_quadratic else walk.fitted[None]
    active = lockstep.if_going(is_going, walk.is_free)[None]
    point = Linearisation(problem, jnp.ones(1, problem.dtype), active, None, at, None)
    still = jnp.zeros((1, problem.width), problem.dtype), jnp.zeros((1, force.size), problem.dtype)
    newton = solve_linearised(point, Unknowns(*still, -force[None]))
    assert newton.fitted is not None
    move, shift = newton.coef[0], newton.fitted[0]

    length, gain = jnp.ones_like(walk.gain), dot(force, shift)
    if problem.penalty.positive:
        room = jnp.where(move < 0, walk.coef / -move, jnp.inf)
        length = jnp.minimum(room.min(), 1)
    if loss.is_quadratic:  # a second step removes most of the first one's rounding error
        is_flat = (length == 1) & ((walk.whole_steps > 0) | (precision != problem.dtype))
        is_unbounded = jnp.bool_(False)
    else:
        sizes = jnp.abs(loss.centred(shift, loss.curvature(predictor))) * (loss.weight > 0)
        length = _backtrack(loss, walk.fitted, shift, gain, sizes.max(), length)
        is_flat = (length == 1) & (sizes.max() <= 16 * eps**0.5)
        # Without a minimum, some predictors move on for ever, and gain less by a steady factor.
        is_spent = gain <= eps**0.6 * jnp.minimum(problem.null_objective, loss.weight.sum())
        is_running = jnp.any((sizes > _SAFE_SHIFT) & loss.may_saturate) & (length == 1)
        is_unbounded = is_spent & is_running & (gain > walk.gain / 30)

    coef, fitted, is_free = walk.coef + length * move, walk.fitted + length * shift, walk.is_free
    if problem.penalty.positive:
        is_free &= room > length
        coef = jnp.where(is_free, jnp.maximum(coef, 0), 0)
        slopes = jnp.where(support & ~is_free, _slopes(problem, fitted), 0)
        steepest = lax.argmax(slopes, 0, jnp.int32)
        enters = is_flat & (entry(slopes, steepest) > eps**0.7)
        is_free, is_flat = (
            put(is_free, steepest, entry(is_free, steepest) | enters),
            is_flat & ~enters,
        )
    status = jnp.where(is_unbounded, Status.UNBOUNDED.value, walk.status)
    return _Walk(
        coef=coef,
        fitted=fitted,
        is_free=is_free,
        gain=gain,
        steps=walk.steps + 1,
        whole_steps=jnp.where((is_free == walk.is_free).all(), walk.whole_steps + 1, 0),
        may_be_held=(walk.is_free & (move == 0)).any(),
        status=jnp.where(is_flat, Status.CONVERGED.value, status),
    )


def _backtrack(
    loss: Loss, fitted: Vector, shift: Vector, gain: Scalar, largest: Scalar, length: Scalar
) -> Scalar:
    before = loss.value(loss.predictor(fitted))

    def is_too_long(length: Scalar) -> Bool[Array, ""]:
        after = loss.value(loss.predictor(fitted + length * shift))
        return (length * largest > _SAFE_SHIFT) & ~(after <= before - length * gain / 10)

    return loops.bounded_loop(is_too_long, lambda x: x / 2, length, _MOST_HALVINGS, static=False)


def _slopes(problem: Problem, fitted: Vector) -> Features:
    """The correlations, over ‖xⱼ‖‖y‖."""
    correlation = problem.rmatvec(residual(problem, problem.loss.predictor(fitted)), ROUGH)
    return safe_divide(correlation, problem.norm * problem.dual_radius)


def _in_callers_units(
    problem: Problem, units: Units, coef: Features, fitted: Vector
) -> tuple[Features, Scalar]:
    intercept = problem.loss.intercept(fitted) + units.y_shift
    if units.column_shift is not None:
        intercept -= dot(coef, units.column_shift)
    return coef * (units.x * reciprocal(units.y)), intercept * reciprocal(units.y)
