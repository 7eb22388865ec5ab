"""Run the experiments of the Sasvi paper, and write a report with their tables and figures."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from experiments.command import make_parser, run_command, write_report
from experiments.config import ConfigError
from experiments.paper.config import PaperConfig
from experiments.paper.geometry import plot_bounds, plot_regions
from experiments.paper.jobs import plan_jobs
from experiments.paper.plots import plot_accuracy, plot_rejection
from experiments.paper.report import render_report, times_section
from experiments.paper.results import Results, accuracies, read_results, rejections
from experiments.paper.runner import compile_jobs, run_jobs


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 1 if a job failed. A missing data file is only reported."""
    parser = make_parser("experiments.paper", __doc__)
    parser.add_argument("--compile-only", action="store_true", help="prepare a later, timed run")
    return run_command(parser, argv, PaperConfig, _run, _report)


def _run(config: PaperConfig, arguments: argparse.Namespace, out: Path) -> None:
    directory = arguments.data or Path()
    if not directory.is_dir():
        raise ConfigError(f"--data: {directory} is not a directory")
    (compile_jobs if arguments.compile_only else run_jobs)(plan_jobs(config), directory, out)


def _report(config: PaperConfig, out: Path) -> int:
    results, captions = read_results(config, out), {}
    for file, caption, figure in _figures(config, results):
        figure.savefig(out / file, dpi=120)
        captions[file] = caption
    if "times" in config.experiments:
        print("", *times_section(config, results), sep="\n\n", end="\n\n")
    write_report(render_report(config, results, captions), out)
    statuses = {record.status for records in results.values() for record in records}
    return 1 if statuses & {"failed", "bad data"} else 0


def _figures(config: PaperConfig, results: Results) -> Iterator[tuple[str, str, Figure]]:
    if screened := {name: found for name in results if (found := rejections(results[name]))}:
        yield "rejection.png", "Rejection ratios along the path", plot_rejection(screened)
    if inexact := {name: by_tol for name in results if (by_tol := accuracies(results[name]))}:
        yield "accuracy.png", "Wrong discards against solver accuracy", plot_accuracy(inexact)
    if "geometry" in config.experiments:
        yield "bounds.png", "Sasvi's bounds against 1/λ", plot_bounds()
        yield "regions.png", "The Sasvi, SAFE and DPP regions in two dimensions", plot_regions()


if __name__ == "__main__":
    sys.exit(main())
