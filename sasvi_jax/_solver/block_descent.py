"""Block coordinate descent for a group penalty and the squared loss, along a segment of λ's.

It works in units where l1 = 1 and every row has the weight 1. A sweep minimises over one group
after the other, and every few are followed by an Anderson step. Each λ starts from the line
through the last two solutions.

The scheme is from Bertrand and Massias, "Anderson acceleration of coordinate descent" (2021).
A hard λ is mixed after each stride of sweeps, as in Walker and Ni, "Anderson acceleration for
fixed-point iterations" (2011): the moves of a long run without mixing are too nearly dependent.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.indexing import choose, count, entry, indices_of, put, row_of
from sasvi_jax._lanes.products import dot
from sasvi_jax._problem.certificate.duality import relative_gap
from sasvi_jax._problem.certificate.equalities import only_unpenalised
from sasvi_jax._problem.certificate.optimality import share_for_descent, shortfall, worst_miss
from sasvi_jax._problem.group_penalty import GroupPenalty
from sasvi_jax._problem.iterate import evaluate, objective, penalty_norm, residual
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.numerics import epsilon, safe_divide, solve_small
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._solver.group_update import ByGroup, Groups, as_groups, minimise_group
from sasvi_jax._solver.progress import Progress, no_progress
from sasvi_jax._solver.segment import Segment, SegmentSolutions

_SHORT_MEMORY, _LONG_MEMORY = 5, 15  # moves in an Anderson step; the second for a hard λ
_HARD_STRIDE = 4  # sweeps in each of its moves
_SWEEPS_PER_CHECK = _LONG_MEMORY * _HARD_STRIDE

Count = Int[Array, ""]


def descend_blocks(
    problem: Problem, start: Features, segment: Segment, backend: Backend
) -> SegmentSolutions:
    """For a problem that holds its columns, in groups of one length. It stops at a λ that fails."""
    problem, penalty = replace(problem, equalities=only_unpenalised(problem)), problem.penalty
    assert isinstance(penalty, GroupPenalty)
    groups, basis = as_groups(problem)
    sweeps, root_weight = backend.as_kernel(_sweeps), jnp.sqrt(problem.loss.weight)
    target = jnp.where(segment.damping > 0, segment.tol / 16, 0.9 * segment.tol)
    allowed = share_for_descent(segment.tol)
    Attempt = tuple[Features, Count, Progress, Bool[Array, ""]]

    def solve(guess: Features, lam: Scalar, budget: Count) -> Attempt:
        def check_and_sweep(attempt: Attempt) -> Attempt:
            coef, steps, progress, _ = attempt
            point = evaluate(problem, coef)
            gap = relative_gap(problem, point, lam, segment.tol)
            gap = shortfall(gap, worst_miss(problem, point, lam), 0.9 * allowed, segment.tol)
            progress = progress.after(gap, objective(problem, point, lam))
            is_stalled = progress.is_stalled_after(steps // _SWEEPS_PER_CHECK)
            goes_on = ~(gap <= target) & (steps < budget) & ~is_stalled

            # Missing each condition by a fraction δ of its bound leaves a gap of about δ·λΩ.
            is_live = (coef != 0) | (penalty.dual_norm(point.correlation) > lam * penalty.l1)
            is_live = is_live.reshape(groups.shape).any(axis=1)
            share = jnp.maximum(lam * penalty_norm(problem, coef) / problem.null_objective, 0.01)
            leeway = jnp.minimum(target / share, allowed) / jnp.where(steps > 0, 8, 2)
            leeway = jnp.maximum(leeway / 8 ** progress.idle.astype(lam.dtype), epsilon(lam.dtype))
            limit = jnp.where(goes_on, jnp.minimum(budget - steps, _SWEEPS_PER_CHECK), 0)
            state = basis.into(coef), root_weight * residual(problem, point.predictor)
            live = indices_of(is_live, is_live.size), count(is_live)
            is_hard = steps >= _SWEEPS_PER_CHECK
            found, taken = sweeps(groups, *state, *live, lam, leeway, limit, is_hard)
            return jnp.where(goes_on, basis.out_of(found), coef), steps + taken, progress, goes_on

        first = guess, jnp.int32(0), no_progress(lam.dtype), jnp.bool_(True)
        return loops.while_loop(lambda attempt: attempt[3], check_and_sweep, first)

    def next_lambda(
        state: tuple[SegmentSolutions, Features, Count],
    ) -> tuple[SegmentSolutions, Features, Count]:
        (solutions, all_steps, row, _), last, end = state
        lam, before, earlier = (
            entry(segment.lambdas, jnp.maximum(row - back, 0)) for back in range(3)
        )
        ahead = jnp.where(row > 1, jnp.minimum(safe_divide(before - lam, earlier - before), 2), 0)
        slope = last - entry(solutions, jnp.maximum(row - 2, 0))
        guess = jnp.where(penalty.support(last), last + ahead * slope, 0)
        coef, steps, progress, _ = solve(guess, lam, entry(segment.budgets, row))

        is_over = progress.is_stalled_after(steps // _SWEEPS_PER_CHECK)
        is_over |= steps >= entry(segment.budgets, row)
        is_over |= segment.is_exceeded(problem, coef, row)
        block = SegmentSolutions(put(solutions, row, coef), put(all_steps, row, steps), row + 1)
        return block, coef, jnp.where(is_over, 0, end)

    solutions = jnp.zeros((segment.lambdas.size, start.size), start.dtype)
    first = (
        SegmentSolutions(solutions, jnp.zeros_like(segment.budgets), jnp.int32(0)),
        start,
        segment.length,
    )
    return loops.while_loop(lambda state: state[0].length < state[2], next_lambda, first)[0]


class _Point(NamedTuple):
    coef: ByGroup
    residual: Vector


class _History(NamedTuple):
    """A row for each move."""

    moves: Float[Array, "m k"]
    ends: _Point


def _sweeps(
    groups: Groups,
    coef: ByGroup,
    r: Vector,
    live: Int[Array, " g"],
    n_live: Count,
    lam: Scalar,
    leeway: Scalar,
    limit: Count,
    is_hard: Bool[Array, ""],
) -> tuple[ByGroup, Count]:
    """Over the live groups, until a sweep changes no correlation by more than `leeway`·λ."""
    State = tuple[_Point, Scalar, Count]  # the point, the last change, the sweeps
    stride = jnp.where(is_hard, jnp.int32(_HARD_STRIDE), 1)
    memory = jnp.where(is_hard, jnp.int32(_LONG_MEMORY), _SHORT_MEMORY)

    def update(place: Count, state: tuple[_Point, Scalar]) -> tuple[_Point, Scalar]:
        (coef, r), index = state[0], entry(live, place)
        group, old = row_of((groups, coef), index)
        new, change = minimise_group(group, old, dot(group.columns, r), lam)
        point = _Point(put(coef, index, new), r - dot(new - old, group.columns))
        return point, jnp.maximum(state[1], change)

    def sweep(state: State) -> State:
        return *loops.fori_loop(0, n_live, update, (state[0], 0 * lam)), state[2] + 1

    def goes_on(state: State) -> Bool[Array, ""]:
        return (state[1] > (leeway * lam) ** 2) & (state[2] < limit)

    def move(carry: tuple[State, _History]) -> tuple[State, _History]:
        (start, _, done), history = carry
        state = loops.while_loop(lambda s: goes_on(s) & (s[2] < done + stride), sweep, carry[0])
        point, place = state[0], lax.rem(lax.div(done, stride), memory)
        row = _History((point.coef - start.coef).ravel(), point)
        history = jax.tree.map(lambda rows, own: put(rows, place, own), history, row)

        def extrapolate(_: Count, point: _Point) -> _Point:
            mixed = _anderson(point, history, place + 1)
            return choose(_rise(groups, point, mixed, lam) < 0, mixed, point)

        is_due = goes_on(state) & ((is_hard & (place > 0)) | (place == memory - 1))
        point = loops.fori_loop(0, is_due.astype(jnp.int32), extrapolate, point)
        return (point, *state[1:]), history

    point = _Point(coef, r)
    empty = jax.tree.map(
        lambda x: jnp.zeros((_LONG_MEMORY, *x.shape), x.dtype), _History(coef.ravel(), point)
    )
    start = (point, jnp.inf * lam, jnp.int32(0)), empty
    end = loops.while_loop(lambda carry: goes_on(carry[0]), move, start)[0]
    return end[0].coef, end[2]


def _anderson(last: _Point, history: _History, memory: Count) -> _Point:
    """The mix of the last iterates whose moves cancel best. The residual is affine in them."""
    moves, dtype = history.moves, last.coef.dtype
    is_used = (lax.iota(jnp.int32, _LONG_MEMORY) < memory).astype(dtype)

    def overlaps(row: Count, gram: Array) -> Array:
        return put(gram, row, is_used * dot(moves, entry(moves, row)))

    gram = loops.fori_loop(0, memory, overlaps, jnp.zeros((_LONG_MEMORY, _LONG_MEMORY), dtype))
    weights = solve_small(gram, is_used[:, None])[:, 0]
    weights /= weights.sum()

    def mixed(own: Array, rows: Array) -> Array:
        """As differences from the last iterate, large weights amplify no rounding."""
        differences = (rows - own[None]).reshape(_LONG_MEMORY, -1)
        return own + dot(weights, differences).reshape(own.shape)

    return jax.tree.map(mixed, last, history.ends)


def _rise(groups: Groups, point: _Point, other: _Point, lam: Scalar) -> Scalar:
    """Of the objective from `point` to `other`, as differences that do not cancel."""
    ones = jnp.ones(point.coef.shape[1], lam.dtype)
    squares = dot((other.coef - point.coef) * (other.coef + point.coef), ones)
    norms = jnp.sqrt(dot(other.coef**2, ones)) + jnp.sqrt(dot(point.coef**2, ones))
    penalty = groups.of_group * safe_divide(squares, norms) + groups.ridge * squares / 2
    if groups.of_features is not None:
        penalty += groups.of_features * dot(jnp.abs(other.coef) - jnp.abs(point.coef), ones)
    loss = dot(other.residual - point.residual, other.residual + point.residual) / 2
    return loss + lam * dot(penalty, jnp.ones_like(penalty))
