"""How many lanes go into a chunk. It follows from shapes and workers, never from a timing."""

import math

# The Python that a chunk costs. Only one thread runs Python at a time, so these add up.
CHUNK_SECONDS = 2e-3

_HEAVY = 3 * CHUNK_SECONDS  # a lane with this much work is worth a core of its own
_UNKNOWN_WORK = 8.0  # seconds for a batch that calls no fit: enough to give each worker a chunk
_MOST_LANES = 2048
_NEARLY_BEST = 0.94

# On a CPU. Larger buffers are fresh pages in every call.
_ARGUMENT_BYTES, _RESULT_BYTES = 2**23, 2**29
# On an accelerator: the share of its memory for a chunk's arguments and results. The rest is for
# the design, for the solver's own arrays, and for the whole result.
_SHARE, _ASSUMED_MEMORY, _MOST_DEVICE_LANES = 1 / 16, 2**33, 2**16


def default_chunk_size(
    size: int, workers: int, largest: float, lane_seconds: float | None = None
) -> int:
    """The largest power of two that is nearly the quickest, so that few sizes are ever compiled.

    k chunks on k cores take k · CHUNK_SECONDS + work / k, so light work is best left to few cores.
    """
    if lane_seconds is None:
        lane_seconds = max(_UNKNOWN_WORK, workers**2 * CHUNK_SECONDS) / size
    best = max(round(math.sqrt(size * lane_seconds / CHUNK_SECONDS)), 2)
    busy = workers if lane_seconds >= _HEAVY else min(workers, best)
    # A chunk must outlast the Python of all the others, or workers would wait for that.
    most = max(_MOST_LANES, 2 * busy * CHUNK_SECONDS / lane_seconds)
    most = max(min(most, largest, 2 * -(-size // busy) - 1), 1)
    chunks = [2**power for power in range(int(most).bit_length())]
    seconds = {chunk: modelled_seconds(size, chunk, workers, lane_seconds) for chunk in chunks}
    return max(chunk for chunk in chunks if _NEARLY_BEST * seconds[chunk] <= min(seconds.values()))


def modelled_seconds(
    size: int, chunk: int, cores: int, lane_seconds: float, chunk_seconds: float = CHUNK_SECONDS
) -> float:
    chunks = -(-size // chunk)
    return chunks * chunk_seconds + -(-chunks // cores) * chunk * lane_seconds


def most_cpu_lanes(argument_bytes: int, result_bytes: int) -> int:
    return min(_ARGUMENT_BYTES // max(argument_bytes, 1), _RESULT_BYTES // max(result_bytes, 1))


def device_chunk_size(
    size: int, devices: int, largest: float, lane_bytes: int, memory: float
) -> int:
    """As few chunks as the memory allows, and equally many for each device.

    An accelerator takes all lanes' steps together, so padding costs it less than a further chunk.
    """
    memory = _ASSUMED_MEMORY if math.isinf(memory) else memory
    most = int(max(min(largest, _MOST_DEVICE_LANES, _SHARE * memory // max(lane_bytes, 1)), 1))
    chunk = -(-size // (devices * -(-size // (devices * most))))
    step = 1 << max(chunk.bit_length() - 3, 0)  # four sizes for each doubling
    return min(-(-chunk // step) * step, most)
