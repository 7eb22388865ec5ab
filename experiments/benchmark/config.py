"""The layout of a benchmark's configuration file."""

from typing import Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from experiments.benchmark.contenders import CONTENDERS, OURS, Task
from experiments.config import Name, StrictModel
from experiments.data import DataSpec
from experiments.grid import Grid

_FITS = ("path", "batch", "codes", "logistic")
_OTHER_CODES = ("limited-codes", "masked-codes")
_TASKS_OF_KEY = {
    "responses": (
        "batch",
        "codes",
        *_OTHER_CODES,
        "screening",
        "code-gradient",
        "batch-cross-validation",
    ),
    "subsamples": ("subsamples", "stability", "stars"),
    "max_features": ("stability", "limited-codes"),
    "residual_norm": ("limited-codes",),
    "missing": ("masked-codes",),
    "group_sparsity": ("groups",),
    "fixed_steps": _FITS,
    "max_kept": _FITS,
    "lam": ("codes", "masked-codes", "code-gradient"),
    "tasks": ("multitask",),
    "standardize": ("path",),
    "dtype": (*_FITS, *_OTHER_CODES, "code-gradient", "screening"),
    "solver": _FITS,
    "max_nonzero": (*_FITS, *_OTHER_CODES, "graph", "subsamples"),
}


class Protocol(StrictModel):
    """How every contender is measured."""

    seed: NonNegativeInt = 0
    gap: PositiveFloat = 1e-6
    time_limit: PositiveFloat = 30.0  # seconds for one solve, or one compilation
    repeats: PositiveInt = 15  # at most: only as many as fit into `repeat_seconds`
    repeat_seconds: PositiveFloat = 3.0
    tolerances: dict[str, PositiveFloat] = Field(default={})  # where a peer's search starts
    # A peer is stopped at this multiple of the fastest peer's time, or at `repeat_seconds`.
    cutoff: float | None = Field(default=None, ge=2)


class Case(StrictModel):
    """One task on one data set. `gap`, `time_limit` and `tolerances` override the protocol's."""

    name: Name
    task: Task = "path"
    data: DataSpec
    grid: Grid = Grid()
    contenders: list[str] = Field(min_length=1)
    responses: PositiveInt | None = None
    loop_responses: PositiveInt | None = None  # a loop is timed on so many, and scaled
    tasks: PositiveInt | None = None
    subsamples: PositiveInt = 200
    max_features: PositiveInt = 30
    residual_norm: PositiveFloat | None = None  # the limit, in place of `max_features`
    missing: float = Field(default=0.5, ge=0, lt=1)  # the share of each response's entries
    group_sparsity: float = Field(default=0.0, ge=0, lt=1)
    fixed_steps: PositiveInt | None = None
    max_kept: PositiveInt | None = None
    lam: PositiveFloat | None = None
    standardize: bool = False  # with an intercept
    dtype: Literal["float32", "float64"] = "float64"
    solver: Literal["auto", "fista", "ista"] = "auto"
    max_nonzero: PositiveInt | None = None
    gap: PositiveFloat | None = None
    folds: int = Field(default=5, ge=2)
    time_limit: PositiveFloat | None = None
    tolerances: dict[str, PositiveFloat] = Field(default={})

    @model_validator(mode="after")
    def _check_against_task(self) -> Self:
        known = CONTENDERS[self.task]
        if unknown := [name for name in (*self.contenders, *self.tolerances) if name not in known]:
            raise ValueError(f"unknown contenders {unknown}: task {self.task!r} has {list(known)}")
        for key, tasks in _TASKS_OF_KEY.items():
            if self.task not in tasks and getattr(self, key) != Case.model_fields[key].default:
                raise ValueError(f"{key} is for the tasks {', '.join(tasks)}, not {self.task}")
        if (
            self.responses is None
            and self.task in _TASKS_OF_KEY["responses"]
            and self.task != "codes"
        ):
            raise ValueError(f"task {self.task!r} needs responses")
        if self.tasks is None and self.task == "multitask":
            raise ValueError("task 'multitask' needs tasks")
        if self.lam is None and self.task in _TASKS_OF_KEY["lam"]:
            raise ValueError(f"task {self.task!r} needs lam")
        if self.residual_norm and self.max_features != Case.model_fields["max_features"].default:
            raise ValueError("give residual_norm or max_features, not both")
        if (self.loop_responses or 0) > (self.responses or 0):
            raise ValueError("loop_responses must be at most responses")
        return self


class Target(StrictModel):
    """A figure that `contender` should reach on `cases`; docs/benchmarks.md has the measures."""

    description: str
    cases: list[str] = Field(min_length=1)
    measure: Literal[
        "speedup",
        "cost",
        "first-call",
        "first-call-ratio",
        "passes",
        "peak-memory",
        "extra-gigabytes",
        "batch-growth",
        "trips-growth",
        "extra-memory",
        "time-growth",
        "memory-growth",
    ] = "speedup"
    contender: str = OURS
    against: list[str] = Field(default=[])
    over_cases: Literal["worst", "geometric-mean"] = "worst"
    goal: PositiveFloat  # a floor for a speed-up, a ceiling for the other measures


class BenchmarkConfig(StrictModel):
    """A whole configuration file."""

    protocol: Protocol = Protocol()
    cases: list[Case] = Field(min_length=1)
    targets: list[Target] = Field(default=[])

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        names = [case.name for case in self.cases]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ValueError(f"cases share the names {sorted(repeated)}")
        if unknown := set(self.protocol.tolerances).difference(*CONTENDERS.values()):
            raise ValueError(f"protocol.tolerances names unknown contenders {sorted(unknown)}")
        entered = {(case.name, name) for case in self.cases for name in case.contenders}
        for target in self.targets:
            needed = {(c, n) for c in target.cases for n in (target.contender, *target.against)}
            if absent := sorted(needed - entered):
                raise ValueError(f"target {target.description!r} needs (case, contender) {absent}")
        return self
