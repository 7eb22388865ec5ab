"""What is measured, in the form in which it is stored."""

from pathlib import Path
from statistics import median

from pydantic import BaseModel, Field

from experiments.benchmark.config import Case, Protocol
from experiments.benchmark.contenders import CONTENDERS, Contender
from experiments.records import Measurement, read_stored


class Variant(BaseModel, frozen=True):
    """One way to run a contender."""

    setting: str = ""
    in_float64: bool = False
    clears_blas_variables: bool = False

    def __str__(self) -> str:
        flags = {"in float64": self.in_float64, "OPENBLAS_* unset": self.clears_blas_variables}
        return ", ".join(filter(None, [self.setting, *(text for text in flags if flags[text])]))


class Conditions(BaseModel):
    """A case under a protocol."""

    case: Case
    protocol: Protocol

    @property
    def time_limit(self) -> float:
        return self.case.time_limit or self.protocol.time_limit

    @property
    def gap(self) -> float:
        return self.case.gap or self.protocol.gap


class Job(Conditions):
    """All that a worker needs to measure one contender, apart from the data."""

    contender: str
    variant: Variant = Variant()
    baseline: Path | None = None
    python: str | None = None  # the worker's interpreter, if it is not this one
    cutoff: float | None = None  # seconds past which the result could not be the fastest
    whole_process: bool = False  # whether that is timed too
    tolerance: float | None = None  # this and the next are for timing a whole process
    launched: float = 0.0  # by `time.time`

    @property
    def name(self) -> str:
        return f"{self.case.name}/{self.contender}"

    @property
    def entry(self) -> Contender:
        return CONTENDERS[self.case.task][self.contender]

    @property
    def first_run_limit(self) -> float:
        return min(self.time_limit, self.cutoff or self.time_limit)

    @property
    def timed_responses(self) -> int | None:
        """How many responses are solved, if not all of them."""
        return self.case.loop_responses if self.entry.is_loop else None

    @property
    def scale(self) -> float:
        return (self.case.responses or 1) / self.timed_responses if self.timed_responses else 1


class Outcome(Measurement):
    """One contender on one case. Times are in seconds."""

    tolerance: float | None = None
    support: int | None = None
    times: list[float] = Field(default=[])
    first_call: float | None = None
    processes: list[float] = Field(default=[])  # from `python` to the answer: a first and a second
    pass_time: float | None = None  # one NumPy product of a vector with X
    design_bytes: int | None = None
    peak_bytes: int | None = None  # the whole process, from the loaded data to the first answer
    solve_bytes: int | None = None  # how far one solve raises the resident memory
    output_bytes: int | None = None  # this and the next are XLA's own account
    temporary_bytes: int | None = None
    limit: float | None = None  # the time at which it was stopped
    timed_responses: int | None = None  # the times are scaled up from so many
    trips: int | None = None
    setting: str = ""
    other_settings: dict[str, str] = Field(default={})  # how each of those that lost ended
    blas: str = ""
    device: str = ""

    @property
    def time(self) -> float:
        return median(self.times)

    @property
    def extra_bytes(self) -> int | None:
        """Memory beyond the inputs and the output: the larger of what Linux and XLA report."""
        if self.output_bytes is None:
            return None
        return max(self.temporary_bytes or 0, (self.solve_bytes or 0) - self.output_bytes)

    @property
    def ending(self) -> str:
        """The time, or why there is none."""
        if self.status == "ok":
            return f"{self.time:.3g} s" if self.trips is None else f"{self.trips} trips"
        if self.status == "time limit" and self.limit:
            return f"> {self.limit:.3g} s"
        return self.status

    def _facts(self) -> list[str]:
        facts = [self.ending]
        if self.first_call is not None:
            facts.append(f"first call {self.first_call:.3g} s")
        if self.processes:
            facts.append("whole process " + " then ".join(f"{x:.3g} s" for x in self.processes))
        if self.gap is not None:
            facts.append(f"gap {self.gap:.1e}, support {self.support}")
        if self.tolerance is not None:
            facts.append(f"tol {self.tolerance:g}")
        if self.device:
            facts.append(f"on {self.device}")
        return [*facts, self.setting]


class CaseRecord(Conditions):
    """The contents of one JSON file."""

    machine: dict[str, str]
    data_revision: int = 1
    outcomes: dict[str, Outcome] = {}

    @property
    def pass_time(self) -> float | None:
        return min((o.pass_time for o in self.outcomes.values() if o.pass_time), default=None)

    @property
    def shape(self) -> tuple[int, int] | None:
        return next((o.shape for o in self.outcomes.values() if o.shape), None)


def read_records(directory: Path) -> dict[str, CaseRecord]:
    """Every case that has been stored in `directory`, by name."""
    paths = sorted(directory.glob("*.json"))
    records = (read_stored(path, CaseRecord, "benchmark result") for path in paths)
    return {record.case.name: record for record in records}
