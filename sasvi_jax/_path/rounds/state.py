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


class _Verdict(NamedTuple):
    """On a round's first λ.

    | the round | its point | the λ |
    |---|---|---|
    | certified it | is the new anchor | is finished, and so may later ones be |
    | failed, and is no worse | is the new anchor | is tried again, unless it is hopeless |
    | failed, and is worse | is thrown away | is tried again; if hopeless, only for its gap |
    """

    failed: Bool[Array, ""]
    is_worse: Bool[Array, ""]
    is_hopeless: Bool[Array, ""]  # it has stalled, or its steps have run out
    is_at_precision: Bool[Array, ""]  # it has stalled, and only rounding is to blame
    progress: Progress
    steps: Int[Array, ""]  # on this λ, in all rounds


def advance(inputs: PathInputs, state: PathState, outcome: Outcome) -> tuple[PathState, Outcome]:
    """The next state, and the outcome with `certified` as the number of rows to write.

    A round finishes a λ or spends one of its `max_steps`, but for a last try: that bounds the loop.
    """
    verdict = _verdict(inputs, state, outcome)
    retries = verdict.failed & (verdict.is_worse | ~verdict.is_hopeless)
    finished = jnp.where(retries, 0, jnp.maximum(outcome.certified, 1))
    is_over = ~retries & _ends_path(inputs, state, outcome, finished)
    attainable = jnp.maximum(state.attainable, 4 * verdict.progress.gap)
    following = state._replace(
        done=jnp.where(is_over, inputs.lambdas.size, state.done + finished),
        anchor=choose(verdict.is_worse, state.anchor, outcome.point),
        lam=jnp.where(verdict.is_worse, state.lam, outcome.lam),
        damping=_next_damping(state.damping, verdict, retries),
        attainable=jnp.where(verdict.is_at_precision, attainable, state.attainable),
        progress=choose(retries, verdict.progress, no_progress(inputs.problem.dtype)),
        is_last_try=verdict.is_hopeless & verdict.is_worse,
        last=LastRow(outcome.gaps[0], outcome.misses[0], outcome.n_kept[0], verdict.steps),
        retries=retries,
    )
    steps = put(outcome.steps, jnp.int32(0), verdict.steps)
    return following, outcome._replace(certified=finished, steps=steps)


def _verdict(inputs: PathInputs, state: PathState, outcome: Outcome) -> _Verdict:
    problem, max_steps, point = inputs.problem, inputs.settings.max_steps, outcome.point
    failed, value = outcome.certified == 0, objective(problem, point, outcome.lam)
    is_worse = failed & ~is_no_worse(problem, point, state.anchor, outcome.lam) & ~state.is_last_try

    shortfall, value = (jnp.where(is_worse, jnp.inf, x) for x in (outcome.shortfall, value))
    progress = state.progress.after(
        shortfall, value, inputs.negligible(outcome.gaps[0], point.loss)
    )
    steps = jnp.minimum(state.spent + jnp.maximum(outcome.steps[0], failed), max_steps)

    is_close = progress.gap < epsilon(problem.dtype) ** 0.5
    has_stalled = progress.is_stalled & (is_close | (state.damping >= _FULL_DAMPING))
    has_stalled |= inputs.is_lost(outcome.misses)[0] & (progress.idle > 0)  # it will be restarted
    is_hopeless = failed & (has_stalled | (steps >= max_steps) | state.is_last_try)
    return _Verdict(failed, is_worse, is_hopeless, failed & has_stalled & is_close, progress, steps)


def _ends_path(
    inputs: PathInputs, state: PathState, outcome: Outcome, finished: Int[Array, ""]
) -> Bool[Array, ""]:
    """Whether the finished rows pass the limit on the support, or one of them is in doubt."""
    n_selected = inputs.n_selected(inputs.problem, outcome.point.coef)
    is_lost = inputs.is_lost(outcome.misses) & (jnp.arange(outcome.misses.size) < finished)
    return inputs.must_stop(n_selected, state.done + finished - 1) | is_lost.any()


def _next_damping(damping: Scalar, verdict: _Verdict, retries: Bool[Array, ""]) -> Scalar:
    """More after a round that gained nothing, less after one that did, and none after a success."""
    eps = epsilon(damping.dtype)
    more = jnp.minimum(jnp.maximum(_DAMPING_FACTOR * damping, _DAMPING_FACTOR * eps), 1)
    less = jnp.where(verdict.failed & (damping > 4 * eps), damping / 4, 0)
    return jnp.where(retries & (verdict.progress.idle > 0), more, less)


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
