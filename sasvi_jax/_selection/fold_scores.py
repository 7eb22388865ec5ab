"""The held-out losses along one grid. A fold is a vector of weights, so all share X."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._fit.as_result import as_result, solve_status
from sasvi_jax._fit.attempts import Outcome, attempt, is_any_left, with_fallback
from sasvi_jax._fit.result import PathResult
from sasvi_jax._inputs.arrays import is_concrete
from sasvi_jax._inputs.folds import Folds
from sasvi_jax._inputs.settings import Settings
from sasvi_jax._lanes.indexing import indices_of, row_of, take
from sasvi_jax._lanes.scheduling import items_in_turn
from sasvi_jax._lanes.vmap_rules import lanes_that_share
from sasvi_jax._path.inputs import Extras, PathEnd, Request, is_valid
from sasvi_jax._path.route import Workload, builds_gram_per_fold
from sasvi_jax._path.solution import Attempt, Solution
from sasvi_jax._problem.build import build_problem, with_gram_matrix
from sasvi_jax._problem.data import Data, Model
from sasvi_jax._problem.dense import as_dense
from sasvi_jax._problem.design import Design
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import row_sum
from sasvi_jax._problem.units import Units
from sasvi_jax._runtime.program import program
from sasvi_jax._runtime.tracing import explicit_mesh
from sasvi_jax._selection.search_end import Outlook, look_ahead

_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**22, 2**26  # of the paths that are held at once
_CPU_GROUPS = 8


class Scores(NamedTuple):
    loss: Float[Array, "*K L"]  # on the held-out rows
    gap: Float[Array, "*K L"]
    status: Int[Array, "*K L"]
    outlook: Outlook | None = None
    last_fit: PathResult | None = None  # at the least λ


class Validation(NamedTuple):
    data: Data
    train: Folds
    test: Folds
    settings: Settings


def validation_of(data: Data, settings: Settings, folds: tuple[Folds, Folds]) -> Validation:
    data = data._replace(design=data.design.without_gram())  # it is that of all the rows
    return Validation(data, *folds, settings)


def most_held_out(test: Folds) -> int:
    """No fold holds out more rows. It is rounded up, so that similar folds share a program."""
    rows, step = test.shape[1], -(-test.shape[1] // 16)
    most = int(np.count_nonzero(np.asarray(test), axis=1).max()) if is_concrete(test) else rows
    return min(-(-most // step) * step, rows)


def row_weights(data: Data) -> Vector:
    weight = data.model.sample_weight
    return jnp.ones_like(data.y, shape=len(data.y)) if weight is None else weight


def scores_and_fits(validation: Validation, grid: Float[Array, " L"], held_out: int) -> Scores:
    """For a descending grid."""
    run = partial(_scores_and_fits, validation, grid, held_out=held_out)
    return with_fallback(run, validation.settings).result


@partial(program, static=("is_split", "held_out"))
def _scores_and_fits(
    validation: Validation,
    grid: Float[Array, " L"],
    earlier: Outcome | None,
    is_split: bool,
    held_out: int,
) -> tuple[Outcome, Bool[Array, ""] | None]:
    outcome = score_folds(validation, grid, earlier, is_split, held_out, keeps_fit=True)
    return outcome, is_any_left(outcome, is_split)


def score_folds(
    validation: Validation,
    grid: Float[Array, " L"],
    earlier: Outcome | None,
    is_split: bool,
    held_out: int,
    end: PathEnd | None = None,
    keeps_fit: bool = False,
) -> Outcome:
    """The `Scores` of each fold. They have an outlook with an `end`, or with the last fit."""
    data, settings, weight = validation.data, validation.settings, row_weights(validation.data)
    train, test = validation.train * weight[None], validation.test * weight[None]

    items = _Fold(train, test, jax.vmap(row_sum)(train) / row_sum(weight))
    is_cpu = settings.target.only_cpu or settings.target.default_is_cpu
    lanes = lanes_that_share((data.design, items))
    work = Workload(settings.solver, grid.size, lanes, is_cpu=is_cpu)
    in_turn = builds_gram_per_fold(data, work) and explicit_mesh(data) is None

    def prepare(design: Design, fold: _Fold) -> Callable[..., Outcome]:
        if in_turn:
            still = lax.stop_gradient((as_dense(design), fold.train))
            gram = with_gram_matrix(*still, fit_intercept=data.model.fit_intercept)
            design = as_dense(design).with_gram(gram)
        return partial(_score, design, fold, keeps_fit, is_split)

    lane = _Lane(data.y, replace(data.model, sample_weight=None), grid, settings, end)
    if not in_turn:
        return jax.vmap(lambda fold, own: prepare(data.design, fold)(lane, own))(items, earlier)
    entries = _CPU_ENTRIES if is_cpu else _ACCELERATOR_ENTRIES
    group = max(entries // (grid.size * (data.design.shape[1] + held_out)), 2)
    is_held_out = (validation.test > 0) | (held_out == weight.size)
    items = items._replace(rows=jax.vmap(partial(indices_of, size=held_out))(is_held_out))
    shared, own = (data.design, items), (lane, earlier)
    if end is None or end.n_needed is None:
        return items_in_turn(prepare, shared, own, group)
    # Few responses need a later trip of a search, and in small groups those cost little.
    group = min(group, max(lanes // _CPU_GROUPS, 2)) if is_cpu else group
    return items_in_turn(prepare, shared, own, group, lambda lane: lane.end.n_needed > 0)


class _Fold(NamedTuple):
    train: Vector
    test: Vector
    share: Scalar  # of the whole weight
    rows: Int[Array, " m"] | None = None  # those held out, where the solver reads no X


class _Lane(NamedTuple):
    y: Array
    model: Model
    grid: Float[Array, " L"]
    settings: Settings
    end: PathEnd | None


def _score(
    design: Design,
    fold: _Fold,
    keeps_fit: bool,
    is_split: bool,
    lane: _Lane,
    earlier: Outcome | None,
) -> Outcome:
    data = Data(design, lane.y, replace(lane.model, sample_weight=fold.train))
    (problem, units), grid, settings = build_problem(data), lane.grid * fold.share, lane.settings

    def describe(found: Attempt) -> Scores:
        report, lambdas = found.solution.report, units.lambdas_in(grid)
        loss = _held_out_loss(problem, units, found.solution, fold)
        status = solve_status(report, settings, is_valid(problem, lambdas, settings))
        scores = Scores(loss, report.gap, status)
        if keeps_fit or lane.end is not None:
            outlook = look_ahead(problem, lambdas, found, status, lane.end)
            scores = scores._replace(outlook=outlook)
        fit = _last_fit(problem, units, grid, found, settings) if keeps_fit else None
        return scores._replace(last_fit=fit)

    extras = Extras(fitted=fold.rows is None, last_point=keeps_fit)
    request = Request(data, units, grid, settings, extras, end=lane.end)
    return attempt(problem, request, describe, earlier, is_split)


def _held_out_loss(problem: Problem, units: Units, solution: Solution, fold: _Fold) -> Array:
    """A solver that reads X has the fitted values of the held-out rows too."""
    test, fitted = jnp.repeat(fold.test, problem.loss.tasks), solution.report.fitted
    held_out = replace(problem.loss, weight=test / jnp.where(test.any(), test.sum(), 1))
    if (rows := fold.rows) is not None:
        held_out = jax.tree.map(partial(take, indices=rows), held_out)
        design = as_dense(problem.design)
        fitted = design._replace(matrix=take(design.matrix, rows, axis=0)).matvec(solution.values)
    assert fitted is not None
    predictors = jax.vmap(held_out.with_intercept)(fitted, solution.report.intercept)
    return jax.vmap(held_out.value)(predictors) / units.y / units.y * held_out.held_out_factor


def _last_fit(
    problem: Problem, units: Units, grid: Float[Array, " L"], found: Attempt, settings: Settings
) -> PathResult:
    """From the point at which the lane stopped, so that no other row need be kept."""
    solution, last = found.solution, jnp.argsort(units.lambdas_in(grid), descending=True)[-1]
    report = row_of(solution.report, last)._replace(n_steps=solution.report.n_steps.max())
    lam, row = jax.tree.map(lambda x: x[None], (grid[last], Solution(found.point, None, report)))  # type: ignore[arg-type]
    return jax.tree.map(lambda field: field[0], as_result(problem, units, lam, row, settings))
