"""The working-set policy: which features or groups are solved first, and how many.

Nothing here is a proof. A poor choice costs a round, and the certificate finds it.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Float32, Int

from sasvi_jax._lanes.indexing import count, entry
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.rounds.arrival import SCREENED_ROWS, first_kept
from sasvi_jax._path.rounds.sizes import Sizes, all_places, group_length
from sasvi_jax._path.rounds.state import PathState, budget, window
from sasvi_jax._problem.group_penalty import GroupPenalty
from sasvi_jax._problem.iterate import Iterate
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._screening.region import Anchor, make_anchor
from sasvi_jax._screening.rules import strong_level
from sasvi_jax._solver.segment import Segment

_LOOKAHEAD = 8  # a working set should hold the features that enter within this many λ's
_MOST_SPARE = 256  # places for those, which is what a round can use before it goes stale
_MOST_NEWCOMERS = 512
_SPEED_DOUBT = 0.1  # how much faster than extrapolated a correlation may approach its bound


class Plan(NamedTuple):
    segment: Segment
    priority: Float32[Array, " p"]  # the working set is the highest of these
    tier: Int[Array, ""]
    arrival: Int[Array, " p"]  # the first row at which the rule keeps each feature
    falls: Float32[Array, " b"]  # of each λ from the anchor's, as a fraction


def plan_round(inputs: PathInputs, state: PathState, sizes: Sizes) -> Plan:
    problem, settings, end = inputs.problem, inputs.settings, inputs.end
    lambdas = window(inputs.lambdas, state, sizes.block)
    rows = jnp.arange(sizes.block, dtype=jnp.int32)
    anchor = make_anchor(problem, state.anchor, state.lam, state.null)
    arrival = first_kept(problem, anchor, lambdas, settings.rule)

    # By what fraction λ must fall for a feature to enter. The rule's promise overrules the guess.
    distance = _slack(problem, state.anchor, state.lam).astype(jnp.float32)
    if state.speed is not None:
        distance = jnp.where(distance > 0, distance / state.speed, distance)
    falls = (1 - lambdas / state.lam).astype(jnp.float32)
    promised = falls[0] if sizes.block == 1 else falls[jnp.maximum(arrival - 1, 0)]
    distance = jnp.where(arrival > 0, jnp.maximum(distance, promised), distance)
    required = problem.must_be_solved(state.anchor.coef)
    priority = jnp.where(required, jnp.inf, jnp.where(problem.norm > 0, -distance, -jnp.inf))

    support, run = _places(problem, required), group_length(problem)
    wanted = support + support // 4 + min(16 * run, sizes.capacities[0] // 4)
    if sizes.block > 1:
        entering = _places(problem, priority > -falls[min(_LOOKAHEAD, sizes.block - 1)])
        spare = jnp.minimum(2 * support + 32 * run, _MOST_SPARE * run)
        wanted = jnp.maximum(wanted, jnp.minimum(entering, support + spare))
    capacities = jnp.asarray(sizes.capacities, jnp.int32)
    length = jnp.minimum(jnp.minimum(inputs.lambdas.size - state.done, state.horizon), sizes.block)
    tier = count((capacities[:-1] < wanted) & (length > 0))
    budgets = jnp.where(rows == 0, budget(inputs, state), settings.max_steps)
    segment = Segment(
        lambdas=lambdas,
        budgets=budgets if sizes.patience is None else jnp.minimum(budgets, sizes.patience),
        length=length,
        tol=settings.tol,
        damping=state.damping,
        most_selected=None if end is None else window(end.most_selected, state, sizes.block),
        has_all=capacities[tier] >= all_places(problem),
    )
    return Plan(segment, priority, tier, arrival, falls)


def choose_members(problem: Problem, plan: Plan, size: int) -> tuple[Int[Array, " size"], Segment]:
    """The features of the highest priority, or whole groups, each padded to one length."""
    if not isinstance(problem.penalty, GroupPenalty):
        return problem.shards.top_k(plan.priority, size)[1], plan.segment
    partition, segment = problem.penalty.partition, plan.segment
    best, groups = problem.shards.top_k(partition.maxima(plan.priority), size // partition.largest)
    # Sweeps are costly, so the block ends about where the first group outside is expected.
    expected = jnp.where(segment.has_all, segment.length, count(plan.falls < -best[-1]) + 2)
    return partition.columns(groups), segment._replace(length=jnp.minimum(segment.length, expected))


def _places(problem: Problem, mask: Bool[Array, " p"]) -> Int[Array, ""]:
    """How much of a working set these features take."""
    if not isinstance(problem.penalty, GroupPenalty):
        return problem.shards.sum(count(mask))
    return count(problem.penalty.partition.maxima(mask.astype(jnp.int32)) > 0) * group_length(
        problem
    )


def count_kept(problem: Problem, arrival: Int[Array, " p"], block: int) -> Int[Array, " b"]:
    rows = jnp.arange(min(block, SCREENED_ROWS + 1), dtype=jnp.int32)
    kept = problem.shards.sum(count(arrival[None] <= rows[:, None], axis=1))
    return jnp.pad(kept, (0, block - rows.size), "edge")


def wants_round(
    capacity: int | None, patience: int | None, inputs: PathInputs, state: PathState
) -> Bool[Array, ""]:
    """Whether the lane is unfinished, and within those of the two limits that are given."""
    wants = state.done < inputs.lambdas.size
    if capacity is not None:
        support = _places(inputs.problem, inputs.problem.must_be_solved(state.anchor.coef))
        wants &= support < capacity - capacity // 16
    return wants if patience is None else wants & (state.spent < patience)


def likely_groups(
    problem: Problem, anchor: Anchor, kept: Bool[Array, " p"], lam: Scalar
) -> Bool[Array, " p"]:
    """For one λ: the support, and the likeliest of the survivors that the strong rule expects."""
    penalty, tasks = problem.penalty, problem.loss.tasks
    assert isinstance(penalty, GroupPenalty)
    required = problem.must_be_solved(anchor.point.coef)
    levels, is_open = penalty.levels(anchor.point.correlation)[::tasks], (kept & ~required)[::tasks]
    is_expected = is_open & (levels > 0) & (levels >= strong_level(anchor.lam, lam))
    scores = jnp.where(is_expected, levels / lam, 0).astype(jnp.float32)

    best = problem.shards.top_k(scores, _MOST_NEWCOMERS)[0]
    room = jnp.maximum(count(required[::tasks]) // 2, 4 * penalty.partition.smallest + 16)
    is_likeliest = (scores > entry(best, jnp.minimum(room, best.size - 1))) | (scores == best[0])
    is_new = is_expected & (is_likeliest | (count(is_expected) <= room))
    return required | jnp.repeat(is_new, tasks)


def _slack(problem: Problem, point: Iterate, lam: Scalar) -> Features:
    dual_norm = (
        problem.penalty.dual_norm(point.correlation) + problem.unit_error * point.error_scale
    )
    return 1 - dual_norm / (lam * problem.penalty.l1)


def entry_speed(
    problem: Problem,
    correlation: Features,
    lam: Scalar,
    others: Float[Array, "m p"],
    lambdas: Float[Array, " m"],
    is_used: Bool[Array, " m"],
) -> Float32[Array, " p"]:
    """From the correlations at other λ's, the fastest that each feature's slack was seen to fall.

    The solutions there need not be certified: a violator shows what the working set lacks.
    """
    dual_norm, l1 = problem.penalty.dual_norm, problem.penalty.l1
    is_used &= lambdas != lam
    inverse = 1 / jnp.where(is_used, lam - lambdas, 1)
    rises = (jax.vmap(dual_norm)(others) - dual_norm(correlation)[None]) * inverse[:, None]
    rise = reduce(jnp.maximum, jnp.where(is_used[:, None], rises, -jnp.inf))
    speed = jnp.where(is_used.any(), 1 + rise / l1, 1).astype(jnp.float32)
    return jnp.where(speed > 0, jnp.minimum(speed, 1e6), 0) + _SPEED_DOUBT
