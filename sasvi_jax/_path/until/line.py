"""The path is a line for as long as its support A and the signs s hold.

As λ falls by t, β moves by t·d, where d = G_AA⁻¹(s·l1). With q = ⟨s·l1, d⟩, the ℓ₁ norm rises by
t·q, and ‖r‖² is a constant plus λ²q. A knot is where a feature enters or leaves.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from sasvi_jax._inputs.limits import Until
from sasvi_jax._lanes.indexing import entry, gather, row_of
from sasvi_jax._lanes.slots import TILE, Index, WholeArrays
from sasvi_jax._path.gram.round import leeway
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.solution import Cause
from sasvi_jax._problem.certificate.optimality import likely_error
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon, safe_divide, safe_sqrt
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._solver.gram_pivots import Slots, Support

_SLOW = 3e-3  # of the rate at which its bound falls, for a correlation that nears it
_MARGIN = {"float32": 1, "float64": 32}  # in likely errors, by which a stop stays above its knot


class Line(NamedTuple):
    direction: Slots  # d
    leaving: Scalar  # a λ just below the first at which a member reaches zero
    margin: Scalar  # from that knot down to it


class Totals(NamedTuple):
    """At the point on the line."""

    n_selected: Index
    l1_norm: Scalar
    squared_residual: Scalar
    q: Scalar


class Entry(NamedTuple):
    """The first feature to reach its bound along the line."""

    feature: Index
    below: Scalar  # a λ at which the pivots take it in, which is 0 if there is none
    above: Scalar  # a λ at which they keep it out
    margin: Scalar  # from the knot up to that
    has_twin: Bool[Array, ""]  # in float32, a feature runs so near its bound that no knot shows


def line_of(slot_ops: WholeArrays, problem: Problem, support: Support, lam: Scalar) -> Line:
    direction = slot_ops.product(partial(_push, problem, support), support.inverse, support.used)

    def time_for(room: Scalar, row: Index) -> Scalar:
        speed = -entry(support.sign, row) * entry(direction, row)
        return jnp.where(speed > 0, room / speed, jnp.inf)

    def blur(row: Index) -> Scalar:
        error = likely_error(problem) * entry(problem.unit_error, entry(support.members, row))
        return 2 * error * gather(support.inverse, row, row)

    def to_zero(row: Index) -> Scalar:
        return time_for(jnp.abs(entry(support.coef, row)) + blur(row), row)

    fall, row = slot_ops.least(to_zero, direction.size, support.used)
    return Line(direction, lam - fall, jnp.where(fall < lam, time_for(blur(row), row), 0))


def totals_of(
    slot_ops: WholeArrays,
    problem: Problem,
    support: Support,
    line: Line,
    null: Features,
    inside: Slots,
) -> Totals:
    """`null` is Xᵀy, and `inside` holds the members' correlations."""

    def terms(row: Index) -> Array:
        push, coef = _push(problem, support, row), entry(support.coef, row)
        explained = coef * (entry(null, entry(support.members, row)) + entry(inside, row))
        is_selected = (push != 0).astype(coef.dtype)
        return jnp.stack([is_selected, push * coef, explained, push * entry(line.direction, row)])

    n_selected, l1_norm, explained, q = slot_ops.total(terms, inside.size, support.used)
    return Totals(n_selected.astype(jnp.int32), l1_norm, 2 * problem.null_objective - explained, q)


def first_limit(until: Until, totals: Totals, lam: Scalar) -> tuple[Scalar, Int[Array, ""]]:
    """The λ at which the line meets a limit on a norm, or 0, and which limit that is.

    If no penalised feature is active, a limit that is met already gives infinity.
    """
    goal, cause = jnp.zeros_like(lam), jnp.int32(Cause.END)
    if until.residual_norm is not None:
        excess = totals.squared_residual - until.residual_norm**2
        on_line = safe_sqrt(jnp.maximum(lam**2 - safe_divide(excess, totals.q), 0))
        goal = jnp.where(totals.q > 0, on_line, jnp.where(excess > 0, 0, jnp.inf))
        cause = jnp.int32(Cause.RESIDUAL)
    if until.l1_norm is not None:
        room = until.l1_norm - totals.l1_norm
        on_line = lam - safe_divide(room, totals.q)
        own = jnp.where(totals.q > 0, on_line, jnp.where(room > 0, 0, jnp.inf))
        goal, cause = jnp.maximum(own, goal), jnp.where(own > goal, Cause.L1_NORM.value, cause)
    return goal, cause


def first_entry(
    slot_ops: WholeArrays,
    inputs: PathInputs,
    outside: Features,
    slope: Features,
    lam: Scalar,
    noise: Scalar,
) -> Entry:
    """Correlation j is `outside` + t·`slope` when λ has fallen by t. Both are 0 for a member."""
    problem, penalty = inputs.problem, inputs.problem.penalty

    def crossing(now: Array, slope: Array, l1: Array, error: Array) -> tuple[Array, Array, Array]:
        """The knot is the first over the second. The third is how far a bound may be missed."""
        at_zero = now + lam * slope
        closing = l1 + (slope if penalty.positive else jnp.sign(at_zero) * slope)
        # A copy of a member keeps to its bound, and rounding alone would give it a knot.
        closing = jnp.where(closing > epsilon(lam.dtype) ** 0.5 * l1, closing, jnp.inf)
        return penalty.dual_norm(at_zero), closing, leeway(inputs) * lam * l1 + error

    errors = noise * problem.unit_error
    height, closing, allowed = crossing(outside, slope, penalty.l1, errors)
    excess = penalty.dual_norm(outside) - lam * penalty.l1
    is_late, has_twin = excess > 4 * allowed, jnp.bool_(False)
    if lam.dtype == jnp.float32:
        is_slow = (closing < _SLOW * penalty.l1) | (closing == jnp.inf)
        is_twin = is_slow & (excess > -2 * allowed) & (outside != 0)
        has_twin = _highest(slot_ops, (is_twin & problem.is_needed).astype(lam.dtype))[1] > 0
    levels = jnp.maximum((height - 2 * allowed) / closing, jnp.where(is_late, lam, 0))
    feature, below = _highest(slot_ops, jnp.where(problem.is_needed, levels, 0))

    now, own_slope, l1, error = row_of((outside, slope, penalty.l1, errors), feature)
    height, closing, _ = crossing(now, own_slope, l1, error)
    margin = jnp.maximum(_MARGIN[lam.dtype.name] * error / closing, 2 * epsilon(lam.dtype) * below)
    return Entry(feature, below, jnp.maximum(height / closing, below) + margin, margin, has_twin)


def _highest(slot_ops: WholeArrays, values: Features) -> tuple[Index, Scalar]:
    """Of values that are not negative. As integers, a kernel compares many at once."""
    keys = lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")
    table = jnp.pad(keys, (0, -keys.size % TILE)).reshape(-1, TILE)
    maxima = slot_ops.column_maxima(table)
    column = lax.argmax(maxima, 0, jnp.int32)
    row = lax.argmax(lax.dynamic_index_in_dim(table, column, 1, keepdims=False), 0, jnp.int32)
    return row * TILE + column, lax.bitcast_convert_type(entry(maxima, column), values.dtype)


def _push(problem: Problem, support: Support, row: Index) -> Scalar:
    return entry(support.sign, row) * entry(problem.penalty.l1, entry(support.members, row))
