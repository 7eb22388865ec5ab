"""The options of the public functions, as an editor and a type checker see them."""

from typing import Any, Literal, TypedDict

RuleName = Literal["sasvi", "safe", "dpp", "edpp", "gap_safe", "strong", "none"]
SolverName = Literal["auto", "fista", "ista"]
LossName = Literal["squared", "logistic", "multitask"]


class ModelOptions(TypedDict, total=False):
    l1_ratio: Any
    fit_intercept: bool
    standardize: bool
    sample_weight: Any
    penalty_weight: Any
    positive: bool
    groups: Any


class SolverOptions(ModelOptions, total=False):
    rule: RuleName
    solver: SolverName
    tol: Any
    max_steps: Any
    fixed_steps: int | None


class PathOptions(SolverOptions, total=False):
    max_features: int | None


class FitOptions(SolverOptions, total=False):
    warm_start: Any
