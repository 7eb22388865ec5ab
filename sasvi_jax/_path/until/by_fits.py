"""The last resort of `lasso_until`: a search in which each λ is a whole fit.

The quick search keeps an explicit inverse, which nearly dependent columns spoil, and has room for
a few hundred features. This has every solver and proof, but it cannot follow the knots.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from sasvi_jax._lanes import lockstep
from sasvi_jax._lanes.indexing import choose, count, row_of
from sasvi_jax._lanes.slots import Index
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.solution import Solution, Stop, blank_solution, compact
from sasvi_jax._path.until.ends import ends_of, last_stop, unless_unreached
from sasvi_jax._path.until.line import Totals, first_limit
from sasvi_jax._path.until.steering import Bracket, Move, jump, within_path
from sasvi_jax._problem.iterate import penalty_norm
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon, safe_divide

_MOST_FITS = 200


class _Trial(NamedTuple):
    rows: Solution  # dense
    lam: Scalar
    totals: Totals
    bracket: Bracket
    move: Move
    steps: Index
    fits: Index
    has_arrived: Bool[Array, ""]


def finish_by_fits(
    solve: Callable[[PathInputs], Solution], inputs: PathInputs, rows: Solution
) -> Solution:
    """For a lane whose `rows` lack a certificate. If their gap is finite, their λ is the stop."""
    problem, settings, until, ends = inputs.problem, inputs.settings, inputs.until, ends_of(inputs)
    report = row_of(rows.report, jnp.int32(0))
    assert until is not None
    assert report.stop is not None
    is_found, start, none = report.gap < jnp.inf, report.stop, jnp.zeros_like(report.gap)
    is_wanted = (report.gap > settings.tol) & (is_found | (until.max_features is None))
    is_wanted &= inputs.valid & (report.n_steps < settings.max_steps)
    extras = replace(inputs.extras, fitted=True, is_hard=True)
    plain = inputs._replace(settings=replace(settings, max_nonzero=None), extras=extras, until=None)

    def next_fit(last: _Trial, is_going: lockstep.IsGoing) -> _Trial:
        lam, warm = last.move.stop.lam, replace(plain.settings, warm_start=last.rows.values[0])
        rows = solve(plain._replace(settings=warm, lambdas=lam[None], valid=jnp.asarray(is_going)))
        totals = _totals(inputs, rows, lam, last)
        first, end = start._replace(lam=ends.above), last_stop(problem, until, ends, totals, lam)
        goal = within_path(*first_limit(until, totals, lam), totals, first, end)
        bracket, move = jump(last.bracket, lam, goal, lam, jnp.bool_(True))
        is_there = jnp.abs(move.stop.lam - lam) <= epsilon(lam.dtype) ** 0.5 * lam
        has_arrived = is_found | last.move.is_aimed & move.is_aimed & is_there
        steps, move = last.steps + rows.report.n_steps[0], choose(has_arrived, last.move, move)
        return _Trial(rows, lam, totals, bracket, move, steps, last.fits + 1, has_arrived)

    def goes_on(trial: _Trial) -> Bool[Array, ""]:
        has_room = (trial.fits < _MOST_FITS) & (trial.steps < settings.max_steps)
        return is_wanted & ~trial.has_arrived & has_room

    no, zero = jnp.bool_(False), jnp.int32(0)
    trial = _Trial(
        rows=blank_solution(plain),
        lam=start.lam,
        totals=Totals(zero, none, none, none),
        bracket=Bracket(none, ends.above),
        move=Move(start, no),
        steps=report.n_steps,
        fits=zero,
        has_arrived=no,
    )
    end = lockstep.together(goes_on, next_fit, trial, lambda _: ())
    stop: Stop = unless_unreached(inputs, end.move.stop._replace(lam=end.lam), end.totals)
    values, indices, found = end.rows
    if settings.max_nonzero is not None:
        values, indices = (part[None] for part in compact(values[0], None, settings.max_nonzero))
    found = found._replace(
        fitted=found.fitted if inputs.extras.fitted else None,
        gap=jnp.where(end.has_arrived, found.gap, jnp.inf),
        n_steps=end.steps[None],
        stop=Stop(*(part[None] for part in stop)),
    )
    return choose(is_wanted, Solution(values, indices, found), rows)


def _totals(inputs: PathInputs, rows: Solution, lam: Scalar, last: _Trial) -> Totals:
    """q is that of the secant, which is exact once two fits lie on one line."""
    problem, coef, loss = inputs.problem, rows.values[0], inputs.problem.loss
    assert rows.report.fitted is not None
    l1_norm = penalty_norm(problem, coef)
    q = jnp.maximum(safe_divide(l1_norm - last.totals.l1_norm, last.lam - lam), 0)
    squared_residual = 2 * loss.value(loss.predictor(rows.report.fitted[0]))
    return Totals(count(problem.penalty.selected(coef)), l1_norm, squared_residual, q)
