"""The intercept for the caller's X and y, and what its rounding adds to the gap."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from sasvi_jax._execution.indexing import take
from sasvi_jax._path.solution import Report
from sasvi_jax._problem.numerics import dot, epsilon, safe_divide
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.units import Units


def with_callers_intercept(
    problem: Problem,
    units: Units,
    values: Float[Array, "L k *T"],
    indices: Int[Array, "L k"] | None,
    report: Report,
) -> Report:
    """The solver's intercept is that of shifted data. Undoing a large shift loses digits."""
    if not problem.loss.fit_intercept:
        return report

    def shifted(values: Array, shift: Array) -> Float[Array, "L *T"]:
        if indices is None:
            return problem.shards.sum(dot(jnp.moveaxis(values, 1, -1), shift))
        return jnp.sum(values * take(shift, indices), axis=1)

    intercept, size = report.intercept, jnp.abs(report.intercept)
    if units.column_shift is not None:
        intercept -= shifted(values, units.column_shift)
        size += shifted(jnp.abs(values), jnp.abs(units.column_shift))
    intercept += units.y_shift[None]

    size, whole = (lax.stop_gradient(x).reshape(len(x), -1) for x in (size, intercept))
    terms = (report.n_nonzero + 1).astype(size.dtype)[:, None]
    error = epsilon(size.dtype) / 2 * (terms * size + jnp.abs(whole))
    added = lax.stop_gradient(
        safe_divide(problem.loss.cost_of_shift(error), problem.null_objective)
    )
    gap = (jnp.sqrt(lax.stop_gradient(report.gap)) + jnp.sqrt(added)) ** 2
    return report._replace(intercept=intercept / units.y, gap=gap)
