"""What surrounds a scheme: the scan itself, the repairs, the limits and the rows of the result."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.indexing import choose
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.solution import Solution, describe
from sasvi_jax._problem.certificate.duality import stopping_gap
from sasvi_jax._problem.certificate.optimality import share_for_descent, shortfall, worst_miss
from sasvi_jax._problem.iterate import is_no_worse
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.problem import Problem
from sasvi_jax._screening.point import ScreeningPoint
from sasvi_jax._screening.region import Anchor
from sasvi_jax._screening.rules import keep
from sasvi_jax._solver.progress import Progress, no_progress

Count = Int[Array, ""]
# What a scheme carries from λ to λ. Its `point` is the solution so far.
State = TypeVar("State", bound=Any)


class Trial(NamedTuple):
    """One run of a scheme at one λ."""

    lam: Scalar
    budget: Count  # of steps
    is_repeat: Bool[Array, ""]


class Outcome(NamedTuple):
    """Of one trial."""

    gap: Scalar  # of the whole problem
    value: Scalar  # of the objective
    n_kept: Count  # in coefficients
    n_steps: Count


class _Tally(NamedTuple):
    state: Any
    gap: Scalar
    miss: Scalar
    n_kept: Count
    n_steps: Count
    progress: Progress


def guarded_scan(
    inputs: PathInputs, scheme: Callable[[State, Trial], tuple[State, Outcome]], first: State
) -> Solution:
    """Runs `scheme` at each λ until it is solved, the steps run out, or nothing improves."""
    problem, settings = inputs.problem, inputs.settings

    def unmet(gap: Scalar, miss: Scalar) -> Scalar:
        share = share_for_descent(settings.tol)
        return shortfall(gap, miss, share, settings.tol) if inputs.seeks_solution else gap

    def run(tally: _Tally, lam: Scalar, budget: Count) -> _Tally:
        is_repeat = tally.n_steps > 0
        trial = Trial(lam, budget - tally.n_steps, is_repeat)
        state, (gap, value, n_kept, n_steps) = scheme(tally.state, trial)
        miss = worst_miss(problem, state.point, lam) if inputs.seeks_solution else tally.miss
        is_short = unmet(gap, miss) > stopping_gap(problem, settings.tol, value)
        return _Tally(
            state,
            gap,
            miss,
            jnp.maximum(tally.n_kept, n_kept // problem.loss.tasks),
            jnp.minimum(tally.n_steps + jnp.maximum(n_steps, is_short), budget),
            tally.progress.after(unmet(gap, miss), value, inputs.negligible(gap, state.point.loss)),
        )

    def next_lambda(state: Any, row: tuple[Scalar, Count]) -> tuple[Any, Solution]:
        (lam, position), n_selected = row, inputs.n_selected(problem, state.point.coef)
        is_over = ~inputs.valid | inputs.must_stop(n_selected, position - 1)
        budget, zero = jnp.where(is_over, 0, settings.max_steps), jnp.int32(0)
        tally = _Tally(state, jnp.inf * lam, 0 * lam, zero, zero, no_progress(lam.dtype))

        def goes_on(tally: _Tally) -> Bool[Array, ""]:
            may_go_on = (tally.n_steps < budget) & ~tally.progress.is_stalled
            enough = stopping_gap(problem, settings.tol, tally.progress.objective)
            return ~(unmet(tally.gap, tally.miss) <= enough) & may_go_on

        if settings.fixed_steps is None:
            tally = loops.while_loop(goes_on, lambda tally: run(tally, lam, budget), tally)
        else:
            tally = run(tally, lam, budget)
        state, gap, miss, n_kept, n_steps, _ = tally
        return state, describe(inputs, state.point, gap, miss, n_kept, n_steps)

    rows = inputs.lambdas, jnp.arange(inputs.lambdas.size, dtype=jnp.int32)
    return lax.scan(next_lambda, loops.varying_like(first, inputs), rows)[1]


def kept_by_rule(inputs: PathInputs, anchor: Anchor, trial: Trial) -> Bool[Array, " p"]:
    """A repeat screens from the failed trial, and so takes back what a rule had wrongly dropped."""
    problem, settings = inputs.problem, inputs.settings
    kept = keep(problem, anchor, trial.lam, settings.rule)
    if settings.own_rule is not None:  # from the same λ, the strong rule keeps the violators
        by_user = _kept_by_user(inputs, settings.own_rule, anchor, trial.lam)
        kept = by_user | (trial.is_repeat & kept)
    kept |= trial.is_repeat & problem.penalty.support(anchor.point.coef)
    return kept if settings.max_kept is None else problem.penalty.shared(kept)


def _kept_by_user(inputs: PathInputs, rule: Callable, anchor: Anchor, lam: Scalar) -> Array:
    problem, units = inputs.problem, inputs.units
    assert units is not None
    bare = replace(problem, design=None)  # type: ignore[arg-type]
    point = ScreeningPoint(units.lambdas_out(anchor.lam), bare, units, anchor)
    mask, tasks = rule(point, units.lambdas_out(lam)), problem.loss.tasks
    shape, dtype = getattr(mask, "shape", None), getattr(mask, "dtype", type(mask).__name__)
    if shape != (problem.width // tasks,) or dtype != jnp.bool_:
        raise ValueError(
            f"rule must return a boolean mask of shape ({problem.width // tasks},), "
            f"but returned {dtype} of shape {shape}"
        )
    return jnp.repeat(mask, tasks)


def better_of(problem: Problem, found: Anchor, start: Anchor, is_certified: Array) -> Anchor:
    """FISTA can go uphill. The gap of what it found then holds for its start too."""
    is_taken = is_certified | is_no_worse(problem, found.point, start.point, found.lam)
    return choose(is_taken, found, start)._replace(lam=found.lam)
