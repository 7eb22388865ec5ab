"""The Markdown report."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from statistics import stdev

from experiments.markdown import machine_lines, markdown_table
from experiments.paper.config import DatasetConfig, PaperConfig
from experiments.paper.jobs import DEFAULT_ENGINE, POOLED, plan_jobs
from experiments.paper.records import Record
from experiments.paper.results import (
    FORMS,
    LABELS,
    Results,
    accuracies,
    mean_rejection_ratio,
    mean_time,
    rejections,
    timings,
    wrong_discards,
)

_NOTHING = "–"


def render_report(config: PaperConfig, results: Results, figures: Mapping[str, str]) -> str:
    """`figures` has the caption of each picture, by file name."""
    machines = machine_lines(r.environment for records in results.values() for r in records)
    settings = (
        f"{config.grid.num} values of λ from λ_max to {config.grid.min_ratio:g} λ_max "
        f"({config.grid.spacing} spacing), in {config.dtype}. Seeds start at {config.seed}."
    )
    blocks = ["# The paper's experiments", *machines, settings, _overview(config, results)]
    if "times" in config.experiments:
        blocks += times_section(config, results)
    if "rejection" in config.experiments:
        blocks += _rejection_section(config, results)
    if "accuracy" in config.experiments:
        blocks += _accuracy_section(results)
    if figures:
        blocks += ["## Figures", *(f"![{caption}]({file})" for file, caption in figures.items())]
    if faults := _faults(results):
        blocks += ["## Jobs without a result", "\n".join(faults)]
    return "\n\n".join(blocks) + "\n"


def _overview(config: PaperConfig, results: Results) -> str:
    planned = Counter(job.dataset for job in plan_jobs(config))
    rows = []
    for name, records in results.items():
        shape = next((f"{r.shape[0]}×{r.shape[1]}" for r in records if r.shape), _NOTHING)
        trials = len({record.job.seed for record in records if record.is_final})
        counts: Counter[str] = Counter(record.status for record in records)
        counts["not run"] = planned[name] - len(records)
        jobs = ", ".join(f"{count} {status}" for status, count in counts.items() if count)
        rows.append([name, shape, str(trials), jobs])
    return markdown_table(["data set", "X", "trials", "jobs"], rows)


def times_section(config: PaperConfig, results: Results) -> list[str]:
    def table(methods: Sequence[str], cell: Callable[[DatasetConfig, str], str]) -> str:
        rows = ([LABELS[m], *(cell(dataset, m) for dataset in config.datasets)] for m in methods)
        return markdown_table(["method", *results], rows)

    def seconds(dataset: DatasetConfig, method: str) -> str:
        return _time_cell(timings(results[dataset.name], method), dataset.trials or config.trials)

    def spread(dataset: DatasetConfig, method: str) -> str:
        times = [r.seconds for r in timings(results[dataset.name], method) if r.seconds is not None]
        return _digits(stdev(times)) if len(times) > 1 else _NOTHING

    def speedup(dataset: DatasetConfig, method: str) -> str:
        records = results[dataset.name]
        ours = _speedup_cell(timings(records, "none"), timings(records, method))
        paper = {str(rule): time for rule, time in dataset.paper_seconds.items()}
        if "none" in paper and (rule := "sasvi" if method == POOLED else method) in paper:
            return f"{ours} (paper {_factor(paper['none'] / paper[rule])})"
        return ours

    def gap(dataset: DatasetConfig, method: str) -> str:
        gaps = [r.gap for r in timings(results[dataset.name], method) if r.gap is not None]
        return f"{max(gaps):.1e}" if gaps else _NOTHING

    methods = [*config.rules, *[POOLED] * ("sasvi" in config.rules), DEFAULT_ENGINE]
    blocks = [
        "## Table 1: seconds for one path",
        f"Means over the trials, without compilation. Every row but the last uses "
        f"{config.solver.upper()}, and all stop at a relative duality gap of {config.tol:g}. "
        "The rules' rows keep the paper's scheme, which reads X at every λ. "
        "A solve that hit its time limit was stopped there, so its time is a lower bound.",
        table(methods, seconds),
    ]
    if any((dataset.trials or config.trials) > 1 for dataset in config.datasets):
        blocks += ["### Standard deviation over the trials that ended", table(methods, spread)]
    if "none" in methods:
        screened = [method for method in methods if method != "none"]
        blocks += ["### Speed-up over no screening", table(screened, speedup)]
    return [*blocks, "### Worst relative duality gap, computed in NumPy", table(methods, gap)]


def _time_cell(records: Sequence[Record], planned: int) -> str:
    time = mean_time(records)
    if time is None:
        return records[0].status if records else "not run"
    notes = [
        note if count == time.trials else f"{note} in {count} of {time.trials}"
        for note, count in (("time limit", time.limited), ("not converged", time.unconverged))
        if count
    ]
    if time.trials < planned:
        notes.append(f"{time.trials} of {planned} trials")
    cell = f"{'> ' if time.limited else ''}{_digits(time.seconds)}"
    return f"{cell} ({', '.join(notes)})" if notes else cell


def _speedup_cell(baseline: Sequence[Record], screened: Sequence[Record]) -> str:
    def seeds(records: Sequence[Record]) -> set[int]:
        return {record.job.seed for record in records if record.is_final}

    shared = seeds(baseline) & seeds(screened)
    slow = mean_time([record for record in baseline if record.job.seed in shared])
    fast = mean_time([record for record in screened if record.job.seed in shared])
    if slow is None or fast is None or slow.unconverged or fast.unconverged:
        return _NOTHING
    if slow.limited and fast.limited:
        return _NOTHING
    bound = "> " if slow.limited else "< " if fast.limited else ""
    return bound + _factor(slow.seconds / fast.seconds)


def _rejection_section(config: PaperConfig, results: Results) -> list[str]:
    def cell(records: Sequence[Record], rule: str) -> str:
        if not records:
            return _NOTHING
        ratio = mean_rejection_ratio(records, rule).mean()
        return f"{ratio:.3f} / {wrong_discards(records, rule)}"

    rows = (
        [LABELS[rule], *(cell(rejections(records), rule) for records in results.values())]
        for rule in config.rules
        if rule != "none"
    )
    return [
        "## Rejection ratio / wrong discards",
        "Each rule screens each λ from the default engine's solution at the one before. The ratio "
        "is the share of the zero features that it discards, averaged over λ's and trials. A wrong "
        "discard is a non-zero feature that it discards; they are summed over λ's and trials, and "
        "the strong rule's are counted before its repair.",
        markdown_table(["rule", *results], rows),
    ]


def _accuracy_section(results: Results) -> list[str]:
    rows = (
        [
            name,
            f"{tol:g}",
            str(len(trials)),
            *(str(wrong_discards(trials, form)) for form in FORMS),
            *(f"{mean_rejection_ratio(trials, form).mean():.3f}" for form in FORMS),
        ]
        for name, records in results.items()
        for tol, trials in accuracies(records).items()
    )
    measures = [f"{what}, {form}" for what in ("wrong", "ratio") for form in FORMS.values()]
    return [
        "## Wrong discards against solver accuracy",
        "Both forms of Sasvi screen each λ from the same inexact solution at the one before. "
        "Wrong discards are summed over λ's and trials, and rejection ratios are averaged.",
        markdown_table(["data set", "tolerance", "trials", *measures], rows),
    ]


def _faults(results: Results) -> list[str]:
    lines = (
        f"- {name if record.status != 'failed' else record.job.name}: {record.message}"
        for name, records in results.items()
        for record in records
        if not record.is_final
    )
    return list(dict.fromkeys(lines))


def _digits(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def _factor(value: float) -> str:
    return f"{value:.0f}×" if value >= 10 else f"{value:.2g}×"
