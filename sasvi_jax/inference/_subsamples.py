"""What the procedures on random subsets of the rows share."""

from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sasvi_jax._lanes.indexing import take


def check_key(key: Any) -> Any:
    """A key or a seed, for `as_key`. A seed becomes a key inside a program, to compile no other."""
    if isinstance(key, Integral) and not isinstance(key, bool):
        if not -(2**63) <= int(key) < 2**63:
            raise ValueError(f"key must fit into 64 bits as a seed, but is {key}")
        return np.asarray(key, np.int64).astype(jax.dtypes.canonicalize_dtype(np.int64))
    if isinstance(key, jax.Array | np.ndarray):
        is_raw = key.ndim == 1 and key.dtype == np.uint32
        kinds = jax.dtypes.prng_key, jnp.integer
        if is_raw or (key.ndim == 0 and any(jnp.issubdtype(key.dtype, kind) for kind in kinds)):
            return key
    raise TypeError(f"key must be one JAX random key or a whole number, not {key!r}")


def as_key(key: Array) -> Array:
    return jax.random.key(key) if key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer) else key


def shares(counts: Int[Array, "*shape"], total: int, dtype: Any) -> Float[Array, "*shape"]:
    """From a table, since XLA divides by multiplying, and 80 / 100 is then below 0.8."""
    return take(jnp.asarray(np.arange(total + 1) / total, dtype), counts)
