"""A primal active-set method that reads the Gram matrix G only where a feature moves.

It keeps the inverse of the support's Hessian, G_AA + λ·diag(l2), and adds one outer product to it
when a feature enters or leaves. So a step costs |A|² and never touches all p features.
It follows Osborne, Presnell and Turlach, "On the LASSO and its dual" (2000).
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.indexing import count, entry, gather, put
from sasvi_jax._lanes.lockstep import IsGoing
from sasvi_jax._lanes.slots import Index, WholeArrays
from sasvi_jax._problem.certificate.optimality import HOPELESS_INFLATION, NEAR_BOUND
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon
from sasvi_jax._problem.penalty import Penalty
from sasvi_jax._problem.problem import Problem
from sasvi_jax._solver.gram_entries import overlap_with, overlaps_with
from sasvi_jax._solver.pivoting import Conditions
from sasvi_jax._solver.tableau import smallest_pivot

Slots = Float[Array, " s"]


class Support(NamedTuple):
    """The active features, each in a slot. A feature that leaves frees its slot for the next."""

    members: Int[Array, " s"]  # p in a free slot
    coef: Slots
    sign: Slots  # the side of zero on which a coefficient must stay, or 0 if it may cross
    inverse: Float[Array, "s s"]  # zero in the row and the column of a free slot
    overlaps: Float[Array, "s c"]  # G between members and candidates
    used: Index  # slots from here on are free
    freed: Int[Array, " s"]  # a stack of the free slots before `used`
    n_freed: Index

    @property
    def matrices(self) -> tuple[Array, Array]:
        return self.inverse, self.overlaps

    def without_matrices(self) -> "Support":
        return self._replace(inverse=None, overlaps=None)  # type: ignore[arg-type]


def empty_support(problem: Problem, size: int, candidates: int) -> Support:
    zeros, zero = jnp.zeros(size, problem.dtype), jnp.int32(0)
    matrices = (jnp.zeros((size, width), problem.dtype) for width in (size, candidates))
    members = jnp.full(size, problem.width, jnp.int32)
    return Support(members, zeros, zeros, *matrices, zero, members, zero)  # type: ignore[call-arg]


def with_matrices(slot_ops: WholeArrays, support: Support, lender: Support) -> Support:
    """Those of `lender`, with an inverse of zeros."""
    inverse = slot_ops.fill(lender.inverse, lambda _: jnp.zeros_like(lender.coef), lender.used)
    return support._replace(inverse=inverse, overlaps=lender.overlaps)


def _least_curvature(dtype: Any) -> float:
    """Over a column's square. Below it a float32 solution would be in doubt, and slow to reach."""
    return 1 / (2 * HOPELESS_INFLATION) if dtype == jnp.float32 else smallest_pivot(dtype)


def side_of_zero(penalty: Penalty, l1: Array, value: Array) -> Array:
    return jnp.where((l1 > 0) | penalty.positive, jnp.sign(value), 0)


def factorise(
    slot_ops: WholeArrays, problem: Problem, lam: Scalar, support: Support
) -> tuple[Support, Bool[Array, ""]]:
    """Builds `inverse` afresh, one member at a time. Also says whether they were independent."""
    slots, l2 = lax.iota(jnp.int32, support.coef.size), problem.penalty.l2
    State = tuple[Float[Array, "s s"], Bool[Array, ""]]

    def border(slot: Index, state: State) -> State:
        inverse, feature = state[0], entry(support.members, slot)
        is_member, of_feature = feature < problem.width, overlap_with(problem, feature)
        overlaps = slot_ops.fill(
            support.coef, lambda row: of_feature(entry(support.members, row)), slot + 1
        )
        overlap = partial(entry, overlaps)
        fit = slot_ops.product(overlap, inverse, slot)
        square = overlap(slot) if l2 is None else overlap(slot) + lam * entry(l2, feature)
        rest = square - slot_ops.total(lambda row: overlap(row) * entry(fit, row), slots.size, slot)
        column = jnp.where(is_member, jnp.where(slots == slot, 1, -fit), 0)
        inverse = slot_ops.add_outer(
            inverse, column, jnp.where(is_member, column / rest, 0), slot, slot + 1
        )
        return inverse, state[1] & (~is_member | (rest > _least_curvature(problem.dtype) * square))

    start = with_matrices(slot_ops, support, support).inverse, jnp.bool_(True)
    inverse, is_sound = loops.fori_loop(0, support.used, border, start)
    return support._replace(inverse=inverse), is_sound


class Candidates(NamedTuple):
    """The few features that may enter in one round."""

    features: Int[Array, " c"]
    correlation: Float[Array, " c"]
    conditions: Conditions
    inverse_norm: Float[Array, " c"]  # 0 for one that cannot enter, or is in the support
    ridge: Float[Array, " c"] | None
    overlaps: Float[Array, "p c"] | None  # their columns of G, if the problem cannot supply them


