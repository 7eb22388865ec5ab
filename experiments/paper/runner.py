"""Runs the jobs that have no stored record yet, in a process that a time limit can end."""

import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryFile

from experiments.paper.jobs import Job, Timing
from experiments.paper.records import Record, read_record, record_path
from experiments.records import write_atomically
from experiments.runner import measure_each
from experiments.workers import CHECKOUT, jax_environment


class Worker:
    """It keeps its programs and its data from job to job, and starts again after it has died."""

    def __init__(self, directory: Path, cache: Path, only_compiles: bool = False) -> None:
        flags = ["--compile-only"] * only_compiles
        self._command = [sys.executable, "-m", "experiments.paper.worker", str(directory), *flags]
        self._environment = os.environ | jax_environment(x64=True, cache=cache)
        search_path = [str(CHECKOUT), os.environ.get("PYTHONPATH", "")]
        self._environment["PYTHONPATH"] = os.pathsep.join(search_path)
        self._process: subprocess.Popen[bytes] | None = None

    def run(self, job: Job) -> Record:
        """The worker answers with records, of which the last counts, and then an empty line."""
        process, record = self._process or self._start(), Record(job=job, status="failed")
        assert process.stdin is not None
        assert process.stdout is not None
        process.stdin.write(job.model_dump_json().encode() + b"\n")
        process.stdin.flush()
        for line in process.stdout:
            if not line.strip():
                return record
            record = Record.model_validate_json(line)
        status = process.wait()
        self._log.seek(0)
        errors = self._log.read().decode(errors="replace").strip()
        self.close()
        if status == -signal.SIGALRM:
            return record
        print(errors, file=sys.stderr)
        last_line = errors.rpartition("\n")[2]
        return Record(job=job, status="failed", message=f"exit status {status}: {last_line}")

    def close(self) -> None:
        if self._process is not None:
            self._process.terminate()
            self._process.communicate()
            self._log.close()
        self._process = None

    def _start(self) -> subprocess.Popen[bytes]:
        self._log, pipe = TemporaryFile(), subprocess.PIPE  # noqa: SIM115
        self._process = subprocess.Popen(
            self._command, stdin=pipe, stdout=pipe, stderr=self._log, env=self._environment
        )
        return self._process


def run_jobs(jobs: Sequence[Job], directory: Path, out: Path) -> None:
    """Store each job's record in `out` as it ends."""
    pending = [job for job in jobs if not ((stored := read_record(job, out)) and stored.is_final)]
    if len(pending) < len(jobs):
        print(f"{len(jobs) - len(pending)} of {len(jobs)} jobs are stored in {out}.")
    missing: dict[str, Record] = {}

    def measure(job: Job) -> Record:
        if job.dataset in missing:
            return missing[job.dataset].model_copy(update={"job": job})
        record = worker.run(job)
        if record.status == "missing":
            missing[job.dataset] = record
        return record

    def store(job: Job, record: Record) -> None:
        write_atomically(record, record_path(job, out))

    with closing(Worker(directory, out / "compiled")) as worker:
        measure_each(pending, measure, store)


def compile_jobs(jobs: Sequence[Job], directory: Path, out: Path) -> None:
    """Leaves the programs of the timed jobs in `out`, which needs no idle machine."""
    first = [job for job in jobs if isinstance(job.task, Timing) and job.seed == jobs[0].seed]
    with closing(Worker(directory, out / "compiled", only_compiles=True)) as worker:
        measure_each(first, worker.run, lambda *_: None)
