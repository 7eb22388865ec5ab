"""Measures one contender in a process of its own: reads a job, writes an outcome."""

import pickle
import pkgutil
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from experiments.benchmark.contenders import OURS
from experiments.benchmark.problem import Problem, Solver
from experiments.benchmark.records import Job, Outcome
from experiments.machine import blas_kernels, peak_memory, reset_peak_memory
from experiments.workers import repeated, serve, timed

_DEFAULT_TOLERANCE, _LOOSEST, _TIGHTEST = 1e-6, 1e-2, 1e-20
_PASS_REPEATS = 9
_SETTLE_SECONDS = 0.2  # BLAS threads keep spinning after the check, and would take the cores
_SHORTEST_LIMIT = 1e-6  # a limit of 0 would mean none


def measure(
    job: Job, problem: Problem, save: Callable[[Outcome], None] = lambda outcome: None
) -> Outcome:
    """Run the job. `save` gets what should be reported if the time limit ends the process."""
    problem = _as_given(job, problem)
    prepare = _preparation(job, problem)
    if job.entry.has_tolerance:
        outcome = _search_tolerance(job, prepare, save)
        solver = prepare(tol=outcome.tolerance)
    else:
        save(Outcome(status="time limit", limit=job.first_run_limit))
        reset_peak_memory()
        solver = prepare()
        outcome = _first_run(job, solver)
    if solver.trips is not None:
        outcome.trips = solver.trips()
    elif outcome.status == "ok":
        if not solver.first_run_compiles:
            save(outcome)
        outcome.times = _warm_times(job, solver, outcome.times[0])
    _describe_setup(outcome, job, problem)
    return outcome


def answer_once(job: Job, source: Path, save: Callable[[Outcome], None]) -> Outcome:
    """As a script would. Its one time runs from the launch of the process to the answer."""
    save(Outcome(status="time limit", limit=job.time_limit))
    prepare = _preparation(job, _as_given(job, _load(job, source)))
    solver = prepare(tol=job.tolerance) if job.entry.has_tolerance else prepare()
    timed(solver.set_up, job.time_limit)
    timed(solver.run, job.time_limit)
    seconds = time.time() - job.launched
    if job.timed_responses:  # the other responses, with no start of a pool or a compiler
        seconds += (job.scale - 1) * timed(solver.run, job.time_limit)[1]
    return Outcome(status="ok", times=[seconds])


def _as_given(job: Job, problem: Problem) -> Problem:
    if job.timed_responses:
        problem = problem.first_responses(job.timed_responses)
    return problem.astype("float64") if job.variant.in_float64 else problem


def _preparation(job: Job, problem: Problem) -> Callable[..., Solver]:
    setting = {"setting": job.variant.setting} if job.variant.setting else {}
    return partial(pkgutil.resolve_name(job.entry.prepare), problem, **setting)


def _search_tolerance(
    job: Job, prepare: Callable[..., Solver], save: Callable[[Outcome], None]
) -> Outcome:
    outcomes: dict[float, Outcome] = {}

    def best() -> Outcome:
        passed = [tolerance for tolerance in outcomes if outcomes[tolerance].status == "ok"]
        return outcomes[max(passed) if passed else min(outcomes)]

    def passes(tolerance: float) -> bool:
        unfinished = Outcome(status="time limit", tolerance=tolerance, limit=job.first_run_limit)
        outcomes[tolerance] = unfinished
        save(best())
        reset_peak_memory()
        outcomes[tolerance] = _first_run(job, prepare(tol=tolerance))
        outcomes[tolerance].tolerance = tolerance
        return outcomes[tolerance].status == "ok"

    hints = job.protocol.tolerances | job.case.tolerances
    loosest_passing(passes, hints.get(job.contender, _DEFAULT_TOLERANCE))
    return best()


