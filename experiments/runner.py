"""The loop that measures jobs one after the other, and stores each result as it ends."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from experiments.records import Measured


class _Named(Protocol):
    @property
    def name(self) -> str: ...


Job = TypeVar("Job", bound=_Named)


def measure_each(
    jobs: Sequence[Job], measure: Callable[[Job], Measured], store: Callable[[Job, Measured], None]
) -> None:
    """Prints a line for each job. An interruption loses only the job that is running."""
    for number, job in enumerate(jobs, start=1):
        print(f"[{number}/{len(jobs)}] {job.name}: ", end="", flush=True)
        measurement = measure(job)
        store(job, measurement)
        print(measurement.summary, flush=True)
