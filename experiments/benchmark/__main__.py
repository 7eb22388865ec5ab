"""Time this library beside its peers at equal accuracy, and report on the targets."""

import argparse
import shutil
import sys
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from experiments.benchmark.config import BenchmarkConfig
from experiments.benchmark.plot import plot_speedups
from experiments.benchmark.records import read_records
from experiments.benchmark.report import render_report
from experiments.benchmark.runner import run_case
from experiments.command import make_parser, run_command, write_report
from experiments.config import ConfigError
from experiments.workers import CHECKOUT, prepare_checkout

_PLOT = "speedups.png"


def main(argv: Sequence[str] | None = None) -> int:
    parser = make_parser("experiments.benchmark", __doc__)
    parser.add_argument(
        "--only", nargs="+", metavar="NAME", help="only these cases; * matches any text"
    )
    parser.add_argument("--contenders", nargs="+", metavar="NAME", help="only these; * likewise")
    parser.add_argument(
        "--baseline", type=Path, metavar="DIR", help="a checkout of an earlier commit"
    )
    parser.add_argument(
        "--baseline-python",
        type=_interpreter,
        metavar="PYTHON",
        help="runs the baseline, so that it can have another JAX",
    )
    parser.add_argument(
        "--whole-process",
        action="store_true",
        help="also time a first and a second run of a script, from `python` to the answer",
    )
    return run_command(parser, argv, BenchmarkConfig, _run, _report)


def _interpreter(name: str) -> str:
    if (found := shutil.which(name)) is None:
        raise argparse.ArgumentTypeError(f"{name} is no program")
    return found


def _run(config: BenchmarkConfig, arguments: argparse.Namespace, out: Path) -> None:
    baseline = arguments.baseline and arguments.baseline.resolve()
    for checkout in filter(None, (CHECKOUT, baseline)):
        prepare_checkout(checkout)
    case_names = _select("--only", arguments.only, [case.name for case in config.cases])
    cases = [case for case in config.cases if case.name in case_names]
    entered = [name for case in cases for name in case.contenders]
    wanted = _select("--contenders", arguments.contenders, entered)
    for number, case in enumerate(cases, start=1):
        if contenders := [name for name in case.contenders if name in wanted]:
            print(f"Case {number} of {len(cases)}")
            run_case(
                case,
                config.protocol,
                contenders,
                arguments.data,
                out,
                baseline,
                arguments.whole_process,
                arguments.baseline_python,
            )


def _select(option: str, patterns: list[str] | None, known: list[str]) -> list[str]:
    matches = {p: [name for name in known if fnmatchcase(name, p)] for p in patterns or ["*"]}
    if unknown := [pattern for pattern in matches if not matches[pattern]]:
        choices = ", ".join(dict.fromkeys(known))
        raise ConfigError(f"{option}: unknown {', '.join(unknown)}; choose from {choices}")
    return [name for names in matches.values() for name in names]


def _report(config: BenchmarkConfig, out: Path) -> int:
    stored = read_records(out)
    records = {case.name: stored[case.name] for case in config.cases if case.name in stored}
    records |= stored
    plot_speedups(records, out / _PLOT)
    write_report(render_report(config.targets, records, _PLOT), out)
    return 0


if __name__ == "__main__":
    sys.exit(main())
