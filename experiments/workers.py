"""A measurement in a process of its own, which a time limit can end."""

import compileall
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from pydantic import BaseModel

from experiments.config import ConfigError
from experiments.records import Measured, Stored, write_atomically

CHECKOUT = Path(__file__).parents[1]


def prepare_checkout(checkout: Path) -> None:
    """Compiles its library to bytecode, as installing would, so that no timed import does."""
    if not (checkout / "sasvi_jax" / "__init__.py").is_file():
        raise ConfigError(f"--baseline: {checkout} holds no package sasvi_jax")
    compileall.compile_dir(checkout / "sasvi_jax", quiet=2)


def run_worker(
    module: str,
    job: BaseModel,
    source: Path,
    environment: Mapping[str, str],
    crashed: Measured,
    programs: Path | None = None,
    python: str | None = None,
) -> Measured:
    """Run `python -m module DESTINATION source` on `job`, and return what it stored last.

    If it crashes, the result is `crashed` with the last line that it printed as the message. It
    finds none of this library's stored programs, unless `programs` names a folder to share.
    """
    search_path = os.pathsep.join([str(CHECKOUT), environment.get("PYTHONPATH", "")])
    with TemporaryDirectory() as scratch:
        # Not the final place: an interrupted worker leaves a record that says "time limit".
        destination, log = Path(scratch, "record.json"), Path(scratch, "log")
        with log.open("wb") as output:
            process = subprocess.Popen(
                [python or sys.executable, "-m", module, destination, source],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=output,
                env={
                    **environment,
                    "PYTHONPATH": search_path,
                    "SASVI_JAX_CACHE_DIR": str(programs or Path(scratch, "programs")),
                },
                process_group=0,
            )
        try:
            process.communicate(job.model_dump_json().encode())
        finally:  # a worker's own children would outlive its time limit, and hold the cores
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGTERM)
            process.wait()
        if process.returncode in (0, -signal.SIGALRM):
            return crashed.model_validate_json(destination.read_bytes())
        errors = log.read_text(encoding="utf-8", errors="replace").strip()
    print(errors, file=sys.stderr)
    last_line = errors.rpartition("\n")[2]
    return crashed.model_copy(update={"message": f"exit status {process.returncode}: {last_line}"})


def serve(layout: type[Stored], measure: Callable[[Stored, Path, Any], BaseModel]) -> None:
    """The worker's side of `run_worker`. `measure` gets the job, the source, and a way to save."""
    destination, source = map(Path, sys.argv[1:])
    save = partial(write_atomically, path=destination)
    save(measure(layout.model_validate_json(sys.stdin.read()), source, save))


def jax_environment(x64: bool, cache: Path | None) -> dict[str, str]:
    """For a worker. With a `cache`, it finds the programs that earlier workers compiled."""
    return {
        "JAX_ENABLE_X64": str(x64),
        "JAX_ENABLE_COMPILATION_CACHE": str(cache is not None),
        "JAX_COMPILATION_CACHE_DIR": str(cache or ""),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }


def repeated(run: Callable[[], float], most: int, seconds: float) -> list[float]:
    """The times that `run` returns, until there are `most` or they add up to `seconds`."""
    times: list[float] = []
    while len(times) < most and sum(times) < seconds:
        times.append(run())
    return times


def timed(function: Callable[[], Any], limit: float = 0.0) -> tuple[Any, float]:
    """The result and its seconds. Running past a non-zero `limit` ends the process."""
    # With no handler, SIGALRM ends the process even inside compiled code.
    signal.setitimer(signal.ITIMER_REAL, limit)
    try:
        start = time.perf_counter()
        return function(), time.perf_counter() - start
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
