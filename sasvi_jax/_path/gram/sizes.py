"""The static sizes of a solve from the Gram matrix."""

from typing import NamedTuple

from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.slots import TILE
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.sizes import ACCELERATOR_LANES

_MOST_SLOTS = 7 * TILE  # rows of 8 tiles would all fall into one set of the cache
_FEW_COLUMNS = 2048  # up to here, further surveys cost less than more candidates in each pivot
_AT_WORK = 64  # a matrix product gains little from more
_CPU_WAVE_ENTRIES = 2**21  # more would be fresh pages for every call


class GramSizes(NamedTuple):
    slots: int  # the most features in a support, and one more
    candidates: int
    wave: int  # lanes whose correlations at β = 0 come from one product
    at_work: int  # without a Gram matrix, the lanes that share a round's product


def gram_sizes(
    inputs: PathInputs, lanes: int, backend: Backend, room: int | None = None
) -> GramSizes:
    """`room` is the largest support, if the caller decides that."""
    problem, places = inputs.problem, inputs.settings.max_nonzero
    n, p = problem.design.shape
    largest = p if problem.penalty.l2 is not None else min(n, p)
    if not backend.is_cpu and (places or inputs.settings.fallback or problem.dtype == "float32"):
        # There a pivot writes all slots of all lanes, so a large support is left to the next stage.
        largest = min(largest, places or TILE - 2)
    slots = min(TILE * -(-(largest + 2) // TILE), _MOST_SLOTS)
    if room is not None:  # in an odd number of tiles
        slots = TILE * (-(-(room + 2) // TILE) | 1)
    own = 2 * p + n + inputs.lambdas.size * (2 * places if places else p)
    entries = _CPU_WAVE_ENTRIES
    if problem.gram is None and inputs.until is None:  # a waiting lane holds only its support
        own, entries = 3 * slots + 2 * n + (2 * places if places else 0), 2 * entries
    elif not backend.has_kernels:
        own += 6 * p + 3 * slots * (slots + TILE)
        entries = backend.memory // problem.dtype.itemsize
    waves = -(-lanes // max(min(entries // own, ACCELERATOR_LANES), 1))
    wave = -(-lanes // waves)
    candidates = TILE
    if backend.is_cpu and p <= _FEW_COLUMNS:
        candidates = TILE // 4 if problem.gram is None and 2 * p <= _FEW_COLUMNS else TILE // 2
    at_work = min(_AT_WORK, wave, max(2 * _CPU_WAVE_ENTRIES // p, 8))
    return GramSizes(slots, candidates, wave, at_work)
