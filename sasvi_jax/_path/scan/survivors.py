"""Minimises over the features that screening kept. A mask saves nothing, so they are gathered."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.indexing import count, take
from sasvi_jax._lanes.platforms import on_backend
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.rounds.working_set import likely_groups
from sasvi_jax._path.scan.guards import Trial
from sasvi_jax._path.scan.packed import masked, without_padding
from sasvi_jax._path.scan.screened_scan import Minimum
from sasvi_jax._path.scan.sizes import gather_sizes, newton_capacities, static_width
from sasvi_jax._problem.certificate.equalities import only_unpenalised
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._screening.region import Anchor
from sasvi_jax._screening.survivors import first_in_line, rank_by_bound
from sasvi_jax._solver.ista import fixed_descent, proximal_descent
from sasvi_jax._solver.newton import newton_descent

Mask = Bool[Array, " p"]


def by_ista(
    inputs: PathInputs,
    backend: Backend,
    anchor: Anchor,
    kept: Mask,
    trial: Trial,
    sizes: tuple[int, ...] = (),
) -> Minimum:
    """By ISTA if the settings name it, and else by FISTA, in the least width that will do."""
    method = "ista" if inputs.settings.solver == "ista" else "fista"
    sizes = sizes or gather_sizes(inputs.problem, inputs.settings.rule != "none", backend)
    methods = dict.fromkeys(sizes, method)
    return _in_least_size(inputs, backend, methods, anchor.point.coef, kept, trial)


def by_newton(
    inputs: PathInputs,
    backend: Backend,
    anchor: Anchor,
    kept: Mask,
    trial: Trial,
    one_size: bool = False,
) -> Minimum:
    """On the kept groups that are likely to be active, and by FISTA if they are too many."""
    problem = inputs.problem
    capacities = newton_capacities(problem)[-1 if one_size else 0 :]
    methods = {problem.width: "fista"} | dict.fromkeys(capacities, "newton")
    chosen = likely_groups(problem, anchor, kept, trial.lam)
    return _in_least_size(inputs, backend, methods, anchor.point.coef, chosen, trial)


def by_fixed_steps(inputs: PathInputs, anchor: Anchor, kept: Mask, trial: Trial) -> Minimum:
    """On `max_kept` gathered features, or else masked at the full width."""
    problem, settings, coef = inputs.problem, inputs.settings, anchor.point.coef
    assert settings.fixed_steps is not None
    is_fista = settings.solver == "fista"
    descend = partial(fixed_descent, steps=settings.fixed_steps, accelerated=is_fista)
    if (size := static_width(inputs)) is None:
        coef = descend(masked(problem, kept), jnp.where(kept, coef, 0), trial.lam)
        return coef, problem.matvec(coef), trial.budget
    rank = rank_by_bound(problem, anchor, trial.lam, inputs.settings.rule)
    indices = first_in_line(problem, coef, kept, rank, size)
    survivors = problem.gather(indices, static_trips=True)

    def solve(backend: Backend, given: tuple[Problem, Array, Array, Array]) -> Array:
        # On a CPU a branch is cheap, and one lane's columns stay in the cache.
        survivors, used, *rest = given
        own = without_padding(survivors, used) if backend.is_cpu else survivors
        return backend.for_lanes(2).each_lane(backend.as_kernel(descend))(own, *rest)

    given = survivors, count(indices < problem.width), take(coef, indices), trial.lam
    small = on_backend(solve, given, only_cpu=settings.target.only_cpu, one_trace=False)
    return problem.spread(small, indices), survivors.matvec(small), trial.budget


def _in_least_size(
    inputs: PathInputs,
    backend: Backend,
    methods: dict[int, str],
    coef: Features,
    kept: Mask,
    trial: Trial,
) -> Minimum:
    # A rounding that hides a penalised constraint is left to the certificate, which compiles once.
    problem = replace(inputs.problem, equalities=only_unpenalised(inputs.problem))
    sizes = sorted(methods)
    in_size = partial(_descend, backend=backend, seeks_solution=inputs.seeks_solution)
    solvers = [partial(in_size, size=k, method=methods[k]) for k in sizes]
    rows, itemsize = problem.loss.rows, problem.dtype.itemsize
    lane_bytes = [
        itemsize * k * (4 * rows if methods[k] == "newton" else rows if k < sizes[-1] else 8)
        for k in sizes
    ]
    wanted = jnp.where(trial.budget > 0, count(problem.penalty.shared(kept)), 0)
    tier = count(wanted > jnp.asarray(sizes[:-1], jnp.int32))
    descend = backend.each_lane(lambda tier, *x: backend.switch(tier, solvers, lane_bytes, *x))
    start = jnp.where(kept, coef, 0)
    return descend(tier, problem, start, kept, trial.lam, inputs.settings.tol, trial.budget)


@partial(jax.jit, static_argnames=("size", "method", "backend", "seeks_solution"))
def _descend(
    problem: Problem,
    coef: Features,
    kept: Mask,
    lam: Scalar,
    tol: Scalar,
    budget: Int[Array, ""],
    size: int,
    method: str,
    backend: Backend,
    seeks_solution: bool,
) -> Minimum:
    descend: Callable[..., tuple[Array, Array]] = partial(newton_descent, backend=backend)
    if method != "newton":
        descend = backend.as_kernel(
            partial(proximal_descent, accelerated=method == "fista", seeks_solution=seeks_solution)
        )
    if size == problem.width and method != "newton":
        coef, steps = descend(masked(problem, kept), coef, lam, tol, budget)
        return coef, problem.matvec(coef), steps
    indices = problem.penalty.members(problem.penalty.shared(kept), size)
    survivors = masked(problem, kept).gather(indices)
    small, steps = descend(survivors, take(coef, indices), lam, tol, budget)
    return problem.spread(small, indices), survivors.matvec(small), steps
