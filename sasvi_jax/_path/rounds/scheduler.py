"""Runs the rounds of a batch. A single solve is a batch of one.

Lanes start in waves, which bounds the memory. Within a wave, each round is taken by the first
`width` lanes that are unfinished, so a finished lane gives its place to the next at once.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.batch import Batch, in_waves
from sasvi_jax._lanes.indexing import entry, indices_of, put, row_of
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.rounds.round import take_round
from sasvi_jax._path.rounds.sizes import (
    all_places,
    can_outgrow,
    group_length,
    plan_schedule,
    plan_sizes,
)
from sasvi_jax._path.rounds.state import PathState, first_state, last_answer
from sasvi_jax._path.rounds.working_set import wants_round
from sasvi_jax._path.solution import (
    Entries,
    PartialPath,
    Solution,
    blank_solution,
    last_point,
    write,
)

Ids = Int[Array, " wave"]


class _Rounds(NamedTuple):
    take_round: Callable[[PathInputs, PathState], tuple[PathState, Entries]]
    wants_round: Callable[[PathInputs, PathState], Bool[Array, ""]]


def solve_in_rounds(
    batch: Batch[PathInputs],
    backend: Backend,
    earlier: PartialPath | None,
    one_size: bool,
    following: str | None,
) -> PartialPath:
    """A solver that is `following` is left the lanes that outgrow the working set, or are slow."""
    first, total = batch.lane(jnp.int32(0)), batch.size
    problem, length = first.problem, first.lambdas.size
    sizes = plan_sizes(first, total, one_size, newton_follows=following == "newton")
    is_shared = batch.shares(lambda inputs: inputs.problem.design)
    schedule = plan_schedule(problem, sizes, total, is_shared, backend)
    capacity = sizes.capacities[-1]
    outgrows = can_outgrow(problem, total, batch.whole.settings.max_features)
    rounds = _Rounds(
        partial(take_round, sizes=sizes, backend=backend.for_lanes(schedule.width)),
        partial(wants_round, capacity if outgrows else None, sizes.patience),
    )
    # A start that is denser than any solution would fill the working set, so it is cut.
    is_cut = capacity < all_places(problem) and not outgrows
    room = capacity // group_length(problem) * 3 // 4 if is_cut else None

    def wave(batch: Batch[PathInputs], places: Ids, whole: PartialPath) -> PartialPath:
        """Places past the end are padding."""
        ids, solution = jnp.minimum(places, total - 1), whole.solution
        done, start = jnp.zeros_like(places), None
        if earlier is not None:
            own = jax.tree.map(lambda rows: rows[ids], whole)
            done, start = own.done, batch.each(last_point, own, ids=ids)
        if earlier is not None and length > 1:
            # A round writes only its members. Were these rows read too, XLA would copy them all.
            to_come = places[:, None], batch.each(_rows_to_come, done, ids=ids)
            solution = solution._replace(values=solution.values.at[to_come].set(0, mode="drop"))
        done = jnp.where(places < total, done, length)
        lanes = batch.each(partial(first_state, room=room), done, start, ids=ids)

        run = partial(_together, width=schedule.width) if schedule.width > 1 else _in_turn
        lanes, written = run(batch, rounds, ids, lanes, solution if length > 1 else None)

        def place(whole: Array, rows: Array) -> Array:
            rows = rows.reshape(len(rows), *whole.shape[1:])
            is_all = earlier is None and schedule.wave == total
            return rows if is_all else whole.at[places].set(rows, mode="drop")

        if written is None:
            answers = batch.each(partial(last_answer, room=room), lanes, ids=ids)
            written = jax.tree.map(place, solution, answers)
        point = None if whole.point is None else place(whole.point, lanes.anchor.coef)
        return PartialPath(written, place(whole.done, lanes.done), point)

    whole = earlier or PartialPath(batch.each(blank_solution), jnp.zeros(total, jnp.int32))
    if length > 1 and (earlier or following or first.extras.last_point):
        zeros = jnp.zeros((total, problem.width), problem.dtype)
        whole = whole._replace(point=zeros if earlier is None else batch.each(last_point, earlier))
    if earlier is None and schedule.wave == total:
        return wave(batch, jnp.arange(total, dtype=jnp.int32), whole)
    return in_waves(wave, batch, whole.done < length, schedule.wave, whole)


def _rows_to_come(inputs: PathInputs, done: Int[Array, ""]) -> Int[Array, " L"]:
    """In the result. Those that are final are past the end."""
    return jnp.where(jnp.arange(inputs.order.size) < done, inputs.order.size, inputs.order)


def _together(
    batch: Batch[PathInputs],
    rounds: _Rounds,
    ids: Ids,
    lanes: PathState,
    solution: Solution | None,
    width: int,
) -> tuple[PathState, Solution | None]:
    State = tuple[PathState, Solution | None, Bool[Array, " wave"]]
    length = batch.whole.lambdas.shape[-1]

    def advance(inputs: PathInputs, lane: PathState) -> tuple[PathState, Entries, Array]:
        lane, entries = rounds.take_round(inputs, lane)
        return lane, entries, rounds.wants_round(inputs, lane)

    def one_round(state: State) -> State:
        lanes, solution, waiting = state
        places = indices_of(waiting, width)
        is_taken, known = places < ids.size, jnp.minimum(places, ids.size - 1)
        running = jax.vmap(row_of, (None, 0))(lanes, known)
        running = running._replace(done=jnp.where(is_taken, running.done, length))
        running, entries, wants = batch.each(advance, running, ids=ids[known])
        if solution is not None:
            solution = write(solution, jnp.where(is_taken, ids[known], batch.size), entries)
        lanes, waiting = jax.tree.map(
            lambda whole, part: whole.at[places].set(part, mode="drop"),
            (lanes, waiting),
            (running, wants),
        )
        return lanes, solution, waiting

    state = lanes, solution, batch.each(rounds.wants_round, lanes, ids=ids)
    return loops.while_loop(lambda state: state[2].any(), one_round, state)[:2]


def _in_turn(
    batch: Batch[PathInputs], rounds: _Rounds, ids: Ids, lanes: PathState, solution: Solution | None
) -> tuple[PathState, Solution | None]:
    """With one lane at work, its state need not leave the cache between rounds."""
    State = tuple[PathState, Solution | None]

    def finish(inputs: PathInputs, index: Array, state: State) -> State:
        def one_round(state: State) -> State:
            lane, entries = rounds.take_round(inputs, state[0])
            if state[1] is None:
                return lane, None
            return lane, write(state[1], index[None], jax.tree.map(lambda x: x[None], entries))

        return loops.while_loop(
            lambda state: rounds.wants_round(inputs, state[0]), one_round, state
        )

    # XLA would copy an array on every trip that the loop both reads and writes.
    def finish_next(place: Array, state: State) -> State:
        index = entry(ids, place)
        lane, solution = finish(batch.lane(index), index, (row_of(lanes, place), state[1]))
        return jax.tree.map(lambda rows, row: put(rows, place, row), state[0], lane), solution

    start = jax.tree.map(jnp.zeros_like, lanes), solution
    if ids.size == 1:
        return finish_next(jnp.int32(0), start)
    return loops.fori_loop(0, ids.size, finish_next, start)
