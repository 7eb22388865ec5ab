"""The units of work. Each is stored in a file of its own."""

from collections.abc import Iterator
from functools import partial
from typing import Annotated, Literal, TypeAlias

from pydantic import BaseModel, Field

from experiments.data import DataSpec
from experiments.grid import Grid
from experiments.paper.config import DatasetConfig, Dtype, PaperConfig, Rule

DEFAULT_ENGINE, POOLED = "default", "pooled"


class Timing(BaseModel):
    """One timed path."""

    kind: Literal["times"] = "times"
    solver: Literal["fista", "ista", "auto"]
    rule: Rule
    tol: float
    max_steps: int
    pooled: bool = False  # else the scan is the paper's own

    @property
    def method(self) -> str:
        """The row of Table 1."""
        return DEFAULT_ENGINE if self.solver == "auto" else POOLED if self.pooled else self.rule


class Rejection(BaseModel):
    """What each rule discards, given accurate solutions."""

    kind: Literal["rejection"] = "rejection"
    rules: list[Rule]


class Accuracy(BaseModel):
    """What the two forms of Sasvi discard, given the solutions of one inexact path."""

    kind: Literal["accuracy"] = "accuracy"
    solver: Literal["fista", "ista"]
    tol: float
    max_steps: int


Task: TypeAlias = Timing | Rejection | Accuracy


class Job(BaseModel):
    """A task on one draw of one data set."""

    dataset: str
    data: DataSpec
    data_revision: int = 1
    grid: Grid
    dtype: Dtype
    seed: int
    time_limit: float
    task: Annotated[Task, Field(discriminator="kind")]

    @property
    def name(self) -> str:
        match self.task:
            case Timing(method=method):
                task = f"time-{method}"
            case Accuracy(tol=tol):
                task = f"accuracy-{tol}"
            case _:
                task = self.task.kind
        return f"{self.dataset}/seed-{self.seed}/{task}"


def plan_jobs(config: PaperConfig) -> list[Job]:
    """Trial by trial, so that an interrupted run has covered all the data sets.

    The timed jobs come first, since they need an idle machine, and of those the `slow_rules` last.
    """
    slow = {dataset.name: list(map(str, dataset.slow_rules)) for dataset in config.datasets}

    def turn(job: Job) -> tuple[bool, int, int]:
        method = job.task.method if isinstance(job.task, Timing) else None
        late = slow[job.dataset]
        return method is None, late.index(method) if method in late else -1, job.seed

    jobs = [
        _job(config, dataset, trial, task)
        for dataset in config.datasets
        for trial in range(dataset.trials or config.trials)
        for task in _tasks(config)
    ]
    return sorted(jobs, key=turn)


def _job(config: PaperConfig, dataset: DatasetConfig, trial: int, task: Task) -> Job:
    return Job(
        dataset=dataset.name,
        data=dataset.data,
        data_revision=dataset.data.revision,
        grid=config.grid,
        dtype=config.dtype,
        seed=config.seed + trial,
        time_limit=dataset.time_limit or config.time_limit,
        task=task,
    )


def _tasks(config: PaperConfig) -> Iterator[Task]:
    if "rejection" in config.experiments:
        yield Rejection(rules=[rule for rule in config.rules if rule != "none"])
    if "times" in config.experiments:
        timing = partial(Timing, tol=config.tol, max_steps=config.max_steps)
        yield from (timing(solver=config.solver, rule=rule) for rule in config.rules)
        if "sasvi" in config.rules:
            yield timing(solver=config.solver, rule="sasvi", pooled=True)
        yield timing(solver="auto", rule="sasvi")
    if "accuracy" in config.experiments:
        for tol in config.accuracy_tols:
            yield Accuracy(solver=config.solver, tol=tol, max_steps=config.max_steps)
