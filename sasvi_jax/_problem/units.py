"""The powers of two and the shifts that take the caller's problem to the one that is solved.

Data of any size is brought near 1, so that no square overflows or vanishes. That rounds nothing.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.vmap_rules import max_over_lanes, on_own_devices

Scalar = Float[Array, ""]


class Units(NamedTuple):
    x: Scalar  # X was multiplied by this
    y: Scalar
    l1: Scalar  # the ℓ₁ weights stand for the caller's divided by this: x, or 1 if standardised
    y_shift: Float[Array, "*T"]  # subtracted after that, so it belongs in the intercept
    column_shift: Float[Array, " p"] | None

    def lambdas_in(self, lambdas: Float[Array, "*L"]) -> Float[Array, "*L"]:
        """A λ that leaves the dtype is as good as the nearest in it. An invalid one stays so."""
        limits = jnp.finfo(lambdas.dtype)
        inside = jnp.clip(lambdas * self.y * self.l1, limits.tiny, limits.max)
        return jnp.where((lambdas > 0) & (lambdas < jnp.inf), inside, lambdas)

    def lambdas_out(self, lambdas: Float[Array, "*L"]) -> Float[Array, "*L"]:
        return lambdas * reciprocal(self.l1) * reciprocal(self.y)

    def coef_in(self, coef: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """For a start or an estimate, of which any is allowed."""
        inside = coef * (self.y * reciprocal(self.x))
        return jnp.where(jnp.isfinite(inside), inside, 0 * coef)

    def coef_out(
        self, coef: Float[Array, "*shape"], static_trips: bool
    ) -> tuple[Array, Bool[Array, ""]]:
        """Also says whether the dtype holds them. They are NaN if not."""
        return _rescaled(coef, self.x * reciprocal(self.y), static_trips)


def reciprocal(power: Scalar) -> Scalar:
    """Of a power of two. It is exact, which a division need not be on an accelerator."""
    limits: Any = jnp.finfo(power.dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(power), f"int{limits.bits}")
    return lax.bitcast_convert_type((2 * (limits.maxexp - 1) << limits.nmant) - bits, power.dtype)


def root_of_scale(size: Scalar) -> Scalar:
    """A power of two whose square brings `size` near 1, or 1 if it is near enough already."""
    limits: Any = jnp.finfo(size.dtype)
    integer, bias = jnp.dtype(f"int{limits.bits}"), limits.maxexp - 1
    exponent = (lax.bitcast_convert_type(lax.stop_gradient(size), integer) >> limits.nmant) - bias
    is_far = (jnp.abs(exponent) > limits.maxexp // 16) & (size > 0) & (size < jnp.inf)
    half = jnp.where(is_far, jnp.clip(exponent, 3 - bias, bias - 3) >> 1, 0)
    return lax.bitcast_convert_type((bias - half) << limits.nmant, size.dtype)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _rescaled(values: Array, factor: Scalar, static_trips: bool) -> tuple[Array, Bool[Array, ""]]:
    return on_own_devices(partial(_times, static_trips=static_trips))(values, factor)


def _times(values: Array, factor: Scalar, static_trips: bool) -> tuple[Array, Bool[Array, ""]]:
    """The loop makes at most one trip. Unlike a conditional, it costs nothing when idle."""

    def rescale(state: tuple[Array, ...]) -> tuple[Array, ...]:
        scaled = jnp.where(state[0] == 0, 0, state[0] * factor)
        fits = jnp.all(jnp.isfinite(scaled) & ((scaled != 0) | (state[0] == 0)))
        return jnp.where(fits, scaled, jnp.nan), fits, jnp.bool_(False)

    fits = ~(values.ravel()[0] * factor > jnp.inf)  # true, and sharded as the values are
    start: Any = values, fits, max_over_lanes(factor != 1)
    return loops.bounded_loop(lambda state: state[2], rescale, start, 1, static_trips)[:2]


@_rescaled.defjvp
def _rescaled_jvp(static_trips: bool, primals: Any, tangents: Any) -> tuple[Any, Any]:
    values, fits = _rescaled(*primals, static_trips)  # type: ignore[call-arg]
    return (values, fits), (tangents[0] * primals[1], jnp.zeros_like(fits, jax.dtypes.float0))
