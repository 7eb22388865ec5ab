"""When a search down the λ's has passed the best one. docs/mathematics.md has the reasons.

Nothing here is a proof. A flat loss is no sign of the end, since it can stay so for decades of λ.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._fit.status import Status
from sasvi_jax._lanes.indexing import count, entry
from sasvi_jax._lanes.products import dot
from sasvi_jax._path.inputs import PathEnd
from sasvi_jax._path.solution import Attempt, Solution
from sasvi_jax._problem.certificate.optimality import likely_error
from sasvi_jax._problem.iterate import residual
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import ROUGH

_BEYOND_CHANCE = 1.5  # added to √(2 log p), which is about the largest z-score of p noise features
_NO_CORRELATION = 1e-5  # as a z-score
_UNTRIED = 10, 1e8  # a column that is smaller still is taken for rounding
_FEWEST_IN_A_CROWD = 10
_SATURATED = 0.9  # features for each row
_PAST_BEST = 1.5  # as a ratio of λ's
_JUST_PAST_BEST, _SLIGHT_RISE = 1.15, 0.05  # a ratio that is enough with this share of a margin
_FLAT = 0.15  # margins for each unit of log λ
_SETTLED = 0.01  # of a margin
_EXACT = 1e-20


class Outlook(NamedTuple):
    """What the last row of a path says of the λ's below it."""

    n_solved: Int[Any, "..."]  # rows, from the largest λ down
    n_selected: Int[Any, "..."]
    may_gain: Bool[Any, "..."]  # a feature explains much of what is left, or has had no chance to
    is_crowded: Bool[Any, "..."]  # so many features are in that noise among them would show
    is_exhausted: Bool[Any, "..."]  # no further feature can enter, or next to none
    is_stuck: Bool[Any, "..."]  # the row has not converged

    def of_all_folds(self) -> "Outlook":
        reductions = "min", "max", "any", "any", "all", "any"
        return Outlook(*(getattr(x, name)(0) for x, name in zip(self, reductions, strict=True)))


class Curve(NamedTuple):
    """What a search minimises, from the largest λ down. A shorter one repeats its last row."""

    lambdas: Float[Any, " L"]
    loss: Float[Any, " L"]
    margin: Float[Any, ""]  # a difference in the loss that counts
    floor: Float[Any, ""]  # a loss that is all rounding


def held_out_curve(
    lambdas: Float[Any, " L"], mean: Float[Any, " L"], standard_error: Float[Any, " L"]
) -> Curve:
    """The margin is a standard error. A single fold has none."""
    xp, best = mean.__array_namespace__(), mean.argmin()
    margin = xp.where(standard_error[best] > 0, standard_error[best], mean[best] / 10)
    return Curve(lambdas, mean, margin, rounding_share(mean.dtype) * mean[0])


def rounding_share(dtype: Any) -> float:
    """Of the loss at λ_max, what is left of a fit that is exact."""
    return max((100 * epsilon(dtype)) ** 2, _EXACT)


def has_ended(curve: Curve, last: Int[Any, ""] | int, outlook: Outlook) -> Bool[Any, ""]:
    """For NumPy's arrays or JAX's."""
    (lambdas, loss, margin, floor), log = curve, curve.loss.__array_namespace__().log
    rise, ratio = loss[last] - loss.min(), lambdas[loss.argmin()] / lambdas[last]
    has_risen = rise > margin
    is_just_past = (ratio > _JUST_PAST_BEST) & (rise > _SLIGHT_RISE * margin)
    has_turned = outlook.is_crowded & ((ratio > _PAST_BEST) | is_just_past)
    slope = abs(loss[last - 1] - loss[last]) / log(lambdas[last - 1] / lambdas[last])
    is_spent = outlook.is_exhausted & (slope <= _FLAT * margin)
    is_past = (has_risen | has_turned | is_spent) & ~outlook.may_gain
    return is_past | (loss[last] <= floor) | outlook.is_stuck


