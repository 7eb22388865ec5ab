"""The public fitting functions."""

from typing import Any, Unpack, overload

from sasvi_jax._fit.result import CompactResult, PathResult
from sasvi_jax._fit.run import run_fit
from sasvi_jax._inputs.arrays import positive_array
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.options import (
    FitOptions,
    ModelOptions,
    ModelOptionsButOffset,
    PathOptions,
    PoissonFitOptions,
    PoissonPathOptions,
    RuleName,
    SolverName,
)
from sasvi_jax._inputs.settings import MAX_STEPS, check_lambdas, check_settings


@overload
def lasso_path(
    X: Any, y: Any, lambdas: Any = None, *, max_nonzero: None = None, **options: Unpack[PathOptions]
) -> PathResult: ...
@overload
def lasso_path(
    X: Any, y: Any, lambdas: Any = None, *, max_nonzero: int, **options: Unpack[PathOptions]
) -> CompactResult: ...
def lasso_path(
    X: Any,
    y: Any,
    lambdas: Any = None,
    *,
    rule: RuleName = "sasvi",
    solver: SolverName = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    fixed_steps: int | None = None,
    max_features: int | None = None,
    max_nonzero: int | None = None,
    **model: Unpack[ModelOptions],
) -> PathResult | CompactResult:
    """Minimise ½ Σ wᵢ (yᵢ − xᵢβ − b)² + λ Σ vⱼ (ρ|βⱼ| + ½(1 − ρ)βⱼ²) for each λ.

    Args:
        X: (n, p), dense or sparse.
        y: (n,). Use `jax.vmap` for many responses.
        lambdas: positive, in any order. The default is `lambda_grid(X, y, **model)`.
        rule: "sasvi", "safe", "dpp", "edpp", "gap_safe", "strong" or "none".
        solver: "auto", or the paper's scheme with "fista" or "ista".
        tol: the duality gap to certify, relative to the objective at β = 0. The default is
            1e-8 in float64 and 1e-4 in float32.
        max_steps: the limit on solver steps for each λ.
        max_nonzero: if given, the result is a `CompactResult` with this many places for each λ.
        **model: `l1_ratio` (ρ), `fit_intercept`, `standardize`, `sample_weight` (w),
            `penalty_weight` (v), `positive`, and `groups`: an integer label for each feature, which
            puts the Euclidean norm of each group in the place of |βⱼ|.

    Returns:
        A `PathResult` or a `CompactResult`.

    >>> lasso_path([[1.0, 0.0], [0.0, 1.0]], [3.0, 1.0], [2.0, 0.5]).coef.tolist()
    [[1.0, 0.0], [2.5, 0.5]]
    """
    data = check_data(X, y, model)
    settings = check_settings(
        data,
        rule,
        solver,
        tol,
        max_steps,
        max_nonzero,
        fixed_steps=fixed_steps,
        max_features=max_features,
    )
    return run_fit(data, check_lambdas(lambdas, data), settings)


@overload
def lasso(
    X: Any, y: Any, lam: Any, *, max_nonzero: None = None, **options: Unpack[FitOptions]
) -> PathResult: ...
@overload
def lasso(
    X: Any, y: Any, lam: Any, *, max_nonzero: int, **options: Unpack[FitOptions]
) -> CompactResult: ...
def lasso(
    X: Any,
    y: Any,
    lam: Any,
    *,
    rule: RuleName = "sasvi",
    solver: SolverName = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    fixed_steps: int | None = None,
    max_nonzero: int | None = None,
    warm_start: Any = None,
    **model: Unpack[ModelOptions],
) -> PathResult | CompactResult:
    """`lasso_path` for one λ, without the leading axis. `warm_start` is a (p,) first guess."""
    data = check_data(X, y, model)
    settings = check_settings(
        data, rule, solver, tol, max_steps, max_nonzero, warm_start, fixed_steps=fixed_steps
    )
    return run_fit(data, positive_array("lam", lam, (), data.y.dtype), settings)


@overload
def logistic_path(
    X: Any, y: Any, lambdas: Any = None, *, max_nonzero: None = None, **options: Unpack[PathOptions]
) -> PathResult: ...
@overload
def logistic_path(
    X: Any, y: Any, lambdas: Any = None, *, max_nonzero: int, **options: Unpack[PathOptions]
) -> CompactResult: ...
def logistic_path(
    X: Any,
    y: Any,
    lambdas: Any = None,
    *,
    rule: RuleName = "sasvi",
    solver: SolverName = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    fixed_steps: int | None = None,
    max_features: int | None = None,
    max_nonzero: int | None = None,
    **model: Unpack[ModelOptions],
) -> PathResult | CompactResult:
    """`lasso_path` with the loss Σ wᵢ log(1 + exp(−yᵢ(xᵢβ + b))).

    `y` holds -1 and 1, or 0 and 1. `rule` is "sasvi", "gap_safe", "strong" or "none".
    """
    data = check_data(X, y, model, "logistic")
    settings = check_settings(
        data,
        rule,
        solver,
        tol,
        max_steps,
        max_nonzero,
        fixed_steps=fixed_steps,
        max_features=max_features,
    )
    return run_fit(data, check_lambdas(lambdas, data), settings)


