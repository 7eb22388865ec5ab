"""The state of one lane between rounds, and the rule that moves it on.

The anchor's objective never rises, up to rounding. A round whose answer is worse is thrown away and
repeated with more damping, so whatever a lane returns is the best point that it has seen.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Float32, Int

from sasvi_jax._lanes.indexing import choose, entry, put
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.solution import Solution, describe, unless_invalid
from sasvi_jax._path.start import starting_point
from sasvi_jax._problem.iterate import Iterate, evaluate, is_no_worse, objective
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon
from sasvi_jax._problem.penalty import Features
from sasvi_jax._solver.progress import Progress, no_progress

_DAMPING_FACTOR = 64
_FULL_DAMPING = 0.01  # with this much, no pivot can fail


class LastRow(NamedTuple):
    """What is reported of the last round's first λ."""

    gap: Scalar
    miss: Scalar
    n_kept: Int[Array, ""]
    n_steps: Int[Array, ""]  # with those of earlier rounds that failed on it


class PathState(NamedTuple):
    done: Int[Array, ""]  # how many λ's are finished
    anchor: Iterate  # the best point so far, from which the next round starts and screens
    lam: Scalar  # the anchor's
    null: Features  # the correlations at β = 0
    speed: Float32[Array, " p"] | None  # how fast each feature nears its bound as λ falls
    horizon: Int[Array, ""]  # the most λ's that the next round should take
    damping: Scalar
    attainable: Scalar  # 0, or the shortfall that rounding has been seen to allow
    progress: Progress
    is_last_try: Bool[Array, ""]  # the next round only certifies the anchor
    last: LastRow
    retries: Bool[Array, ""]

    @property
    def spent(self) -> Int[Array, ""]:
        """Steps so far on the next λ."""
        return jnp.where(self.retries, self.last.n_steps, 0)


class Outcome(NamedTuple):
    """What a round found. `point` is its last certified solution, or else its first row."""

    point: Iterate
    lam: Scalar
    certified: Int[Array, ""]
    shortfall: Scalar  # of the first row
    gaps: Float[Array, " b"]
    misses: Float[Array, " b"]
    n_kept: Int[Array, " b"]
    steps: Int[Array, " b"]


def first_state(
    inputs: PathInputs, done: Int[Array, ""], earlier: Features | None, room: int | None
) -> PathState:
    """After `done` λ's, starting from `earlier`. A start keeps at most `room` nonzeros."""
    problem, zero = inputs.problem, jnp.int32(0)
    guess = inputs.settings.warm_start if earlier is None else earlier
    point, lam, null = starting_point(inputs, entry(inputs.lambdas, done), guess, room)
    return PathState(
        done=jnp.where(inputs.valid, done, inputs.lambdas.size),
        anchor=point,
        lam=lam,
        null=null,
        speed=jnp.ones(problem.width, jnp.float32) if inputs.lambdas.size > 1 else None,
        horizon=jnp.int32(inputs.lambdas.size),
        damping=jnp.zeros((), problem.dtype),
        attainable=jnp.zeros((), problem.dtype),
        progress=no_progress(problem.dtype),
        is_last_try=jnp.bool_(False),
        last=LastRow(jnp.zeros((), problem.dtype), jnp.zeros((), problem.dtype), zero, zero),
        retries=jnp.bool_(False),
    )


def budget(inputs: PathInputs, state: PathState) -> Int[Array, ""]:
    return jnp.where(state.is_last_try, 0, inputs.settings.max_steps - state.spent)


def advance(inputs: PathInputs, state: PathState, outcome: Outcome) -> tuple[PathState, Outcome]:
    """The next state, and the outcome with `certified` as the number of rows to write.

    A round finishes a λ or spends one of its `max_steps`, but for a last try: that bounds the loop.
    """
    problem, settings, eps = inputs.problem, inputs.settings, epsilon(inputs.problem.dtype)
    point, anchor, gap = outcome.point, state.anchor, outcome.gaps[0]
    failed = outcome.certified == 0
    value = objective(problem, point, outcome.lam)
    is_lower = is_no_worse(problem, point, anchor, outcome.lam)
    is_worse = failed & ~is_lower & ~state.is_last_try

    seen_gap, seen_value = (
        jnp.where(is_worse, jnp.inf, each) for each in (outcome.shortfall, value)
    )
    progress = state.progress.after(seen_gap, seen_value, inputs.negligible(gap, point.loss))
    steps = jnp.minimum(state.spent + jnp.maximum(outcome.steps[0], failed), settings.max_steps)
    at_precision = progress.gap < eps**0.5
    tried_all = at_precision | (state.damping >= _FULL_DAMPING)
    is_lost = inputs.is_lost(outcome.misses)
    stalled = progress.is_stalled & tried_all | is_lost[0] & (progress.idle > 0)
    gives_up = failed & (stalled | (steps >= settings.max_steps) | state.is_last_try)
    retries = failed & (is_worse | ~gives_up)
    finished = jnp.where(retries, 0, jnp.maximum(outcome.certified, 1))

    is_over = inputs.must_stop(inputs.n_selected(problem, point.coef), state.done + finished - 1)
    is_over |= jnp.any(is_lost & (jnp.arange(is_lost.size) < finished))

    more = jnp.maximum(_DAMPING_FACTOR * state.damping, _DAMPING_FACTOR * eps)
    less = jnp.where(failed & (state.damping > 4 * eps), state.damping / 4, 0)
    following = state._replace(
        done=jnp.where(~retries & is_over, inputs.lambdas.size, state.done + finished),
        anchor=choose(is_worse, anchor, point),
        lam=jnp.where(is_worse, state.lam, outcome.lam),
        damping=jnp.where(retries & (progress.idle > 0), jnp.minimum(more, 1), less),
        attainable=jnp.where(
            failed & stalled & at_precision,
            jnp.maximum(state.attainable, 4 * progress.gap),
            state.attainable,
        ),
        progress=choose(retries, progress, no_progress(problem.dtype)),
        is_last_try=gives_up & is_worse,
        last=LastRow(gap, outcome.misses[0], outcome.n_kept[0], steps),
        retries=retries,
    )
    all_steps = put(outcome.steps, jnp.int32(0), steps)
    return following, outcome._replace(certified=finished, steps=all_steps)


def rows_to_write(inputs: PathInputs, state: PathState, outcome: Outcome) -> Int[Array, " b"]:
    """`state` is that before the round, and `outcome` is from `advance`."""
    offsets, total = jnp.arange(outcome.gaps.size, dtype=jnp.int32), inputs.lambdas.size
    return jnp.where(offsets < outcome.certified, window(inputs.order, state, offsets.size), total)


def window(values: Array, state: PathState, size: int) -> Array:
    """The entries for the next `size` λ's. Past the end, the last one repeats."""
    if size == 1:
        return entry(values, state.done)[None]
    positions = jnp.minimum(state.done + jnp.arange(size, dtype=jnp.int32), values.size - 1)
    return values.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)


def last_answer(inputs: PathInputs, state: PathState, room: int | None) -> Solution:
    """For a grid of one λ, the anchor is the result."""
    problem, point = inputs.problem, state.anchor
    if inputs.settings.warm_start is not None and room is not None:
        # A start too dense to be taken up whole may still be the best point. Its gap is no larger.
        warm = evaluate(problem, problem.allowed(inputs.settings.warm_start))
        given, found = (objective(problem, each, inputs.lambdas[0]) for each in (warm, point))
        point = choose(~(state.last.gap <= inputs.settings.tol) & (given < found), warm, point)
    return unless_invalid(inputs.valid, describe(inputs, point, *state.last))
