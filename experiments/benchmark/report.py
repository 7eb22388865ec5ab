"""The Markdown report."""

from collections.abc import Mapping, Sequence

from experiments.benchmark.config import Target
from experiments.benchmark.contenders import BASELINE, FROM_NUMPY, OURS, is_peer
from experiments.benchmark.records import CaseRecord, Outcome
from experiments.benchmark.targets import Figure, fastest_rival, judge, speedup
from experiments.markdown import machine_lines, markdown_table

_UNITS = {
    "speedup": "×",
    "cost": "×",
    "first-call": " s",
    "first-call-ratio": "×",
    "trips-growth": "×",
    "extra-gigabytes": " GB",
    "peak-memory": " GB",
    "extra-memory": " X",
}
_METHOD = f"""\
Times are medians of warm runs, in seconds. `{OURS}` starts from arrays on the device, and
`{FROM_NUMPY}` from those that a user holds. The gap is the worst duality gap over the objective at
β = 0, computed in NumPy. A peer runs with the fastest of its settings, at the loosest tolerance
that passes that check. `>` marks a run that was stopped. docs/benchmarks.md has the method."""


_PROCESSES = """\
Seconds from `python` to the answer, with imports and the reading of the data. Our first run starts
from an empty folder of stored programs, and the second finds them there."""


def render_report(targets: Sequence[Target], records: Mapping[str, CaseRecord], plot: str) -> str:
    """The targets, the plot in the file `plot`, and a table for each case."""
    machines = machine_lines(record.machine for record in records.values())
    devices = {o.device for record in records.values() for o in record.outcomes.values()} - {""}
    ran_on = [f"JAX ran on: {', '.join(sorted(devices))}."] if devices else []
    blocks = ["# Benchmark", *machines, *ran_on, _METHOD]
    if stale := [name for name, r in records.items() if r.data_revision != r.case.data.revision]:
        blocks.append(f"**The data have changed since these cases ran: {', '.join(stale)}.**")
    if targets:
        header = ["target", "goal", "reached", "result", "by case"]
        blocks += ["## Targets", markdown_table(header, (_target_row(t, records) for t in targets))]
    blocks += ["## Summary", _summary_table(records)]
    if any(map(fastest_rival, records.values())):
        blocks.append(f"![The speed-up over the fastest peer on each case]({plot})")
    if rows := [row for record in records.values() if (row := _process_row(record))]:
        header = ["case", "warm", "first run", "second run", "the peers' second runs"]
        blocks += ["## Whole processes", _PROCESSES, markdown_table(header, rows)]
    blocks.append("## Cases")
    for record in records.values():
        blocks += _case_section(record)
    return "\n\n".join(blocks) + "\n"


def _target_row(target: Target, records: Mapping[str, CaseRecord]) -> list[str]:
    higher_is_better = target.measure == "speedup"
    unit = _UNITS.get(target.measure, "")

    def show(figure: Figure | None) -> str:
        if figure is None:
            return "–"
        sign = ("> " if higher_is_better else "< ") if figure.is_bound else ""
        return f"{sign}{figure.value:.3g}{unit}"

    verdict = judge(target, records)
    return [
        target.description,
        f"{'≥' if higher_is_better else '≤'} {target.goal:g}{unit}",
        show(verdict.figure),
        verdict.result,
        ", ".join(f"{name} {show(figure)}" for name, figure in verdict.by_case.items()),
    ]


