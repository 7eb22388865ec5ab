"""Runs the contenders of a case one after the other, each in a new process."""

import os
import pickle
import time
from collections.abc import Sequence
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from experiments.benchmark.config import Case, Protocol
from experiments.benchmark.contenders import (
    CONTENDERS,
    GRAM,
    OURS,
    PEER_DISTRIBUTIONS,
    Contender,
    is_peer,
    is_script,
)
from experiments.benchmark.problem import Problem, build_problem
from experiments.benchmark.records import CaseRecord, Job, Outcome, Variant, read_records
from experiments.data import DataError
from experiments.machine import describe_machine
from experiments.records import write_atomically
from experiments.runner import measure_each
from experiments.workers import jax_environment, run_worker

# A later variant is stopped at this multiple of the best one's time, plus an allowance for a
# cold start.
_VARIANT_CUTOFF, _COLD_START_SECONDS = 1.5, 0.2
_BLAS_VARIABLES = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")  # they can force an older kernel
_MOST_GRAM_COLUMNS = 12_000  # `lars_path` in a loop holds three copies
_MOST_GRAM_OVER_X = 10  # for each response: past this, forming it costs more than a whole path


def run_case(
    case: Case,
    protocol: Protocol,
    contenders: Sequence[str],
    directory: Path | None,
    out: Path,
    baseline: Path | None = None,
    whole_process: bool = False,
    baseline_python: str | None = None,
) -> None:
    """Measure `contenders`, keeping the stored outcomes of the others if they are comparable."""
    record = _starting_record(case, protocol, out)
    jobs = [
        Job(
            case=case,
            protocol=protocol,
            contender=name,
            baseline=baseline,
            python=baseline_python if CONTENDERS[case.task][name].is_baseline else None,
            whole_process=whole_process and is_script(case.task, name),
        )
        for name in contenders
    ]

    def store(job: Job, outcome: Outcome) -> None:
        if outcome.status != "missing" or job.contender not in record.outcomes:
            record.outcomes[job.contender] = outcome
        write_atomically(record, out / f"{case.name}.json")

    try:
        problem = build_problem(case, directory, protocol.seed)
    except DataError as error:
        fault = Outcome.without_data(error)
        return measure_each(jobs, lambda job: fault, store)
    with TemporaryDirectory() as scratch:  # built once, since that can take longer than a solve
        source = Path(scratch, "problem.pickle")
        with source.open("wb") as file:
            pickle.dump(problem, file, pickle.HIGHEST_PROTOCOL)

        def measure(job: Job) -> Outcome:
            return _best_variant(_with_cutoff(job, record), problem, source)

        measure_each(jobs, measure, store)


def run_job(job: Job, source: Path) -> Outcome:
    """Measure one variant of one contender, on the problem stored in `source`."""
    uses_cache = job.entry.uses_compilation_cache
    environment = _environment(job, source.with_name("cache") if uses_cache else None)
    crashed = Outcome(status="failed")
    arguments = "experiments.benchmark.worker", job, source, environment, crashed
    run = partial(run_worker, *arguments, python=job.python)
    if uses_cache and (filling := run()).status == "failed":
        return filling
    return run()


def _with_processes(outcome: Outcome, job: Job, source: Path) -> Outcome:
    """Two runs of a script, of which the second finds the programs that the first has stored."""
    with TemporaryDirectory() as programs:
        for _ in range(2):
            own = job.model_copy(update={"tolerance": outcome.tolerance, "launched": time.time()})
            arguments = own, source, _environment(job, None), Outcome(status="failed")
            run = run_worker(
                "experiments.benchmark.process", *arguments, Path(programs), job.python
            )
            if run.status != "ok":
                outcome.message = f"its whole process: {run.summary}"
                break
            outcome.processes.append(run.time)
    return outcome


def _environment(job: Job, cache: Path | None) -> dict[str, str]:
    cleared = _BLAS_VARIABLES if job.variant.clears_blas_variables else ()
    environment = {name: value for name, value in os.environ.items() if name not in cleared}
    return environment | jax_environment(x64=job.case.dtype == "float64", cache=cache)


