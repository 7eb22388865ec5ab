"""The memory that there is, and the refusal of what would otherwise fill it first."""

import math
from pathlib import Path
from typing import Any

import jax
import psutil

from sasvi_jax._runtime.devices import default_device

_ALWAYS_FITS = 2**26


class TooLargeError(MemoryError, ValueError):
    """An argument asks for more memory than there is."""


def require_memory(needed: Any, request: str, remedy: str, *, on_host: bool = False) -> None:
    """`needed` is in bytes, and should be a lower bound, so that nothing which fits is refused.

    The message reads "{request} needs at least 8 GB, but only 2 GB …; {remedy}". The arrays are
    taken to lie on the default device, or on all of the mesh's, unless they are `on_host`.
    """
    if jax.export.is_symbolic_dim(needed) or needed <= _ALWAYS_FITS:
        return
    if on_host or (device := default_device()).platform == "cpu":
        room, place = host_memory(), "on this machine"
    else:
        room, place = device_memory(device), f"on {device}"
    room *= 1 if on_host else max(jax.sharding.get_abstract_mesh().size, 1)
    if needed > room:
        raise TooLargeError(
            f"{request} needs at least {_in_words(needed)} ({int(needed):,} bytes), but only "
            f"{_in_words(room)} of memory is available {place}; {remedy}"
        )


def host_memory() -> float:
    return psutil.virtual_memory().total + psutil.swap_memory().total


def device_memory(device: Any) -> float:
    """All that JAX may allocate on an accelerator. It is infinite if the device does not say."""
    return (device.memory_stats() or {}).get("bytes_limit") or math.inf


def share_of_memory_maps() -> float:
    """Of those that Linux allows a process. Other systems set no such limit."""
    if not (limit := Path("/proc/sys/vm/max_map_count")).exists():
        return 0
    return Path("/proc/self/maps").read_bytes().count(b"\n") / int(limit.read_text())


def _in_words(count: float) -> str:
    units = ("MB", "GB", "TB", "PB")
    power = sum(count >= 1000 ** (3 + step) for step in range(len(units) - 1))
    return f"{count / 1000 ** (2 + power):,.1f} {units[power]}"
