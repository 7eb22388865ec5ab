"""Least squares, which has no bias to remove, for an X with clearly more rows than columns."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes.indexing import count, take
from sasvi_jax._lanes.products import dot, dot_rows
from sasvi_jax._problem.numerics import epsilon, safe_divide, safe_sqrt
from sasvi_jax._runtime.program import program
from sasvi_jax.inference._columns import unit_columns
from sasvi_jax.inference._unequal_noise import widening

_ROUNDING = 4  # of a coefficient, in ε times the size of y


class Estimates(NamedTuple):
    """In the caller's units. A coefficient that is not identified has an infinite error."""

    coef: Float[Array, " k"]
    standard_error: Float[Array, " k"]
    converged: Bool[Array, " k"]
    noise: Float[Array, ""]  # its standard deviation
    degrees_of_freedom: Float[Array, " k"] | None  # of Student's t, or None for the normal


def is_well_determined(rows: int, columns: int) -> bool:
    """Beyond this, independent columns would get intervals twice as wide as the Lasso's."""
    return 3 * columns <= 2 * rows


@partial(program, static=("centre",))
def least_squares(
    X: Float[Array, "n p"],
    y: Float[Array, " n"],
    noise_variance: Float[Array, ""] | None,
    features: Int[Array, " k"],
    centre: bool,
) -> Estimates:
    columns, response = unit_columns(X, centre), unit_columns(y[:, None], centre)
    y, size = response.matrix[:, 0], response.scale[0]
    left, singular, right = jnp.linalg.svd(columns.matrix, full_matrices=False)
    blur = columns.resolution * singular[0]
    is_null = singular <= blur
    inverse = right.T * safe_divide(~is_null, singular)[None]
    along = dot(y, left) * ~is_null
    residual = y - dot(left, along)

    # An error of `blur` in X moves the null space by at most `blur · spread` along a coefficient.
    spread = safe_sqrt(jnp.sum(inverse**2, axis=1))
    in_null_space = safe_sqrt(jnp.sum((right * is_null[:, None]) ** 2, axis=0))
    spread = jnp.where(in_null_space > blur * spread, jnp.inf, spread)

    coef, spread, scale = (take(x, features) for x in (dot(inverse, along), spread, columns.scale))
    if noise_variance is None:
        left_over = (len(X) - centre - count(~is_null)).astype(y.dtype)
        noise = size * safe_sqrt(dot(residual, residual) / left_over)
        leverage = centre / len(X) + jnp.sum((left * ~is_null[None]) ** 2, axis=1)
        weights = dot_rows(take(inverse, features, axis=0), left)
        own = take(columns.matrix, features).T
        factor, freedom = widening(weights, own, residual, leverage, left_over)
        spread *= factor
    else:
        noise, freedom = jnp.sqrt(noise_variance), None
    return Estimates(
        *in_callers_units(coef, spread, noise, scale, size, len(X)),
        jnp.isfinite(coef) & (noise >= 0),
        noise,
        freedom,
    )


def in_callers_units(
    coef: Float[Array, " k"],
    spread: Float[Array, " k"],
    noise: Float[Array, ""],
    scale: Float[Array, " k"],
    size: Float[Array, ""],
    rows: int,
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """Coefficients and standard errors, from those of X / `scale` and y / `size` for a noise of 1.

    Without a floor on the noise, the rounding of an exact fit would pass for an effect.
    """
    noise = jnp.maximum(noise, _ROUNDING * epsilon(coef.dtype) * rows**0.5 * size)
    is_unknown = spread == jnp.inf
    coef, spread = (jnp.where(is_unknown, 0, x) for x in (coef, spread))
    error = safe_divide(noise * spread, scale)
    return safe_divide(coef * size, scale), jnp.where(is_unknown, jnp.inf, error)
