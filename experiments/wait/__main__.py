"""Time first calls in new processes, compiling under `jit`, and batches on many workers."""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from experiments.config import ConfigError
from experiments.machine import describe_machine
from experiments.markdown import machine_lines, markdown_table
from experiments.wait import jobs
from experiments.workers import CHECKOUT, jax_environment, prepare_checkout

_FIRST_CALLS = ["path", "codes", "LassoCV", "stability"]
_PARTS = [*_FIRST_CALLS, "jit", "workers", "model"]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.wait", description=__doc__)
    parser.add_argument("--baseline", type=Path, metavar="DIR", help="a checkout to compare with")
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS, help="only these")
    arguments = parser.parse_args(argv)
    baseline = arguments.baseline and arguments.baseline.resolve()
    try:
        for checkout in filter(None, (CHECKOUT, baseline)):
            prepare_checkout(checkout)
    except ConfigError as error:
        parser.error(str(error))

    print(*machine_lines([describe_machine()]))
    if names := [name for name in _FIRST_CALLS if name in arguments.only]:
        header = ["job", "run", "imports", "wait", "programs compiled", "warm"]
        header += ["baseline's wait", "wait over it", "baseline's warm"] if baseline else []
        title = "Seconds. The wait is a new process's first call, less a warm one."
        _show(title, header, (row for name in names for row in _first_calls(name, baseline)))
    if "jit" in arguments.only:
        header = ["fallback", "seconds", *(["baseline", "over it"] if baseline else [])]
        _show("Compiling 1,000 float32 codes under `jit`.", header, _under_jit(baseline))
    with TemporaryDirectory() as programs:
        if "workers" in arguments.only:
            _show_workers(_run(CHECKOUT, programs, "by_workers"))
        if "model" in arguments.only:
            _show_model(_run(CHECKOUT, programs, "core_model"))


def _first_calls(name: str, baseline: Path | None) -> Iterator[list[str]]:
    earlier = baseline and _two_runs(baseline, name)
    for number, own in enumerate(_two_runs(CHECKOUT, name)):
        values = [own[key] for key in ("imports", "wait", "programs", "warm")]
        if earlier:
            other = earlier[number]
            values += [other["wait"], own["wait"] / other["wait"], other["warm"]]
        yield [name, ("first", "second")[number], *(f"{value:.3g}" for value in values)]


def _two_runs(checkout: Path, name: str) -> list[jobs.Figures]:
    """For a checkout that stores no program, the first run stands for the second too."""
    with TemporaryDirectory() as programs:
        first = _run(checkout, programs, "first_call", name)
        return [
            first,
            _run(checkout, programs, "first_call", name) if os.listdir(programs) else first,
        ]


def _under_jit(baseline: Path | None) -> Iterator[list[str]]:
    """Both rows are compared with the baseline's default."""
    earlier = baseline and _run(baseline, "", "under_jit", "True", x64=False)["wait"]
    for fallback in ("True", "False"):
        own = _run(CHECKOUT, "", "under_jit", fallback, x64=False)["wait"]
        values = [own, earlier, own / earlier] if earlier else [own]
        yield [fallback, *(f"{value:.3g}" for value in values)]


def _show_workers(seconds: jobs.Figures) -> None:
    rows = ([key, f"{own:.3g}", f"{own / seconds['2']:.2f}"] for key, own in seconds.items())
    _show("4,000 warm codes on 100×200.", ["workers", "seconds", "over 2 workers"], rows)


def _show_model(model: jobs.Figures) -> None:
    title = (
        f"A model, and no measurement: a chunk costs {1000 * model['chunk']:.2g} ms of Python, "
        "which no two threads run at once, and the cores share the rest evenly."
    )
    rows = (
        [name, *(f"{seconds:.2g} s in {chunks:,} chunks" for chunks, seconds in by_cores)]
        for name, by_cores in model["batches"].items()
    )
    _show(title, ["batch", *(f"{cores} cores" for cores in jobs.MODELLED_CORES)], rows)


def _show(title: str, header: list[str], rows: Iterator[list[str]]) -> None:
    """Each row as soon as it is measured."""
    print(f"\n{title}\n\n{markdown_table(header, [])}", flush=True)
    for row in rows:
        print(markdown_table(header, [row]).rpartition("\n")[2], flush=True)


def _run(checkout: Path, programs: str, *arguments: str, x64: bool = True) -> jobs.Figures:
    environment = os.environ | jax_environment(x64, cache=None)
    environment |= {"PYTHONPATH": str(checkout), "SASVI_JAX_CACHE_DIR": programs}
    command = [sys.executable, "-P", jobs.__file__, *arguments]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(arguments)} failed for {checkout}")
    return json.loads(done.stdout)


if __name__ == "__main__":
    main()
