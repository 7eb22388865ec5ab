"""What a job measured, in the form in which it is stored."""

from pathlib import Path

from pydantic import BaseModel, Field

from experiments.paper.jobs import Job
from experiments.records import Measurement, read_stored


class Discards(BaseModel):
    """One rule at each λ after the first."""

    rejection_ratio: list[float]  # zero features discarded, over the features that are zero
    wrong: list[int]  # non-zero features discarded


class Record(Measurement):
    """The contents of one JSON file."""

    job: Job
    environment: dict[str, str] = Field(default={})
    seconds: float | None = None
    compile_seconds: float | None = None
    steps: int | None = None
    lambda_ratios: list[float] = Field(default=[])  # λ / λ_max, for each entry of the discards
    discards: dict[str, Discards] = Field(default={})

    @property
    def is_final(self) -> bool:
        """Whether running the same job again would tell nothing new."""
        return self.status in ("ok", "not converged", "time limit")

    def _facts(self) -> list[str]:
        if self.status == "time limit":
            return [f"hit the limit of {self.job.time_limit:g} s"]
        facts: list[str] = [self.status]
        if self.seconds is not None:
            facts.append(f"{self.seconds:.3g} s")
        if self.gap is not None:
            facts.append(f"gap {self.gap:.1e}, {self.steps} steps")
        return facts


def record_path(job: Job, out: Path) -> Path:
    return out / "trials" / f"{job.name}.json"


def read_record(job: Job, out: Path) -> Record | None:
    """The stored record of `job`; None if there is none, or if it had other settings."""
    path = record_path(job, out)
    if not path.exists():
        return None
    record = read_stored(path, Record, "stored trial")
    # The limit matters only to a solve that hit it, and only when it has been raised since.
    if record.status == "time limit" and record.job.time_limit < job.time_limit:
        return None
    same_job = record.job.model_copy(update={"time_limit": job.time_limit}) == job
    return record if same_job else None
