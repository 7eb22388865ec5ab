"""Checks a block of working-set solutions against the features outside the working set."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._path.plan import Guide, Plan
from sasvi_jax._problem.duality import Iterate, gap_from_parts, gap_parts, residual
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import count, indices_of, safe_divide, take
from sasvi_jax._problem.problem import Features, Problem
from sasvi_jax._problem.sparse import SparseDesign

_COLUMNS_PER_TRIP = 128
_GUIDE_LAG = 6
_SPARSE_ROWS = 8


class Candidates(NamedTuple):
    """Solutions on the working set, padded to the largest capacity."""

    members: Int[Array, " k"]
    points: Iterate  # with a leading axis over the block
    lambdas: Float[Array, " b"]
    steps: Int[Array, " b"]
    length: Int[Array, ""]


class Verdict(NamedTuple):
    gaps: Float[Array, " b"]
    certified: Int[Array, ""]  # the length of the prefix that passed
    correlation: Features  # at the last of that prefix, or else at the first row
    guide: Guide


class _Check(NamedTuple):
    checked: Int[Array, ""]
    levels: Float[Array, " b"]
    verdict: Verdict


def certify(
    problem: Problem,
    working: Problem,
    candidates: Candidates,
    plan: Plan,
    previous: Guide,
    limit: int,
    tol: Scalar,
    remaining: Int[Array, ""],
) -> Verdict:
    members, points, lambdas, _, length = candidates
    residuals = jax.vmap(lambda predictor: residual(problem, predictor))(points.predictor)
    outside = (problem.norm > 0).at[members].set(False, mode="drop")
    parts = jax.vmap(gap_parts, (None, 0, 0))(working, points, lambdas)

    def judge(
        levels: Float[Array, " b"], checked: Array
    ) -> tuple[Float[Array, " b"], Int[Array, ""]]:
        gaps = jax.vmap(gap_from_parts, (None, 0, 0, 0))(
            working, parts, lambdas, problem.shards.max(levels)
        )
        rows = jnp.arange(lambdas.size, dtype=jnp.int32)
        return gaps, jnp.min(jnp.where(gaps <= tol, checked, jnp.minimum(rows, checked)))

    # A dense product gets cheaper by the row as it grows. A sparse one does not, so it takes a
    # few rows at a time and stops at the first failure.
    group = lambdas.size
    if isinstance(problem.design, SparseDesign):
        group = min(_SPARSE_ROWS, group)
    inverse_l1 = jnp.where(outside, safe_divide(1, problem.penalty.l1), 0)

    def check_group(state: _Check) -> _Check:
        first = jnp.minimum(state.checked, lambdas.size - group)
        correlations = problem.correlate(lax.dynamic_slice_in_dim(residuals, first, group))
        levels = _levels(problem, correlations, inverse_l1)
        levels = lax.dynamic_update_slice_in_dim(state.levels, levels, first, 0)
        checked = jnp.minimum(first + group, length)
        gaps, certified = judge(levels, checked)
        last = jnp.maximum(certified - 1, 0)
        correlation = jnp.where(
            last >= first, correlations[jnp.maximum(last - first, 0)], state.verdict.correlation
        )
        # Rows that failed still show where the correlations are heading.
        other = jnp.where(last < checked - 1, checked - 1, jnp.maximum(last - _GUIDE_LAG, first))
        guide = Guide(correlations[other - first], lambdas[other])
        guide = jax.tree.map(partial(jnp.where, other == last), state.verdict.guide, guide)
        return _Check(checked, levels, Verdict(gaps, certified, correlation, guide))

    def against_all() -> Verdict:
        zero, blank = jnp.int32(0), jnp.zeros_like(lambdas)
        start = _Check(zero, blank, Verdict(blank, zero, previous.correlation, previous))
        if group == lambdas.size:
            return check_group(start).verdict
        return lax.while_loop(
            lambda state: (state.verdict.certified == state.checked) & (state.checked < length),
            check_group,
            start,
        ).verdict

    def against_survivors() -> Verdict:
        levels = _survivor_levels(problem, residuals, plan.survivors & outside, limit)
        gaps, certified = judge(levels, length)
        correlation = lax.cond(
            certified < remaining,
            lambda: problem.correlate(residuals[jnp.maximum(certified - 1, 0)]),
            lambda: previous.correlation,
        )
        return Verdict(gaps, certified, correlation, previous)

    return (
        lax.cond(plan.gathers_survivors, against_survivors, against_all) if limit else against_all()
    )


def _levels(
    problem: Problem, correlations: Float[Array, "b m"], inverse_l1: Float[Array, " m"]
) -> Float[Array, " b"]:
    return jnp.max(problem.penalty.pull(correlations) * inverse_l1[None], axis=1)


def _survivor_levels(
    problem: Problem, residuals: Float[Array, "b n"], survivors: Bool[Array, " p"], limit: int
) -> Float[Array, " b"]:
    trips = -(-limit // _COLUMNS_PER_TRIP)
    queue = indices_of(survivors, trips * _COLUMNS_PER_TRIP).reshape(trips, _COLUMNS_PER_TRIP)
    weighted = residuals * problem.loss.metric[None]

    def check(trip: Array, levels: Float[Array, " b"]) -> Float[Array, " b"]:
        correlations = problem.design.correlate_at(queue[trip], weighted)
        inverse_l1 = safe_divide(1, take(problem.penalty.l1, queue[trip]))
        return jnp.maximum(levels, _levels(problem, correlations, inverse_l1))

    needed = -(-count(survivors) // _COLUMNS_PER_TRIP)
    return lax.fori_loop(jnp.int32(0), needed, check, jnp.zeros(len(residuals), problem.dtype))
