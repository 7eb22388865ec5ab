"""The estimators' calls of the core. None warns, so that an estimator can, in its own terms."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

import sasvi_jax as sj
from sasvi_jax._fit.grid import checked_lambda_max
from sasvi_jax._fit.run import fit
from sasvi_jax._fit.stalls import blame_unpenalised
from sasvi_jax._inputs.cost import checked_cost
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.settings import check_settings
from sasvi_jax._problem.data import Data
from sasvi_jax._runtime.batched.call import Call
from sasvi_jax._runtime.batched.cost import LaneCost
from sasvi_jax._runtime.batched.plan import Wishes
from sasvi_jax._runtime.batched.run import map_in_chunks
from sasvi_jax._selection.fold_scores import Scores, most_held_out, scores_and_fits, validation_of
from sasvi_jax.estimators._training_set import Folds, TrainingSet


class Settings(NamedTuple):
    loss: str
    fit_intercept: bool
    standardize: bool
    positive: bool
    l1_ratio: float | None  # None is the pure Lasso, which has a faster program
    tol: float
    max_steps: int


def solve(
    data: TrainingSet,
    settings: Settings,
    alpha: Float[ArrayLike, "*targets"],
    warm_start: Float[ArrayLike, "*targets columns"],
    workers: int | None,
) -> sj.PathResult:
    """The fit at one alpha, or one for each target, with an axis of targets if y has one."""

    def solve_target(y: Any, start: Any, alpha: Any) -> sj.PathResult:
        start = None if settings.loss in ("logistic", "poisson") else start.T
        return _fit(data._replace(y=y), settings, alpha, start)

    if not _has_targets(data, settings):
        return _on_host(solve_target(data.y, warm_start, _as_y(data, alpha)), settings)
    arguments: Any = (data.y, warm_start, np.broadcast_to(_as_y(data, alpha), len(data.y))), {}
    return _on_host(
        map_in_chunks(Call(solve_target, 0, arguments), Wishes(workers=workers)), settings
    )


def path(data: TrainingSet, settings: Settings, alphas: Float[ArrayLike, " L"]) -> sj.PathResult:
    return _on_host(_fit(data, settings, _as_y(data, alphas), None), settings)


def alpha_max(data: TrainingSet, settings: Settings) -> Float[np.ndarray, "*targets"]:
    def of_target(y: Any) -> Any:
        return checked_lambda_max(_checked(data._replace(y=y), settings))

    each = jax.vmap(of_target) if _has_targets(data, settings) else of_target
    return np.asarray(each(data.y), float)


def cause_of_stall(data: TrainingSet, settings: Settings) -> str | None:
    first = data._replace(y=data.y[0]) if _has_targets(data, settings) else data
    return blame_unpenalised(_checked(first, settings))


def cross_validate(
    data: TrainingSet,
    settings: Settings,
    alphas: Float[np.ndarray, "L *targets"],
    folds: Folds,
    workers: int | None,
) -> Scores:
    """With the axes (L, folds, *targets). Those of the outlook start with one of length 1."""
    held_out = most_held_out(folds[1])

    def of_target(y: Any, alphas: Any) -> Scores:
        scores = _scores(data._replace(y=y), settings, alphas, folds, held_out)
        return scores._replace(last_fit=None)

    if _has_targets(data, settings):
        arguments: Any = (data.y, alphas.T), {}
        cost = _cost(data._replace(y=data.y[0]), settings, len(alphas), len(folds[0]))
        call = Call(of_target, 0, arguments)
        scores = jax.device_get(map_in_chunks(call, Wishes(workers=workers), cost=cost))
    else:
        scores = _by_fold(data, settings, alphas, folds, held_out, workers)
    outlook = jax.tree.map(lambda field: field[..., None], scores.outlook)
    return jax.tree.map(np.transpose, scores._replace(outlook=outlook, last_fit=None))


def solve_as_a_fold(
    data: TrainingSet, settings: Settings, alphas: Any, folds: Folds
) -> sj.PathResult:
    """The fit at the last alpha, by the program that has scored the folds: it compiles nothing."""
    everything = np.ones((1, len(data.sample_weight)), data.y.dtype)
    scores = _by_fold(data, settings, alphas, (everything, everything), most_held_out(folds[1]), 1)
    return _on_host(jax.tree.map(lambda field: field[0], scores.last_fit), settings)


def _scores(data: TrainingSet, settings: Settings, alphas: Any, folds: Any, held_out: int) -> Any:
    checked = _checked(data, settings)
    limits = check_settings(checked, tol=settings.tol, max_steps=settings.max_steps)
    return scores_and_fits(validation_of(checked, limits, folds), alphas, held_out)


def _cost(data: TrainingSet, settings: Settings, length: int, folds: int) -> LaneCost:
    checked = _checked(data, settings)
    return checked_cost(checked, length, check_settings(checked), folds)


def _by_fold(
    data: TrainingSet,
    settings: Settings,
    alphas: Any,
    folds: Folds,
    held_out: int,
    workers: int | None,
) -> Any:
    """A chunk is one fold."""

    def score(*fold: Any) -> Scores:
        return _scores(data, settings, alphas, fold, held_out)

    arguments: Any = tuple(part[:, None] for part in folds), {}
    cost = _cost(data, settings, alphas.size, 1)
    scores = map_in_chunks(Call(score, 0, arguments), Wishes(1, workers), cost=cost)
    return jax.tree.map(lambda field: np.asarray(field)[:, 0], scores)


def _fit(data: TrainingSet, settings: Settings, alphas: Any, start: Any) -> sj.PathResult:
    checked = _checked(data, settings)
    limits = check_settings(
        checked, tol=settings.tol, max_steps=settings.max_steps, warm_start=start
    )
    return fit(checked, alphas, limits)


def _as_y(data: TrainingSet, alphas: Any) -> np.ndarray:
    with np.errstate(over="ignore"):  # the status reports an infinite alpha
        return np.asarray(alphas, data.y.dtype)


def _has_targets(data: TrainingSet, settings: Settings) -> bool:
    """Whether each row of y is a problem of its own."""
    return data.y.ndim == 2 and settings.loss != "multitask"


def _on_host(result: Any, settings: Settings) -> sj.PathResult:
    """The targets come before the features, as in scikit-learn."""
    result = jax.device_get(result)
    return result._replace(coef=result.coef.mT) if settings.loss == "multitask" else result


def _checked(data: TrainingSet, settings: Settings) -> Data:
    options = {
        "fit_intercept": settings.fit_intercept,
        "standardize": settings.standardize,
        "positive": settings.positive,
        "sample_weight": data.sample_weight,
        "penalty_weight": data.penalty_weight,
        "groups": data.groups,
        "group_sparsity": data.group_sparsity or 0.0,
        "offset": data.offset,
    }
    checked = check_data(data.X, data.y.T, options, settings.loss)
    # A search over `l1_ratio` or the weights keeps one program, whatever their values are.
    ratio: Any = settings.l1_ratio and np.asarray(settings.l1_ratio, checked.y.dtype)
    has_weights = data.penalty_weight is not None
    model = replace(checked.model, l1_ratio=ratio, may_have_unpenalised=has_weights)
    return checked._replace(model=model)