def loosest_passing(passes: Callable[[float], bool], tolerance: float) -> float | None:
    """Walk from `tolerance` in powers of ten; None if even the tightest fails."""
    if passes(tolerance):
        while (looser := _scaled(tolerance, 10)) <= _LOOSEST and passes(looser):
            tolerance = looser
        return tolerance
    while (tolerance := _scaled(tolerance, 0.1)) >= _TIGHTEST:
        if passes(tolerance):
            return tolerance
    return None


def _scaled(tolerance: float, factor: float) -> float:
    return float(f"{tolerance * factor:.3g}")  # or rounding errors would pile up


def _first_run(job: Job, solver: Solver) -> Outcome:
    outcome = Outcome(status="ok", timed_responses=job.timed_responses)
    compile_time = 0.0
    if solver.compile is not None:
        analysis, compile_time = timed(solver.compile, job.time_limit)
        if analysis is not None:
            outcome.output_bytes = analysis.output_size_in_bytes
            outcome.temporary_bytes = analysis.temp_size_in_bytes

    set_up_peak, resident = peak_memory(), reset_peak_memory()
    output, run_time = _timed_run(job, solver, job.first_run_limit)
    solve_peak = peak_memory()
    if set_up_peak and resident and solve_peak:
        outcome.peak_bytes = max(set_up_peak, solve_peak)
        outcome.solve_bytes = solve_peak - resident
    if job.entry.package == OURS and solver.compile is None:
        import jax

        outcome.output_bytes = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(output))
    outcome.times, outcome.first_call = [run_time], compile_time + run_time

    if (accuracy := solver.check(output)) is not None:
        outcome.gap, outcome.support = accuracy
        if accuracy.gap > job.gap:
            outcome.status = "inaccurate"
    return outcome


def _warm_times(job: Job, solver: Solver, first_time: float) -> list[float]:
    """Repeat for as long as the protocol allows. A very slow first run stands for itself."""
    budget = job.protocol.repeat_seconds * job.scale
    if first_time > 2 * budget and not solver.first_run_compiles:
        return [first_time]
    time.sleep(_SETTLE_SECONDS)
    return repeated(
        lambda: _timed_run(job, solver, job.time_limit)[1], job.protocol.repeats, budget
    )


def _timed_run(job: Job, solver: Solver, limit: float) -> tuple[Any, float]:
    """The output, and the seconds for all the responses, with their shared work counted once."""
    solver.reset()
    _, shared_time = timed(solver.set_up, limit)
    output, run_time = timed(solver.run, max((limit - shared_time) / job.scale, _SHORTEST_LIMIT))
    return output, shared_time + job.scale * run_time


def _describe_setup(outcome: Outcome, job: Job, problem: Problem) -> None:
    vector = np.ones(problem.X.shape[0], problem.X.dtype)
    outcome.pass_time = median(timed(lambda: vector @ problem.X)[1] for _ in range(_PASS_REPEATS))
    outcome.shape, outcome.design_bytes = (len(vector), problem.X.shape[1]), problem.design_bytes
    if job.entry.package == OURS:
        import jax  # not at the top: it would count towards a peer's memory

        outcome.device = jax.devices()[0].device_kind
    else:
        outcome.blas = blas_kernels()


def _import_library_from(checkout: Path) -> None:
    """Only the library: putting the checkout on the path would bring its benchmark too."""
    spec = spec_from_file_location(OURS, checkout / OURS / "__init__.py")
    assert spec is not None
    assert spec.loader is not None
    sys.modules[OURS] = module_from_spec(spec)
    spec.loader.exec_module(sys.modules[OURS])


def _load(job: Job, source: Path) -> Problem:
    if job.entry.is_baseline:
        assert job.baseline is not None
        _import_library_from(job.baseline)
    with source.open("rb") as file:
        # Copied into arrays that NumPy allocates, whose alignment and pages are a user's.
        return pickle.load(file).astype(job.case.dtype, copy=True)


if __name__ == "__main__":
    serve(Job, lambda job, source, save: measure(job, _load(job, source), save))
