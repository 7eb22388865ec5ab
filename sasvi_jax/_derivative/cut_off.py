"""NaN for the rows of a compact result that were cut off, and for what depends on them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float


@jax.custom_jvp
def nan_where_cut(is_cut: Bool[Array, "*L"], rows: Float[Array, "*L k"]) -> Float[Array, "*L k"]:
    return jnp.where(is_cut[..., None], jnp.nan, rows)


@nan_where_cut.defjvp
def _nan_where_cut_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return nan_where_cut(*primals), nan_tangent(primals[0][..., None], tangents[1])


def nan_tangent(is_cut: Bool[Array, "..."], tangent: Float[Array, "..."]) -> Float[Array, "..."]:
    """A product with NaN would also spoil a gradient that reads only the whole rows.

    A linear solve is JAX's one linear map with a transpose of our own that also has a batch rule.
    """
    return lax.custom_linear_solve(
        lambda x: x,
        tangent,
        solve=lambda _, x: jnp.where(is_cut, jnp.nan, x),
        transpose_solve=lambda _, x: jnp.where(is_cut & (x != 0), jnp.nan, x),
    )
