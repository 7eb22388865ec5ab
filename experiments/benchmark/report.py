"""The Markdown report."""

from collections.abc import Iterable, Mapping, Sequence

from experiments.benchmark.config import Target
from experiments.benchmark.records import CaseRecord, Outcome
from experiments.benchmark.targets import Figure, judge

_UNITS = {
    "speedup": "×",
    "cost": "×",
    "first-call": " s",
    "peak-memory": " GB",
    "extra-memory": " X",
}
_METHOD = """\
Times are medians of warm runs in float64. The gap is the worst duality gap along the paths over
the objective at β = 0, computed in NumPy. A peer runs at the loosest tolerance, in steps of ten,
that passes that check. The first call includes compilation. A pass is one NumPy product of a
vector with X. Peak memory is the whole process's, with the harness's own copy of X. In
cross-validation, only scikit-learn's `LassoCV` refits at the chosen λ; celer is its path solver
on each fold, since its own `LassoCV` fails on scikit-learn 1.9."""


def render_report(targets: Sequence[Target], records: Mapping[str, CaseRecord], plot: str) -> str:
    """The targets, the plot in the file `plot`, and a table for each case."""
    machines = dict.fromkeys(
        ", ".join(f"{name} {value}" for name, value in record.machine.items()) + "."
        for record in records.values()
    )
    blocks = ["# Benchmark", *machines, _METHOD]
    if targets:
        header = ["target", "goal", "reached", "result", "by case"]
        blocks += ["## Targets", markdown_table(header, (_target_row(t, records) for t in targets))]
    blocks += [f"![The time of each contender on each case]({plot})", "## Cases"]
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


def _case_section(record: CaseRecord) -> list[str]:
    outcomes = record.outcomes.values()
    facts = [f"Task: {record.case.task}."]
    if shape := next((outcome.shape for outcome in outcomes if outcome.shape), None):
        facts.append(f"X is {shape[0]}×{shape[1]}.")
    if record.case.responses:
        facts.append(f"{record.case.responses} responses.")
    pass_time = min((outcome.pass_time for outcome in outcomes if outcome.pass_time), default=None)
    if pass_time:
        facts.append(f"One pass takes {1000 * pass_time:.3g} ms.")
    facts.append(f"The gap must be at most {record.protocol.gap:g}.")
    header = ["contender", "time (s)", "passes", "runs", "first call (s)", "peak (GB)"]
    rows = (
        [name, *_outcome_cells(outcome, record.time_limit, pass_time)]
        for name, outcome in record.outcomes.items()
    )
    table = markdown_table([*header, "gap", "support", "tolerance"], rows)
    return [f"### {record.case.name}", " ".join(facts), table]


def _outcome_cells(outcome: Outcome, time_limit: float, pass_time: float | None) -> list[str]:
    if outcome.status == "ok":
        passes = _cell(pass_time and outcome.time / pass_time, ".0f")
        timing = [f"{outcome.time:.3g}", passes, str(len(outcome.times))]
    elif outcome.status == "time limit":
        timing = [f"hit the limit of {time_limit:g}", "", ""]
    else:
        timing = [": ".join(filter(None, [outcome.status, outcome.message])), "", ""]
    return [
        *timing,
        _cell(outcome.first_call, ".3g"),
        _cell(outcome.peak_bytes and outcome.peak_bytes / 1e9, ".2f"),
        _cell(outcome.gap, ".1e"),
        _cell(outcome.support, "d"),
        _cell(outcome.tolerance, ".0e"),
    ]


def _cell(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)


def markdown_table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(c.replace('|', '/') for c in line)} |" for line in lines)
