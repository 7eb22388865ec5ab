"""The options of the public functions, as an editor and a type checker see them."""

from collections.abc import Callable
from typing import Any, Literal, TypedDict

RuleName = Literal["sasvi", "safe", "dpp", "edpp", "gap_safe", "strong", "none"]
Rule = RuleName | Callable[[Any, Any], Any]  # from a `ScreeningPoint` and λ to a mask
SolverName = Literal["auto", "fista", "ista"]
LossName = Literal["squared", "logistic", "poisson", "multitask"]


class ModelOptionsButOffset(TypedDict, total=False):
    l1_ratio: Any
    fit_intercept: bool
    standardize: bool
    sample_weight: Any
    penalty_weight: Any
    positive: bool
    groups: Any
    group_sparsity: Any


class ModelOptions(ModelOptionsButOffset, total=False):
    offset: Any


class _SolverOptions(ModelOptionsButOffset, total=False):
    rule: Rule
    solver: SolverName
    tol: Any
    max_steps: Any
    fixed_steps: int | None
    max_kept: int | None
    fallback: bool


class UntilOptions(ModelOptions, total=False):
    max_features: int | None
    residual_norm: Any
    l1_norm: Any
    min_lambda: Any
    tol: Any
    max_steps: Any
    fallback: bool


class PoissonPathOptions(_SolverOptions, total=False):
    max_features: int | None


class PoissonFitOptions(_SolverOptions, total=False):
    warm_start: Any


class PathOptions(PoissonPathOptions, total=False):
    offset: Any


class FitOptions(PoissonFitOptions, total=False):
    offset: Any
