"""A round of the default engine that reads X: gather a working set, solve a block, certify it.

Lanes share the one product with X, between `_propose` and `_judge`.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.indexing import count, entry, gather, row_of
from sasvi_jax._lanes.strips import map_strips
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.rounds import thin_product
from sasvi_jax._path.rounds.sizes import Sizes, working_set_bytes
from sasvi_jax._path.rounds.state import Outcome, PathState, advance, rows_to_write, window
from sasvi_jax._path.rounds.working_set import (
    Plan,
    choose_members,
    count_kept,
    entry_speed,
    plan_round,
)
from sasvi_jax._path.solution import Entries, Report, Solution, compact
from sasvi_jax._problem.certificate.duality import GapParts, gap_from_parts, gap_parts, stopping_gap
from sasvi_jax._problem.certificate.optimality import (
    NEAR_BOUND,
    is_in_doubt,
    likely_error,
    misses,
    share_for_descent,
    share_for_pivots,
    shortfall,
    worst_miss,
)
from sasvi_jax._problem.elementary import divide
from sasvi_jax._problem.group_penalty import GroupPenalty
from sasvi_jax._problem.iterate import Iterate, evaluate
from sasvi_jax._problem.partition import Runs
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import ROUGH
from sasvi_jax._solver.block_descent import descend_blocks
from sasvi_jax._solver.segment import Segment, SegmentSolutions, hessian, solve_segment


class _InsideFacts(NamedTuple):
    """What is known of a block's solutions from the working set alone."""

    points: Iterate  # without coefficients, correlations or predictors
    parts: GapParts
    misses: Float[Array, " b"]
    is_in_doubt: Bool[Array, " b"] | None  # for the pivots in float32
    intercepts: Float[Array, " b"]
    n_nonzero: Int[Array, " b"]
    n_selected: Int[Array, " b"] | None
    compacted: tuple[Float[Array, "b s"], Int[Array, "b s"]] | None


class _Candidates(NamedTuple):
    """Padded to the largest capacity."""

    members: Int[Array, " k"]
    used: Int[Array, ""]  # members from here on are padding
    inside: _InsideFacts
    coef: Float[Array, "b k"] | None  # unless the rows are compacted
    steps: Int[Array, " b"]
    n_kept: Int[Array, " b"]
    length: Int[Array, ""]
    probes: Int[Array, " m"]
    probe_coef: Float[Array, "m k"]
    at_probes: Iterate | None = None  # without coefficients or correlations


def take_round(
    inputs: PathInputs, state: PathState, sizes: Sizes, backend: Backend
) -> tuple[PathState, Entries]:
    """Solves the next block of λ's on a working set, and returns those that are certified.

    Afterwards the state has finished a λ, or has spent a step on it and is no worse than before.
    """
    propose, judge = (
        backend.each_lane(partial(x, sizes=sizes, backend=backend)) for x in (_propose, _judge)
    )
    found, basis, expansion = propose(inputs, state)
    return judge(inputs, state, found, inputs.problem.rmatvec(basis, ROUGH), expansion)


@partial(jax.jit, static_argnames=("sizes", "backend"))
def _propose(
    inputs: PathInputs, state: PathState, sizes: Sizes, backend: Backend
) -> tuple[_Candidates, Float[Array, "m n"], thin_product.Expansion | None]:
    problem, settings, capacities = inputs.problem, inputs.settings, sizes.capacities
    plan = plan_round(inputs, state, sizes)
    places = settings.max_nonzero if inputs.lambdas.size > 1 else None
    solvers = [
        partial(_solve, size=k, sizes=sizes, places=places, backend=backend) for k in capacities
    ]
    lane_bytes = [working_set_bytes(problem, k) for k in capacities]
    found = backend.switch(plan.tier, solvers, lane_bytes, problem, state.anchor, plan)

    points = found.inside.points
    assert points.fitted is not None
    predictors = jax.vmap(problem.loss.with_intercept)(points.fitted, found.inside.intercepts)
    points = points._replace(error_scale=points.error_scale * problem.roughness(ROUGH))
    basis, expansion = thin_product.expand(
        problem, predictors, points.error_scale, found.probes, found.length, backend
    )
    at_probes = jax.tree.map(lambda rows: rows[found.probes], points._replace(predictor=predictors))
    points = points if inputs.extras.fitted else points._replace(fitted=None)
    found = found._replace(
        inside=found.inside._replace(points=points),
        at_probes=at_probes,
    )
    if expansion is None:
        return found._replace(n_kept=count_kept(problem, plan.arrival, sizes.block)), basis, None
    return found, basis, expansion