@overload
def logistic(
    X: Any, y: Any, lam: Any, *, max_nonzero: None = None, **options: Unpack[FitOptions]
) -> PathResult: ...
@overload
def logistic(
    X: Any, y: Any, lam: Any, *, max_nonzero: int, **options: Unpack[FitOptions]
) -> CompactResult: ...
def logistic(
    X: Any,
    y: Any,
    lam: Any,
    *,
    rule: RuleName = "sasvi",
    solver: SolverName = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    fixed_steps: int | None = None,
    max_nonzero: int | None = None,
    warm_start: Any = None,
    **model: Unpack[ModelOptions],
) -> PathResult | CompactResult:
    """`logistic_path` for one λ, without the leading axis. `warm_start` is a (p,) first guess."""
    data = check_data(X, y, model, "logistic")
    settings = check_settings(
        data, rule, solver, tol, max_steps, max_nonzero, warm_start, fixed_steps=fixed_steps
    )
    return run_fit(data, positive_array("lam", lam, (), data.y.dtype), settings)


@overload
def poisson_path(
    X: Any,
    y: Any,
    lambdas: Any = None,
    offset: Any = None,
    *,
    max_nonzero: None = None,
    **options: Unpack[PoissonPathOptions],
) -> PathResult: ...
@overload
def poisson_path(
    X: Any,
    y: Any,
    lambdas: Any = None,
    offset: Any = None,
    *,
    max_nonzero: int,
    **options: Unpack[PoissonPathOptions],
) -> CompactResult: ...
def poisson_path(
    X: Any,
    y: Any,
    lambdas: Any = None,
    offset: Any = None,
    *,
    rule: RuleName = "sasvi",
    solver: SolverName = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    fixed_steps: int | None = None,
    max_features: int | None = None,
    max_nonzero: int | None = None,
    **model: Unpack[ModelOptionsButOffset],
) -> PathResult | CompactResult:
    """`lasso_path` with the loss Σ wᵢ (exp(ηᵢ) − yᵢηᵢ), where η = Xβ + b + offset."""
    data = check_data(X, y, {**model, "offset": offset}, "poisson")
    settings = check_settings(
        data,
        rule,
        solver,
        tol,
        max_steps,
        max_nonzero,
        fixed_steps=fixed_steps,
        max_features=max_features,
    )
    return run_fit(data, check_lambdas(lambdas, data), settings)


@overload
def poisson(
    X: Any,
    y: Any,
    lam: Any,
    offset: Any = None,
    *,
    max_nonzero: None = None,
    **options: Unpack[PoissonFitOptions],
) -> PathResult: ...
@overload
def poisson(
    X: Any,
    y: Any,
    lam: Any,
    offset: Any = None,
    *,
    max_nonzero: int,
    **options: Unpack[PoissonFitOptions],
) -> CompactResult: ...
def poisson(
    X: Any,
    y: Any,
    lam: Any,
    offset: Any = None,
    *,
    rule: RuleName = "sasvi",
    solver: SolverName = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    fixed_steps: int | None = None,
    max_nonzero: int | None = None,
    warm_start: Any = None,
    **model: Unpack[ModelOptionsButOffset],
) -> PathResult | CompactResult:
    """`poisson_path` for one λ, without the leading axis. `warm_start` is a (p,) first guess."""
    data = check_data(X, y, {**model, "offset": offset}, "poisson")
    settings = check_settings(
        data, rule, solver, tol, max_steps, max_nonzero, warm_start, fixed_steps=fixed_steps
    )
    return run_fit(data, positive_array("lam", lam, (), data.y.dtype), settings)


def multitask_lasso_path(
    X: Any,
    Y: Any,
    lambdas: Any = None,
    *,
    rule: RuleName = "sasvi",
    solver: SolverName = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    fixed_steps: int | None = None,
    max_features: int | None = None,
    **model: Unpack[ModelOptions],
) -> PathResult:
    """Minimise ½‖Y − XB‖² + λ Σ vⱼ (ρ‖Bⱼ‖ + ½(1 − ρ)‖Bⱼ‖²), where Bⱼ is the row of feature j.

    Y has shape (n, T), and its T tasks share one support. `coef` has shape (L, p, T), and
    `intercept` (L, T). The other arguments are those of `lasso_path`.
    """
    data = check_data(X, Y, model, "multitask")
    settings = check_settings(
        data, rule, solver, tol, max_steps, fixed_steps=fixed_steps, max_features=max_features
    )
    return run_fit(data, check_lambdas(lambdas, data), settings)


def multitask_lasso(
    X: Any,
    Y: Any,
    lam: Any,
    *,
    rule: RuleName = "sasvi",
    solver: SolverName = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    fixed_steps: int | None = None,
    warm_start: Any = None,
    **model: Unpack[ModelOptions],
) -> PathResult:
    """`multitask_lasso_path` for one λ, without the leading axis. `warm_start` is (p, T)."""
    data = check_data(X, Y, model, "multitask")
    settings = check_settings(
        data, rule, solver, tol, max_steps, None, warm_start, fixed_steps=fixed_steps
    )
    return run_fit(data, positive_array("lam", lam, (), data.y.dtype), settings)
