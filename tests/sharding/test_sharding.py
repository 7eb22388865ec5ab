import os
import pkgutil
import socket
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pytest

from memory_maps import make_room_for_programs
from routes import WHOLE_PROGRAMS

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
TIME_LIMIT = 600


def run_check(name, *arguments):
    check = pkgutil.resolve_name(f"four_devices:{name}")
    make_room_for_programs()
    check(*arguments)


@pytest.fixture(scope="module")
def on_four_devices():
    """One process for all checks, so that they share its start and its traces."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        yield lambda *check: process.submit(run_check, *check).result(TIME_LIMIT)


@pytest.mark.parametrize(
    "check",
    [
        "responses",
        "features",
        "auto_axes",
        "vmap_of_sharded_lanes",
        "searches_of_sharded_lanes",
        "limits_and_refits_of_sharded_lanes",
        "models",
        "own_shard_map",
        "memory",
    ],
)
def test_on_four_devices(check, on_four_devices):
    on_four_devices(check)


@pytest.mark.parametrize("name", [name for name, _ in WHOLE_PROGRAMS])
def test_every_route_on_an_explicit_and_an_auto_mesh(name, on_four_devices):
    on_four_devices("route", name, "float32" if name == "codes" else "float64")


def start(*arguments):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    return subprocess.Popen(
        [sys.executable, HERE / "two_processes.py", *map(str, arguments)],
        env=environment | {"PYTHONPATH": str(HERE.parents[1]), "JAX_PLATFORMS": "cpu"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [start(port, rank) for rank in range(2)]
    try:
        for process in processes:
            output, _ = process.communicate(timeout=TIME_LIMIT)
            assert process.returncode == 0, output
    finally:
        for process in processes:
            process.kill()
            process.wait()
