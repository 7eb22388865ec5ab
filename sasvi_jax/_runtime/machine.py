"""The cores and the memory that this process may use, inside a container too."""

import math
import os
import platform
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")


def usable_cores() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return max(math.ceil(min(cores, _cpu_quota())), 1)


def processor() -> list[str]:
    """The model and the instructions that XLA may compile for."""
    names = "model name", "flags", "Features", "CPU implementer", "CPU part", "cpu", "isa"
    lines = _text(_PROC / "cpuinfo").splitlines()
    if found := sorted({line for line in lines if line.partition(":")[0].strip() in names}):
        return found
    config: Any = np.show_config(mode="dicts")
    return [platform.node(), platform.processor(), str(config.get("SIMD Extensions"))]


def host_memory() -> float:
    """The bytes that this process could still take if it had the machine to itself."""
    held = _kilobytes(_PROC / "self/status")
    limits = [_machine_memory(), *_cgroup_numbers("memory", "memory.max", "memory.limit_in_bytes")]
    room = min(limits) - held.get("RssAnon", 0)
    if sys.platform != "win32":
        import resource

        for kind, used in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room = min(room, limit - held.get(used, 0))
    return max(room, 0)


def share_of_memory_maps() -> float:
    """Of those that Linux allows a process. It is 0 on other systems."""
    limit = _words(_PROC / "sys/vm/max_map_count")
    return _text(_PROC / "self/maps").count("\n") / int(limit[0]) if limit else 0


def device_memory(device: Any) -> float:
    """All that JAX may allocate on an accelerator. It is infinite if the device does not say."""
    return (device.memory_stats() or {}).get("bytes_limit") or math.inf


def default_device() -> Any:
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


@cache
def _cpu_quota() -> float:
    """In cores. Versions 2 and 1 of cgroups both give a time for each period."""
    quota = math.inf
    for folder in _cgroup_folders("cpu"):
        words = _words(folder / "cpu.max") or [
            *_words(folder / "cpu.cfs_quota_us"),
            *_words(folder / "cpu.cfs_period_us"),
        ]
        if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
            quota = min(quota, int(words[0]) / int(words[1]))
    return quota


def _machine_memory() -> float:
    if "MemTotal" in (sizes := _kilobytes(_PROC / "meminfo")):
        return sizes["MemTotal"] + sizes.get("SwapTotal", 0)
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf


def _cgroup_numbers(controller: str, *names: str) -> Iterator[int]:
    for folder in _cgroup_folders(controller):
        for name in names:
            yield from (int(word) for word in _words(folder / name) if word.isdigit())


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's group and those above it, since each one's limit binds."""
    for line in _text(_PROC / "self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            root, own = _CGROUPS / (controllers and controller), Path(group.lstrip("/"))
            yield from (root / each for each in (own, *own.parents))


def _kilobytes(path: Path) -> dict[str, int]:
    """The bytes of each line of the form `name: 12 kB`."""
    lines = (line.replace(":", " ").split() for line in _text(path).splitlines())
    return {words[0]: 1024 * int(words[1]) for words in lines if words[2:] == ["kB"]}


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
