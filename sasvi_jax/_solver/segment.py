"""Solves a segment of λ's on one working set, with one factorisation.

For the Lasso the Hessian is constant and the pivots are exact. A ridge term or the logistic loss
changes it along the segment; it is then kept frozen, rescaled to the curvature last seen, and the
pivots are repeated.

With `damping` μ the problem gains the term ½μ‖β − start‖², in units of the column norms. That keeps
every pivot away from zero, and the answer is still below the start.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.indexing import count, entry, put
from sasvi_jax._lanes.lockstep import IsGoing, if_going, put_if_going
from sasvi_jax._lanes.products import dot
from sasvi_jax._problem.certificate.optimality import likely_error, share_for_pivots
from sasvi_jax._problem.iterate import Iterate, residual
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import ROUGH
from sasvi_jax._solver.pivoting import Conditions, Walk, pivot_along
from sasvi_jax._solver.tableau import (
    Small,
    Square,
    inflations,
    make_room,
    new_tableau,
    swept_in_panels,
    unit_gram,
    weighted_gram,
)

# More passes than these for one λ mean that a fresh factorisation would be cheaper.
_EXACT_PASSES = 3
_FROZEN_PASSES = 40
_STEPS_PER_FEATURE = 4
_TURNOVER = 0.75  # pivots for each spare place, after which the working set is used up


class Segment(NamedTuple):
    """What to solve: the first `length` λ's."""

    lambdas: Float[Array, " b"]
    budgets: Int[Array, " b"]
    length: Int[Array, ""]
    tol: Scalar
    damping: Scalar
    most_selected: Int[Array, " b"] | None  # the segment ends soon after the support passes this
    has_all: Bool[Array, ""]  # whether the working set holds every feature

    def is_exceeded(self, problem: Problem, coef: Small, row: Int[Array, ""]) -> Bool[Array, ""]:
        if self.most_selected is None:
            return jnp.bool_(False)
        return count(problem.penalty.selected(coef)) > entry(self.most_selected, row)


class SegmentSolutions(NamedTuple):
    coef: Float[Array, "b k"]
    steps: Int[Array, " b"]
    length: Int[Array, ""]  # rows from here on were not reached; the last one may be unsettled
    inflation: Small | None = None  # ‖xⱼ‖²(G⁻¹)ⱼⱼ, with each feature added to the last support


def hessian(problem: Problem, start: Iterate) -> Square:
    """Of the loss, for a problem that holds its columns."""
    loss, floor = problem.loss, epsilon(problem.dtype) * problem.loss.metric
    assert start.predictor is not None
    curvature = jnp.maximum(loss.curvature(start.predictor), floor)
    return weighted_gram(problem.features, curvature, loss.fit_intercept)


def solve_segment(
    problem: Problem, gram: Square, start: Iterate, segment: Segment, backend: Backend
) -> SegmentSolutions:
    """Stops after a λ that does not settle, or once the working set has little more to give."""
    return backend.as_kernel_if_small(_solve, len(gram))(problem, gram, start, segment)


def _solve(
    problem: Problem, gram: Square, start: Iterate, segment: Segment, backend: Backend
) -> SegmentSolutions:
    penalty, eps, size = problem.penalty, epsilon(problem.dtype), len(gram)
    ridge = None if penalty.l2 is None else segment.lambdas[0] * penalty.l2
    gram, scale = unit_gram(gram, ridge, segment.damping)
    # Missing each condition by a fraction δ of its bound leaves a relative gap below 2δ.
    leeway = jnp.maximum(share_for_pivots(problem, segment.tol) / 8, 4 * eps)
    unit_error = problem.unit_error * jnp.minimum(likely_error(problem), start.error_scale / 4) / 2
    floor = jnp.where(problem.is_needed, unit_error / scale, jnp.inf)
    conditions = Conditions(penalty.l1 / scale, leeway, floor, penalty.positive)

    segment = segment._replace(budgets=jnp.minimum(segment.budgets, _STEPS_PER_FEATURE * size))
    solutions = jnp.zeros((segment.lambdas.size, size), problem.dtype)
    steps = jnp.zeros_like(segment.budgets)
    support = start.coef != 0
    unswept = loops.varying_like(new_tableau(gram), support)
    tableau = backend.by_platform(
        cpu=lambda: unswept, accelerator=lambda: swept_in_panels(gram, support)
    )
    walk = Walk(tableau, start.coef, support & ~tableau.swept, jnp.int32(0), steps, solutions)
    follow = _follow_exactly if problem.is_least_squares else _follow_frozen
    walk, settled = follow(problem, gram, scale, start, conditions, segment, walk, backend)
    length = walk.row + (~settled).astype(jnp.int32)
    inflation = inflations(walk.tableau) if problem.dtype == jnp.float32 else None
    return SegmentSolutions(walk.solutions, walk.steps, length, inflation)


