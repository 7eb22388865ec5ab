"""The intercept for the caller's X and y, and what its rounding adds to the gap."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.indexing import take
from sasvi_jax._lanes.products import dot
from sasvi_jax._lanes.vmap_rules import max_over_lanes, on_own_devices
from sasvi_jax._path.solution import Report
from sasvi_jax._problem.certificate.duality import intercept_cost, with_intercept_error
from sasvi_jax._problem.numerics import epsilon
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import split_products
from sasvi_jax._problem.units import Units, reciprocal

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
            parts = split_products(values, shift, size[:, None])
            high, low, left = (problem.shards.sum(part.sum(axis=1)) for part in parts)
            return (high - total) + low, terms * u * (left + jnp.abs(high - total))

        def as_needed(matters: Array, *parts: Array) -> tuple[Array, Array]:
            ways: list[Callable[..., tuple[Array, Array]]] = [plainly, exactly]
            return loops.switch(max_over_lanes(matters.astype(jnp.int32)), ways, *parts)

        still = lax.stop_gradient((total, size, terms, values, shift))
        matters = intercept_cost(problem, terms * u * still[1]).max() > _NEGLIGIBLE * tol
        correction, left = on_own_devices(as_needed)(matters, *still)
        intercept = (intercept - correction) - total
        error += left + u * (jnp.abs(correction) + jnp.abs(intercept))
    intercept += units.y_shift[None]

    gap, error = lax.stop_gradient((report.gap, error + u * jnp.abs(intercept)))
    gap = with_intercept_error(problem, gap, error)
    return report._replace(intercept=intercept * reciprocal(units.y), gap=gap)


def _pair(values: Float[Array, "L k *T"], shift: Array) -> Float[Array, "L *T"]:
    if len(shift) > 1:
        return jnp.sum(values * shift, axis=1)
    return dot(jnp.moveaxis(values, 1, -1), shift.ravel())
