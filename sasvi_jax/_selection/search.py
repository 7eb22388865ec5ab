"""The default search for λ: the paper's grid, and then a log-spaced tail as far as it pays.

It goes in trips, each a path from λ_max by the same compiled solver. The first has the paper's grid
and the start of the tail, and is enough for most data. A later one has every fifth λ of that grid,
and all of the tail. A path costs what its support does, so that is what ends a trip.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._derivative.implicit import sparse_jvp
from sasvi_jax._fit.grid import DEFAULT_LENGTH, default_grid
from sasvi_jax._lanes.indexing import choose, count
from sasvi_jax._lanes.vmap_rules import on_own_devices, repeat_while
from sasvi_jax._path.inputs import PathEnd
from sasvi_jax._problem.build import build_problem
from sasvi_jax._problem.data import Data
from sasvi_jax._selection.search_end import Curve, Outlook, has_ended, last_of_note

_HEAD, _TAIL, _PER_DECADE, _STRIDE = DEFAULT_LENGTH, 100, 10, 5
LENGTH, TRIP_LENGTH = _HEAD + _TAIL, _HEAD // _STRIDE + _TAIL
_FIRST_TRIP = np.arange(TRIP_LENGTH, dtype=np.int32)
_LATER_TRIP = np.r_[0:_HEAD:_STRIDE, _HEAD:LENGTH].astype(np.int32)
_LEAST_GAIN, _MOST_GAIN = 2, 30  # rows, in a later trip
_ROOM = 2.5  # times √n, a support that is well past the best λ of a sparse model
_CHEAP = 64  # features, whose next row adds little to any first trip
_NO_LIMIT = np.iinfo(np.int32).max

Grid = Float[Array, " L"]


class Trip(NamedTuple):
    rows: Any  # each array has the λ's on its last axis
    outlook: Outlook
    is_left: Bool[Array, ""]  # to the fallback


class Search(NamedTuple):
    solve: Callable[[Any, Grid, PathEnd], Trip]  # from what is given. A λ of NaN costs nothing
    curve: Callable[[Any, Grid, Any], Curve]  # from what is given, and the rows
    blank: Any  # the shapes of the rows, without their last axis
    shape: tuple[int, int]  # of X


class Found(NamedTuple):
    """From the last λ that was solved on, each entry repeats it."""

    lambdas: Grid
    rows: Any
    is_left: Bool[Array, ""]


class _State(NamedTuple):
    rows: Any
    outlook: Outlook  # its `n_solved` counts the rows of all trips
    goes_on: Bool[Array, ""]
    is_left: Bool[Array, ""]


def search_down(search: Search, given: Any, data: Data, earlier: Found | None) -> Found:
    """After an `earlier` search, it starts afresh if that was left to the fallback."""
    head = default_grid(*build_problem(data)) if earlier is None else earlier.lambdas[:_HEAD]
    ratios = 0.1 ** (np.arange(1, _TAIL + 1) / _PER_DECADE)
    tail = jnp.maximum(head[-1] * ratios.astype(head.dtype), jnp.finfo(head.dtype).tiny)
    grid = jnp.concatenate([head, tail])
    is_wanted = jnp.bool_(True) if earlier is None else earlier.is_left
    found = _to_the_end(search, given, grid, is_wanted)[1]
    return found if earlier is None else choose(earlier.is_left, found, earlier)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _to_the_end(
    search: Search, given: Any, grid: Grid, is_wanted: Bool[Array, ""]
) -> tuple[Int[Array, ""], Found]:
    """With the place of the last λ."""
    return on_own_devices(partial(_in_trips, search))(given, grid, is_wanted)


def _in_trips(
    search: Search, given: Any, grid: Grid, is_wanted: Bool[Array, ""]
) -> tuple[Int[Array, ""], Found]:
    zero, no = jnp.int32(0), jnp.bool_(False)
    rows = jax.tree.map(lambda x: jnp.zeros((*x.shape, LENGTH), x.dtype), search.blank)
    start = _State(rows, Outlook(zero, zero, no, no, no, no), is_wanted, no)
    # Each trip gains rows, or is the last: that bounds the loop.
    end = repeat_while(lambda x: x.goes_on, partial(_next_trip, search), (given, grid), start)
    last = end.outlook.n_solved - 1
    of_note = last_of_note(search.curve(given, _up_to(last, grid), end.rows))
    last = jnp.where(end.outlook.may_gain, last, jnp.clip(of_note, _HEAD - 1, last))
    lambdas, rows = _up_to(last, (grid, end.rows))
    return last, Found(lambdas, rows, end.is_left)


@partial(_to_the_end.defjvp, symbolic_zeros=True)
def _in_one_path(search: Search, primals: Any, tangents: Any) -> Any:
    """A loop has no reverse derivative, so the rows that it has found are solved again."""
    last, found = _to_the_end(search, *jax.lax.stop_gradient(primals))
    end = PathEnd(jnp.where(jnp.arange(LENGTH) < last, _NO_LIMIT, -1).astype(jnp.int32))

    def solve_again(given: Any, grid: Grid, _is_wanted: Array) -> tuple[Array, Found]:
        lambdas = _up_to(last, grid)
        rows = _up_to(last, search.solve(given, lambdas, end).rows)
        return last, Found(lambdas, rows, found.is_left)

    return sparse_jvp(solve_again, primals, tangents)


def _next_trip(search: Search, given_and_grid: tuple[Any, Grid], state: _State) -> _State:
    (given, grid), done = given_and_grid, state.outlook.n_solved
    places, end = _plan(state, *search.shape)
    trip = search.solve(given, jnp.where(state.goes_on, grid[places], jnp.nan), end)

    # The rows that a trip gains are neighbours both in it and in the grid.
    last, every = places[trip.outlook.n_solved - 1], jnp.arange(LENGTH, dtype=jnp.int32)
    sources = jnp.maximum(trip.outlook.n_solved - 1 - jnp.maximum(last - every, 0), 0)
    rows = jax.tree.map(
        lambda old, new: jnp.where(every < done, old, new[..., sources]), state.rows, trip.rows
    )
    is_over = has_ended(search.curve(given, grid, rows), last, trip.outlook)
    goes_on = ~is_over & ~trip.is_left & (last >= done) & (last < LENGTH - 1)
    following = _State(rows, trip.outlook._replace(n_solved=last + 1), goes_on, trip.is_left)
    return choose(state.goes_on, following, state)


def _plan(state: _State, n_rows: int, n_columns: int) -> tuple[Int[Array, " T"], PathEnd]:
    """The places of a trip's λ's in the grid, and where it ends."""
    so_far = state.outlook
    done, is_first = so_far.n_solved, so_far.n_solved == 0
    last_needed = jnp.where(is_first, _HEAD, done + _LEAST_GAIN) - 1
    last_wanted = jnp.where(is_first, TRIP_LENGTH, done + _MOST_GAIN) - 1
    places = jnp.where(is_first, _FIRST_TRIP, _LATER_TRIP)

    # A small support may go all the way, and the larger one is, the fewer rows it gets.
    room, depth = int(_ROOM * n_rows**0.5), jnp.maximum(places - last_needed, 0) + 1
    first = jnp.clip(min(n_rows, n_columns) // depth, room, max(3 * room // 2, _CHEAP))
    later = jnp.maximum(4 * n_rows // depth, n_rows // 2)
    limits = jnp.where(is_first, first, jnp.minimum(later, 3 * so_far.n_selected // 2 + room))
    limits = jnp.where(places < last_needed, _NO_LIMIT, jnp.where(places < last_wanted, limits, -1))
    n_needed = count((places <= last_needed) & state.goes_on)
    return jnp.minimum(places, last_wanted), PathEnd(limits, n_needed)


def _up_to(last: Int[Array, ""], rows: Any) -> Any:
    sources = jnp.minimum(jnp.arange(LENGTH, dtype=jnp.int32), last)
    return jax.tree.map(lambda field: field[..., sources], rows)
