"""Plans a block: which λ's it covers, which features are solved, and which must be checked."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Float32, Int

from sasvi_jax._problem.dense import DenseDesign
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import count, safe_divide
from sasvi_jax._problem.problem import Features, Problem
from sasvi_jax._screening import removal
from sasvi_jax._screening.region import Anchor
from sasvi_jax._screening.rules import SAFE_RULES

BLOCK = 32
_SMALLEST_CAPACITY = 128
_CAPACITY_RATIO = 4  # each capacity costs about a second of compilation
_RIDGE_CAPACITY = 512  # a support far above n is quicker by FISTA
_LARGEST_CAPACITY = 4096
_GATHERED_ENTRIES = 2**25 + 2**23
_SLOPE_DOUBT = 0.1  # how much faster than extrapolated a correlation may approach its bound
_BOLDNESS = 2.0  # a λ solved in vain costs little beside another round

# Costs for each entry of X, over that of a matrix-vector product, as measured on a CPU.
_GATHER_COST = 24.0
_PRODUCT_COST = 6.0  # with a whole block of vectors
_GRAM_COST = 1 / 6  # for each feature of the working set
_ROUND_ENTRIES = 2e6  # the rest of a round costs as much as reading this many


class Guide(NamedTuple):
    """Correlations at a second λ, which with the anchor's give a slope."""

    correlation: Features
    lam: Scalar


class Plan(NamedTuple):
    ranking: Int[Array, " k"]  # the working set is a prefix of it
    support: Int[Array, ""]  # how many at its front must be solved
    tier: Int[Array, ""]
    length: Int[Array, ""]
    survivors: Bool[Array, " p"]
    gathers_survivors: Bool[Array, ""]
    n_kept: Int[Array, " b"]


