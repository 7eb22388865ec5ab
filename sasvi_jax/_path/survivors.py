"""Minimises over the features that screening kept. A mask saves nothing, so they are gathered."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from sasvi_jax._execution.backend import Backend
from sasvi_jax._execution.indexing import count, take
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.sizes import gather_sizes, newton_capacities
from sasvi_jax._path.working_set import likely_groups
from sasvi_jax._problem.hidden import only_unpenalised
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._screening.region import Anchor
from sasvi_jax._solver.ista import fixed_descent, proximal_descent
from sasvi_jax._solver.newton import newton_descent

Minimum = tuple[Features, Vector, Int[Array, ""]]  # β, Xβ and the steps taken
Mask = Bool[Array, " p"]


def by_ista(
    inputs: PathInputs, backend: Backend, anchor: Anchor, kept: Mask, lam: Scalar, budget: Array
) -> Minimum:
    """By ISTA if the settings name it, and else by FISTA."""
    method = "ista" if inputs.settings.solver == "ista" else "fista"
    methods = dict.fromkeys(gather_sizes(inputs.problem, inputs.settings.rule, backend), method)
    return _in_least_size(inputs, backend, methods, anchor.point.coef, kept, lam, budget)


def by_newton(
    inputs: PathInputs, backend: Backend, anchor: Anchor, kept: Mask, lam: Scalar, budget: Array
) -> Minimum:
    """On the kept groups that are likely to be active, and by FISTA if they are too many."""
    problem = inputs.problem
    methods = {problem.width: "fista"} | dict.fromkeys(newton_capacities(problem), "newton")
    chosen = likely_groups(problem, anchor, kept, lam)
    return _in_least_size(inputs, backend, methods, anchor.point.coef, chosen, lam, budget)


def by_fixed_steps(
    inputs: PathInputs, anchor: Anchor, kept: Mask, lam: Scalar, budget: Array
) -> Minimum:
    """At the full width, so that each step of a batch is two matrix products."""
    problem, settings = _masked(inputs.problem, kept), inputs.settings
    assert settings.fixed_steps is not None
    start = jnp.where(kept, anchor.point.coef, 0)
    coef = fixed_descent(problem, start, lam, settings.fixed_steps, settings.solver == "fista")
    return coef, problem.matvec(coef), budget


def _in_least_size(
    inputs: PathInputs,
    backend: Backend,
    methods: dict[int, str],
    coef: Features,
    kept: Mask,
    lam: Scalar,
    budget: Array,
) -> Minimum:
    # A rounding that hides a penalised constraint is left to the certificate, which compiles once.
    problem = replace(inputs.problem, hidden=only_unpenalised(inputs.problem))
    sizes = sorted(methods)
    solvers = [partial(_descend, size=k, method=methods[k], backend=backend) for k in sizes]
    rows, itemsize = problem.loss.rows, problem.dtype.itemsize
    lane_bytes = [
        itemsize * k * (4 * rows if methods[k] == "newton" else rows if k < sizes[-1] else 8)
        for k in sizes
    ]
    wanted = jnp.where(budget > 0, count(problem.penalty.shared(kept)), 0)
    tier = count(wanted > jnp.asarray(sizes[:-1], jnp.int32))
    descend = backend.each_lane(lambda tier, *x: backend.switch(tier, solvers, lane_bytes, *x))
    start = jnp.where(kept, coef, 0)
    tol = inputs.settings.tol / jnp.where(budget < inputs.settings.max_steps, 4, 1)  # for a repeat
    return descend(tier, problem, start, kept, lam, tol, budget)


@partial(jax.jit, static_argnames=("size", "method", "backend"))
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
) -> Minimum:
    descend: Callable[..., tuple[Array, Array]] = partial(newton_descent, backend=backend)
    if method != "newton":
        descend = backend.fuse(partial(proximal_descent, accelerated=method == "fista"))
    if size == problem.width and method != "newton":
        coef, steps = descend(_masked(problem, kept), coef, lam, tol, budget)
        return coef, problem.matvec(coef), steps
    indices = problem.penalty.members(problem.penalty.shared(kept), size)
    survivors = _masked(problem, kept).gather(indices)
    small, steps = descend(survivors, take(coef, indices), lam, tol, budget)
    coef = jnp.zeros_like(coef).at[indices].set(small, mode="drop")
    return coef, survivors.matvec(small), steps


def _masked(problem: Problem, kept: Mask) -> Problem:
    return replace(problem, norm=jnp.where(kept, problem.norm, 0))
