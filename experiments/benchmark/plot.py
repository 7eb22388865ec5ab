"""One picture of the speed-ups over the fastest peer."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from experiments.benchmark.contenders import FROM_NUMPY, OURS
from experiments.benchmark.records import CaseRecord
from experiments.benchmark.targets import fastest_rival, speedup

_SERIES = {
    OURS: ("under jit, with the data in place", "C0", -0.2),
    FROM_NUMPY: ("from NumPy", "C1", 0.2),
}


def plot_speedups(records: Mapping[str, CaseRecord], path: Path) -> None:
    """A row for each case on which a peer ran, with bars that start from 1×."""
    rows = {
        case: found
        for case, record in records.items()
        if (found := {name: ratio for name in _SERIES if (ratio := speedup(record, name))})
    }
    figure = Figure(figsize=(9, 1.3 + 0.36 * len(rows)), layout="constrained")
    axes = figure.subplots()
    legend = {}
    for row, found in enumerate(rows.values()):
        for name, ratio in found.items():
            label, color, offset = _SERIES[name]
            bar = axes.barh(row + offset, ratio.value - 1, 0.38, 1, color=color)
            legend[label] = bar.patches[0]
            text = f"{'> ' if ratio.is_bound else ''}{ratio.value:.3g}×"
            axes.bar_label(bar, [text], padding=3, fontsize=8)

    values = [1, *(ratio.value for found in rows.values() for ratio in found.values())]
    axes.set(xscale="log", xlim=(min(values) / 1.4, max(values) * 1.5))
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.set_xlabel("warm speed-up over the fastest of the peers that ran")
    peers = (rival[0] for case in rows if (rival := fastest_rival(records[case])))
    labels = [f"{case} against {peer}" for case, peer in zip(rows, peers, strict=True)]
    axes.set_yticks(range(len(rows)), labels, fontsize=9)
    axes.set_ylim(max(len(rows), 1) - 0.5, -0.5)
    axes.axvline(1, color="black", linewidth=1)
    axes.spines[["top", "right"]].set_visible(False)
    if legend:
        figure.legend(legend.values(), legend, loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=130)