def last_of_note(curve: Curve) -> Int[Any, ""]:
    """The first row that is well past the best λ, or after which nothing changes.

    A result ends there, and so does not depend on how much further the solver happened to go.
    """
    loss, xp = curve.loss, curve.loss.__array_namespace__()
    rows = xp.arange(loss.size, dtype=xp.int32)
    is_past = _PAST_BEST * curve.lambdas < curve.lambdas[loss.argmin()]
    differs = (abs(loss - loss[-1]) > _SETTLED * curve.margin) & (loss > curve.floor)
    return xp.minimum(xp.where(is_past, rows, rows[-1]).min(), (differs * (rows + 1)).max())


def look_ahead(
    problem: Problem,
    lambdas: Float[Array, " L"],
    found: Attempt,
    status: Int[Array, " L"],
    end: PathEnd | None,
) -> Outlook:
    """For descending `lambdas` in the solver's units, and dense rows.

    It needs either an `end` or the last point. Reading a row would make XLA store all of them.
    """
    problem, lambdas, (solution, point, _) = jax.lax.stop_gradient((problem, lambdas, found))
    is_converged = status == Status.CONVERGED.value
    last = _last_row(solution, is_converged, end)

    both = jnp.stack([jnp.maximum(last - 1, 0), last])
    (values, _, report), (before, lam) = jax.tree.map(lambda x: x[both], (solution, lambdas))
    fitted = problem.matvec(values) if report.fitted is None else report.fitted
    predictors = jax.vmap(problem.loss.with_intercept)(fitted, report.intercept)
    earlier, r = jax.vmap(residual, (None, 0))(problem, predictors)
    # On one support the Lasso's residual is linear in λ, so this is what it leaves at λ = 0.
    z = _largest_z_score(problem, r - (earlier - r) * safe_divide(lam, before - lam), r)

    penalty, n_rows = problem.penalty, count(problem.loss.weight > 0)
    n_selected = report.n_selected[1] if point is None else count(penalty.selected(point))
    n_candidates = count(penalty.selected(problem.norm))
    most_of_all = jnp.maximum(n_candidates - n_candidates // 4, _FEWEST_IN_A_CROWD)
    is_crowded = (n_selected >= most_of_all) | (n_selected >= 2 * n_rows**0.5)
    is_saturated = report.n_nonzero[1] >= _SATURATED * n_rows
    by_chance = (2 * jnp.log(problem.dtype.type(problem.width))) ** 0.5 + _BEYOND_CHANCE
    is_exhausted = (n_selected == n_candidates) | is_saturated | (z <= _NO_CORRELATION)
    # Above 1, a feature could not enter even if it explained all of r.
    distance = lam * penalty.l1 / (problem.norm * jnp.sqrt(dot(problem.loss.metric, r**2)))
    is_untried = (distance > _UNTRIED[0]) & (distance < _UNTRIED[1])
    may_gain = (z > by_chance) | is_untried.any() & ~is_saturated
    is_stuck = ~entry(is_converged, last)
    return Outlook(last + 1, n_selected, may_gain, is_crowded, is_exhausted, is_stuck)


def _last_row(
    solution: Solution, is_converged: Bool[Array, " L"], end: PathEnd | None
) -> Int[Array, ""]:
    """The first whose support is too large, or the last before a needless one that failed."""
    last = jnp.int32(is_converged.size - 1)
    if end is None:
        return last
    rows = jnp.arange(is_converged.size, dtype=jnp.int32)
    is_lost = ~is_converged & (rows >= (rows.size if end.n_needed is None else end.n_needed))
    is_large = solution.report.n_selected > end.most_selected  # type: ignore[operator]
    return jnp.min(rows - is_lost, where=is_lost | is_large, initial=last)


def _largest_z_score(problem: Problem, left: Vector, r: Vector) -> Scalar:
    """Of the correlations with `left`, if `r` is the noise. No column's units enter it."""
    correlation, metric = problem.rmatvec(left, ROUGH), problem.loss.metric
    size = correlation if problem.penalty.positive else jnp.abs(correlation)
    size -= 10 * likely_error(problem) * problem.unit_error
    share = metric / metric.sum()
    by_chance = jnp.sqrt(dot(metric, r**2) * dot(share, share))  # ‖r‖ / √n, for equal weights
    return safe_divide(problem.largest(safe_divide(size, problem.norm)), by_chance)
