"""Plans a round of the default engine: its λ's, what the rule discards, and who is solved first."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Float32, Int

from sasvi_jax._execution.indexing import count
from sasvi_jax._path.lane import Lane, budget, window
from sasvi_jax._path.layout import Layout
from sasvi_jax._path.task import Task
from sasvi_jax._problem.iterate import Iterate
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._screening.region import make_anchor
from sasvi_jax._screening.theorem_4 import SCREENED_ROWS, first_kept
from sasvi_jax._solver.block import Order

_LOOKAHEAD = 8  # a working set should hold the features that enter within this many λ's
_MOST_SPARE = 256  # places for those, which is what a round can use before it goes stale
_SPEED_DOUBT = 0.1  # how much faster than extrapolated a correlation may approach its bound


class Plan(NamedTuple):
    order: Order
    priority: Float32[Array, " p"]  # the working set is the highest of these
    tier: Int[Array, ""]
    arrival: Int[Array, " p"]  # the first row at which the rule keeps each feature


def plan_round(task: Task, lane: Lane, layout: Layout) -> Plan:
    problem, settings, shards = task.problem, task.settings, task.problem.shards
    lambdas = window(task.lambdas, lane, layout.block)
    rows = jnp.arange(layout.block, dtype=jnp.int32)
    anchor = make_anchor(problem, lane.anchor, lane.lam, lane.null)
    arrival = first_kept(problem, anchor, lambdas, settings.rule)

    # By what fraction λ must fall for a feature to enter. The rule's promise overrules the guess.
    distance = _slack(problem, lane.anchor, lane.lam).astype(jnp.float32)
    if lane.speed is not None:
        distance = jnp.where(distance > 0, distance / lane.speed, distance)
    falls = (1 - lambdas / lane.lam).astype(jnp.float32)
    promised = falls[0] if layout.block == 1 else falls[jnp.maximum(arrival - 1, 0)]
    distance = jnp.where(arrival > 0, jnp.maximum(distance, promised), distance)
    required = must_be_solved(problem, lane.anchor.coef)
    priority = jnp.where(required, jnp.inf, jnp.where(problem.norm > 0, -distance, -jnp.inf))

    support = shards.sum(count(required))
    wanted = support + support // 4 + min(16, layout.capacities[0] // 4)
    if layout.block > 1:
        entering = shards.sum(count(priority > -falls[min(_LOOKAHEAD, layout.block - 1)]))
        spare = jnp.minimum(2 * support + 32, _MOST_SPARE)
        wanted = jnp.maximum(wanted, jnp.minimum(entering, support + spare))
    sizes = jnp.asarray(layout.capacities, jnp.int32)
    length = jnp.minimum(jnp.minimum(task.lambdas.size - lane.done, lane.reach), layout.block)
    tier = count((sizes[:-1] < wanted) & (length > 0))
    order = Order(
        lambdas=lambdas,
        budgets=jnp.where(rows == 0, budget(task, lane), settings.max_steps),
        length=length,
        tol=settings.tol,
        damping=lane.damping,
        has_all=sizes[tier] >= problem.width * shards.size,
    )
    return Plan(order, priority, tier, arrival)


def count_kept(problem: Problem, arrival: Int[Array, " p"], block: int) -> Int[Array, " b"]:
    rows = jnp.arange(min(block, SCREENED_ROWS + 1), dtype=jnp.int32)
    kept = problem.shards.sum(count(arrival[None] <= rows[:, None], axis=1))
    return jnp.pad(kept, (0, block - rows.size), "edge")


def must_be_solved(problem: Problem, coef: Features) -> Bool[Array, " p"]:
    return (coef != 0) | ((problem.penalty.l1 == 0) & (problem.norm > 0))


def _slack(problem: Problem, point: Iterate, lam: Scalar) -> Features:
    pull = problem.penalty.dual_norm(point.correlation) + problem.noise * point.blur
    return 1 - pull / (lam * problem.penalty.l1)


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
    pull, l1 = problem.penalty.dual_norm, problem.penalty.l1
    is_used &= lambdas != lam
    inverse = 1 / jnp.where(is_used, lam - lambdas, 1)
    rises = (pull(others) - pull(correlation)[None]) * inverse[:, None]
    rise = reduce(jnp.maximum, jnp.where(is_used[:, None], rises, -jnp.inf))
    speed = jnp.where(is_used.any(), 1 + rise / l1, 1).astype(jnp.float32)
    return jnp.where(speed > 0, jnp.minimum(speed, 1e6), 0) + _SPEED_DOUBT
