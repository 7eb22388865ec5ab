"""The state of one lane between rounds, and the rule that moves it on.

The anchor's objective never rises, up to rounding. A round whose answer is worse is thrown away and
repeated with more damping, so whatever a lane returns is the best point that it has seen.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Float32, Int

from sasvi_jax._execution.indexing import choose, entry, put
from sasvi_jax._path.solution import Solution, describe, unless_invalid
from sasvi_jax._path.task import Task
from sasvi_jax._problem.iterate import Iterate, evaluate, null_iterate, objective
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import ROUGH
from sasvi_jax._solver.progress import Progress, no_progress

_IDLE_ROUNDS = 3
_NEGLIGIBLE = 1e-4  # of the tolerance: a round that gains less, and leaves the gap, is idle
_DAMPING_FACTOR = 64
_FULL_DAMPING = 0.01  # with this much, no pivot can fail


class Lane(NamedTuple):
    done: Int[Array, ""]  # how many λ's are finished
    anchor: Iterate  # the best point so far, from which the next round starts and screens
    lam: Scalar  # the anchor's
    null: Features  # the correlations at β = 0
    speed: Float32[Array, " p"] | None  # how fast each feature nears its bound as λ falls
    reach: Int[Array, ""]  # the most λ's that the next round should take
    damping: Scalar
    attainable: Scalar  # tol, or more once rounding has proved it out of reach
    progress: Progress
    is_last_try: Bool[Array, ""]  # the next round only certifies the anchor
    # Of the last round's first λ. The steps include earlier rounds that failed on it.
    gap: Scalar
    n_kept: Int[Array, ""]
    n_steps: Int[Array, ""]
    retries: Bool[Array, ""]

    @property
    def spent(self) -> Int[Array, ""]:
        """Steps so far on the next λ."""
        return jnp.where(self.retries, self.n_steps, 0)


class Outcome(NamedTuple):
    """What a round found. `point` is its last certified solution, or else its first row."""

    point: Iterate
    lam: Scalar
    certified: Int[Array, ""]
    gaps: Float[Array, " b"]
    n_kept: Int[Array, " b"]
    steps: Int[Array, " b"]


def first_lane(
    task: Task, done: Int[Array, ""], earlier: Features | None, room: int | None, has_speed: bool
) -> Lane:
    """After `done` λ's, starting from `earlier`. A start keeps at most `room` nonzeros."""
    problem, zero = task.problem, jnp.int32(0)
    null = null_iterate(problem, ROUGH)
    lam = entry(task.lambdas, done)
    warm = task.settings.warm_start if earlier is None else earlier
    point = null if warm is None else _warm_point(problem, warm, lam, null, room)
    level = _level(problem, point)
    return Lane(
        done=jnp.where(task.valid, done, task.lambdas.size),
        anchor=point,
        lam=jnp.where((level > 0) & (level < jnp.inf), level, lam),
        null=null.correlation,
        speed=jnp.ones(problem.width, jnp.float32) if has_speed else None,
        reach=jnp.int32(task.lambdas.size),
        damping=jnp.zeros((), problem.dtype),
        attainable=task.settings.tol,
        progress=no_progress(problem.dtype),
        is_last_try=jnp.bool_(False),
        gap=jnp.zeros((), problem.dtype),
        n_kept=zero,
        n_steps=zero,
        retries=jnp.bool_(False),
    )


def budget(task: Task, lane: Lane) -> Int[Array, ""]:
    return jnp.where(lane.is_last_try, 0, task.settings.max_steps - lane.spent)


