"""Where the engine writes its answers."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.indexing import count, entry, overwrite, take
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._problem.iterate import Iterate

_PLACES_PER_TRIP = 128


class Cause(IntEnum):
    """What ended the path of `lasso_until`."""

    END = 0  # it has no more knots, and every limit holds
    UNREACHED = 1  # the same, but the residual is too large
    MIN_LAMBDA = 2
    RESIDUAL = 3
    L1_NORM = 4
    ENTRY = 5  # of a feature too many, or of the first if zero meets a limit


class Stop(NamedTuple):
    lam: Float[Array, "..."]
    cause: Int[Array, "..."]
    entering: Int[Array, "..."]  # the feature of an `ENTRY`


class Report(NamedTuple):
    """All but the coefficients, for one λ or along leading axes."""

    fitted: Float[Array, "... n"] | None
    intercept: Float[Array, "..."]
    gap: Float[Array, "..."]
    n_kept: Int[Array, "..."]
    n_steps: Int[Array, "..."]
    n_nonzero: Int[Array, "..."]
    n_selected: Int[Array, "..."] | None
    # As `worst_miss`, and infinite in doubt. A solver that stops at the gap has none.
    miss: Float[Array, "..."] | None
    stop: Stop | None = None


class Solution(NamedTuple):
    """In the caller's order. Without `indices`, `values` has a column for every feature."""

    values: Float[Array, "... L k"]
    indices: Int[Array, "... L k"] | None
    report: Report


class PartialPath(NamedTuple):
    """What one stage hands to the next, for one lane or along a leading axis."""

    solution: Solution
    done: Int[Array, "..."]  # this many λ's, from the largest down, are final
    point: Float[Array, "... p"] | None = None  # where the lane stopped, unless its rows show that


class Attempt(NamedTuple):
    """One lane, after the first stage or after the fallback."""

    solution: Solution
    point: Float[Array, " p"] | None  # at the least λ, if that is among the `Extras`
    is_left: Bool[Array, " L"]  # the rows that the first stage could not settle


class Entries(NamedTuple):
    """A round's answers for one lane. Rows past the end of the grid are not written."""

    rows: Int[Array, " b"]
    solution: Solution
    members: Int[Array, " k"] | None = None  # the features of dense values, if not all
    used: Int[Array, ""] | None = None  # members from here on are padding


def describe(
    inputs: PathInputs, point: Iterate, gap: Array, miss: Array, n_kept: Array, n_steps: Array
) -> Solution:
    """One point as a row of the result."""
    problem, settings = inputs.problem, inputs.settings
    assert point.fitted is not None
    fitted = point.fitted if inputs.extras.fitted else None
    n_nonzero = problem.shards.sum(count(point.coef != 0))
    report = Report(
        fitted,
        problem.loss.intercept(point.fitted),
        gap,
        n_kept,
        n_steps,
        n_nonzero,
        inputs.n_selected(problem, point.coef),
        miss if inputs.seeks_solution else None,
    )
    if settings.max_nonzero is None:
        return Solution(point.coef, None, report)
    return Solution(*compact(point.coef, None, settings.max_nonzero), report)


def compact(
    coef: Float[Array, " m"], features: Int[Array, " m"] | None, size: int
) -> tuple[Float[Array, " k"], Int[Array, " k"]]:
    """The `size` largest values, and their features."""
    # top_k is far faster in float32; the floor keeps a tiny value from rounding to zero.
    magnitude = jnp.maximum(jnp.abs(coef).astype(jnp.float32), jnp.finfo(jnp.float32).tiny)
    # With nothing to leave out, XLA would take a general sort, which is slower still.
    keys = jnp.append(jnp.where(coef == 0, 0, magnitude), jnp.float32(-1))
    places = lax.top_k(keys, min(size, coef.size))[1]
    values = jnp.take_along_axis(coef, places, axis=-1, mode="promise_in_bounds")
    indices = jnp.where(values == 0, 0, places if features is None else take(features, places))
    padding = 0, size - places.size
    return jnp.pad(values, padding), jnp.pad(indices, padding)


