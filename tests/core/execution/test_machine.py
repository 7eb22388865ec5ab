"""A container's limits are read from files laid out as Linux lays them out."""

import os

import pytest

from sasvi_jax._runtime import machine
from sasvi_jax._runtime.memory import require_memory

VERSIONS = {
    2: {
        "proc/self/cgroup": "0::/pod/job\n",
        "cgroup/pod/job/cpu.max": "max 100000\n",
        "cgroup/pod/cpu.max": "250000 100000\n",
        "cgroup/pod/job/memory.max": "2000001024\n",
        "cgroup/pod/memory.max": "max\n",
    },
    1: {
        "proc/self/cgroup": "4:memory:/docker/outside\n2:cpu,cpuacct:/job\n0::/\n",
        "cgroup/cpu/job/cpu.cfs_quota_us": "250000\n",
        "cgroup/cpu/job/cpu.cfs_period_us": "100000\n",
        "cgroup/cpu/cpu.cfs_quota_us": "-1\n",
        "cgroup/cpu/cpu.cfs_period_us": "100000\n",
        "cgroup/memory/memory.limit_in_bytes": "2000001024\n",
    },
    None: {},
}
HOST = {"proc/meminfo": "MemTotal:  8000001 kB\n", "proc/self/status": "RssAnon:\t 1 kB\n"}


@pytest.fixture(params=VERSIONS)
def is_limited(request, tmp_path, monkeypatch):
    for name, text in (HOST | VERSIONS[request.param]).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    machine._cpu_quota.cache_clear()
    yield request.param is not None
    machine._cpu_quota.cache_clear()


def test_a_quota_limits_the_cores(is_limited):
    assert machine.usable_cores() == (3 if is_limited else 64)


def test_a_request_is_refused_above_the_least_limit(is_limited):
    room = 2 * 10**9 if is_limited else 8_192_000_000
    require_memory(room, "num=5", "lower it")
    with pytest.raises(MemoryError, match=rf"^num=5 needs .*\({room + 1:,} bytes\).*; lower it$"):
        require_memory(room + 1, "num=5", "lower it")
