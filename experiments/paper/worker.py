"""The process that runs the jobs. It reads one from each line, and prints its records."""

import sys
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float

from experiments.data import DataError
from experiments.machine import describe_machine
from experiments.paper.discards import count_discards, discarded_as_printed, discarded_by_library
from experiments.paper.jobs import Accuracy, Job, Rejection, Timing
from experiments.paper.problem import Problem, Solution, build_problem, compile_path, solve_path
from experiments.paper.records import Record

_REFERENCE_TOL = 1e-12
_REFERENCE_STEPS = 100_000


def measure(
    job: Job,
    directory: Path | None,
    save: Callable[[Record], None] = lambda record: None,
    only_compiles: bool = False,
) -> Record:
    """Run the job. `save` gets what should be reported if the time limit ends the process."""
    try:
        problem = build_problem(job, directory)
    except DataError as error:
        return Record.without_data(error, job=job)
    record = Record(job=job, status="time limit", environment=_environment(), shape=problem.X.shape)
    save(record)
    match job.task:
        case Timing() as task if only_compiles:
            compile_path(problem.on_device(job.dtype), task.solver, task.rule, task.pooled)
            record.status = "ok"
        case Timing() as task:
            _time_path(record, problem, task)
        case Rejection() as task:
            _screen_reference(record, problem, task)
        case Accuracy() as task:
            _screen_inexact_path(record, problem, task)
    return record


def _time_path(record: Record, problem: Problem, task: Timing) -> None:
    job, options = record.job, task.model_dump(exclude={"kind"})
    solution = solve_path(problem, job.dtype, time_limit=job.time_limit, repeat=True, **options)
    _note_solution(record, solution)
    record.seconds, record.compile_seconds = solution.seconds, solution.compile_seconds


def _screen_reference(record: Record, problem: Problem, task: Rejection) -> None:
    reference = _solve_reference(problem)
    _note_solution(record, reference)
    record.lambda_ratios = _lambda_ratios(problem.lambdas)
    for rule in task.rules:
        discarded = discarded_by_library(problem, reference.coef, rule, record.job.dtype)
        record.discards[rule] = count_discards(discarded, reference.coef[1:])


def _screen_inexact_path(record: Record, problem: Problem, task: Accuracy) -> None:
    job, options = record.job, task.model_dump(exclude={"kind"})
    inexact = solve_path(problem, job.dtype, rule="sasvi", time_limit=job.time_limit, **options)
    reference = _solve_reference(problem)
    _note_solution(record, inexact if reference.converged else reference)
    record.lambda_ratios = _lambda_ratios(problem.lambdas)
    forms = {
        "printed": discarded_as_printed(problem, inexact.coef),
        "sasvi": discarded_by_library(problem, inexact.coef, "sasvi", job.dtype),
    }
    record.discards = {form: count_discards(forms[form], reference.coef[1:]) for form in forms}


def _solve_reference(problem: Problem) -> Solution:
    # With no rule, so that no rule is judged by solutions that it helped to find.
    return solve_path(
        problem,
        "float64",
        solver="auto",
        rule="none",
        tol=_REFERENCE_TOL,
        max_steps=_REFERENCE_STEPS,
    )


def _note_solution(record: Record, solution: Solution) -> None:
    record.status = "ok" if solution.converged else "not converged"
    record.gap, record.steps = solution.gap, solution.steps


def _lambda_ratios(lambdas: Float[np.ndarray, " L"]) -> list[float]:
    return (lambdas[1:] / lambdas[0]).tolist()


def _environment() -> dict[str, str]:
    return {"device": jax.devices()[0].device_kind, **describe_machine("jaxlib")}


def _serve(directory: str, *flags: str) -> None:
    def send(record: Record) -> None:
        sys.stdout.buffer.write(record.model_dump_json().encode() + b"\n")
        sys.stdout.buffer.flush()

    for line in sys.stdin.buffer:
        job = Job.model_validate_json(line)
        send(measure(job, Path(directory), send, "--compile-only" in flags))
        print(flush=True)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
