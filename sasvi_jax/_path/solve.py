"""A fit is a first stage and one fallback.

The first stage is lean, and works in the data's dtype. It says which rows it leaves: those that it
could not finish or certify, and in float32 those that rounding puts in doubt. The fallback solves a
lane with such a row again from its start, in float64, with every solver and proof of its route.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from sasvi_jax._lanes.indexing import choose, entry
from sasvi_jax._lanes.vmap_rules import on_own_devices
from sasvi_jax._path.doubt import with_doubts
from sasvi_jax._path.inputs import PathInputs, Request
from sasvi_jax._path.restart import restart_in_float64
from sasvi_jax._path.scan.batch import scan_path
from sasvi_jax._path.scan.survivors import by_fixed_steps
from sasvi_jax._path.solution import Attempt, PartialPath, blank_attempt
from sasvi_jax._path.stages import run_route
from sasvi_jax._path.until.by_fits import finish_by_fits
from sasvi_jax._problem.certificate.equalities import (
    has_penalised_equalities,
    with_equalities,
    with_unpenalised,
)
from sasvi_jax._problem.certificate.optimality import hides_conditions, is_met
from sasvi_jax._problem.problem import Problem


def solve_path(problem: Problem, request: Request) -> Attempt:
    """A row for each λ, in the caller's order, each with its gap. Invalid input gives NaN."""
    if not request.settings.has_fallback:
        return first_stage(problem, request)
    if not widens(problem, request):  # the fallback would begin by repeating the first stage
        return _by_whole_route(request.inputs(problem))
    return fallback(problem, request, first_stage(problem, request))


def first_stage(problem: Problem, request: Request) -> Attempt:
    extras = replace(request.extras, ends_in_doubt=widens(problem, request))
    inputs = request._replace(extras=extras).inputs(with_unpenalised(problem))
    if inputs.settings.fixed_steps:
        scan = on_own_devices(lambda own: scan_path(own, partial(by_fixed_steps, own)))
        return blank_attempt(inputs)._replace(solution=scan(inputs))
    is_hopeless = inputs.valid & _is_hopeless(inputs)
    is_tried = inputs.valid & ~(is_hopeless & inputs.settings.fallback)
    path = with_doubts(inputs, run_route(inputs._replace(valid=is_tried), is_whole=False))
    is_left = _rows_left(inputs, path, is_hopeless) | ~is_tried
    return _needed_rows(inputs, Attempt(path.solution, path.point, is_left & inputs.valid))


def fallback(problem: Problem, request: Request, first: Attempt) -> Attempt:
    """`first`, with other rows for a lane that has left any."""
    if widens(problem, request):
        return restart_in_float64(_by_whole_route, request, first)
    inputs, is_wanted = request.inputs(problem), first.is_left.any()
    again = _by_whole_route(inputs._replace(valid=is_wanted))
    return choose(is_wanted, again._replace(is_left=first.is_left), first)


def widens(problem: Problem, request: Request) -> bool:
    """Whether there is a fallback, and it has more digits than the first stage."""
    return (
        problem.dtype == jnp.float32 and request.data is not None and request.settings.has_fallback
    )


def _by_whole_route(inputs: PathInputs) -> Attempt:
    if inputs.until is None:
        problem = with_equalities(inputs.problem, inputs.lambdas, inputs.settings.tol)
        path = run_route(inputs._replace(problem=problem), is_whole=True)
    else:
        path = run_route(inputs._replace(problem=with_unpenalised(inputs.problem)), is_whole=True)
        finish = partial(finish_by_fits, lambda one: _by_whole_route(one).solution)
        path = path._replace(solution=on_own_devices(finish)(inputs, path.solution))
    path = with_doubts(inputs, path)
    return Attempt(path.solution, path.point, jnp.zeros(inputs.lambdas.size, bool))


def _is_hopeless(inputs: PathInputs) -> Bool[Array, ""]:
    """Whether it is plain beforehand that the lane needs the fallback."""
    problem, lambdas, n_needed = inputs.problem, inputs.lambdas, inputs.n_needed
    if inputs.until is not None:
        return jnp.bool_(False)
    least = lambdas[-1] if n_needed is None else entry(lambdas, n_needed - 1)
    if problem.dtype == jnp.float64:
        return has_penalised_equalities(problem, least, inputs.settings.tol)
    return hides_conditions(problem, least) & inputs.seeks_solution


def _rows_left(
    inputs: PathInputs, path: PartialPath, is_hopeless: Bool[Array, ""]
) -> Bool[Array, " L"]:
    """In the caller's order. No fallback helps a row whose steps have run out."""
    report, settings, place = path.solution.report, inputs.settings, jnp.argsort(inputs.order)
    miss = jnp.zeros_like(report.gap) if report.miss is None else report.miss
    is_settled = (report.gap <= settings.tol) & is_met(miss, settings.tol)
    can_gain = is_hopeless | (inputs.problem.dtype == jnp.float32)
    is_left = ~is_settled & can_gain & (report.n_steps < settings.max_steps) | inputs.is_lost(miss)
    if report.n_selected is not None:  # the rows after a stop hold nothing
        is_stop = jax.vmap(inputs.must_stop)(report.n_selected, place)
        is_left &= place <= jnp.min(place, where=is_stop, initial=place.size)
    return is_left | (place >= path.done)


def _needed_rows(inputs: PathInputs, found: Attempt) -> Attempt:
    """A row that is left but not needed gets an infinite gap, in the place of a fallback."""
    if inputs.n_needed is None:
        return found
    is_needed, report = jnp.argsort(inputs.order) < inputs.n_needed, found.solution.report
    report = report._replace(gap=jnp.where(found.is_left & ~is_needed, jnp.inf, report.gap))
    return Attempt(found.solution._replace(report=report), found.point, found.is_left & is_needed)
