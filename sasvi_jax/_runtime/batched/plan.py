"""How many lanes go into a chunk, and how many chunks run at once.

Both follow from shapes and workers, never from a timing.
"""

import math
from typing import Any, NamedTuple

import jax

from sasvi_jax._runtime.batched.cost import LaneCost
from sasvi_jax._runtime.devices import default_device, usable_cores
from sasvi_jax._runtime.memory import device_memory, require_memory

# The Python that a chunk costs. Only one thread runs Python at a time, so these add up.
_CHUNK_SECONDS = 2e-3

_HEAVY = 3 * _CHUNK_SECONDS  # a lane with this much work is worth a core of its own
_UNKNOWN_WORK = 8.0  # seconds for a batch that calls no fit: enough to give each worker a chunk
_MOST_LANES = 2048
_NEARLY_BEST = 0.94
_MOST_PADDED = 4096  # a `chunk_size` up to here keeps its shape for a smaller batch

# On a CPU. Larger buffers are fresh pages in every call.
_ARGUMENT_BYTES, _RESULT_BYTES = 2**23, 2**29
# On an accelerator: the share of its memory for a chunk's arguments and results. The rest is for
# the design, for the solver's own arrays, and for the whole result.
_SHARE, _ASSUMED_MEMORY, _MOST_DEVICE_LANES = 1 / 16, 2**33, 2**16


class Wishes(NamedTuple):
    """The caller's. What is None is left to the plan."""

    chunk_size: int | None = None
    workers: int | None = None
    most_lanes: float = math.inf  # in a chunk whose size is not given


class Plan(NamedTuple):
    chunk_size: int
    workers: int


def usable_devices() -> list[Any]:
    """All local accelerators, unless the caller has chosen one. CPU devices share their cores."""
    first = default_device()
    if first.platform == "cpu" or isinstance(jax.default_device.value, jax.Device):
        return [first]
    return jax.local_devices(backend=jax.default_device.value)


def plan_chunks(
    size: int, argument_bytes: int, cost: LaneCost, devices: list[Any], wishes: Wishes
) -> Plan:
    """For a batch of `size` lanes, each with these bytes of arguments and this cost."""
    is_on_cpu, lane_bytes = are_cpus(devices), argument_bytes + cost.fit_bytes
    workers = wishes.workers or (usable_cores() if is_on_cpu else len(devices))
    if chunk := wishes.chunk_size:
        chunk = size if chunk > max(size, _MOST_PADDED) else chunk
        require_memory(chunk * lane_bytes, f"chunk_size={chunk:,}", "lower it, or leave it out")
        return Plan(chunk, workers)
    if is_on_cpu:
        by_arguments = _ARGUMENT_BYTES // max(argument_bytes, 1)
        largest = min(wishes.most_lanes, by_arguments, _RESULT_BYTES // max(cost.fit_bytes, 1))
        return Plan(cpu_chunk_size(size, workers, largest, cost.seconds), workers)
    workers = min(workers, len(devices))  # such a chunk has its device to itself
    memory = min(map(device_memory, devices))
    return Plan(device_chunk_size(size, workers, wishes.most_lanes, lane_bytes, memory), workers)


def are_cpus(devices: list[Any]) -> bool:
    return devices[0].platform == "cpu"


def cpu_chunk_size(size: int, workers: int, largest: float, lane_seconds: float = 0) -> int:
    """The largest power of two that is nearly the quickest, so that few sizes are ever compiled.

    k chunks on k cores take k · _CHUNK_SECONDS + work / k, so light work is best left to few cores.
    """
    if not lane_seconds:
        lane_seconds = max(_UNKNOWN_WORK, workers**2 * _CHUNK_SECONDS) / size
    best = max(round(math.sqrt(size * lane_seconds / _CHUNK_SECONDS)), 2)
    busy = workers if lane_seconds >= _HEAVY else min(workers, best)
    # A chunk must outlast the Python of all the others, or workers would wait for that.
    most = max(_MOST_LANES, 2 * busy * _CHUNK_SECONDS / lane_seconds)
    most = max(min(most, largest, 2 * -(-size // busy) - 1), 1)
    chunks = [2**power for power in range(int(most).bit_length())]
    seconds = {chunk: _seconds(size, chunk, workers, lane_seconds) for chunk in chunks}
    return max(chunk for chunk in chunks if _NEARLY_BEST * seconds[chunk] <= min(seconds.values()))


def _seconds(size: int, chunk: int, cores: int, lane_seconds: float) -> float:
    chunks = -(-size // chunk)
    return chunks * _CHUNK_SECONDS + -(-chunks // cores) * chunk * lane_seconds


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
