"""The paper's scheme, as a `lax.scan` over the grid.

    for λ₂ in the grid, from the largest down:
        kept = the features that the rule cannot discard, given β₁ at λ₁
        β₂ = the minimum over the kept features, by ISTA from β₁
        gap = the duality gap of β₂ for the whole problem
        β₁, λ₁ = β₂, λ₂

Nothing here knows of batches: `jax.vmap` maps the whole scan.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from sasvi_jax._execution import loops
from sasvi_jax._execution.indexing import choose, count
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.solution import Solution, describe
from sasvi_jax._path.start import starting_point
from sasvi_jax._problem.duality import relative_gap
from sasvi_jax._problem.iterate import evaluate, is_no_worse, objective
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.penalty import Features
from sasvi_jax._screening.region import Anchor, make_anchor
from sasvi_jax._screening.rules import keep
from sasvi_jax._solver.progress import Progress, no_progress

Count = Int[Array, ""]
# From the anchor, the kept features, λ and a limit on the steps, to β, Xβ and the steps taken.
Minimise = Callable[[Anchor, Bool[Array, " p"], Scalar, Count], tuple[Features, Vector, Count]]


class _Step(NamedTuple):
    anchor: Anchor  # β₁ and λ₁ before the step, β₂ and λ₂ after it
    gap: Scalar
    n_kept: Count
    n_steps: Count
    progress: Progress


def screened_scan(inputs: PathInputs, minimise: Minimise) -> Solution:
    """A row for each λ, in descending order. No row's objective is above that of its start."""
    problem, settings = inputs.problem, inputs.settings
    start, start_lam, null = starting_point(inputs, inputs.lambdas[0], settings.warm_start)

    def screen_solve_certify(step: _Step, lam: Scalar, budget: Count) -> _Step:
        before = step.anchor.point
        kept = keep(problem, step.anchor, lam, settings.rule)
        kept |= (step.n_steps > 0) & problem.penalty.support(before.coef)

        coef, fitted, n_steps = minimise(step.anchor, kept, lam, budget - step.n_steps)

        point = evaluate(problem, coef, fitted)
        gap = relative_gap(problem, point, lam, settings.tol)

        # FISTA can go uphill. The gap then holds for the better point too.
        point = choose(
            (gap <= settings.tol) | is_no_worse(problem, point, before, lam), point, before
        )
        return _Step(
            anchor=make_anchor(problem, point, lam, null),
            gap=gap,
            n_kept=jnp.maximum(step.n_kept, count(kept) // problem.loss.tasks),
            n_steps=jnp.minimum(step.n_steps + jnp.maximum(n_steps, gap > settings.tol), budget),
            progress=step.progress.after(gap, objective(problem, point, lam), inputs.negligible),
        )

    def next_lambda(anchor: Anchor, lam: Scalar) -> tuple[Anchor, Solution]:
        is_over = ~inputs.valid | inputs.must_stop(inputs.n_selected(problem, anchor.point.coef))
        budget, zero = jnp.where(is_over, 0, settings.max_steps), jnp.int32(0)
        step = _Step(anchor, jnp.inf * lam, zero, zero, no_progress(lam.dtype))

        # With a safe rule, once is enough. The strong rule's mistakes are repaired by a repeat.
        def is_uncertified(step: _Step) -> Bool[Array, ""]:
            return ~(step.gap <= settings.tol) & (step.n_steps < budget) & ~step.progress.is_stalled

        if settings.fixed_steps is None:
            step = loops.while_loop(
                is_uncertified, lambda x: screen_solve_certify(x, lam, budget), step
            )
        else:
            step = screen_solve_certify(step, lam, budget)
        return step.anchor, describe(inputs, step.anchor.point, step.gap, step.n_kept, step.n_steps)

    first = loops.alike(make_anchor(problem, start, start_lam, null), inputs)
    return lax.scan(next_lambda, first, inputs.lambdas)[1]
