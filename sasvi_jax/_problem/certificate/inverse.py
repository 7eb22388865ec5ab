"""A proved bound on the inverse of a Gram matrix that is known only up to rounding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from sasvi_jax._lanes.indexing import count
from sasvi_jax._lanes.products import dot
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon, safe_divide


class Inverse(NamedTuple):
    matrix: Float[Array, "k k"]  # A
    norm: Scalar  # at least that of A, also with its signs dropped
    slack: Scalar  # ‖G⁻¹v‖ ≤ slack·‖Av‖ for every v, and infinite if there is no proof


def bounded_inverse(
    gram: Float[Array, "k k"], is_used: Bool[Array, " k"], error: Scalar
) -> Inverse:
    """For every G within `error` of `gram`, whose unused rows and columns are 0.

    For any A, ‖G⁻¹v‖ ≤ ‖Av‖ / (1 − ‖I − AG‖). So nothing rests on the factorisation that finds A.
    """
    identity = jnp.diag(is_used.astype(gram.dtype))
    root = lax.linalg.cholesky(gram + jnp.diag(~is_used), symmetrize_input=False)
    inverse = jax.scipy.linalg.cho_solve((root, True), identity)
    matrices = jnp.stack([gram, inverse, identity - dot(inverse, gram)])
    of_gram, size, defect = jnp.sqrt(jnp.sum(jnp.sum(matrices**2, axis=2), axis=1))

    error += (count(is_used) + 2).astype(gram.dtype) * epsilon(gram.dtype) * of_gram
    size = jnp.minimum(size, jnp.maximum(jnp.abs(inverse), jnp.abs(inverse.T)).sum(axis=1).max())
    defect += size * error
    is_proved = defect < 0.9
    slack = jnp.where(is_proved, safe_divide(1.01, 1 - defect), jnp.inf)
    return Inverse(jnp.where(is_proved, inverse, 0), jnp.where(is_proved, size, 1), slack)
