"""Run the experiments of the Sasvi paper, and write a report with their tables and figures."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from experiments.config import ConfigError, load_config
from experiments.paper.config import PaperConfig
from experiments.paper.geometry import plot_bounds, plot_regions
from experiments.paper.jobs import plan_jobs
from experiments.paper.plots import plot_accuracy, plot_rejection
from experiments.paper.report import render_report
from experiments.paper.results import Results, accuracies, read_results, rejections
from experiments.paper.runner import run_jobs

_REPORT = "report.md"
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 1 if a job failed. A missing data file is only reported."""
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    parser.add_argument("config", type=Path, help="a TOML file such as configs/paper.toml")
    parser.add_argument(
        "--data", type=Path, default=Path(), metavar="DIR", help="where the data files are"
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: results/CONFIG")
    parser.add_argument("--report-only", action="store_true", help="use the stored trials")
    arguments = parser.parse_args(argv)
    out = arguments.out or Path("results", arguments.config.stem)
    try:
        config = load_config(arguments.config, PaperConfig)
        if not arguments.data.is_dir():
            raise ConfigError(f"--data: {arguments.data} is not a directory")
        out.mkdir(parents=True, exist_ok=True)
        if not arguments.report_only:
            run_jobs(plan_jobs(config), arguments.data, out)
        results = read_results(config, out)
        _write_report(config, results, out)
    except (ConfigError, OSError) as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        print("\nInterrupted. The same command resumes the run.", file=sys.stderr)
        return _INTERRUPTED
    statuses = {record.status for records in results.values() for record in records}
    return 1 if statuses & {"failed", "bad data"} else 0


def _write_report(config: PaperConfig, results: Results, out: Path) -> None:
    captions = {}
    for file, caption, figure in _figures(config, results):
        figure.savefig(out / file, dpi=120)
        captions[file] = caption
    (out / _REPORT).write_text(render_report(config, results, captions), encoding="utf-8")
    print(f"Wrote {out / _REPORT}")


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
