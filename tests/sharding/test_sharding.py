import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from checks import exhaustive
from routes import ROWS

HERE = Path(__file__).parent
TIME_LIMIT = 600
MAIN_ROWS = [(name, "float64") for name in ("codes", "rounds", "outgrown")]


def start(script, *arguments):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(
        jax.config.read("jax_disable_most_optimizations")
    )
    return subprocess.Popen(
        [sys.executable, HERE / script, *map(str, arguments)],
        env=environment
        | {"PYTHONPATH": os.pathsep.join(map(str, HERE.parents[:2])), "JAX_PLATFORMS": "cpu"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def assert_all_succeed(*processes):
    try:
        for process in processes:
            output, _ = process.communicate(timeout=TIME_LIMIT)
            assert process.returncode == 0, output
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
@pytest.mark.parametrize(
    "check",
    [
        "responses",
        "features",
        "auto_axes",
        "vmap_of_sharded_lanes",
        "models",
        "own_shard_map",
        "memory",
    ],
)
def test_on_four_devices(check):
    assert_all_succeed(start("four_devices.py", check))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"), [row if row in MAIN_ROWS else exhaustive(*row) for row in ROWS]
)
def test_every_route_on_an_explicit_and_an_auto_mesh(name, dtype):
    assert_all_succeed(start("routes_on_meshes.py", name, dtype))


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    assert_all_succeed(*(start("two_processes.py", port, rank) for rank in range(2)))