def advance(task: Task, lane: Lane, outcome: Outcome, can_damp: bool) -> tuple[Lane, Outcome]:
    """The next state, and the outcome with `certified` as the number of rows to write.

    A round finishes a λ or spends one of its `max_steps`, but for a last try: that bounds the loop.
    """
    problem, settings, eps = task.problem, task.settings, epsilon(task.problem.dtype)
    point, anchor, gap = outcome.point, lane.anchor, outcome.gaps[0]
    failed = outcome.certified == 0
    value, before = (objective(problem, each, outcome.lam) for each in (point, anchor))
    is_lower = value + point.loss_error <= before * (1 + 4 * eps) + 3 * anchor.loss_error
    is_worse = failed & ~is_lower & ~lane.is_last_try

    negligible = _NEGLIGIBLE * settings.tol * problem.null_objective
    seen_gap, seen_value = (jnp.where(is_worse, jnp.inf, each) for each in (gap, value))
    progress = lane.progress.after(seen_gap, seen_value, negligible)
    steps = jnp.minimum(lane.spent + jnp.maximum(outcome.steps[0], failed), settings.max_steps)
    at_precision = progress.gap < eps**0.5
    tried_all = at_precision | (lane.damping >= _FULL_DAMPING) | (not can_damp)
    stalled = (progress.idle >= _IDLE_ROUNDS) & tried_all
    gives_up = failed & (stalled | (steps >= settings.max_steps) | lane.is_last_try)
    retries = failed & (is_worse | ~gives_up)
    finished = jnp.where(retries, 0, jnp.maximum(outcome.certified, 1))

    more = jnp.maximum(_DAMPING_FACTOR * lane.damping, _DAMPING_FACTOR * eps)
    less = jnp.where(failed & (lane.damping > 4 * eps), lane.damping / 4, 0)
    following = lane._replace(
        done=lane.done + finished,
        anchor=choose(is_worse, anchor, point),
        lam=jnp.where(is_worse, lane.lam, outcome.lam),
        damping=jnp.where(retries & (progress.idle > 0), jnp.minimum(more, 1), less),
        attainable=jnp.where(
            failed & stalled & at_precision,
            jnp.maximum(lane.attainable, 4 * progress.gap),
            lane.attainable,
        ),
        progress=choose(retries, progress, no_progress(problem.dtype)),
        is_last_try=gives_up & is_worse,
        gap=gap,
        n_kept=outcome.n_kept[0],
        n_steps=steps,
        retries=retries,
    )
    all_steps = put(outcome.steps, jnp.int32(0), steps)
    return following, outcome._replace(certified=finished, steps=all_steps)


def rows_to_write(task: Task, lane: Lane, outcome: Outcome) -> Int[Array, " b"]:
    """`lane` is the state before the round, and `outcome` is from `advance`."""
    offsets, total = jnp.arange(outcome.gaps.size, dtype=jnp.int32), task.lambdas.size
    return jnp.where(offsets < outcome.certified, window(task.rows, lane, offsets.size), total)


def window(values: Array, lane: Lane, size: int) -> Array:
    """The entries for the next `size` λ's. Past the end, the last one repeats."""
    if size == 1:
        return entry(values, lane.done)[None]
    positions = jnp.minimum(lane.done + jnp.arange(size, dtype=jnp.int32), values.size - 1)
    return values.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)


def last_answer(task: Task, lane: Lane, room: int | None) -> Solution:
    """For a grid of one λ, the anchor is the result."""
    problem, point = task.problem, lane.anchor
    if task.settings.warm_start is not None and room is not None:
        # A start too dense to be taken up whole may still be the best point. Its gap is no larger.
        warm = evaluate(problem, allowed_start(problem, task.settings.warm_start))
        given, found = (objective(problem, each, task.lambdas[0]) for each in (warm, point))
        point = choose(~(lane.gap <= task.settings.tol) & (given < found), warm, point)
    return unless_invalid(task.valid, describe(task, point, lane.gap, lane.n_kept, lane.n_steps))


def allowed_start(problem: Problem, coef: Features) -> Features:
    coef = jnp.where(problem.norm > 0, coef, 0)
    return jnp.maximum(coef, 0) if problem.penalty.positive else coef


def _level(problem: Problem, point: Iterate) -> Scalar:
    """About the λ that a point solves: infinity if an unpenalised feature is still to be fitted."""
    pull, l1 = problem.penalty.dual_norm(point.correlation), problem.penalty.l1
    is_unfitted = (l1 == 0) & ~(pull <= 2 * problem.noise * (problem.dual_radius + point.blur))
    return problem.largest(jnp.where(is_unfitted, jnp.inf, safe_divide(pull, l1)))


def _warm_point(
    problem: Problem, warm: Features, lam: Scalar, null: Iterate, room: int | None
) -> Iterate:
    coef = allowed_start(problem, warm)
    if room is not None:
        largest = lax.top_k((jnp.abs(coef) * problem.norm).astype(jnp.float32), room)[1]
        coef = jnp.zeros_like(coef).at[largest].set(coef[largest])
    point = evaluate(problem, coef, at_once=ROUGH)
    # Where zero is the solution, or the start is worse than zero, start from zero.
    level = _level(problem, null)
    helps = (level > lam) & (objective(problem, point, lam) + point.loss_error < null.loss)
    return choose(helps, point, null)
