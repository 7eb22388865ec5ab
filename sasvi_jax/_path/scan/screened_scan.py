"""The paper's scheme, as a `lax.scan` over the grid.

    for λ₂ in the grid, from the largest down:
        kept = the features that the rule cannot discard, given β₁ at λ₁
        β₂ = the minimum over the kept features, by ISTA from β₁
        gap = the duality gap of β₂ for the whole problem
        β₁, λ₁ = β₂, λ₂

`guards` holds the loop itself, with the repairs and the bookkeeping. Nothing here knows of batches:
`jax.vmap` maps the whole scan.
"""

from collections.abc import Callable

from jaxtyping import Array, Bool

from sasvi_jax._lanes.indexing import count
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.scan.guards import Count, Outcome, Trial, better_of, guarded_scan, kept_by_rule
from sasvi_jax._path.solution import Solution
from sasvi_jax._path.start import starting_point
from sasvi_jax._problem.certificate.duality import relative_gap
from sasvi_jax._problem.iterate import evaluate, objective
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.penalty import Features
from sasvi_jax._screening.region import Anchor, make_anchor

Minimum = tuple[Features, Vector, Count]  # β, Xβ and the steps taken
Minimise = Callable[[Anchor, Bool[Array, " p"], Trial], Minimum]


def screened_scan(inputs: PathInputs, minimise: Minimise) -> Solution:
    """A row for each λ, in descending order."""
    first, null = first_anchor(inputs)

    def screen_solve_certify(anchor: Anchor, trial: Trial) -> tuple[Anchor, Outcome]:
        kept = kept_by_rule(inputs, anchor, trial)
        coef, fitted, n_steps = minimise(anchor, kept, trial)
        anchor, gap = certify(inputs, anchor, coef, fitted, trial.lam, null)
        value = objective(inputs.problem, anchor.point, trial.lam)
        return anchor, Outcome(gap, value, count(kept), n_steps)

    return guarded_scan(inputs, screen_solve_certify, first)


def certify(
    inputs: PathInputs, last: Anchor, coef: Features, fitted: Vector, lam: Scalar, null: Features
) -> tuple[Anchor, Scalar]:
    """One pass over X gives the gap of β, and all that the rule needs to screen from it."""
    problem, tol = inputs.problem, inputs.settings.tol
    point = evaluate(problem, coef, fitted)
    gap = relative_gap(problem, point, lam, tol)
    return better_of(problem, make_anchor(problem, point, lam, null), last, gap <= tol), gap


def first_anchor(inputs: PathInputs) -> tuple[Anchor, Features]:
    """Also the correlations at β = 0."""
    point, lam, null = starting_point(inputs, inputs.lambdas[0], inputs.settings.warm_start)
    return make_anchor(inputs.problem, point, lam, null), null