class _State(NamedTuple):
    support: Support
    miss: Slots
    remaining: Scalar  # the share of `miss` that is left
    correlation: Float[Array, " c"]
    urgency: Float[Array, " c"]  # for each unit of violation, and 0 for a member
    is_settled: Bool[Array, ""]  # `miss` is zero
    entering: Index  # among the candidates, or negative if none violates its condition
    own: Scalar  # how far it has come
    steps: Index
    is_stuck: Bool[Array, ""]


class Pivoted(NamedTuple):
    support: Support
    steps: Index
    is_stuck: Bool[Array, ""]  # for lack of steps or slots, or on a dependent column
    inflation: Scalar  # for `is_in_doubt`, and 0 in float64


def pivot(
    slot_ops: WholeArrays,
    problem: Problem,
    support: Support,
    miss: Slots,
    is_settled: Bool[Array, ""],
    candidates: Candidates,
    lam: Scalar,
    budget: Index,
) -> Pivoted:
    """Minimises over the support and the candidates. `miss` is minus the gradient on the support.

    The support is of no use if it gets stuck.
    """
    size, width, dtype = support.coef.size, problem.width, problem.dtype
    conditions = candidates.conditions
    if candidates.overlaps is None:
        overlaps_of = overlaps_with(slot_ops, problem, candidates.features)
    else:
        overlaps_of = partial(entry, candidates.overlaps)

    def violations(correlation: Array, urgency: Array) -> Float[Array, " c"]:
        dual_norm = correlation if conditions.positive else jnp.abs(correlation)
        return (dual_norm - threshold) * urgency

    def worst_violator(correlation: Array, urgency: Array) -> Index:
        return _highest(violations(correlation, urgency))

    # Invariant: `coef` has the signs `sign`, and its objective has never risen. First a Newton step
    # removes `miss`. Then the worst violator moves, and the members too, so that none misses.
    # Either move stops where a member reaches zero; that member leaves, and the move goes on.
    def step(state: _State, _is_going: IsGoing) -> _State:
        support, which, enters = state.support, state.entering, state.is_settled
        members, coef, used = support.members, support.coef, support.used
        feature = entry(candidates.features, which)
        own_correlation = entry(state.correlation, which)

        # Written before it is read, or XLA would copy the matrix in every step.
        has_freed, overlaps = support.n_freed > 0, overlaps_of(feature)
        free = jnp.where(has_freed, entry(support.freed, support.n_freed - 1), used)
        support = support._replace(overlaps=put(support.overlaps, free, overlaps))

        def right_side(row: Index) -> Scalar:
            return lax.select(enters, gather(support.overlaps, row, which), entry(state.miss, row))

        fit = slot_ops.product(right_side, support.inverse, used)
        image = slot_ops.total(
            lambda row: entry(fit, row) * entry(support.overlaps, row), size, used
        )

        side = jnp.sign(jnp.where(state.own == 0, own_correlation, state.own))
        l1, square = entry(conditions.weight, which), entry(overlaps, which)
        slope = own_correlation - lam * l1 * side
        if candidates.ridge is not None:
            ridge = entry(candidates.ridge, which)
            square, slope = square + ridge, slope - ridge * state.own
        curvature = square - entry(image, which)
        amount = jnp.where(enters, slope / jnp.maximum(curvature, 16 * epsilon(dtype) * square), 0)
        along = jnp.where(enters, -amount, state.remaining)  # the members move by this times `fit`

        def room(row: Index) -> Scalar:
            move = along * entry(fit, row)
            return jnp.where(entry(support.sign, row) * move < 0, -entry(coef, row) / move, jnp.inf)

        fraction, blocker = slot_ops.least(room, size, used)
        is_blocked, fraction = fraction < 1, jnp.minimum(fraction, 1)
        coef += fraction * along * fit
        coef = jnp.where(coef * support.sign < 0, 0, coef)
        correlation = state.correlation - fraction * (along * image + amount * overlaps)
        own = state.own + fraction * amount

        # The blocker leaves, or else the violator takes a slot.
        joins = enters & ~is_blocked
        slot = jnp.where(is_blocked, blocker, free)
        leaver = jnp.where(is_blocked, entry(members, blocker), -1)
        column = jnp.where(is_blocked, entry(support.inverse, blocker), -fit)
        divisor = jnp.where(is_blocked, -entry(column, blocker), curvature)
        factor = jnp.where(is_blocked | joins, 1 / divisor, 0)
        column = put(column, slot, joins.astype(dtype))
        used = jnp.minimum(used + (joins & ~has_freed), size)
        changed = jnp.where(is_blocked | joins, used, 0)
        sign = jnp.where(joins & ((l1 > 0) | conditions.positive), side, 0)
        support = Support(
            members=put(members, slot, jnp.where(joins, feature, width)),
            coef=put(coef, slot, jnp.where(joins, own, 0)),
            sign=put(support.sign, slot, sign),
            inverse=slot_ops.add_outer(support.inverse, column, factor * column, slot, changed),
            overlaps=support.overlaps,
            used=used,
            freed=put(support.freed, support.n_freed, blocker),
            n_freed=support.n_freed + is_blocked - (joins & has_freed),
        )

        urgency = jnp.where(candidates.features == leaver, candidates.inverse_norm, state.urgency)
        urgency = put(urgency, which, jnp.where(joins, 0, entry(urgency, which)))
        is_dependent = joins & ~(curvature > _least_curvature(dtype) * square)
        return _State(
            support=support,
            miss=put(state.miss, slot, 0 * own),
            remaining=(1 - fraction) * state.remaining,
            correlation=correlation,
            urgency=urgency,
            is_settled=enters | ~is_blocked,
            entering=jnp.where(enters & is_blocked, which, worst_violator(correlation, urgency)),
            own=jnp.where(is_blocked, own, 0),
            steps=state.steps + (is_blocked | joins),
            is_stuck=is_dependent | (free >= size - 1),  # the last slot is scratch space
        )

    def is_unsolved(state: _State) -> Bool[Array, ""]:
        return ~state.is_settled | (state.entering >= 0)

    def goes_on(state: _State) -> Bool[Array, ""]:
        return is_unsolved(state) & (state.steps < budget) & ~state.is_stuck

    def of_member(row: Index) -> Array:
        return overlaps_of(entry(support.members, row))

    # Any positive number will do that keeps the violations within the range of float32.
    urgency = candidates.inverse_norm
    threshold = lam * conditions.weight * (1 + conditions.leeway) + conditions.floor
    support = support._replace(overlaps=slot_ops.fill(support.overlaps, of_member, support.used))
    first = worst_violator(candidates.correlation, urgency)
    no, zero = jnp.bool_(False), jnp.int32(0)
    start = _State(
        support,
        miss,
        1 + 0 * lam,
        candidates.correlation,
        urgency,
        is_settled,
        first,
        0 * lam,
        zero,
        no,
    )
    end = slot_ops.while_loop(goes_on, step, start, lambda state: state.support.overlaps)  # scratch
    inflation = 0 * lam
    if dtype == jnp.float32:
        window = (1 + NEAR_BOUND) * conditions.floor * end.urgency
        nearness = violations(end.correlation, end.urgency) + window
        inflation = _inflation(slot_ops, problem, end.support, candidates, nearness > 0)
    return Pivoted(end.support, end.steps, end.is_stuck | is_unsolved(end), inflation)


