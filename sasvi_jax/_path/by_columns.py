"""A round of the default engine that reads X: gather a working set, solve a block, certify it.

Lanes share the one product with X, between `_propose` and `_judge`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sasvi_jax._execution.chunks import map_chunks
from sasvi_jax._execution.indexing import count, entry, gather, row_of
from sasvi_jax._path import certificate
from sasvi_jax._path.lane import Lane, Outcome, advance, rows_to_write, window
from sasvi_jax._path.layout import Layout, lockstep_group
from sasvi_jax._path.plan import Plan, count_kept, entry_speed, plan_round
from sasvi_jax._path.solution import Entries, Report, Solution, compact
from sasvi_jax._path.task import Task
from sasvi_jax._path.tiers import at_tier, lane_by_lane
from sasvi_jax._problem.duality import GapParts, gap_from_parts, gap_parts
from sasvi_jax._problem.iterate import Iterate, evaluate
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import ROUGH
from sasvi_jax._solver.block import hessian, solve_block


class _Rows(NamedTuple):
    """What is known of a block's solutions from the working set alone."""

    points: Iterate  # without coefficients, correlations or predictors
    parts: GapParts
    intercepts: Float[Array, " b"]
    n_nonzero: Int[Array, " b"]
    compacted: tuple[Float[Array, "b s"], Int[Array, "b s"]] | None


class _Candidates(NamedTuple):
    """Padded to the largest capacity."""

    members: Int[Array, " k"]
    used: Int[Array, ""]  # members from here on are padding
    rows: _Rows
    coef: Float[Array, "b k"] | None  # unless the rows are compacted
    steps: Int[Array, " b"]
    n_kept: Int[Array, " b"]
    length: Int[Array, ""]
    probes: Int[Array, " m"]
    at_probes: Iterate  # without correlations


def round_by_columns(task: Task, lane: Lane, layout: Layout) -> tuple[Lane, Entries]:
    found, basis, expansion = lane_by_lane(layout, partial(_propose, layout=layout))(task, lane)
    correlations = task.problem.rmatvec(basis, ROUGH)
    judge = lane_by_lane(layout, partial(_judge, layout=layout))
    return judge(task, lane, found, correlations, expansion)


@partial(jax.jit, static_argnames="layout")
def _propose(
    task: Task, lane: Lane, layout: Layout
) -> tuple[_Candidates, Float[Array, "m n"], certificate.Expansion | None]:
    problem, settings, capacities = task.problem, task.settings, layout.capacities
    plan = plan_round(task, lane, layout)
    places = settings.max_nonzero if task.lambdas.size > 1 else None
    solvers = [
        partial(_solve, size=k, capacity=capacities[-1], probes=layout.probes, places=places)
        for k in capacities
    ]
    groups = [lockstep_group(problem, 3 * k * (k + problem.loss.y.size)) for k in capacities]
    found = at_tier(layout, plan.tier, solvers, groups, problem, lane.anchor, plan)

    points = found.rows.points
    assert points.fitted is not None
    predictors = points.fitted + found.rows.intercepts[:, None]
    points = points._replace(blur=points.blur * problem.roughness(ROUGH))
    basis, expansion = certificate.expand(
        problem, predictors, points.blur, found.probes, found.length
    )
    at_probes = jax.tree.map(lambda rows: rows[found.probes], points._replace(predictor=predictors))
    points = points if settings.keeps_fitted else points._replace(fitted=None)
    found = found._replace(
        rows=found.rows._replace(points=points),
        at_probes=at_probes._replace(coef=found.at_probes.coef),
    )
    if expansion is None:
        return found._replace(n_kept=count_kept(problem, plan.arrival, layout.block)), basis, None
    return found, basis, expansion


