"""How much wider an interval must be because the rows that decide it are noisier than the rest.

An estimate Σ aᵢyᵢ has the variance Σ aᵢ²σᵢ². The usual sandwich puts a squared residual for each
σᵢ². Where few rows carry the weight, that is often far too small, and where there are many columns,
HC3 is far too large. So the pooled variance is the floor here, and only the excess is estimated.
HC3 takes over once the noise is clearly unequal.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from sasvi_jax._problem.numerics import epsilon, safe_divide, safe_sqrt

_LEAST_OWN_SHARE = 1 / 3  # below it, undoing the mixture would mostly magnify chance
_LEAST_FOR_HC3 = 0.1  # of that share, since a row that is fitted exactly has none
_SOME_EVIDENCE, _CLEAR_EVIDENCE = 2, 3  # standard deviations
_LEAST_FREEDOM = 2


def widening(
    weights: Float[Array, "*k n"],
    columns: Float[Array, "*k n"],
    residual: Float[Array, " n"],
    leverage: Float[Array, " n"],
    freedom: Float[Array, ""],
) -> tuple[Float[Array, "*k"], Float[Array, "*k"]]:
    """A factor of at least 1 for the pooled standard error, and the degrees of freedom with it.

    `weights` are the aᵢ, on any scale, for the coefficients of `columns`. The other arguments
    describe a fit by least squares.
    """
    share = safe_divide(weights**2, jnp.sum(weights**2, axis=-1, keepdims=True))
    own, pooled = 1 - leverage, safe_divide(jnp.sum(residual**2), freedom)
    # A row that is fitted exactly says nothing about its noise.
    tells = (own > epsilon(own.dtype) ** 0.5) & (pooled > 0)
    ratio = jnp.where(tells, safe_divide(residual**2, own * pooled), 1)

    def along_rows(values: Float[Array, " n"]) -> Array:
        return jnp.broadcast_to(values, share.shape)

    # A residual mixes its row's noise, by the share `own`, with that of the other rows.
    gain = share / along_rows(jnp.maximum(own, _LEAST_OWN_SHARE))
    excess = jnp.sum(gain * along_rows(ratio - 1), axis=-1)

    def evidence(pattern: Float[Array, "*k n"]) -> Array:
        """Breusch and Pagan's score, for a variance that grows with `pattern`."""
        contrast = pattern - pattern.mean(axis=-1, keepdims=True)
        deviation = safe_sqrt(2 * jnp.sum(contrast**2, axis=-1))
        return safe_divide(jnp.sum(contrast * along_rows(ratio - 1), axis=-1), deviation)

    # The excess counts in full only if it is no accident.
    by_share = evidence(share)
    excess = jnp.maximum(excess, 0) * jnp.clip(by_share / _CLEAR_EVIDENCE, 0, 1)

    # The rows that decide a coefficient can hide their noise, while others show that it grows with
    # the column.
    by_column = evidence(along_rows(own) * (columns - columns.mean(axis=-1, keepdims=True)) ** 2)
    trust = (jnp.maximum(by_share, by_column) - _SOME_EVIDENCE) / (_CLEAR_EVIDENCE - _SOME_EVIDENCE)
    by_hc3 = jnp.sum(share * along_rows(ratio / jnp.maximum(own, _LEAST_FOR_HC3)), axis=-1) - 1
    excess = jnp.maximum(excess, jnp.clip(trust, 0, 1) * by_hc3)

    # Satterthwaite's rule, for the pooled part and for the excess, which rests on few rows.
    terms = gain * along_rows(ratio)
    effective_rows = safe_divide(jnp.sum(terms, axis=-1) ** 2, jnp.sum(terms**2, axis=-1))
    variance = 1 + excess
    combined = (
        freedom
        * variance**2
        / (1 + freedom * excess**2 / jnp.maximum(effective_rows, _LEAST_FREEDOM))
    )
    return jnp.sqrt(variance), jnp.minimum(combined, freedom)