@partial(jax.jit, static_argnames=("size", "sizes", "places", "backend"))
def _solve(
    problem: Problem,
    anchor: Iterate,
    plan: Plan,
    size: int,
    sizes: Sizes,
    places: int | None,
    backend: Backend,
) -> _Candidates:
    capacity, probes = sizes.capacities[-1], sizes.probes
    members, segment = choose_members(problem, plan, size)
    working, block = _solve_segment(problem, anchor, members, segment, backend)

    likely = likely_error(problem)

    # The certificate rests on residuals computed afresh, not on what the solver tracked.
    def describe(coef: Float[Array, " k"], lam: Array) -> _InsideFacts:
        fitted = working.matvec(coef)
        point, is_unsure = evaluate(working, coef, fitted), None
        if block.inflation is not None:
            may_be_active = misses(working, point, lam) > -NEAR_BOUND * likely * working.unit_error
            inflation = working.largest(
                jnp.where(may_be_active & working.is_needed, block.inflation, 0)
            )
            is_unsure = is_in_doubt(working, coef, lam, inflation)
        return _InsideFacts(
            points=point._replace(coef=None, correlation=None, predictor=None),  # type: ignore[arg-type]
            parts=gap_parts(working, point, lam, segment.tol),
            misses=worst_miss(working, point, lam),
            is_in_doubt=is_unsure,
            intercepts=working.loss.intercept(fitted),
            n_nonzero=count(coef != 0),
            n_selected=None
            if segment.most_selected is None
            else count(working.penalty.selected(coef)),
            compacted=None if places is None else compact(coef, members, places),
        )

    def padded(coef: Array) -> Array:
        return jnp.pad(coef, ((0, 0), (0, capacity - size)))

    chosen = thin_product.choose_probes(block.length, probes, segment.lambdas.size)
    arrival = jnp.where(working.norm > 0, problem.take(plan.arrival, members), sizes.block)
    return _Candidates(
        members=jnp.pad(members, (0, capacity - size), constant_values=problem.width),
        used=jnp.int32(size),
        inside=map_strips(jax.vmap(describe), block.length, block.coef, segment.lambdas),
        coef=padded(block.coef) if places is None else None,
        steps=block.steps,
        n_kept=count_kept(working, arrival, segment.lambdas.size),
        length=block.length,
        probes=chosen,
        probe_coef=padded(block.coef[chosen]),
    )


def _solve_segment(
    problem: Problem, anchor: Iterate, members: Int[Array, " k"], segment: Segment, backend: Backend
) -> tuple[Problem, SegmentSolutions]:
    """The problem on the working set, and its solutions by pivots or by block descent."""
    working = problem.gather(members)
    coef, correlation = (problem.take(part, members) for part in (anchor.coef, anchor.correlation))
    if isinstance(penalty := working.penalty, GroupPenalty):
        runs = Runs(penalty.partition.largest, penalty.partition.largest)
        working = replace(working, penalty=replace(penalty, partition=runs))
        return working, descend_blocks(working, coef, segment, backend)
    start = anchor._replace(coef=coef, correlation=correlation)
    if problem.gram is None:
        return working, solve_segment(working, hessian(working, start), start, segment, backend)
    is_used, gram = working.norm > 0, gather(problem.gram, members[:, None], members[None])
    gram = jnp.where(is_used[:, None] & is_used[None], gram, 0)
    return working, solve_segment(working, gram, start, segment, backend)


