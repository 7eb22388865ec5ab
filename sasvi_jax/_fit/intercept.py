"""The intercept for the caller's X and y, and what its rounding adds to the gap."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from sasvi_jax._execution import loops
from sasvi_jax._execution.batching import most, on_own_devices
from sasvi_jax._execution.collectives import Shards
from sasvi_jax._execution.indexing import take
from sasvi_jax._path.solution import Report
from sasvi_jax._problem.numerics import dot, epsilon, safe_divide
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.units import Units

_NEGLIGIBLE = 1e-5  # of the tolerance


def with_callers_intercept(
    problem: Problem,
    units: Units,
    values: Float[Array, "L k *T"],
    indices: Int[Array, "L k"] | None,
    report: Report,
    tol: Float[Array, ""],
) -> Report:
    """The solver's intercept is that of shifted data. Undoing a large shift loses digits."""
    if not problem.loss.fit_intercept:
        return report

    u, terms = epsilon(values.dtype) / 2, (report.n_nonzero + 3).astype(values.dtype)
    terms = terms.reshape(-1, *[1] * units.y_shift.ndim)
    intercept, error = report.intercept, u * jnp.abs(report.intercept)
    if units.column_shift is not None:
        shift = units.column_shift[None] if indices is None else take(units.column_shift, indices)
        shift = shift.reshape(shift.shape + (1,) * units.y_shift.ndim)
        total, size = (
            problem.shards.sum(_pair(x, y))
            for x, y in ((values, shift), (jnp.abs(values), jnp.abs(shift)))
        )

        def plainly(total: Array, size: Array, terms: Array, *_: Array) -> tuple[Array, Array]:
            return 0 * total, terms * u * size

        def exactly(
            total: Array, size: Array, terms: Array, values: Array, shift: Array
        ) -> tuple[Array, Array]:
            high, low, left = _in_two_parts(values, shift, size, problem.shards)
            return (high - total) + low, terms * u * (left + jnp.abs(high - total))

        def as_needed(matters: Array, *parts: Array) -> tuple[Array, Array]:
            ways: list[Callable[..., tuple[Array, Array]]] = [plainly, exactly]
            return loops.switch(most(matters.astype(jnp.int32)), ways, *parts)

        still = lax.stop_gradient((total, size, terms, values, shift))
        matters = _cost(problem, terms * u * still[1]).max() > _NEGLIGIBLE * tol
        correction, left = on_own_devices(as_needed)(matters, *still)
        intercept = (intercept - correction) - total
        error += left + u * (jnp.abs(correction) + jnp.abs(intercept))
    intercept += units.y_shift[None]

    gap, error = lax.stop_gradient((report.gap, error + u * jnp.abs(intercept)))
    gap = (jnp.sqrt(gap) + jnp.sqrt(_cost(problem, error))) ** 2
    return report._replace(intercept=intercept / units.y, gap=gap)


def _cost(problem: Problem, error: Float[Array, "L *T"]) -> Float[Array, " L"]:
    cost = problem.loss.cost_of_shift(error.reshape(len(error), -1))
    return lax.stop_gradient(safe_divide(cost, problem.null_objective))


def _pair(values: Float[Array, "L k *T"], shift: Array) -> Float[Array, "L *T"]:
    if len(shift) > 1:
        return jnp.sum(values * shift, axis=1)
    return dot(jnp.moveaxis(values, 1, -1), shift.ravel())


def _in_two_parts(values: Array, shift: Array, size: Array, shards: Shards) -> tuple[Array, ...]:
    """Σ values·shift as an exact part and a small rest, and the size of the rest's terms.

    The leading halves of two numbers have an exact product. Rounded to one grid, which is coarse
    enough for their total `size`, those products also have an exact sum.
    """
    limits: Any = jnp.finfo(values.dtype)
    leading_values, leading_shift = (_leading(x, limits.nmant // 2) for x in (values, shift))
    products, grid = leading_values * leading_shift, 8 * _leading(size, 1)[:, None]
    high = lax.optimization_barrier(products + grid) - grid
    parts = (
        products - high,
        leading_values * (shift - leading_shift),
        (values - leading_values) * shift,
    )
    rest, sizes = parts[0] + parts[1] + parts[2], sum(map(jnp.abs, parts))
    return tuple(shards.sum(jnp.sum(x, axis=1)) for x in (high, rest, sizes))


def _leading(values: Array, bits: int) -> Array:
    limits: Any = jnp.finfo(values.dtype)
    raw, dropped = lax.bitcast_convert_type(values, f"int{limits.bits}"), limits.nmant + 1 - bits
    return lax.bitcast_convert_type(raw >> dropped << dropped, values.dtype)