def blank_solution(inputs: PathInputs) -> Solution:
    """Invalid input leaves this untouched, so it then holds NaN."""
    problem, settings, length = inputs.problem, inputs.settings, inputs.lambdas.size
    blank = jnp.where(inputs.valid, 0, problem.dtype.type(jnp.nan))
    floats, counts = jnp.full(length, blank), jnp.zeros(length, jnp.int32)
    fitted = jnp.full((length, problem.loss.y.size), blank) if inputs.extras.fitted else None
    size = settings.max_nonzero
    intercepts = jnp.full((length, *problem.loss.intercept_shape), blank)
    return Solution(
        values=jnp.full((length, size or problem.width), blank),
        indices=None if size is None else jnp.zeros((length, size), jnp.int32),
        report=Report(
            fitted,
            intercepts,
            floats,
            counts,
            counts,
            counts,
            None if inputs.end is None else counts,
            floats if inputs.seeks_solution else None,
            None if inputs.until is None else Stop(floats, counts, counts),
        ),
    )


def blank_attempt(inputs: PathInputs) -> Attempt:
    point = jnp.zeros_like(inputs.problem.norm) if inputs.extras.last_point else None
    return Attempt(blank_solution(inputs), point, jnp.zeros(inputs.lambdas.size, bool))


def lambdas_of(rows: Solution, given: Float[Array, " L"]) -> Float[Array, " L"]:
    """Those that were `given`, unless the path has found its own."""
    return given if rows.report.stop is None else rows.report.stop.lam


def dense_values(rows: Solution, width: int) -> Float[Array, "L p"]:
    if rows.indices is None:
        return rows.values
    lines = jnp.arange(len(rows.values), dtype=jnp.int32)[:, None]
    return (
        jnp.zeros((lines.size, width), rows.values.dtype).at[lines, rows.indices].add(rows.values)
    )


def last_point(inputs: PathInputs, path: PartialPath) -> Float[Array, " p"]:
    """The start for the next λ. It is that λ's own row, if a solver has got anywhere with it."""
    rows, done, point = path
    if point is not None:
        return point
    row = entry(inputs.order, done)
    is_solved = entry(rows.report.n_steps, row) > 0
    row = jnp.where(is_solved, row, entry(inputs.order, jnp.maximum(done - 1, 0)))
    last = jax.tree.map(lambda x: entry(x, row)[None], rows)
    warm = 0 if inputs.settings.warm_start is None else inputs.settings.warm_start
    return jnp.where(is_solved | (done > 0), dense_values(last, inputs.problem.width)[0], warm)


def write(whole: Solution, lanes: Int[Array, " w"], entries: Entries) -> Solution:
    """`whole` and `entries` have a leading axis over lanes. Lanes past the end are skipped."""
    lanes, rows, (values, indices, report), members = lanes[:, None], *entries[:3]

    def put(whole: Array, part: Array) -> Array:
        if rows.size == 1:  # one kernel can hold this, but no scatter
            corner = lanes[0, 0], rows[0, 0], *[jnp.int32(0)] * (whole.ndim - 2)
            is_inside = (corner[0] < whole.shape[0]) & (corner[1] < whole.shape[1])
            part = jnp.where(is_inside, part, lax.dynamic_slice(whole, corner, part.shape))
            return overwrite(whole, part, *corner)
        return whole.at[lanes, rows].set(part, mode="drop", wrap_negative_indices=False)

    indices, report = jax.tree.map(put, whole[1:], (indices, report))
    if members is None:
        return Solution(put(whole.values, values), indices, report)

    width = min(_PLACES_PER_TRIP, members.shape[-1])

    def scatter(trip: Array, dense: Array) -> Array:
        features, part = (
            lax.dynamic_slice_in_dim(x, trip * width, width, -1) for x in (members, values)
        )
        places = lanes[..., None], rows[..., None], features[:, None]
        return dense.at[places].set(part, mode="drop", wrap_negative_indices=False)

    used: Any = entries.used
    trips = -(-used.max() // width)
    return Solution(loops.fori_loop(0, trips, scatter, whole.values), indices, report)


def unless_invalid(valid: Bool[Array, ""], row: Solution) -> Solution:
    def blank(leaf: Array) -> Array:
        return jnp.where(valid, leaf, jnp.nan if jnp.issubdtype(leaf.dtype, jnp.floating) else 0)

    return jax.tree.map(blank, row)
