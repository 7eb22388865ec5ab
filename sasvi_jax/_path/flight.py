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
from sasvi_jax._execution.cpu_kernel import one_kernel
from sasvi_jax._execution.indexing import entry, indices_of, put, row_of
from sasvi_jax._path.lane import Lane, first_lane, last_answer
from sasvi_jax._path.layout import Flight, Layout
from sasvi_jax._path.solution import Entries, Solution, blank_solution, resume_from, write
from sasvi_jax._path.task import Task

Ids = Int[Array, " wave"]


class Phase(NamedTuple):
    """One kind of round, and the lanes that still need it."""

    take_round: Callable[[Task, Lane, Layout], tuple[Lane, Entries | None]]
    wants_round: Callable[[Task, Lane], Bool[Array, ""]]
    layout: Layout


class Begun(NamedTuple):
    """A result of which each lane's first `done` λ's, from the largest down, are final."""

    solution: Solution
    done: Int[Array, " lanes"]


def fly(
    batch: Batch[Task],
    phases: Sequence[Phase],
    flight: Flight,
    room: int | None,
    begun: Begun | None = None,
) -> Solution:
    """A row for each lane. A warm start keeps at most `room` nonzeros."""
    total, length = batch.size, batch.whole.lambdas.shape[-1]
    start = partial(first_lane, room=room, has_speed=phases[0].layout.block > 1)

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
            if flight.width > 1:
                lanes, written = _together(batch, phase, flight.width, ids, lanes, written)
            else:
                lanes, written = _in_turn(batch, phase, ids, lanes, written)
        if written is not None:
            return written
        answers = _each(batch, partial(last_answer, room=room), ids, lanes)
        if begun is None and flight.wave == total:
            return jax.tree.map(lambda rows: rows[:, None], answers)
        return jax.tree.map(
            lambda x, rows: x.at[places, 0].set(rows, mode="drop"), solution, answers
        )

    everyone = jnp.arange(total, dtype=jnp.int32)
    if begun is not None:
        return in_waves(wave, begun.done < length, flight.wave, begun.solution)
    solution = _each(batch, blank_solution, everyone)
    if flight.wave == total:
        return wave(everyone, solution)
    return in_waves(wave, everyone >= 0, flight.wave, solution)


def _each(batch: Batch[Task], function: Callable, ids: Ids, *rows: Any) -> Any:
    def one(index: Array, *row: Any) -> Any:
        return function(batch.lane(index), *row)

    if ids.size > 1:
        return jax.vmap(one)(ids, *rows)
    return _as_rows(one(*jax.tree.map(lambda x: x[0], (ids, *rows))))


def _as_rows(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], tree)


def _together(
    batch: Batch[Task], phase: Phase, width: int, ids: Ids, lanes: Lane, solution: Solution | None
) -> tuple[Lane, Solution | None]:
    State = tuple[Lane, Solution | None, Bool[Array, " wave"]]
    length = batch.whole.lambdas.shape[-1]

    def take_round(task: Task, lane: Lane) -> tuple[Lane, Entries | None, Array]:
        lane, entries = phase.take_round(task, lane, phase.layout)
        return lane, entries, phase.wants_round(task, lane)

    def one_round(state: State) -> State:
        lanes, solution, waiting = state
        places = indices_of(waiting, width)
        is_taken, known = places < ids.size, jnp.minimum(places, ids.size - 1)
        flying = jax.vmap(row_of, (None, 0))(lanes, known)
        flying = flying._replace(done=jnp.where(is_taken, flying.done, length))
        flying, entries, wants = _each(batch, take_round, ids[known], flying)
        if solution is not None:
            solution = write(solution, jnp.where(is_taken, ids[known], batch.size), entries)
        lanes, waiting = jax.tree.map(
            lambda whole, part: whole.at[places].set(part, mode="drop"),
            (lanes, waiting),
            (flying, wants),
        )
        return lanes, solution, waiting

    state = lanes, solution, _each(batch, phase.wants_round, ids, lanes)
    return loops.while_loop(lambda state: state[2].any(), one_round, state)[:2]


def _in_turn(
    batch: Batch[Task], phase: Phase, ids: Ids, lanes: Lane, solution: Solution | None
) -> tuple[Lane, Solution | None]:
    """With one lane in flight, its state need not leave the cache between rounds."""
    State = tuple[Lane, Solution | None]

    def finish(task: Task, index: Array, state: State) -> State:
        def one_round(state: State) -> State:
            lane, entries = phase.take_round(task, state[0], phase.layout)
            if state[1] is None:
                return lane, None
            return lane, write(state[1], index[None], _as_rows(entries))

        return loops.while_loop(lambda state: phase.wants_round(task, state[0]), one_round, state)

    def finish_apart(task: Task, index: Array, state: State) -> State:
        """A kernel copies what it changes, so it gets this lane's part of the result alone."""
        run = one_kernel(
            lambda *x: finish(x[0], jnp.int32(0), (x[1], _as_rows(blank_solution(x[0]))))
        )
        lane, own = run(task, state[0])
        index = jnp.where(phase.wants_round(task, state[0]), index, batch.size)
        return lane, jax.tree.map(
            lambda rows, x: rows.at[index].set(x[0], mode="drop"), state[1], own
        )

    is_apart = phase.layout.in_kernel and solution is not None

    def finish_all(whole: Task, ids: Ids, lanes: Lane, solution: Solution | None) -> State:
        tasks = Batch(whole, batch.sizes, batch.levels)

        # XLA would copy an array on every trip that the loop both reads and writes.
        def finish_next(place: Array, state: State) -> State:
            index, run = entry(ids, place), finish_apart if is_apart else finish
            lane, solution = run(tasks.lane(index), index, (row_of(lanes, place), state[1]))
            return jax.tree.map(lambda rows, row: put(rows, place, row), state[0], lane), solution

        start = jax.tree.map(jnp.zeros_like, lanes), solution
        if ids.size == 1:
            return finish_next(jnp.int32(0), start)
        return loops.fori_loop(0, ids.size, finish_next, start)

    run = one_kernel(finish_all) if phase.layout.in_kernel and not is_apart else finish_all
    return run(batch.whole, ids, lanes, solution)
