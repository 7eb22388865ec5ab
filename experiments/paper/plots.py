"""The figures that come from stored trials."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from experiments.paper.records import Record
from experiments.paper.results import FORMS, LABELS, mean_rejection_ratio, wrong_discards

STYLES: dict[str, dict[str, Any]] = {
    "safe": {"color": "tab:blue"},
    "dpp": {"color": "tab:green"},
    "strong": {"color": "black", "linestyle": ":", "zorder": 4},
    "sasvi": {"color": "tab:red", "linewidth": 2.2, "zorder": 3},
    "edpp": {"color": "gold", "linestyle": "--", "zorder": 3.5},
    "gap_safe": {"color": "tab:purple", "linestyle": "-."},
    "printed": {"color": "black", "linestyle": "--"},
}
_PANELS_IN_A_ROW = 3


def plot_rejection(trials: Mapping[str, Sequence[Record]]) -> Figure:
    """A panel for each data set, and a curve for each rule."""
    columns = min(len(trials), _PANELS_IN_A_ROW)
    rows = math.ceil(len(trials) / columns)
    figure = Figure(figsize=(2 + 3.2 * columns, 0.3 + 3 * rows), layout="constrained")
    for panel, (name, records) in enumerate(trials.items(), start=1):
        axes = figure.add_subplot(rows, columns, panel)
        for rule in records[0].discards:
            ratio = mean_rejection_ratio(records, rule)
            axes.plot(records[0].lambda_ratios, ratio, label=LABELS[rule], **STYLES[rule])
        axes.set_title(f"{name}\nwrong discards: {_describe_wrong(records)}", fontsize="medium")
        axes.set(xlabel="λ / λ_max", xlim=(0, 1), ylim=(-0.03, 1.03))
        axes.grid(alpha=0.3)
    figure.supylabel("rejection ratio", fontsize="medium")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def _describe_wrong(records: Sequence[Record]) -> str:
    counts = {LABELS[rule]: wrong_discards(records, rule) for rule in records[0].discards}
    return ", ".join(f"{label} {count}" for label, count in counts.items() if count) or "none"


def plot_accuracy(trials: Mapping[str, Mapping[float, Sequence[Record]]]) -> Figure:
    """A column for each data set: the wrong discards above, and the rejection ratio below."""
    figure = Figure(figsize=(1 + 3.4 * len(trials), 5.6), layout="constrained")
    panels = figure.subplots(2, len(trials), sharex=True, sharey="row", squeeze=False)
    for (name, by_tol), (upper, lower) in zip(trials.items(), panels.T, strict=True):
        for form, label in FORMS.items():
            wrong = [wrong_discards(records, form) / len(records) for records in by_tol.values()]
            ratio = [mean_rejection_ratio(records, form).mean() for records in by_tol.values()]
            upper.plot(list(by_tol), wrong, marker="o", label=label, **STYLES[form])
            lower.plot(list(by_tol), ratio, marker="o", **STYLES[form])
        upper.set(title=name, xscale="log")
        lower.set(xlabel="solver tolerance (relative gap)", ylim=(-0.03, 1.03))
        upper.grid(alpha=0.3)
        lower.grid(alpha=0.3)
    upper, lower = panels[:, 0]
    most = max(upper.get_ylim()[1], 1)
    upper.set_yscale("symlog", linthresh=1)
    upper.set(ylabel="wrong discards on a path", ylim=(-0.2, 2 * most))
    upper.invert_xaxis()
    upper.legend()
    lower.set_ylabel("mean rejection ratio")
    return figure
