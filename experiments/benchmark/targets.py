"""Whether the stored measurements reach a target."""

import math
from collections.abc import Mapping
from statistics import geometric_mean
from typing import Literal, NamedTuple

from experiments.benchmark.config import Target
from experiments.benchmark.contenders import is_peer
from experiments.benchmark.records import CaseRecord, Outcome


class Figure(NamedTuple):
    value: float
    is_bound: bool = False  # every rival hit the time limit, so the truth is better than this


class Verdict(NamedTuple):
    result: Literal["met", "missed", "not measured"]
    figure: Figure | None
    by_case: dict[str, Figure | None]


def judge(target: Target, records: Mapping[str, CaseRecord]) -> Verdict:
    """A contender that ran and gave no accurate answer misses its target."""
    outcomes = [
        records[name].outcomes.get(target.contender) if name in records else None
        for name in target.cases
    ]
    statuses = {outcome.status for outcome in outcomes if outcome is not None}
    finished = {
        name: outcome
        for name, outcome in zip(target.cases, outcomes, strict=True)
        if outcome is not None and outcome.status == "ok"
    }
    by_case: dict[str, Figure | None] = {}
    if target.measure.endswith("growth"):
        figure = _growth(target, finished)
    else:
        by_case = {
            name: _case_figure(target, records[name]) if name in finished else None
            for name in target.cases
        }
        figure = _combine(target, list(by_case.values()))

    if statuses - {"ok", "missing"}:
        return Verdict("missed", None, by_case)
    if figure is None:
        return Verdict("not measured", None, by_case)
    if figure.value >= target.goal if target.measure == "speedup" else figure.value <= target.goal:
        return Verdict("met", figure, by_case)
    return Verdict("not measured" if figure.is_bound else "missed", figure, by_case)


def _case_figure(target: Target, record: CaseRecord) -> Figure | None:
    outcome = record.outcomes[target.contender]
    match target.measure:
        case "first-call":
            return _ratio(outcome.first_call, 1)
        case "peak-memory":
            return _ratio(outcome.peak_bytes, 1e9)
        case "extra-memory":
            return _ratio(outcome.extra_bytes, outcome.design_bytes)
    if (rival := _fastest_rival(target, record)) is None:
        return None
    speedup = rival.value / outcome.time
    return Figure(speedup if target.measure == "speedup" else 1 / speedup, rival.is_bound)


def _fastest_rival(target: Target, record: CaseRecord) -> Figure | None:
    names = target.against or [name for name in record.outcomes if is_peer(record.case.task, name)]
    rivals = [record.outcomes[name] for name in names if name in record.outcomes]
    if times := [rival.time for rival in rivals if rival.status == "ok"]:
        return Figure(min(times))
    if any(rival.status == "time limit" for rival in rivals):
        return Figure(record.time_limit, is_bound=True)
    return None


def _combine(target: Target, figures: list[Figure | None]) -> Figure | None:
    known = [figure for figure in figures if figure is not None]
    if len(known) < len(figures):
        return None
    if target.over_cases == "geometric-mean":
        return Figure(geometric_mean(f.value for f in known), any(f.is_bound for f in known))
    return min(known) if target.measure == "speedup" else max(known)


def _growth(target: Target, finished: Mapping[str, Outcome]) -> Figure | None:
    first, last = finished.get(target.cases[0]), finished.get(target.cases[-1])
    if not (first and last and first.shape and last.shape) or first.shape[1] == last.shape[1]:
        return None
    if target.measure == "time-growth":
        factor = _ratio(last.time, first.time)
    else:
        factor = _ratio(_array_bytes(last), _array_bytes(first))
    return factor and Figure(math.log(factor.value, last.shape[1] / first.shape[1]))


def _array_bytes(outcome: Outcome) -> int:
    """Without the interpreter and libraries, whose fixed size would flatter the growth."""
    parts = (outcome.design_bytes, outcome.output_bytes, outcome.extra_bytes)
    return sum(part or 0 for part in parts)


def _ratio(numerator: float | None, denominator: float | None) -> Figure | None:
    return None if numerator is None or not denominator else Figure(numerator / denominator)