def working_set_capacities(problem: Problem) -> tuple[int, ...]:
    """The static sizes that a working set can have."""
    rows = problem.loss.y.size
    largest = min(
        problem.width * problem.shards.size,
        _LARGEST_CAPACITY,
        max(max(problem.design.entries, _GATHERED_ENTRIES) // rows, _SMALLEST_CAPACITY),
        _ample(rows) if problem.penalty.l2 is None else max(_ample(rows), _RIDGE_CAPACITY),
    )
    return capacity_ladder(largest)


def capacity_ladder(largest: int) -> tuple[int, ...]:
    if largest <= 2 * _SMALLEST_CAPACITY:
        return (largest,)
    span = largest / _SMALLEST_CAPACITY
    rungs = math.ceil(math.log(span, _CAPACITY_RATIO) - 1e-9)
    lower = (32 * round(_SMALLEST_CAPACITY * span ** (rung / rungs) / 32) for rung in range(rungs))
    return *lower, largest


def can_outgrow(problem: Problem, capacity: int) -> bool:
    """Whether the support may need more room than `capacity`."""
    penalty = problem.penalty
    bounded = penalty.l2 is None and not penalty.may_have_unpenalised
    enough = bounded and capacity >= _ample(problem.loss.y.size)
    return not enough and capacity < problem.width * problem.shards.size


def _ample(rows: int) -> int:
    """A Lasso solution needs at most `rows` features; this leaves as many again for candidates."""
    return max(64 * -(-2 * rows // 64), _SMALLEST_CAPACITY)


def must_be_solved(problem: Problem, coef: Features) -> Bool[Array, " p"]:
    return (coef != 0) | ((problem.penalty.l1 == 0) & (problem.norm > 0))


def survivor_limit(problem: Problem, rule: str) -> int:
    """How many survivors are worth gathering, in place of one product with all of X."""
    if rule not in SAFE_RULES or not isinstance(problem.design, DenseDesign):
        return 0
    return int(problem.width * _PRODUCT_COST / _GATHER_COST)


def plan_block(
    problem: Problem,
    anchor: Anchor,
    guide: Guide,
    lambdas: Float[Array, " b"],
    remaining: Int[Array, ""],
    rule: str,
    tol: Scalar,
) -> Plan:
    shards, capacities = problem.shards, working_set_capacities(problem)
    rows = jnp.arange(lambdas.size, dtype=jnp.int32)

    # A dual point with a gap below tol is this close to the optimum, so it needs no check
    # against a feature that was discarded with this margin.
    margin = jnp.sqrt(tol) * problem.dual_radius
    first_kept = removal.first_kept(problem, anchor, lambdas, rule, margin)
    arrivals = (
        jnp.zeros(lambdas.size + 1, jnp.int32).at[first_kept].add(1, mode="promise_in_bounds")
    )
    local_kept = jnp.sum(
        jnp.where(rows[None] <= rows[:, None], arrivals[None, :-1], 0), axis=1, dtype=jnp.int32
    )

    distance = _entry_distance(problem, anchor, guide)
    if rule in SAFE_RULES:
        sure = jnp.append(1 - lambdas / anchor.lam, jnp.inf).astype(jnp.float32)[first_kept]
        distance = jnp.maximum(distance, jnp.where(first_kept > 0, sure, -jnp.inf))
    required = must_be_solved(problem, anchor.point.coef)
    nearness, ranking = shards.top_k(jnp.where(required, jnp.inf, -distance), capacities[-1])

    sizes = jnp.asarray(capacities, jnp.int32)
    reach = jnp.where(sizes < problem.width * shards.size, -nearness[sizes - 1], jnp.inf)
    needed = (1 - lambdas / anchor.lam).astype(jnp.float32)
    lengths = jnp.minimum(count(needed[None] <= _BOLDNESS * reach[:, None], axis=1), remaining)
    support = shards.sum(count(required))
    has_room = sizes >= support + support // 8 + 16
    suffices = (lengths >= jnp.minimum(remaining, BLOCK // 2)) | (sizes >= 3 * support + 32)
    tier = jnp.argmax((has_room & suffices).at[-1].set(True)).astype(jnp.int32)
    length = jnp.maximum(lengths[tier], jnp.minimum(remaining, 4))

    gathers = jnp.bool_(False)
    if limit := survivor_limit(problem, rule):
        length, gathers = _shorten(problem, shards.max(local_kept), sizes[tier], length)
        gathers &= shards.max(count(first_kept < length)) <= limit
    return Plan(
        ranking,
        jnp.minimum(support, capacities[-1]),
        tier,
        length,
        first_kept < length,
        gathers,
        shards.sum(local_kept),
    )


def _entry_distance(problem: Problem, anchor: Anchor, guide: Guide) -> Float32[Array, " p"]:
    """By what fraction λ must fall for each feature to enter, if correlations keep their slope."""
    l1, correlation = problem.penalty.l1, anchor.point.correlation
    slope = safe_divide(guide.correlation - correlation, guide.lam - anchor.lam) / l1
    level = correlation / (l1 * anchor.lam)

    def towards(sign: int) -> Features:
        speed = jnp.maximum(1 - sign * slope, 0) + _SLOPE_DOUBT
        return jnp.where(sign * level > 1, 1 - sign * level, (1 - sign * level) / speed)

    distance = towards(1) if problem.penalty.positive else jnp.minimum(towards(1), towards(-1))
    return jnp.where(problem.norm > 0, distance, jnp.inf).astype(jnp.float32)


def _shorten(
    problem: Problem, n_kept: Int[Array, " b"], capacity: Int[Array, ""], length: Int[Array, ""]
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """Ends the block early if checking few survivors then costs less per λ than checking all."""
    lengths = jnp.arange(1, n_kept.size + 1, dtype=jnp.float32)
    whole = length.astype(jnp.float32)
    size, width = capacity.astype(jnp.float32), problem.width
    overhead = size * (_GATHER_COST + _GRAM_COST * size) / width
    overhead += _ROUND_ENTRIES / problem.design.entries
    passes = 1 + overhead + n_kept.astype(jnp.float32) * (_GATHER_COST / width)
    cost = jnp.where(lengths <= whole, passes / lengths, jnp.inf)
    pays = cost.min() < (_PRODUCT_COST + overhead) / whole
    return jnp.where(pays, jnp.argmin(cost).astype(jnp.int32) + 1, length), pays
