"""The sweep operator on a Gram matrix G of unit diagonal, with delayed updates.

With the set A swept and the rest I, the tableau holds -G_AA⁻¹, G_IA G_AA⁻¹ and the Schur
complement of I. Sweeping a feature in or out is a rank-one update. Updates wait in a short list
and are then applied by one matrix product, so a pivot reads O(k) numbers and not k².
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._problem.numerics import dot, epsilon

DELAY = 32


class Tableau(NamedTuple):
    base: Float[Array, "k k"]  # 2 too high on the diagonal of swept features
    updates: Float[Array, "delay k"]
    scales: Float[Array, " delay"]
    waiting: Int[Array, ""]
    swept: Bool[Array, " k"]

    @property
    def is_full(self) -> Bool[Array, ""]:
        return self.waiting == DELAY


def smallest_pivot(dtype: Any) -> float:
    """Below this a column counts as dependent: sweeping it would cost half the digits."""
    return epsilon(dtype) ** 0.5


def unit_gram(
    features: Float[Array, "k n"],
    curvature: Float[Array, " n"],
    ridge: Float[Array, " k"] | None,
    centred: bool,
) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
    """The Hessian scaled to unit diagonal, and each feature's scale."""
    if centred:
        features = features - dot(features, curvature / curvature.sum())[:, None]
    weighted = features * jnp.sqrt(curvature)[None]
    gram = dot(weighted, weighted.T)
    if ridge is not None:
        gram += jnp.diag(ridge)
    scale = jnp.sqrt(jnp.diagonal(gram))
    scale = jnp.where(scale > 0, scale, 1)
    inverse = 1 / scale
    return gram * inverse[:, None] * inverse[None], scale


def new_tableau(gram: Float[Array, "k k"]) -> Tableau:
    size = len(gram)
    updates, scales = jnp.zeros((DELAY, size), gram.dtype), jnp.zeros(DELAY, gram.dtype)
    return Tableau(gram, updates, scales, jnp.int32(0), jnp.zeros(size, bool))


def entry(vector: Array, index: Array) -> Array:
    """`vector[index]` without the code for negative indices, which tight loops notice."""
    return lax.dynamic_index_in_dim(vector, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def is_at(index: Int[Array, ""], size: int) -> Bool[Array, " k"]:
    return jnp.arange(size, dtype=index.dtype) == index


def column(tableau: Tableau, index: Int[Array, ""]) -> Float[Array, " k"]:
    weights = lax.dynamic_index_in_dim(
        tableau.updates, index, axis=1, keepdims=False, allow_negative_indices=False
    )
    stored = entry(tableau.base, index) - dot(weights * tableau.scales, tableau.updates)
    return jnp.where(is_at(index, stored.size) & tableau.swept, stored - 2, stored)


def multiply(tableau: Tableau, vector: Float[Array, " k"]) -> Float[Array, " k"]:
    delayed = dot(dot(tableau.updates, vector) * tableau.scales, tableau.updates)
    return dot(vector, tableau.base) - delayed - jnp.where(tableau.swept, 2 * vector, 0)


def pivot(
    tableau: Tableau, index: Int[Array, ""], values: Float[Array, " k"], wanted: Bool[Array, ""]
) -> Tableau:
    """If `wanted`, sweeps feature `index` in or out. `values` is its column."""
    here = is_at(index, values.size)
    update = jnp.where(here, jnp.where(tableau.swept, values + 1, values - 1), values)
    scale = jnp.where(wanted, 1 / entry(values, index), 0)
    return tableau._replace(
        updates=put(tableau.updates, tableau.waiting, update),
        scales=jnp.where(is_at(tableau.waiting, DELAY), scale, tableau.scales),
        waiting=tableau.waiting + wanted.astype(jnp.int32),
        swept=tableau.swept ^ (here & wanted),
    )


def make_room(tableau: Tableau) -> Tableau:
    def flush(tableau: Tableau) -> Tableau:
        change = dot((tableau.updates * tableau.scales[:, None]).T, tableau.updates)
        return tableau._replace(
            base=tableau.base - change, scales=jnp.zeros_like(tableau.scales), waiting=jnp.int32(0)
        )

    # Runs at most once. Unlike a conditional, a loop leaves the matrix in place when it is idle.
    return lax.while_loop(lambda tableau: tableau.is_full, flush, tableau)


def toggle(tableau: Tableau, features: Bool[Array, " k"]) -> Tableau:
    """Sweeps each of `features` in or out. One that depends on the swept ones stays out."""
    size = features.size
    positions = jnp.arange(size, dtype=jnp.int32)
    following = lax.cummin(jnp.append(jnp.where(features, positions, size), size), reverse=True)
    return _sweep_each(tableau, following[0], size, lambda index: entry(following, index + 1))


def sweep_first(tableau: Tableau, number: Int[Array, ""]) -> Tableau:
    """As `toggle`, for the first `number` features."""
    return _sweep_each(tableau, jnp.int32(0), number, lambda index: index + 1)


def _sweep_each(
    tableau: Tableau, first: Array, end: Array | int, successor: Callable[[Array], Array]
) -> Tableau:
    floor = smallest_pivot(tableau.base.dtype)
    State = tuple[Tableau, Array]

    def step(state: State) -> State:
        tableau, index = state
        values = column(tableau, index)
        wanted = entry(tableau.swept, index) | (entry(values, index) > floor)
        return pivot(tableau, index, values, wanted), successor(index)

    def fill(state: State) -> State:
        state = make_room(state[0]), state[1]
        return lax.while_loop(lambda s: (s[1] < end) & ~s[0].is_full, step, state)

    return lax.while_loop(lambda state: state[1] < end, fill, (tableau, first))[0]
