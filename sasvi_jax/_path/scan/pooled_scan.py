"""The paper's scheme on a pool of features, so that most λ's never read X.

    for λ in the grid, from the largest down:
        if X has just been read:
            pool = the features with the largest sure-removal λ                     Theorem 4
        repeat until β is the minimum over the pool:
            kept = the features of the pool that the rule cannot discard, given β   Theorem 3
            β = some steps of ISTA on the kept features
        gap = a bound on the duality gap of the whole problem, which reads no X
        if that is too large: read X for the gap itself, and if that is too, start this λ again

The pool is only a guess where more features survive than it holds. Its solution then gives a far
smaller region, and so a better pool. No gap rests on the rule.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.indexing import count, take
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.scan.guards import Count, Outcome, Trial, better_of, guarded_scan, kept_by_rule
from sasvi_jax._path.scan.packed import Segments, empty_segments, packed
from sasvi_jax._path.scan.pool import Pool, empty_pool, fill_pool, has_room, whole_gap
from sasvi_jax._path.scan.screened_scan import certify, first_anchor
from sasvi_jax._path.scan.sizes import sizes_beyond_pool
from sasvi_jax._path.scan.survivors import by_ista
from sasvi_jax._path.solution import Solution
from sasvi_jax._problem.certificate.duality import stopping_gap
from sasvi_jax._problem.iterate import Iterate, evaluate, objective
from sasvi_jax._problem.numerics import safe_divide
from sasvi_jax._problem.penalty import Features
from sasvi_jax._screening.region import Anchor, make_anchor
from sasvi_jax._screening.rules import keep
from sasvi_jax._solver.ista import Motion, at_rest, descend

# The rule runs again after the work of this many steps on the whole pool, and from then on whenever
# the steps have doubled.
_STEPS_PER_RULE = 20


class _State(NamedTuple):
    point: Iterate  # of which only β and Xβ are kept up
    outcome: Outcome
    read: Anchor  # where X was last read
    is_filled: Bool[Array, ""]  # whether the pool is from there
    pool: Pool
    inner: Anchor  # the point, as the pool sees it
    slope: Features  # of the pool's β in λ
    segments: Segments


def pooled_scan(inputs: PathInputs, size: int, backend: Backend) -> Solution:
    """A row for each λ, in descending order."""
    problem, tol = inputs.problem, inputs.settings.tol
    first, null = first_anchor(inputs)

    def scheme(state: _State, trial: Trial) -> tuple[_State, Outcome]:
        wants_pool = ~state.is_filled & has_room(problem, state.read, size)
        state = loops.when(wants_pool, fill, state, trial)
        state = loops.when(state.is_filled, solve_on_pool, state, trial)
        state = loops.when(~state.is_filled, solve_on_all, state, trial)
        enough = stopping_gap(problem, tol, state.outcome.value)
        state = loops.when(~(state.outcome.gap <= enough), read_x, state, trial)
        return state, state.outcome

    def fill(state: _State, trial: Trial) -> _State:
        pool = fill_pool(inputs, state.read, null, trial.lam, size)
        inner = pool.part_of(state.read)
        slope = take(problem.spread(state.slope, state.pool.indices), pool.indices)
        return state._replace(pool=pool, inner=inner, slope=slope, is_filled=jnp.bool_(True))

    def solve_on_pool(state: _State, trial: Trial) -> _State:
        pool, last = state.pool, state.inner
        found, segments, n_kept, n_steps = _screened_descent(inputs, state, trial, backend)
        gap = whole_gap(problem, pool, found.point, state.read.point, null, trial.lam, tol)
        inner = better_of(pool.problem, found, last, gap <= tol)
        slope = safe_divide(last.point.coef - inner.point.coef, last.lam - trial.lam)
        return state._replace(
            point=state.point._replace(
                coef=problem.spread(inner.point.coef, pool.indices), fitted=inner.point.fitted
            ),
            outcome=Outcome(gap, objective(pool.problem, inner.point, trial.lam), n_kept, n_steps),
            inner=inner,
            slope=jnp.where(trial.is_repeat, state.slope, slope),
            segments=segments,
        )

    def solve_on_all(state: _State, trial: Trial) -> _State:
        """The paper's own scheme, for a support that has outgrown the pool."""
        sizes = sizes_beyond_pool(problem, size, backend)
        kept = kept_by_rule(inputs, state.read, trial) if sizes[1:] else problem.norm > 0
        coef, fitted, n_steps = by_ista(inputs, backend, state.read, kept, trial, sizes)
        unknown = jnp.inf * trial.lam
        outcome = Outcome(unknown, unknown, count(kept), n_steps)
        return state._replace(point=state.point._replace(coef=coef, fitted=fitted), outcome=outcome)

    def read_x(state: _State, trial: Trial) -> _State:
        coef, fitted = state.point.coef, state.point.fitted
        assert fitted is not None
        read, gap = certify(inputs, state.read, coef, fitted, trial.lam, null)
        value = objective(problem, read.point, trial.lam)
        return state._replace(
            point=state.point._replace(coef=read.point.coef, fitted=read.point.fitted),
            outcome=state.outcome._replace(gap=gap, value=value),
            read=read,
            is_filled=jnp.bool_(False),
        )

    pool, zero, no = empty_pool(problem, size), jnp.int32(0), jnp.bool_(False)
    in_pool = pool, pool.part_of(first), jnp.zeros_like(pool.null), empty_segments(pool.gathered)
    start = _State(first.point, Outcome(tol, tol, zero, zero), first, no, *in_pool)
    return guarded_scan(inputs, scheme, start)


def _screened_descent(
    inputs: PathInputs, state: _State, trial: Trial, backend: Backend
) -> tuple[Anchor, Segments, Count, Count]:
    """The region shrinks with the gap, so the steps get cheaper as they go.

    It also returns the most coefficients that were kept, and the steps taken.
    """
    problem, lam, last = state.pool.problem, trial.lam, state.inner
    take_steps = backend.as_kernel(partial(descend, accelerated=inputs.settings.solver == "fista"))
    Carry = tuple[tuple[Anchor, Segments, Count, Count], Motion, Bool[Array, ""]]

    def screen_and_step(carry: Carry) -> Carry:
        (anchor, segments, n_kept, n_steps), motion, _ = carry
        kept = keep(problem, anchor, lam, inputs.settings.rule)
        kept |= problem.penalty.shared((motion.coef != 0) | (motion.velocity != 0))
        survivors, segments = packed(state.pool.gathered, kept, segments)
        limit = jnp.maximum(n_steps, _STEPS_PER_RULE * (kept.size // count(kept).clip(1)))
        limit = jnp.minimum(limit, trial.budget - n_steps)
        motion, steps, is_done = take_steps(survivors, motion, lam, inputs.settings.tol, limit)
        point = evaluate(problem, motion.coef, motion.fitted)
        anchor, n_steps = make_anchor(problem, point, lam, state.pool.null), n_steps + steps
        found = anchor, segments, jnp.maximum(n_kept, count(kept)), n_steps
        return found, motion, ~is_done & (n_steps < trial.budget)

    # The line through the last two solutions is the path itself, unless the support changes.
    ahead = last.point.coef + (lam - last.lam) * state.slope
    ahead = jnp.where(jnp.sign(ahead) == jnp.sign(last.point.coef), ahead, 0)
    zero, motion = jnp.int32(0), at_rest(ahead, jnp.zeros_like(problem.loss.y))
    start = (last, state.segments, zero, zero), motion, jnp.bool_(True)
    return loops.while_loop(lambda carry: carry[2], screen_and_step, start)[0]
