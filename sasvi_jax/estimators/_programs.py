"""The compiled programs behind the estimators.

Under `jit` the solver reports through `status` and not by warnings, which leaves the estimators
free to warn in scikit-learn's terms.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
from jaxtyping import Array, ArrayLike, Float

import sasvi_jax as sj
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


@jax.jit
def solve(
    data: TrainingSet,
    settings: Settings,
    alpha: float,
    warm_start: Float[ArrayLike, "*targets columns"],
) -> sj.PathResult:
    """The fit at one alpha, with a leading axis of targets if y has one.

    The logistic loss has no warm start.
    """
    options = _model(data, settings) | _limits(settings)

    def solve_one(y: Any, start: Any) -> sj.PathResult:
        if settings.loss == "squared":
            return sj.lasso(data.X, y, alpha, warm_start=start, **options)
        path = sj.logistic_path(data.X, y, jax.numpy.atleast_1d(alpha), **options)
        return jax.tree.map(lambda values: values[0], path)

    return (solve_one if data.y.ndim == 1 else jax.vmap(solve_one))(data.y, warm_start)


@jax.jit
def alpha_max(data: TrainingSet, settings: Settings) -> Float[Array, ""]:
    return sj.lambda_max(data.X, data.y, loss=settings.loss, **_model(data, settings))


@jax.jit
def cross_validate(
    data: TrainingSet, settings: Settings, alphas: Float[ArrayLike, " L"], folds: Folds
) -> sj.CrossValidation:
    options = _model(data, settings) | _limits(settings)
    return sj.cross_validate(data.X, data.y, alphas, folds=folds, loss=settings.loss, **options)


def _model(data: TrainingSet, settings: Settings) -> dict[str, Any]:
    return {
        "l1_ratio": 1.0 if settings.l1_ratio is None else settings.l1_ratio,
        "fit_intercept": settings.fit_intercept,
        "standardize": settings.standardize,
        "positive": settings.positive,
        "sample_weight": data.sample_weight,
        "penalty_weight": data.penalty_weight,
    }


def _limits(settings: Settings) -> dict[str, Any]:
    return {"tol": settings.tol, "max_steps": settings.max_steps}
