"""Runs the rounds of a batch. A single solve is a batch of one.

Lanes start in waves, which bounds the memory. Within a wave, each round is taken by the first
`width` lanes that are unfinished, so a finished lane gives its place to the next at once.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from sasvi_jax._execution import loops
from sasvi_jax._execution.batching import Batch, in_waves
from sasvi_jax._execution.indexing import entry, indices_of, put, row_of
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.sizes import Schedule
from sasvi_jax._path.solution import Entries, Solution, blank_solution, resume_from, write
from sasvi_jax._path.state import PathState, first_state, last_answer

Ids = Int[Array, " wave"]


class Phase(NamedTuple):
    """One kind of round, and the lanes that still need it."""

    take_round: Callable[[PathInputs, PathState], tuple[PathState, Entries | None]]
    wants_round: Callable[[PathInputs, PathState], Bool[Array, ""]]


class Begun(NamedTuple):
    """A result of which each lane's first `done` λ's, from the largest down, are final."""

    solution: Solution
    done: Int[Array, " lanes"]


def run_batch(
    batch: Batch[PathInputs],
    phases: Sequence[Phase],
    schedule: Schedule,
    room: int | None,
    begun: Begun | None = None,
) -> Solution:
    """A row for each lane. A warm start keeps at most `room` nonzeros."""
    total, length = batch.size, batch.whole.lambdas.shape[-1]
    start = partial(first_state, room=room)

    def wave(places: Ids, solution: Solution) -> Solution:
        """Places past the end are padding."""
        ids, done = jnp.minimum(places, total - 1), jnp.zeros_like(places)
        earlier = None
        if begun is not None:
            done = begun.done[ids]
            rows = jax.tree.map(lambda x: x[ids], solution)
            earlier, values = _each(batch, resume_from, ids, rows, done)
            solution = solution._replace(values=solution.values.at[places].set(values, mode="drop"))
        lanes = _each(batch, start, ids, jnp.where(places < total, done, length), earlier)

        written = solution if length > 1 else None
        for phase in phases:
            if schedule.width > 1:
                lanes, written = _together(batch, phase, schedule.width, ids, lanes, written)
            else:
                lanes, written = _in_turn(batch, phase, ids, lanes, written)
        if written is not None:
            return written
        answers = _each(batch, partial(last_answer, room=room), ids, lanes)
        if begun is None and schedule.wave == total:
            return jax.tree.map(lambda rows: rows[:, None], answers)
        return jax.tree.map(
            lambda x, rows: x.at[places, 0].set(rows, mode="drop"), solution, answers
        )

    everyone = jnp.arange(total, dtype=jnp.int32)
    if begun is not None:
        return in_waves(wave, begun.done < length, schedule.wave, begun.solution)
    solution = _each(batch, blank_solution, everyone)
    if schedule.wave == total:
        return wave(everyone, solution)
    return in_waves(wave, everyone >= 0, schedule.wave, solution)


def _each(batch: Batch[PathInputs], function: Callable, ids: Ids, *rows: Any) -> Any:
    def one(index: Array, *row: Any) -> Any:
        return function(batch.lane(index), *row)

    if ids.size > 1:
        return jax.vmap(one)(ids, *rows)
    return _as_rows(one(*jax.tree.map(lambda x: x[0], (ids, *rows))))


def _as_rows(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], tree)


def _together(
    batch: Batch[PathInputs],
    phase: Phase,
    width: int,
    ids: Ids,
    lanes: PathState,
    solution: Solution | None,
) -> tuple[PathState, Solution | None]:
    State = tuple[PathState, Solution | None, Bool[Array, " wave"]]
    length = batch.whole.lambdas.shape[-1]

    def take_round(inputs: PathInputs, lane: PathState) -> tuple[PathState, Entries | None, Array]:
        lane, entries = phase.take_round(inputs, lane)
        return lane, entries, phase.wants_round(inputs, lane)

    def one_round(state: State) -> State:
        lanes, solution, waiting = state
        places = indices_of(waiting, width)
        is_taken, known = places < ids.size, jnp.minimum(places, ids.size - 1)
        running = jax.vmap(row_of, (None, 0))(lanes, known)
        running = running._replace(done=jnp.where(is_taken, running.done, length))
        running, entries, wants = _each(batch, take_round, ids[known], running)
        if solution is not None:
            solution = write(solution, jnp.where(is_taken, ids[known], batch.size), entries)
        lanes, waiting = jax.tree.map(
            lambda whole, part: whole.at[places].set(part, mode="drop"),
            (lanes, waiting),
            (running, wants),
        )
        return lanes, solution, waiting

    state = lanes, solution, _each(batch, phase.wants_round, ids, lanes)
    return loops.while_loop(lambda state: state[2].any(), one_round, state)[:2]


def _in_turn(
    batch: Batch[PathInputs], phase: Phase, ids: Ids, lanes: PathState, solution: Solution | None
) -> tuple[PathState, Solution | None]:
    """With one lane at work, its state need not leave the cache between rounds."""
    State = tuple[PathState, Solution | None]

    def finish(inputs: PathInputs, index: Array, state: State) -> State:
        def one_round(state: State) -> State:
            lane, entries = phase.take_round(inputs, state[0])
            if state[1] is None:
                return lane, None
            return lane, write(state[1], index[None], _as_rows(entries))

        return loops.while_loop(lambda state: phase.wants_round(inputs, state[0]), one_round, state)

    # XLA would copy an array on every trip that the loop both reads and writes.
    def finish_next(place: Array, state: State) -> State:
        index = entry(ids, place)
        lane, solution = finish(batch.lane(index), index, (row_of(lanes, place), state[1]))
        return jax.tree.map(lambda rows, row: put(rows, place, row), state[0], lane), solution

    start = jax.tree.map(jnp.zeros_like, lanes), solution
    if ids.size == 1:
        return finish_next(jnp.int32(0), start)
    return loops.fori_loop(0, ids.size, finish_next, start)
