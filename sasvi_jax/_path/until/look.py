"""What a round of `lasso_until` learns of all features, from the Gram matrix or else from X."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from sasvi_jax._lanes.indexing import entry, gather
from sasvi_jax._lanes.slots import Index, WholeArrays
from sasvi_jax._path.gram.path import Start, split_off_members, survey_of
from sasvi_jax._path.gram.round import Survey, outsiders_are_settled
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.solution import Cause, Stop
from sasvi_jax._path.until.line import Entry, Line, first_entry
from sasvi_jax._problem.certificate.optimality import likely_error
from sasvi_jax._problem.iterate import residual
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._solver.gram_pivots import Support


class Look(NamedTuple):
    survey: Survey
    outside: Features  # every correlation, with 0 for the members
    is_clear: Bool[Array, ""]  # no outsider violates its condition
    first: Stop  # at λ_max, if no penalised feature is active
    entering: Entry | None  # only `max_features` needs the next knot


def look_ahead(
    slot_ops: WholeArrays,
    inputs: PathInputs,
    start: Start,
    support: Support,
    line: Line,
    lam: Scalar,
) -> Look:
    problem, noise = inputs.problem, _noise(slot_ops, inputs.problem, support)
    correlation, slope = _correlations(slot_ops, inputs, start.null, support, line)
    if inputs.until is None or inputs.until.max_features is None:
        survey, outside = survey_of(slot_ops, problem, start.limits, support, correlation, lam)
        is_clear = outsiders_are_settled(inputs, start.limits, survey, lam)
        return Look(
            survey._replace(noise=noise), outside, is_clear, _first_to_enter(problem, survey), None
        )

    inside, outside = split_off_members(slot_ops, support, correlation)
    slope = split_off_members(slot_ops, support, slope)[1]
    entering = first_entry(slot_ops, inputs, outside, slope, lam, noise)
    # The second candidate is padding. With a single one, XLA would decline the kernel.
    pull = jnp.stack([entry(outside, entering.feature), jnp.zeros_like(lam)])
    survey = Survey(inside, jnp.stack([entering.feature] * 2), pull, entering.below, noise)
    first = Stop(entering.above, jnp.int32(Cause.ENTRY), entering.feature)
    return Look(survey, outside, entering.below < lam, first, entering)


def _noise(slot_ops: WholeArrays, problem: Problem, support: Support) -> Scalar:
    """As `likely_error`. Where β is huge, float32 is left to the fallback, but float64 is not."""
    if problem.dtype == jnp.float32:
        return likely_error(problem)

    def term(row: Index) -> Scalar:
        return jnp.abs(entry(support.coef, row)) * entry(problem.norm, entry(support.members, row))

    size = slot_ops.total(term, support.coef.size, support.used)
    return likely_error(problem) + 4 * epsilon(problem.dtype) / problem.rounding * size


def _correlations(
    slot_ops: WholeArrays, inputs: PathInputs, null: Features, support: Support, line: Line
) -> tuple[Features, Features]:
    """Xᵀy − Gβ, and its slope −Gd as λ falls."""
    problem, loss, members = inputs.problem, inputs.problem.loss, support.members
    if problem.gram is not None:
        less = partial(
            slot_ops.subtract_rows, matrix=problem.gram, indices=members, used=support.used
        )
        return less(null, weights=support.coef), less(0 * null, weights=line.direction)
    fitted, shift = (
        problem.matvec(problem.spread(x, members)) for x in (support.coef, line.direction)
    )
    r = residual(problem, loss.predictor(fitted))
    return problem.rmatvec(r), -problem.rmatvec(loss.centred(shift))


def _first_to_enter(problem: Problem, survey: Survey) -> Stop:
    l1 = gather(problem.penalty.l1, survey.candidates)
    levels = safe_divide(problem.penalty.dual_norm(survey.pull), l1)
    best = lax.argmax(levels, 0, jnp.int32)
    return Stop(entry(levels, best), jnp.int32(Cause.ENTRY), entry(survey.candidates, best))
