"""What a job measured, in the form in which it is stored."""

from pathlib import Path
from typing import Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, ValidationError

from experiments.config import ConfigError
from experiments.paper.jobs import Job

Status: TypeAlias = Literal["ok", "not converged", "time limit", "missing", "bad data", "failed"]


class Discards(BaseModel):
    """One rule at each λ after the first."""

    rejection_ratio: list[float]  # zero features discarded, over the features that are zero
    wrong: list[int]  # non-zero features discarded


class Record(BaseModel):
    """The contents of one JSON file."""

    model_config = ConfigDict(ser_json_inf_nan="strings")

    job: Job
    status: Status
    message: str = ""
    environment: dict[str, str] = {}
    shape: tuple[int, int] | None = None
    seconds: float | None = None
    compile_seconds: float | None = None
    gap: float | None = None
    steps: int | None = None
    lambda_ratios: list[float] = []  # λ / λ_max, for each entry of the discards
    discards: dict[str, Discards] = {}

    @property
    def is_final(self) -> bool:
        """Whether running the same job again would tell nothing new."""
        return self.status in ("ok", "not converged", "time limit")


def record_path(job: Job, out: Path) -> Path:
    return out / "trials" / f"{job.name}.json"


def read_record(job: Job, out: Path) -> Record | None:
    """The stored record of `job`; None if there is none, or if it had other settings."""
    path = record_path(job, out)
    if not path.exists():
        return None
    try:
        record = Record.model_validate_json(path.read_bytes())
    except ValidationError as error:
        raise ConfigError(f"{path} is no stored trial: delete it, or change --out") from error
    # The limit matters only to a solve that hit it, and only when it has been raised since.
    if record.status == "time limit" and record.job.time_limit < job.time_limit:
        return None
    same_job = record.job.model_copy(update={"time_limit": job.time_limit}) == job
    return record if same_job else None