def variants(contender: Contender, problem: Problem) -> list[Variant]:
    """The ways in which one contender is tried. The fastest that passes the check counts."""
    settings = [s for s in contender.settings if s != GRAM or _suits_gram(problem)] or [""]
    if contender.package == OURS:
        return [Variant(setting=setting) for setting in settings]
    widened = [False, True] if problem.case.dtype == "float32" else [False]
    cleared = [True, False] if os.environ.keys() & _BLAS_VARIABLES else [False]
    return [
        Variant(setting=setting, in_float64=in_float64, clears_blas_variables=clears)
        for setting, in_float64, clears in product(settings, widened, cleared)
    ]


def _suits_gram(problem: Problem) -> bool:
    most_columns = min(_MOST_GRAM_COLUMNS, _MOST_GRAM_OVER_X * problem.y.size)
    return isinstance(problem.X, np.ndarray) and problem.X.shape[1] <= most_columns


def _best_variant(job: Job, problem: Problem, source: Path) -> Outcome:
    if find_spec(job.entry.package) is None:
        return Outcome(status="missing", message=f"{job.entry.package} is not installed")
    if job.entry.is_baseline and job.baseline is None:
        return Outcome(status="missing", message="it needs --baseline DIR")
    peer = is_peer(job.case.task, job.contender)
    tried: dict[Variant, Outcome] = {}
    for variant in variants(job.entry, problem):
        tried[variant] = outcome = run_job(job.model_copy(update={"variant": variant}), source)
        if peer and outcome.status == "ok":
            cutoff = _VARIANT_CUTOFF * outcome.time + _COLD_START_SECONDS
            job = job.model_copy(update={"cutoff": min(cutoff, job.first_run_limit)})

    winner = min(tried, key=lambda variant: _rank(tried[variant]))
    plain, best = next(iter(tried.values())), tried.pop(winner)
    best.setting = str(winner)
    best.other_settings = {str(variant): other.ending for variant, other in tried.items()}
    if not peer:  # a user's first call is the plain one, whichever is the faster later
        best.first_call = plain.first_call
    if job.whole_process and best.status == "ok":
        return _with_processes(best, job.model_copy(update={"variant": winner}), source)
    return best


def _rank(outcome: Outcome) -> tuple[int, float]:
    place = ["ok", "time limit", "inaccurate", "failed"].index(outcome.status)
    return place, outcome.time if outcome.status == "ok" else 0


def _with_cutoff(job: Job, record: CaseRecord) -> Job:
    """A peer far behind another decides no speed-up, and would take most of the run's time."""
    task, name, factor = job.case.task, job.contender, job.protocol.cutoff
    times = [
        outcome.time
        for other, outcome in record.outcomes.items()
        if other != name and is_peer(task, other) and outcome.status == "ok"
    ]
    if not (factor and times and is_peer(task, name)):
        return job
    return job.model_copy(update={"cutoff": max(factor * min(times), job.protocol.repeat_seconds)})


def _starting_record(case: Case, protocol: Protocol, out: Path) -> CaseRecord:
    machine, revision = describe_machine(*PEER_DISTRIBUTIONS), case.data.revision
    record = CaseRecord(case=case, protocol=protocol, machine=machine, data_revision=revision)
    stored = read_records(out).get(case.name)
    if stored is None or _conditions(stored) != _conditions(record):
        return record
    # A peer that was installed or removed since changes nobody else's time.
    if stored.machine | record.machine == record.machine | stored.machine:
        record.machine = stored.machine | record.machine
        record.outcomes = {n: o for n, o in stored.outcomes.items() if n in case.contenders}
    return record


def _conditions(record: CaseRecord) -> tuple[object, ...]:
    problem = record.case.model_dump(exclude={"contenders", "tolerances"})
    return problem, record.data_revision, record.protocol.seed, record.gap, record.time_limit