@partial(jax.jit, static_argnames=("size", "capacity", "probes", "places"))
def _solve(
    problem: Problem,
    anchor: Iterate,
    plan: Plan,
    size: int,
    capacity: int,
    probes: int,
    places: int | None,
) -> _Candidates:
    members, order = problem.shards.top_k(plan.priority, size)[1], plan.order
    working = problem.gather(members)
    coef, correlation = (problem.take(part, members) for part in (anchor.coef, anchor.correlation))
    start = anchor._replace(coef=coef, correlation=correlation)
    if problem.gram is None:
        gram = hessian(working, start)
    else:
        is_used = working.norm > 0
        gram = gather(problem.gram, members[:, None], members[None])
        gram = jnp.where(is_used[:, None] & is_used[None], gram, 0)
    block = solve_block(working, gram, start, order)

    # The certificate rests on residuals computed afresh, not on what the solver tracked.
    def describe(coef: Float[Array, " k"], lam: Array) -> _Rows:
        fitted = working.matvec(coef)
        point = evaluate(working, coef, fitted)
        return _Rows(
            points=point._replace(coef=None, correlation=None, predictor=None),  # type: ignore[arg-type]
            parts=gap_parts(working, point, lam, order.tol),
            intercepts=working.loss.intercept(fitted),
            n_nonzero=count(coef != 0),
            compacted=None if places is None else compact(coef, members, places),
        )

    def padded(coef: Array) -> Array:
        return jnp.pad(coef, ((0, 0), (0, capacity - size)))

    chosen = certificate.choose_probes(block.length, probes, order.lambdas.size)
    arrival = problem.take(plan.arrival, members)
    return _Candidates(
        members=jnp.pad(members, (0, capacity - size), constant_values=problem.width),
        used=jnp.int32(size),
        rows=map_chunks(jax.vmap(describe), block.length, block.coef, order.lambdas),
        coef=padded(block.coef) if places is None else None,
        steps=block.steps,
        n_kept=count_kept(working, arrival, order.lambdas.size),
        length=block.length,
        probes=chosen,
        at_probes=Iterate(padded(block.coef[chosen]), *[None] * 9),  # type: ignore[arg-type]
    )


@partial(jax.jit, static_argnames="layout")
def _judge(
    task: Task,
    lane: Lane,
    found: _Candidates,
    correlations: Float[Array, "m p"],
    expansion: certificate.Expansion | None,
    layout: Layout,
) -> tuple[Lane, Entries]:
    problem, rows, probes = task.problem, found.rows, found.probes
    lambdas = window(task.lambdas, lane, layout.block)
    outside = problem, (problem.norm > 0).at[found.members].set(False, mode="drop"), correlations
    if expansion is None:
        levels = certificate.exact_levels(*outside, rows.points.blur)
    elif layout.lockstep:
        levels = certificate.bounded_levels(*outside, expansion)
    else:
        limits = lambdas * (1 + jnp.sqrt(lane.attainable))
        levels = certificate.leading_levels(*outside, expansion, limits, found.length)
    levels = problem.shards.max(levels)
    norm = problem.largest(jnp.where(outside[1], problem.norm / problem.penalty.l1, 0))
    gaps = jax.vmap(partial(gap_from_parts, problem, outside_norm=norm))(
        rows.parts, lambdas, levels
    )
    passed = certificate.passing_prefix(gaps, lane.attainable, found.length)

    # The next anchor needs exact correlations, so the round ends at its last probe that passed.
    probe = jnp.maximum(count(probes < passed) - 1, 0)
    last, small, correlation = row_of((probes, found.at_probes, correlations), probe)
    lam = entry(lambdas, last)
    coef = jnp.zeros_like(problem.norm).at[found.members].set(small.coef, mode="drop")
    point = small._replace(coef=coef, correlation=correlation)
    n_kept = jnp.maximum(found.n_kept, rows.n_nonzero)  # the strong rule's mistakes were repaired
    if expansion is not None:  # where a row failed, the bound has discarded nothing
        n_kept = jnp.where(gaps <= lane.attainable, n_kept, problem.width * problem.shards.size)
    outcome = Outcome(point, lam, jnp.minimum(passed, last + 1), gaps, n_kept, found.steps)
    following, outcome = advance(task, lane, outcome, can_damp=True)

    if lane.speed is not None:
        beyond = (probes > last) & (probes < found.length)
        behind = probes == entry(probes, jnp.maximum(count(probes < last) - 1, 0))
        used = jnp.where(beyond.any(), beyond, behind)
        speed = entry_speed(problem, correlation, lam, correlations, lambdas[probes], used)
        # If a row failed between two probes that passed, they were too far apart for the bound.
        is_loose = (passed < found.length) & (gaps[entry(probes, probe + 1)] <= lane.attainable)
        reach = jnp.where(is_loose, found.length // 2, lane.reach + lane.reach // 2)
        reach = jnp.clip(reach, layout.probes, layout.block)
        following = following._replace(speed=speed, reach=reach)

    fitted = rows.points.fitted
    report = Report(fitted, rows.intercepts, gaps, n_kept, outcome.steps, rows.n_nonzero)
    places = rows_to_write(task, lane, outcome)
    if rows.compacted is not None:
        return following, Entries(places, Solution(*rows.compacted, report))
    assert found.coef is not None
    return following, Entries(places, Solution(found.coef, None, report), found.members, found.used)
