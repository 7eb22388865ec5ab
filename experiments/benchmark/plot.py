"""One picture of all the times."""

from collections.abc import Mapping
from itertools import cycle
from pathlib import Path

from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from experiments.benchmark.contenders import OURS
from experiments.benchmark.records import CaseRecord


def plot_times(records: Mapping[str, CaseRecord], path: Path) -> None:
    """A row for each case and a mark for each contender, hollow if it hit the time limit."""
    marks = [
        (row, name, outcome.time if outcome.status == "ok" else record.time_limit, outcome.status)
        for row, record in enumerate(records.values())
        for name, outcome in record.outcomes.items()
        if outcome.status in ("ok", "time limit")
    ]
    names = dict.fromkeys(name for _, name, _, _ in marks if name != OURS)
    styles = {OURS: Line2D([], [], marker="*", markersize=12, color="black", linestyle="")}
    for index, (name, marker) in enumerate(zip(names, cycle("osD^vPX"))):
        color = colormaps["tab10"](index % 10)
        styles[name] = Line2D([], [], marker=marker, color=color, linestyle="")

    figure = Figure(figsize=(9, 2 + 0.27 * len(records)), layout="constrained")
    axes = figure.subplots()
    for row, name, seconds, status in marks:
        style = styles[name]
        axes.plot(
            seconds,
            row,
            marker=style.get_marker(),
            markersize=style.get_markersize(),
            color=style.get_color(),
            fillstyle="full" if status == "ok" else "none",
        )
    if marks:
        axes.set_xscale("log")
    axes.set_xlabel("seconds, warm, at equal accuracy (hollow: stopped at the time limit)")
    axes.set_yticks(range(len(records)), list(records))
    axes.set_ylim(max(len(records), 1) - 0.5, -0.5)
    axes.grid(alpha=0.3)
    figure.legend(styles.values(), list(styles), loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=130)