def _end(problem: Problem, segment: Segment, start: Iterate, walk: Walk) -> Int[Array, ""]:
    if segment.lambdas.size == 1:
        return segment.length
    spare = start.coef.size - count(start.coef != 0)
    is_used_up = ~segment.has_all & (walk.steps.sum() > _TURNOVER * spare.astype(problem.dtype))
    is_used_up |= segment.is_exceeded(problem, walk.coef, walk.row)
    return jnp.where(is_used_up, jnp.minimum(segment.length, walk.row + 1), segment.length)


def _follow_exactly(
    problem: Problem,
    gram: Square,
    scale: Small,
    start: Iterate,
    conditions: Conditions,
    segment: Segment,
    walk: Walk,
    backend: Backend,
) -> tuple[Walk, Bool[Array, ""]]:
    """Each pass starts from correlations computed afresh, which clears the tableau's drift."""
    origin, at_origin = start.coef * scale, start.correlation / scale
    pivots = backend.as_kernel(
        partial(pivot_along, one_row=segment.lambdas.size == 1, backend=backend)
    )
    State = tuple[Walk, Array, Array]

    def one_pass(state: State, is_going: IsGoing) -> State:
        walk, end, passes = state
        end = if_going(is_going, end)
        walk = walk._replace(tableau=make_room(walk.tableau, backend, is_going))
        correlation = at_origin - dot(walk.coef - origin, gram)
        after = pivots(walk, correlation, conditions, segment.lambdas, segment.budgets, end)
        # A pass that is cut short by a full tableau was busy changing the support.
        passes = jnp.where(after.row > walk.row, 0, passes + ~after.tableau.is_full)
        return after, jnp.minimum(end, _end(problem, segment, start, after)), passes

    def unfinished(state: State) -> Bool[Array, ""]:
        walk, end, passes = state
        return (walk.row < end) & _has_budget(segment, walk) & (passes < _EXACT_PASSES)

    state = walk._replace(coef=origin), segment.length, jnp.int32(0)
    walk, end, _ = backend.while_loop(unfinished, one_pass, state, lambda state: state[0].matrices)
    # Unless it is past the end, the current row is as far as the pivots came.
    solutions = put(walk.solutions, walk.row, walk.coef)
    solutions = jnp.where(solutions == origin[None], start.coef[None], solutions / scale[None])
    return walk._replace(solutions=solutions), walk.row >= end


def _has_budget(segment: Segment, walk: Walk) -> Bool[Array, ""]:
    return entry(walk.steps, walk.row) < entry(segment.budgets, walk.row)


class _Point(NamedTuple):
    coef: Small
    correlation: Small
    fitted: Vector | None  # a quadratic loss needs neither vector
    predictor: Vector | None


class _Descent(NamedTuple):
    walk: Walk
    point: _Point
    stiffness: Scalar  # the true curvature over the frozen one
    passes: Int[Array, ""]


