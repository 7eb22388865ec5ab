"""Runs the jobs that have no stored record yet."""

import os
from collections.abc import Sequence
from pathlib import Path

from experiments.paper.jobs import Job
from experiments.paper.records import Record, read_record, record_path
from experiments.records import write_atomically
from experiments.runner import measure_each
from experiments.workers import jax_environment, run_worker


def run_jobs(jobs: Sequence[Job], directory: Path, out: Path) -> None:
    """Store each job's record in `out` as it ends."""
    pending = [job for job in jobs if not ((stored := read_record(job, out)) and stored.is_final)]
    if len(pending) < len(jobs):
        print(f"{len(jobs) - len(pending)} of {len(jobs)} jobs are stored in {out}.")
    missing: dict[str, Record] = {}

    def measure(job: Job) -> Record:
        if job.dataset in missing:
            return missing[job.dataset].model_copy(update={"job": job})
        record = run_job(job, directory, out / "compiled")
        if record.status == "missing":
            missing[job.dataset] = record
        return record

    def store(job: Job, record: Record) -> None:
        write_atomically(record, record_path(job, out))

    measure_each(pending, measure, store)


def run_job(job: Job, directory: Path, cache: Path) -> Record:
    """Run one job in a new process. Jobs of one shape share their programs through `cache`."""
    environment = os.environ | jax_environment(x64=True, cache=cache)
    crashed = Record(job=job, status="failed")
    return run_worker("experiments.paper.worker", job, directory, environment, crashed)