def _summary_table(records: Mapping[str, CaseRecord]) -> str:
    def seconds(record: CaseRecord, name: str) -> str:
        return _time_cell(record, record.outcomes[name]) if name in record.outcomes else ""

    def gain(record: CaseRecord, name: str, *against: str) -> str:
        figure = speedup(record, name, against)
        return f"{'> ' if figure.is_bound else ''}{figure.value:.3g}×" if figure else ""

    def row(record: CaseRecord) -> list[str]:
        peer = fastest_rival(record)
        return [
            record.case.name,
            "×".join(map(str, record.shape or ())),
            seconds(record, OURS),
            seconds(record, FROM_NUMPY),
            f"{seconds(record, peer[0])} ({peer[0]})" if peer else "",
            gain(record, OURS),
            gain(record, FROM_NUMPY),
            gain(record, OURS, BASELINE),
        ]

    header = ["case", "X", "from the device", "from NumPy", "fastest peer"]
    header += ["speed-up, device", "speed-up, NumPy", "over the baseline"]
    entered = (r for r in records.values() if r.outcomes.keys() & {OURS, FROM_NUMPY})
    return markdown_table(header, map(row, entered))


def _process_row(record: CaseRecord) -> list[str] | None:
    timed = {name: o for name, o in record.outcomes.items() if len(o.processes) == 2}
    if (ours := timed.get(FROM_NUMPY) or timed.get("our-sparse_encode")) is None:
        return None
    peers = sorted(
        (outcome.processes[1], f"{' scaled' if outcome.timed_responses else ''} ({name})")
        for name, outcome in timed.items()
        if is_peer(record.case.task, name)
    )
    seconds = (f"{value:.3g}" for value in (ours.time, *ours.processes))
    return [record.case.name, *seconds, ", ".join(f"{value:.3g}{name}" for value, name in peers)]


def _case_section(record: CaseRecord) -> list[str]:
    case = record.case
    facts = [f"Task: {case.task}, in {case.dtype}."]
    if record.shape:
        facts.append(f"X is {record.shape[0]}×{record.shape[1]}.")
    if case.standardize:
        facts.append("With an intercept and standardising.")
    if case.responses:
        facts.append(f"{case.responses} responses.")
    if case.loop_responses:
        facts.append(
            f"A loop is timed on the first {case.loop_responses} and scaled, "
            "with any shared Gram matrix counted once."
        )
    if record.pass_time:
        facts.append(f"One pass takes {1000 * record.pass_time:.3g} ms.")
    facts.append(f"The gap must be at most {record.gap:g}.")
    header = ["contender", "time (s)", "responses/s" if case.responses else "passes", "runs"]
    header += ["first call (s)", "processes (s)", "peak (GB)", "gap", "support", "tolerance"]
    header += ["setting", "other settings", "BLAS kernel or device"]
    rows = ([name, *_outcome_cells(record, outcome)] for name, outcome in record.outcomes.items())
    return [f"### {case.name}", " ".join(facts), markdown_table(header, rows)]


def _outcome_cells(record: CaseRecord, outcome: Outcome) -> list[str]:
    rate, runs = None, ""
    if outcome.status == "ok" and outcome.trips is None:
        runs = str(len(outcome.times))
        if record.case.responses:
            rate = record.case.responses / outcome.time
        elif record.pass_time:
            rate = outcome.time / record.pass_time
    return [
        ": ".join(filter(None, [_time_cell(record, outcome), outcome.message])),
        _cell(rate, ".1f"),
        runs,
        _cell(outcome.first_call, ".3g"),
        ", ".join(f"{seconds:.3g}" for seconds in outcome.processes),
        _cell(outcome.peak_bytes and outcome.peak_bytes / 1e9, ".2f"),
        _cell(outcome.gap, ".1e"),
        _cell(outcome.support, "d"),
        _cell(outcome.tolerance, ".0e"),
        outcome.setting,
        "; ".join(f"{name or 'plain'}: {end}" for name, end in outcome.other_settings.items()),
        outcome.blas or outcome.device,
    ]


def _time_cell(record: CaseRecord, outcome: Outcome) -> str:
    if outcome.status == "ok" and outcome.trips is not None:
        return f"{outcome.trips} trips"
    if outcome.status == "ok":
        return f"{outcome.time:.3g}{' scaled' if outcome.timed_responses else ''}"
    if outcome.status == "time limit":
        return f"> {outcome.limit or record.time_limit:.3g}"
    return outcome.status


def _cell(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)