def _follow_frozen(
    problem: Problem,
    gram: Square,
    scale: Small,
    start: Iterate,
    conditions: Conditions,
    segment: Segment,
    walk: Walk,
    backend: Backend,
) -> tuple[Walk, Bool[Array, ""]]:
    loss, penalty, eps = problem.loss, problem.penalty, epsilon(problem.dtype)
    pivots = backend.as_kernel(partial(pivot_along, one_row=True, backend=backend))

    def gradient(point: _Point, lam: Scalar) -> Small:
        return penalty.less_ridge(point.correlation, point.coef, lam)

    def descend(state: _Descent, is_going: IsGoing) -> _Descent:
        walk, point, units = state.walk, state.point, scale * state.stiffness
        lam = entry(segment.lambdas, walk.row)
        before, descent = point.coef * units, gradient(point, lam)
        walk = walk._replace(tableau=make_room(walk.tableau, backend, is_going), coef=before)
        end = if_going(is_going, walk.row + 1)
        after = pivots(walk, descent / scale, conditions, segment.lambdas, segment.budgets, end)
        move = jnp.where(after.coef == 0, -point.coef, (after.coef - before) / units)
        move = (point.coef + move) - point.coef  # as rounding will apply it
        growth = jnp.abs(point.coef + move) - jnp.abs(point.coef)
        doubt = 4 * eps * jnp.abs(descent * move)
        gain = jnp.sum(descent * move - lam * penalty.l1 * growth + doubt)

        if loss.is_quadratic:
            assert penalty.l2 is not None
            response = scale * dot(scale * move, gram) - segment.lambdas[0] * penalty.l2 * move
            second_order, centred = dot(move, response), loss.y
        else:
            assert point.predictor is not None
            shift, weight = problem.matvec(move), loss.curvature(point.predictor)
            centred = loss.centred(shift, weight)
            second_order = dot(weight, centred**2)
        if penalty.l2 is not None:
            second_order += lam * dot(penalty.l2, move**2)

        fraction = loss.step_length(gain, second_order, centred)
        coef = point.coef + jnp.where(fraction > 0, fraction * move, 0)
        if loss.is_quadratic:
            correlation = point.correlation - jnp.where(fraction > 0, fraction * response, 0)
            point = _Point(coef, correlation, None, None)
        else:
            assert point.fitted is not None
            fitted = point.fitted + jnp.where(fraction > 0, fraction * shift, 0)
            predictor = loss.predictor(fitted)
            correlation = problem.rmatvec(residual(problem, predictor), ROUGH)
            point = _Point(coef, correlation, fitted, predictor)

        # With the right stiffness, the gain of a move on one face equals its second-order term.
        seen = state.stiffness * jnp.clip(safe_divide(second_order, gain), 1 / 4, 4)
        stiffness = jnp.where(gain > 0, seen, state.stiffness)
        # A pass that is cut short by a full tableau was busy changing the support.
        passes = jnp.where(fraction > 0, state.passes + 1, _FROZEN_PASSES + 1)
        passes = jnp.where(after.tableau.is_full, state.passes, passes)
        return _Descent(after._replace(row=walk.row), point, stiffness, passes)

    def is_unsolved(state: _Descent) -> Bool[Array, ""]:
        walk, point, lam = state.walk, state.point, entry(segment.lambdas, state.walk.row)
        is_violated = (conditions.excess(point.coef, gradient(point, lam) / scale, lam) > 0).any()
        return is_violated & (state.passes < _FROZEN_PASSES) & _has_budget(segment, walk)

    def solve_row(carry: tuple[_Descent, Array], is_going: IsGoing) -> tuple[_Descent, Array]:
        state = carry[0]._replace(passes=jnp.where(is_going, jnp.int32(0), _FROZEN_PASSES))
        state = backend.while_loop(is_unsolved, descend, state, lambda state: state.walk.matrices)
        walk = state.walk
        goes_on = (state.passes < _FROZEN_PASSES) & _has_budget(segment, walk)
        end = jnp.where(goes_on, jnp.minimum(carry[1], _end(problem, segment, start, walk)), 0)
        solutions = put_if_going(is_going, walk.solutions, walk.row, state.point.coef)
        # With a ridge term, a gap passes at an error of its square root. So a λ that has run out
        # of passes is left to the next factorisation, which solves it exactly.
        is_left = loss.is_quadratic & (state.passes == _FROZEN_PASSES) & (walk.row > 0)
        return state._replace(walk=walk._replace(row=walk.row + ~is_left, solutions=solutions)), end

    vectors = (None, None) if loss.is_quadratic else (start.fitted, start.predictor)
    point = _Point(start.coef, start.correlation, *vectors)
    carry = _Descent(walk, point, jnp.ones((), problem.dtype), jnp.int32(0)), segment.length
    state, _ = backend.while_loop(
        lambda x: x[0].walk.row < x[1], solve_row, carry, lambda x: x[0].walk.matrices
    )
    return state.walk, jnp.bool_(True)