def _inflation(
    slot_ops: WholeArrays,
    problem: Problem,
    support: Support,
    candidates: Candidates,
    is_near: Bool[Array, " c"],
) -> Scalar:
    """The largest ‖xⱼ‖²(G⁻¹)ⱼⱼ of the members, and of a candidate that rounding may keep out.

    Chance seldom puts two candidates so near their bounds, so that counts as infinity.
    """
    size, nearest = support.coef.size, _highest(is_near.astype(jnp.float32))
    used = jnp.where(nearest < 0, 0, support.used)

    def negated(row: Index) -> Scalar:
        norm = entry(problem.norm, entry(support.members, row))
        return -(norm**2) * jnp.abs(gather(support.inverse, row, row))

    def overlap(row: Index) -> Scalar:
        return gather(support.overlaps, row, nearest)

    fit = slot_ops.product(overlap, support.inverse, used)
    explained = slot_ops.total(lambda row: overlap(row) * entry(fit, row), size, used)
    square = entry(problem.norm, entry(candidates.features, nearest)) ** 2
    square = square if candidates.ridge is None else square + entry(candidates.ridge, nearest)
    own = jnp.where(used > 0, square / jnp.abs(square - explained), 0)
    own = jnp.where(count(is_near) > 1, jnp.inf, own)
    return jnp.maximum(own, -slot_ops.least(negated, size, support.used)[0])


def _highest(values: Float[Array, " c"]) -> Index:
    """The place of a value that is about the highest, or -1 if none is positive.

    With its place in the low bits of each value, one integer maximum finds both.
    """
    bits = (values.size - 1).bit_length()
    keys = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32) >> bits << bits
    best = jnp.max(keys | lax.iota(jnp.int32, values.size))
    return jnp.where(best >> bits > 0, best & (2**bits - 1), -1)
