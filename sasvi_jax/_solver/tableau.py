"""The sweep operator on a Gram matrix G of unit diagonal, with delayed updates.

With the set A swept and the rest I, the tableau holds -G_AA⁻¹, G_IA G_AA⁻¹ and the Schur
complement of I. Sweeping a feature in or out is a rank-one update. Updates wait in a short list
and are then applied by one matrix product, so a pivot reads O(k) numbers and not k².
The operator is described by Goodnight, "A tutorial on the SWEEP operator" (1979).
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.indexing import count, entry, indices_of
from sasvi_jax._lanes.lockstep import IsGoing, if_going, put_if_going
from sasvi_jax._lanes.products import dot
from sasvi_jax._lanes.vmap_rules import max_over_lanes
from sasvi_jax._problem.gram import products_of_rows
from sasvi_jax._problem.numerics import epsilon
from sasvi_jax._problem.sums import centred_rows

_PANEL = 16

Small = Float[Array, " k"]
Square = Float[Array, "k k"]


class Tableau(NamedTuple):
    base: Square  # 2 too high on the diagonal of swept features
    updates: Float[Array, "delay k"]
    scales: Float[Array, " delay"]
    waiting: Int[Array, ""]
    swept: Bool[Array, " k"]

    @property
    def is_full(self) -> Bool[Array, ""]:
        return self.waiting == self.scales.size

    @property
    def matrices(self) -> tuple[Array, Array]:
        return self.base, self.updates


def smallest_pivot(dtype: Any) -> float:
    """Below this a column counts as dependent: sweeping it would cost most of the digits."""
    return epsilon(dtype) ** 0.7


def weighted_gram(
    features: Float[Array, "k n"], weight: Float[Array, " n"], centred: bool
) -> Square:
    if centred:
        features = centred_rows(features, weight)
    return products_of_rows(features * jnp.sqrt(weight)[None], tiled_from=700)


def unit_gram(gram: Square, ridge: Small | None, damping: Array | float) -> tuple[Square, Small]:
    """The Hessian scaled to unit diagonal with `damping` added there, and each feature's scale."""
    on_diagonal = jnp.eye(len(gram), dtype=bool)
    squares = gram.reshape(-1)[:: len(gram) + 1]
    squares = squares if ridge is None else squares + ridge
    scale = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    inverse = 1 / scale
    diagonal = jnp.where(squares > 0, jnp.asarray(1 + damping, gram.dtype), 0)
    return jnp.where(on_diagonal, diagonal[None], gram * inverse[:, None] * inverse[None]), scale


def new_tableau(gram: Square) -> Tableau:
    size = len(gram)
    delay = 64 if size > 256 else 32 if size > 32 else 24
    updates, scales = jnp.zeros((delay, size), gram.dtype), jnp.zeros(delay, gram.dtype)
    return Tableau(gram, updates, scales, jnp.int32(0), jnp.zeros(size, bool))


def is_at(index: Int[Array, ""], size: int) -> Bool[Array, " k"]:
    return lax.iota(index.dtype, size) == index


def column(tableau: Tableau, index: Int[Array, ""]) -> Small:
    stored = _stored_row(tableau, tableau.base, index)
    return jnp.where(is_at(index, stored.size) & tableau.swept, stored - 2, stored)


def _stored_row(tableau: Tableau, base: Square, index: Int[Array, ""]) -> Small:
    weights = lax.dynamic_index_in_dim(
        tableau.updates, index, axis=1, keepdims=False, allow_negative_indices=False
    )
    return entry(base, index) - dot(weights * tableau.scales, tableau.updates)


def multiply(tableau: Tableau, vector: Small) -> Small:
    delayed = dot(dot(tableau.updates, vector) * tableau.scales, tableau.updates)
    return dot(vector, tableau.base) - delayed - jnp.where(tableau.swept, 2 * vector, 0)


