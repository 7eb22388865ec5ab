"""The stored records of one configuration, and their summaries over trials."""

from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from experiments.paper.config import PaperConfig
from experiments.paper.jobs import DEFAULT_ENGINE, POOLED, Accuracy, Rejection, Timing, plan_jobs
from experiments.paper.records import Record, read_record

Results: TypeAlias = dict[str, list[Record]]  # by data set, in the configuration's order

LABELS = {
    "none": "no screening",
    "safe": "SAFE",
    "dpp": "DPP",
    "strong": "strong",
    "sasvi": "Sasvi",
    "edpp": "EDPP",
    "gap_safe": "Gap Safe",
    POOLED: "Sasvi, pooled scan",
    DEFAULT_ENGINE: "default engine",
}
FORMS = {"printed": "Theorem 3 as printed", "sasvi": "sasvi_jax"}


class MeanTime(NamedTuple):
    """A trial that hit its limit counts as that limit, which makes `seconds` a lower bound."""

    seconds: float
    trials: int
    limited: int
    unconverged: int


def read_results(config: PaperConfig, out: Path) -> Results:
    results: Results = {dataset.name: [] for dataset in config.datasets}
    for job in plan_jobs(config):
        if (record := read_record(job, out)) is not None:
            results[job.dataset].append(record)
    return results


def timings(records: Sequence[Record], method: str) -> list[Record]:
    return [r for r in records if isinstance(r.job.task, Timing) and r.job.task.method == method]


def rejections(records: Sequence[Record]) -> list[Record]:
    return [r for r in records if isinstance(r.job.task, Rejection) and r.status == "ok"]


def accuracies(records: Sequence[Record]) -> dict[float, list[Record]]:
    """The trials that reached their tolerance, by tolerance, the loosest first."""
    by_tol: dict[float, list[Record]] = {}
    for record in records:
        if isinstance(record.job.task, Accuracy) and record.status == "ok":
            by_tol.setdefault(record.job.task.tol, []).append(record)
    return dict(sorted(by_tol.items(), reverse=True))


def mean_time(records: Sequence[Record]) -> MeanTime | None:
    timed = [record for record in records if record.is_final]
    if not timed:
        return None
    return MeanTime(
        seconds=fmean(r.job.time_limit if r.seconds is None else r.seconds for r in timed),
        trials=len(timed),
        limited=sum(record.status == "time limit" for record in timed),
        unconverged=sum(record.status == "not converged" for record in timed),
    )


def mean_rejection_ratio(records: Sequence[Record], rule: str) -> Float[np.ndarray, " steps"]:
    return np.mean([record.discards[rule].rejection_ratio for record in records], axis=0)


def wrong_discards(records: Sequence[Record], rule: str) -> int:
    """Summed over λ's and trials."""
    return sum(sum(record.discards[rule].wrong) for record in records)
