"""The compiled programs behind the estimators.

Under `jit` the solver reports through `status` and not by warnings, which leaves the estimators
free to warn in scikit-learn's terms. The core's own `jit`s are unwrapped: they would keep a trace
of every shape long after its program was dropped.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from inspect import unwrap
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

import sasvi_jax as sj
from sasvi_jax._execution.threads import map_on_threads
from sasvi_jax._fit.grid import checked_lambda_max
from sasvi_jax._fit.run import fit
from sasvi_jax._fit.shared_design import with_gram
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.prepared import gram_of
from sasvi_jax._inputs.settings import check_settings
from sasvi_jax._path.sizes import gram_pays_for
from sasvi_jax._problem.data import Data
from sasvi_jax._selection.cross_validation import validate_with_status
from sasvi_jax.estimators._program_cache import bounded_jit
from sasvi_jax.estimators._training_set import Folds, TrainingSet


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    """The static fields choose a program; the others change without a compile."""

    loss: str = field(metadata={"static": True})
    fit_intercept: bool = field(metadata={"static": True})
    standardize: bool = field(metadata={"static": True})
    positive: bool = field(metadata={"static": True})
    l1_ratio: float | None  # None is the pure Lasso, which has a faster program
    tol: float
    max_steps: int


def solve(
    data: TrainingSet,
    settings: Settings,
    alpha: float,
    warm_start: Float[ArrayLike, "*targets columns"],
    workers: int | None,
) -> sj.PathResult:
    """The fit at one alpha, with a leading axis of targets if y has one."""
    if data.y.ndim == 1 or settings.loss == "multitask":
        return _solve_one(data, settings, alpha, warm_start)
    is_plain = data.groups is None and not isinstance(data.X, sj.SparseDesign)
    if is_plain and gram_pays_for(data.X.shape, data.X.dtype, 1, len(data.y)):
        data = data._replace(
            gram=jax.block_until_ready(_gram(data._replace(y=data.y[0]), settings))
        )

    def solve_target(y: Any, start: Any) -> sj.PathResult:
        return _solve_one(data._replace(y=y), settings, alpha, start)

    return map_on_threads(solve_target, 0, ((data.y, warm_start), {}), workers=workers)


@bounded_jit
def _solve_one(data: TrainingSet, settings: Settings, alpha: float, start: Any) -> sj.PathResult:
    return _fit(data, settings, alpha, None if settings.loss in ("logistic", "poisson") else start)


@bounded_jit
def _gram(data: TrainingSet, settings: Settings) -> Any:
    return unwrap(gram_of)(data.X, data.sample_weight, settings.fit_intercept)


@bounded_jit
def path(data: TrainingSet, settings: Settings, alphas: Float[ArrayLike, " L"]) -> sj.PathResult:
    return _fit(data, settings, alphas, None)


@bounded_jit
def alpha_max(data: TrainingSet, settings: Settings) -> Float[Array, ""]:
    return unwrap(checked_lambda_max)(_checked(data, settings))


def cross_validate(
    data: TrainingSet,
    settings: Settings,
    alphas: Float[ArrayLike, " L"],
    folds: Folds,
    workers: int | None,
) -> tuple[Float[Array, "L folds"], Int[Array, "L folds"], Float[Array, "L folds"]]:
    """The held-out loss, the status and the gap of each fit. A chunk is one fold."""
    score = partial(_score_fold, data, settings, alphas)
    scores = map_on_threads(score, 0, (folds, {}), chunk_size=1, workers=workers)
    return jax.tree.map(np.transpose, jax.device_get(scores))


@bounded_jit
def _score_fold(
    data: TrainingSet, settings: Settings, alphas: Any, train: Any, test: Any
) -> tuple[Float[Array, " L"], Int[Array, " L"], Float[Array, " L"]]:
    checked = _checked(data, settings)
    arguments = checked, alphas, _limits(checked, settings, None), train[None], test[None]
    result, status = unwrap(validate_with_status)(*arguments)
    return result.fold_loss[0], status[0], result.gap[0]


def _limits(checked: Data, settings: Settings, start: Any) -> Any:
    limits = check_settings(
        checked, tol=settings.tol, max_steps=settings.max_steps, warm_start=start
    )
    return replace(limits, only_cpu=jax.default_backend() == "cpu")


def _fit(data: TrainingSet, settings: Settings, alphas: Any, start: Any) -> sj.PathResult:
    """The targets come before the features, as in scikit-learn."""
    checked, start = _checked(data, settings), None if start is None else start.T
    result = unwrap(fit)(checked, alphas.astype(checked.y.dtype), _limits(checked, settings, start))
    return result._replace(coef=result.coef.mT) if settings.loss == "multitask" else result


def _checked(data: TrainingSet, settings: Settings) -> Data:
    model = {
        "l1_ratio": 1.0 if settings.l1_ratio is None else settings.l1_ratio,
        "fit_intercept": settings.fit_intercept,
        "standardize": settings.standardize,
        "positive": settings.positive,
        "sample_weight": data.sample_weight,
        "penalty_weight": data.penalty_weight,
        "groups": data.groups,
        "group_sparsity": 0.0 if data.group_sparsity is None else data.group_sparsity,
        "offset": data.offset,
    }
    checked = check_data(data.X, data.y.T, model, settings.loss)
    return checked if data.gram is None else with_gram(checked, data.gram)