def inflations(tableau: Tableau) -> Small:
    """The diagonal of G⁻¹, with each feature in turn added to those that are swept."""
    stored = tableau.base.reshape(-1)[:: len(tableau.base) + 1]
    diagonal = stored - dot(tableau.scales, tableau.updates**2)
    return jnp.abs(jnp.where(tableau.swept, diagonal - 2, 1 / diagonal))


def pivot(
    tableau: Tableau,
    index: Int[Array, ""],
    values: Small,
    wanted: Bool[Array, ""],
    is_going: IsGoing = True,
) -> Tableau:
    """If `wanted`, sweeps feature `index` in or out. `values` is its column."""
    here = is_at(index, values.size)
    update = jnp.where(here, jnp.where(tableau.swept, values + 1, values - 1), values)
    scale = jnp.where(wanted, 1 / entry(values, index), 0)
    return tableau._replace(
        updates=put_if_going(is_going, tableau.updates, tableau.waiting, update),
        scales=jnp.where(is_at(tableau.waiting, tableau.scales.size), scale, tableau.scales),
        waiting=tableau.waiting + wanted.astype(jnp.int32),
        swept=tableau.swept ^ (here & wanted),
    )


def make_room(tableau: Tableau, backend: Backend, is_going: IsGoing = True) -> Tableau:
    """Applies the updates if the list is full."""
    scaled = tableau.updates * tableau.scales[:, None]
    return tableau._replace(
        base=backend.subtract_product(
            tableau.base, scaled, tableau.updates, if_going(is_going, tableau.is_full)
        ),
        scales=jnp.where(tableau.is_full, 0, tableau.scales),
        waiting=jnp.where(tableau.is_full, 0, tableau.waiting),
    )


def sweep_to(tableau: Tableau, wanted: Bool[Array, " k"], backend: Backend) -> Tableau:
    """Sweeps until the swept set is `wanted`. A feature that depends on the others stays out."""
    floor = smallest_pivot(tableau.base.dtype)
    State = tuple[Tableau, Bool[Array, " k"]]

    def step(state: State, is_going: IsGoing) -> State:
        tableau, pending = state
        leaving_first = pending * (1 + tableau.swept.astype(jnp.int32))
        index = lax.argmax(leaving_first, 0, jnp.int32)
        values = column(tableau, index)
        allowed = entry(tableau.swept, index) | (entry(values, index) > floor)
        return pivot(tableau, index, values, allowed, is_going), pending & ~is_at(
            index, pending.size
        )

    def fill(state: State, is_going: IsGoing) -> State:
        state = make_room(state[0], backend, is_going), state[1]
        return backend.while_loop(lambda s: s[1].any() & ~s[0].is_full, step, state, large)

    def large(state: State) -> Any:
        return state[0].matrices

    start = tableau, tableau.swept ^ wanted
    return backend.while_loop(lambda state: state[1].any(), fill, start, large)[0]


def swept_in_panels(gram: Square, wanted: Bool[Array, " k"]) -> Tableau:
    """As `sweep_to` from a new tableau, in a sixteenth of the loop trips."""
    size = len(gram)
    queue = indices_of(wanted, size + -size % _PANEL).reshape(-1, _PANEL)

    @jax.jit
    def sweep_in(tableau: Tableau, index: Int[Array, ""]) -> Tableau:
        values = column(tableau, index)
        is_independent = entry(values, index) > smallest_pivot(gram.dtype)
        return pivot(tableau, index, values, (index < size) & is_independent)

    def sweep_panel(trip: Array, tableau: Tableau) -> Tableau:
        empty = tableau._replace(updates=tableau.updates[:_PANEL], scales=tableau.scales[:_PANEL])
        full = reduce(sweep_in, entry(queue, trip), empty)
        base = full.base - dot((full.updates * full.scales[:, None]).T, full.updates)
        return tableau._replace(base=base, swept=full.swept)

    panels = -(-max_over_lanes(count(wanted)) // _PANEL)  # one of padding changes nothing
    return loops.fori_loop(0, panels, sweep_panel, new_tableau(gram))
