"""Division, exp and log to a few units in the last place, as the proofs need them.

A CPU and a GPU give that much. By JAX's table of accuracies, a TPU errs in float32 by up to 198
units in a reciprocal, 116 in exp and 4,034 in log. There we ask for the accurate exp and expm1, and
correct the others by Newton's method. Derivatives prove nothing, and stay those of the plain forms.
Every gap and every bound holds a `divide`, so this is also where a TPU's float64 is refused.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from sasvi_jax._lanes.tpu import corrected_on_tpu

_ACCURATE = lax.AccuracyMode.HIGHEST


def _with_correction(plain: Callable[..., Array], better: Callable[..., Array]) -> Any:
    """`better` takes the plain value and then the arguments. Where it overflows, it is not used."""
    return lambda *arguments: corrected_on_tpu(better, plain(*arguments), *arguments)


def _log1p(x: Array) -> Array:
    """Near −0.414, JAX 0.10 errs by 129 units in float64. There 1 + x loses at most one bit."""
    return jnp.where(x < -0.25, jnp.log(1 + x), jnp.log1p(x))


def _better_log(y: Array, x: Array, less_one: Array) -> Array:
    """Near 1, only x − 1 has the digits that the logarithm needs."""
    is_near = jnp.abs(less_one) < 0.5
    for _ in range(2):
        miss = jnp.where(is_near, less_one - lax.expm1(y, accuracy=_ACCURATE), x - exp(y))
        y += miss / exp(y)
    return y


exp = _with_correction(jnp.exp, lambda _, x: lax.exp(x, accuracy=_ACCURATE))
divide = _with_correction(lambda a, b: a / b, lambda q, a, b: q + (a - q * b) / b)
log = _with_correction(jnp.log, lambda y, x: _better_log(y, x, x - 1))
log1p = _with_correction(_log1p, lambda y, x: _better_log(y, 1 + x, x))
x_log_x = _with_correction(lambda x: jax.scipy.special.xlogy(x, x), lambda _, x: x * log(x))
sigmoid = _with_correction(jax.nn.sigmoid, lambda _, x: divide(1, 1 + exp(-x)))
softplus = _with_correction(
    jax.nn.softplus, lambda _, x: jnp.maximum(x, 0) + log1p(exp(-jnp.abs(x)))
)
