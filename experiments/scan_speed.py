"""Time the screened scan, `max_kept` and screening in a solver of one's own.

With --baseline, FISTA with Sasvi is also timed in another checkout, on the same data.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sasvi_jax as sj
from experiments.data import DataError, DataSpec, load_data
from experiments.gaps import lasso_gaps
from experiments.markdown import markdown_table
from experiments.workers import CHECKOUT, jax_environment, repeated

_TOL, _GRID, _RATIOS = 1e-6, np.linspace(1, 0.05, 100), (0.5, 0.2, 0.05)
_MNIST_5K, _SYNTHETIC = DataSpec(kind="mnist", per_digit=500), DataSpec(kind="synthetic")
# The data, the number of responses, and how they are solved.
_SCANS = {
    "mnist": (DataSpec(kind="mnist"), 8, "paths"),
    "synthetic": (_SYNTHETIC, 4, "paths"),
    "mnist-5k-one": (_MNIST_5K, 2, "one λ"),
    "synthetic-one": (_SYNTHETIC, 2, "one λ"),
    "warpPIE10P": (DataSpec(kind="faces", file="warpPIE10P.mat"), 4, "paths"),
    "ORL": (DataSpec(kind="faces", file="ORL.mat"), 4, "paths"),
    "synthetic-batch": (_SYNTHETIC, 8, "a batch of paths"),
}
_WORKLOADS = (*_SCANS, "max_kept", "own-solver")
# Only the library comes from the checkout that is timed.
_WORKER = (
    "import sys; sys.path.insert(0, sys.argv[1]); import sasvi_jax; del sys.path[0]; "
    "from experiments.scan_speed import serve; serve(*sys.argv[2:])"
)

Clock = Callable[[], float]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.scan_speed", description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(), metavar="DIR", help="the data files")
    parser.add_argument("--baseline", type=Path, metavar="DIR", help="another checkout")
    parser.add_argument("--only", nargs="+", choices=_WORKLOADS, default=_WORKLOADS)
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is not idle")
    arguments = parser.parse_args(argv)
    if arguments.baseline and not (arguments.baseline / "sasvi_jax" / "__init__.py").is_file():
        parser.error(f"--baseline: {arguments.baseline} is not a checkout of sasvi_jax")
    clock = "process_time" if arguments.cpu_time else "perf_counter"

    checkouts = [CHECKOUT, *([arguments.baseline] if arguments.baseline else [])]
    header = ["FISTA with Sasvi", "seconds", "compiling", "worst gap"]
    header += ["baseline", "compiling", "speed-up"] if arguments.baseline else []
    if scans := [name for name in _SCANS if name in arguments.only]:
        print(markdown_table(header, []), flush=True)
    for name in scans:
        ours, *others = (_in_worker(each, name, arguments.data, clock) for each in checkouts)
        print(f"| {name}, {_SCANS[name][2]} | {' | '.join(_cells(ours, others))} |", flush=True)
    if "max_kept" in arguments.only:
        print(f"\n{_max_kept(getattr(time, clock))}", flush=True)
    if "own-solver" in arguments.only:
        with jax.enable_x64(True):
            print(f"\n{_own_solver(getattr(time, clock))}")


def _in_worker(checkout: Path, name: str, directory: Path, clock: str) -> dict[str, Any]:
    environment = {**os.environ, **jax_environment(x64=True, cache=None)}
    environment |= {"SASVI_JAX_CACHE_DIR": "", "PYTHONPATH": str(CHECKOUT)}
    command = [sys.executable, "-c", _WORKER, str(checkout), name, str(directory), clock]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def _cells(ours: dict[str, Any], others: list[dict[str, Any]]) -> list[str]:
    if "missing" in ours:
        return [ours["missing"]]
    cells = [f"{ours['seconds']:.3g}", f"{ours['compiling']:.1f}", f"{ours['gap']:.1e}"]
    for other in others:
        ratio = other["seconds"] / ours["seconds"]
        cells += [f"{other['seconds']:.3g}", f"{other['compiling']:.1f}", f"{ratio:.1f}×"]
    return cells


def serve(name: str, directory: str, clock: str) -> None:
    """Prints the geometric mean of the warm times, what the first call adds, and NumPy's gap."""
    spec, responses, mode = _SCANS[name]
    try:
        X, Y = load_data(spec, directory, responses=responses)
    except DataError as error:
        return print(json.dumps({"missing": str(error)}))
    design, largest = jax.block_until_ready(jnp.asarray(X)), np.abs(Y @ X).max(axis=1)
    solve: Any = sj.lasso if mode == "one λ" else sj.lasso_path
    solve = partial(solve, design, solver="fista", tol=_TOL)
    problems = [(y, top * _GRID) for y, top in zip(Y, largest, strict=True)]
    if mode == "one λ":
        problems = [(y, grid[0] * ratio) for y, grid in problems for ratio in _RATIOS]
    elif mode != "paths":
        solve, problems = jax.vmap(solve), [(Y, largest[:, None] * _GRID)]

    first = _timed(getattr(time, clock), solve, *problems[0])[1]
    times, gaps = [], []
    for y, lambdas in problems:
        result, seconds = _warm(getattr(time, clock), solve, y, lambdas)
        times.append(seconds)
        coef = np.asarray(result.coef).reshape(-1, X.shape[1])
        rows = np.repeat(np.atleast_2d(y), len(coef) // len(np.atleast_2d(y)), axis=0)
        gaps.append(lasso_gaps(X, rows, np.ravel(lambdas), coef).max())
    figures = {"seconds": geometric_mean(times), "compiling": first - times[0], "gap": max(gaps)}
    return print(json.dumps(figures))


def _max_kept(clock: Clock) -> str:
    X, Y = load_data(DataSpec(kind="synthetic", rows=200, columns=8000, nonzeros=10), responses=16)
    inputs = X, Y, np.abs(Y @ X).max(axis=1)[:, None] * _GRID
    inputs = jax.device_put(tuple(each.astype(np.float32) for each in inputs))
    rows, times = [], []
    for width in (None, 256):
        path = partial(sj.lasso_path, solver="fista", fixed_steps=100, max_kept=width)
        compiled = jax.jit(jax.vmap(path, (None, 0, 0))).lower(*inputs).compile()
        paths, seconds = _warm(clock, compiled, *inputs)
        times.append(seconds)
        certified, ratio = np.mean(np.asarray(paths.converged)), times[0] / seconds
        rows.append([f"max_kept={width}", f"{seconds:.3g}", f"{certified:.1%}", f"{ratio:.1f}×"])
    title = "16 float32 paths on 200×8000 with 10 planted features, 100 fixed steps"
    return markdown_table([title, "seconds", "λ's certified", "speed-up"], rows)


def _own_solver(clock: Clock, steps: int = 100) -> str:
    X, y = load_data(DataSpec(kind="synthetic", rows=784, columns=5000))
    lam, step_size = 0.2 * np.abs(y @ X).max(), 1 / np.linalg.eigvalsh(X @ X.T)[-1]

    def fista(X: jax.Array, y: jax.Array, screener: Any) -> jax.Array:
        def step(state: tuple[Any, Any], age: jax.Array) -> tuple[Any, None]:
            coef, ahead = state
            fitted = X @ ahead
            correlation = (y - fitted) @ X
            target = ahead + step_size * correlation
            new = jnp.sign(target) * jnp.maximum(jnp.abs(target) - step_size * lam, 0)
            if screener is not None:
                new *= screener.at(ahead, lam, fitted=fitted, correlation=correlation).keep()
            return (new, new + age / (age + 3) * (new - coef)), None

        zeros = jnp.zeros(X.shape[1])
        return jax.lax.scan(step, (zeros, zeros), jnp.arange(float(steps)))[0][0]

    data = jax.device_put((X, y))
    runs = [
        partial(jax.jit(fista).lower(*data, screener).compile(), *data, screener)
        for screener in (None, sj.screener(*data))
    ]
    # In turns, so that a change in the machine's speed meets both.
    plain, screened = np.median([[_timed(clock, run)[1] for run in runs] for _ in range(7)], axis=0)
    return (
        f"{steps} steps of a plain FISTA on 784×5000 take {plain:.3g} s. Screening at every step, "
        f"with its own products, adds {screened / plain - 1:.0%}."
    )


def _timed(clock: Clock, function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = clock()
    return jax.block_until_ready(function(*arguments)), clock() - start


def _warm(clock: Clock, function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """A quick call is repeated, and gives its median time."""
    result, seconds = _timed(clock, function, *arguments)
    more = repeated(lambda: _timed(clock, function, *arguments)[1], 4, 0.5 - seconds)
    return result, median([seconds, *more])


if __name__ == "__main__":
    main()