@partial(jax.jit, static_argnames=("sizes", "backend"))
def _judge(
    inputs: PathInputs,
    state: PathState,
    found: _Candidates,
    correlations: Float[Array, "m p"],
    expansion: thin_product.Expansion | None,
    sizes: Sizes,
    backend: Backend,
) -> tuple[PathState, Entries]:
    problem, inside, probes = inputs.problem, found.inside, found.probes
    lambdas, tol = window(inputs.lambdas, state, sizes.block), inputs.settings.tol
    enough = stopping_gap(problem, tol, inside.parts.objective)
    enough = jnp.maximum(enough, state.attainable)
    outside = problem, (problem.norm > 0).at[found.members].set(False, mode="drop"), correlations
    if expansion is None:
        levels = thin_product.exact_levels(*outside, inside.points.error_scale)
    elif not problem.penalty.is_l1:  # a group must not be cut into pieces
        levels = thin_product.bounded_levels(*outside, expansion)
    else:
        limits = lambdas * (1 + jnp.sqrt(enough))
        levels = backend.by_platform(
            cpu=lambda: thin_product.leading_levels(*outside, expansion, limits, found.length),
            accelerator=lambda: thin_product.bounded_levels(*outside, expansion),
        )
    levels = problem.shards.max(levels)
    norm = problem.largest(
        jnp.where(outside[1], divide(problem.spectral_bound, problem.penalty.l1), 0)
    )
    gaps = jax.vmap(partial(gap_from_parts, problem, outside_norm=norm))(
        inside.parts, lambdas, levels
    )
    error_scale = inside.points.error_scale if expansion is None else expansion.error_scale
    miss = jnp.maximum(inside.misses, _outside_misses(*outside[:2], levels, error_scale, lambdas))
    share = share_for_pivots(problem, tol) if problem.penalty.is_l1 else share_for_descent(tol)
    shortfalls = shortfall(gaps, miss, share, tol)
    passed = thin_product.passing_prefix(shortfalls, enough, found.length)
    if inside.is_in_doubt is not None:
        miss = jnp.where(inside.is_in_doubt, jnp.inf, miss)

    # The next anchor needs exact correlations, so the round ends at its last probe that passed.
    probe = jnp.maximum(count(probes < passed) - 1, 0)
    last, small, coef, correlation = row_of(
        (probes, found.at_probes, found.probe_coef, correlations), probe
    )
    assert small is not None
    lam = entry(lambdas, last)
    coef = problem.spread(coef, found.members)
    point = small._replace(coef=coef, correlation=correlation)
    n_kept = jnp.maximum(found.n_kept, inside.n_nonzero)  # the strong rule's mistakes were repaired
    if expansion is not None:  # where a row failed, the bound has discarded nothing
        n_kept = jnp.where(gaps <= enough, n_kept, problem.width * problem.shards.size)
    outcome = Outcome(
        point, lam, jnp.minimum(passed, last + 1), shortfalls[0], gaps, miss, n_kept, found.steps
    )
    following, outcome = advance(inputs, state, outcome)

    if state.speed is not None:
        beyond = (probes > last) & (probes < found.length)
        behind = probes == entry(probes, jnp.maximum(count(probes < last) - 1, 0))
        used = jnp.where(beyond.any(), beyond, behind)
        speed = entry_speed(problem, correlation, lam, correlations, lambdas[probes], used)
        # If a row failed between two probes that passed, they were too far apart for the bound.
        is_loose = (passed < found.length) & (shortfalls <= enough)[entry(probes, probe + 1)]
        horizon = jnp.where(is_loose, found.length // 2, state.horizon + state.horizon // 2)
        horizon = jnp.clip(horizon, sizes.probes, sizes.block)
        following = following._replace(speed=speed, horizon=horizon)

    fitted = inside.points.fitted
    report = Report(
        fitted,
        inside.intercepts,
        gaps,
        n_kept,
        outcome.steps,
        inside.n_nonzero,
        inside.n_selected,
        miss,
    )
    places = rows_to_write(inputs, state, outcome)
    if inside.compacted is not None:
        return following, Entries(places, Solution(*inside.compacted, report))
    assert found.coef is not None
    return following, Entries(places, Solution(found.coef, None, report), found.members, found.used)


def _outside_misses(
    problem: Problem,
    is_outside: Bool[Array, " p"],
    levels: Float[Array, " b"],
    error_scale: Float[Array, " b"],
    lambdas: Float[Array, " b"],
) -> Float[Array, " b"]:
    """As `worst_miss`. The levels were raised by their errors, which here count the other way."""
    ratios = divide(problem.penalty.dual_norm(problem.unit_error), problem.penalty.l1)
    rounding = problem.largest(jnp.where(is_outside, ratios, 0))
    return (levels - rounding * (error_scale + NEAR_BOUND * likely_error(problem))) / lambdas - 1
