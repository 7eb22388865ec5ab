"""The public fitting functions."""

from typing import Any, Unpack, overload

from sasvi_jax._fit.result import CompactResult, PathResult, as_guess
from sasvi_jax._fit.run import run_fit
from sasvi_jax._inputs.arrays import positive_array
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.fitted import fitted_model
from sasvi_jax._inputs.options import (
    FitOptions,
    ModelOptions,
    ModelOptionsButOffset,
    PathOptions,
    PoissonFitOptions,
    PoissonPathOptions,
    Rule,
    SolverName,
)
from sasvi_jax._inputs.settings import MAX_STEPS, check_lambdas, check_settings


def _fit_model(loss: str, arguments: dict[str, Any]) -> Any:
    """The body of all eight functions, each of which passes its own `arguments` by name."""
    given = dict(arguments)
    X, y = given.pop("X"), given.pop("Y" if loss == "multitask" else "y")
    model = given.pop("model") | ({"offset": given.pop("offset")} if loss == "poisson" else {})
    data = check_data(X, y, model, loss)
    if "lam" in given:
        lambdas: Any = positive_array("lam", given.pop("lam"), (), data.y.dtype)
        given["warm_start"] = as_guess(given["warm_start"])
    else:
        lambdas = check_lambdas(given.pop("lambdas"), data)
    settings = check_settings(data, **given)  # all that is left steers the solver
    return run_fit(data, lambdas, settings, fitted_model(loss, model))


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
    rule: Rule = "sasvi",
    solver: SolverName = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    fixed_steps: int | None = None,
    max_kept: int | None = None,
    max_features: int | None = None,
    max_nonzero: int | None = None,
    fallback: bool = True,
    **model: Unpack[ModelOptions],
) -> PathResult | CompactResult:
    """Minimise ½ Σ wᵢ (yᵢ − xᵢβ − b)² + λ Σ vⱼ (ρ|βⱼ| + ½(1 − ρ)βⱼ²) for each λ.

    Neither w nor v is rescaled. Every solution comes with a duality gap for the whole problem.

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,). Use `batched` or `jax.vmap` for many responses.
        lambdas: positive, in any order. The default is `lambda_grid`.
        rule: the screening rule: "sasvi", "safe", "dpp", "edpp", "gap_safe", "strong" or "none".
            With ISTA or FISTA it may be a function from a `ScreeningPoint` and the next λ to a mask
            of the features to keep. It is static, and its mistakes are found and repaired.
        solver: "auto" is an active-set method, which goes on to the optimality conditions however
            small the gap is. "ista" and "fista" are the paper's screened scan, and stop at `tol`.
        tol: the duality gap to certify, relative to the objective at β = 0. The default is 1e-8 in
            float64 and 1e-4 in float32.
        max_steps: the limit on solver steps for each λ.
        fixed_steps: if given, ISTA or FISTA takes exactly this many steps for each λ, in place of
            `max_steps`, and the program has no `while` loop.
        max_kept: with `fixed_steps`, the static number of features that each λ is solved on: the
            rule's survivors, or the likeliest of them. The gap shows if that was too few.
        max_features: if given, the path stops before the first λ with more penalised features, or
            groups, than this. The later rows have the status `STOPPED`.
        max_nonzero: if given, the result is compact, with this many places for each λ.
        fallback: if false, no problem is solved again in float64 or by further solvers, so your own
            `jit` compiles sooner. A problem that needed this has the status `UNFINISHED`.
        **model: the model options below.

    Returns:
        A `PathResult` with a row for each λ, or a `CompactResult` if `max_nonzero` is given.

    Keyword Args:
        l1_ratio (float): ρ, in (0, 1]. The default of 1 is the Lasso.
        fit_intercept (bool): whether to fit an unpenalised b. It is off by default. A dense X is
            copied once, to centre it.
        standardize (bool): whether to penalise as if each column had variance 1. The coefficients
            keep the scale of X, and a constant column gets 0.
        sample_weight (array): w ≥ 0, of shape (n,). An integer weight repeats its row.
        penalty_weight (array): v ≥ 0, for each feature or group. 0 is unpenalised, and `inf` is
            excluded. The default is 1, or √size for a group.
        positive (bool): whether to require β ≥ 0.
        groups (array): an integer or a string for each feature. The Euclidean norm of each group
            then takes the place of |βⱼ|.
        group_sparsity (float): τ in [0, 1), which makes a group's norm τ‖β‖₁/√size + (1 − τ)‖β‖₂,
            the sparse group Lasso.
        offset (array): of shape (n,), added to Xβ + b.

    Examples:
        >>> lasso_path([[1.0, 0.0], [0.0, 1.0]], [3.0, 1.0], [2.0, 0.5]).coef.tolist()
        [[1.0, 0.0], [2.5, 0.5]]
    """
    return _fit_model("squared", locals())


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
    rule: Rule = "sasvi",
    solver: SolverName = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    fixed_steps: int | None = None,
    max_kept: int | None = None,
    max_nonzero: int | None = None,
    warm_start: Any = None,
    fallback: bool = True,
    **model: Unpack[ModelOptions],
) -> PathResult | CompactResult:
    """Solve the problem of `lasso_path` for one λ.

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        lam: a positive number.
        rule: as in `lasso_path`.
        solver: as in `lasso_path`.
        tol: as in `lasso_path`.
        max_steps: as in `lasso_path`.
        fixed_steps: as in `lasso_path`.
        max_kept: as in `lasso_path`.
        max_nonzero: as in `lasso_path`.
        warm_start: a first guess, as coefficients or as a fit of any model. The result is never
            worse than it, and has the model of this call.
        fallback: as in `lasso_path`.
        **model: the model options of `lasso_path`.

    Returns:
        A `PathResult` or a `CompactResult`, without the axis over λ.
    """
    return _fit_model("squared", locals())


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
    rule: Rule = "sasvi",
    solver: SolverName = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    fixed_steps: int | None = None,
    max_kept: int | None = None,
    max_features: int | None = None,
    max_nonzero: int | None = None,
    fallback: bool = True,
    **model: Unpack[ModelOptions],
) -> PathResult | CompactResult:
    """Solve `lasso_path` with the loss Σ wᵢ log(1 + exp(−yᵢ(xᵢβ + b))).

    Args:
        X: dense or sparse, of shape (n, p).
        y: the labels −1 and 1, or 0 and 1, of shape (n,).
        lambdas: positive, in any order. The default is `lambda_grid`.
        rule: "sasvi", "gap_safe", "strong", "none", or a function as in `lasso_path`.
        solver: as in `lasso_path`.
        tol: as in `lasso_path`.
        max_steps: as in `lasso_path`.
        fixed_steps: as in `lasso_path`.
        max_kept: as in `lasso_path`.
        max_features: as in `lasso_path`.
        max_nonzero: as in `lasso_path`.
        fallback: as in `lasso_path`.
        **model: the model options of `lasso_path`.

    Returns:
        A `PathResult` with a row for each λ, or a `CompactResult` if `max_nonzero` is given.
    """
    return _fit_model("logistic", locals())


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
    rule: Rule = "sasvi",
    solver: SolverName = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    fixed_steps: int | None = None,
    max_kept: int | None = None,
    max_nonzero: int | None = None,
    warm_start: Any = None,
    fallback: bool = True,
    **model: Unpack[ModelOptions],
) -> PathResult | CompactResult:
    """Solve the problem of `logistic_path` for one λ.

    Args:
        X: dense or sparse, of shape (n, p).
        y: the labels −1 and 1, or 0 and 1, of shape (n,).
        lam: a positive number.
        rule: "sasvi", "gap_safe", "strong", "none", or a function as in `lasso_path`.
        solver: as in `lasso_path`.
        tol: as in `lasso_path`.
        max_steps: as in `lasso_path`.
        fixed_steps: as in `lasso_path`.
        max_kept: as in `lasso_path`.
        max_nonzero: as in `lasso_path`.
        warm_start: as in `lasso`.
        fallback: as in `lasso_path`.
        **model: the model options of `lasso_path`.

    Returns:
        A `PathResult` or a `CompactResult`, without the axis over λ.
    """
    return _fit_model("logistic", locals())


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
    rule: Rule = "sasvi",
    solver: SolverName = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    fixed_steps: int | None = None,
    max_kept: int | None = None,
    max_features: int | None = None,
    max_nonzero: int | None = None,
    fallback: bool = True,
    **model: Unpack[ModelOptionsButOffset],
) -> PathResult | CompactResult:
    """Solve `lasso_path` with the loss Σ wᵢ (exp(ηᵢ) − yᵢηᵢ), where η = Xβ + b + offset.

    The gap is relative to half the deviance at β = 0. If all counts are 0, no intercept is best,
    and the one that is returned makes every mean 0.

    Args:
        X: dense or sparse, of shape (n, p).
        y: counts of shape (n,). They must not be negative, and need not be whole.
        lambdas: positive, in any order. The default is `lambda_grid`.
        offset: of shape (n,), such as the logarithm of each exposure.
        rule: "sasvi", "gap_safe", "strong", "none", or a function as in `lasso_path`.
        solver: as in `lasso_path`.
        tol: as in `lasso_path`.
        max_steps: as in `lasso_path`.
        fixed_steps: as in `lasso_path`.
        max_kept: as in `lasso_path`.
        max_features: as in `lasso_path`.
        max_nonzero: as in `lasso_path`.
        fallback: as in `lasso_path`.
        **model: the model options of `lasso_path`.

    Returns:
        A `PathResult` with a row for each λ, or a `CompactResult` if `max_nonzero` is given.
    """
    return _fit_model("poisson", locals())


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
    rule: Rule = "sasvi",
    solver: SolverName = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    fixed_steps: int | None = None,
    max_kept: int | None = None,
    max_nonzero: int | None = None,
    warm_start: Any = None,
    fallback: bool = True,
    **model: Unpack[ModelOptionsButOffset],
) -> PathResult | CompactResult:
    """Solve the problem of `poisson_path` for one λ.

    Args:
        X: dense or sparse, of shape (n, p).
        y: counts of shape (n,). They must not be negative, and need not be whole.
        lam: a positive number.
        offset: of shape (n,), such as the logarithm of each exposure.
        rule: "sasvi", "gap_safe", "strong", "none", or a function as in `lasso_path`.
        solver: as in `lasso_path`.
        tol: as in `lasso_path`.
        max_steps: as in `lasso_path`.
        fixed_steps: as in `lasso_path`.
        max_kept: as in `lasso_path`.
        max_nonzero: as in `lasso_path`.
        warm_start: as in `lasso`.
        fallback: as in `lasso_path`.
        **model: the model options of `lasso_path`.

    Returns:
        A `PathResult` or a `CompactResult`, without the axis over λ.
    """
    return _fit_model("poisson", locals())


def multitask_lasso_path(
    X: Any,
    Y: Any,
    lambdas: Any = None,
    *,
    rule: Rule = "sasvi",
    solver: SolverName = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    fixed_steps: int | None = None,
    max_kept: int | None = None,
    max_features: int | None = None,
    fallback: bool = True,
    **model: Unpack[ModelOptions],
) -> PathResult:
    """Minimise ½‖Y − XB‖² + λ Σ vⱼ (ρ‖Bⱼ‖ + ½(1 − ρ)‖Bⱼ‖²), where Bⱼ is the row of feature j.

    The tasks share one support.

    Args:
        X: dense or sparse, of shape (n, p).
        Y: of shape (n, T), with a column for each task.
        lambdas: positive, in any order. The default is `lambda_grid`.
        rule: as in `lasso_path`.
        solver: as in `lasso_path`.
        tol: as in `lasso_path`.
        max_steps: as in `lasso_path`.
        fixed_steps: as in `lasso_path`.
        max_kept: as in `lasso_path`.
        max_features: as in `lasso_path`.
        fallback: as in `lasso_path`.
        **model: the model options of `lasso_path`.

    Returns:
        A `PathResult` whose `coef` has shape (L, p, T), and whose `intercept` has shape (L, T).
    """
    return _fit_model("multitask", locals())


def multitask_lasso(
    X: Any,
    Y: Any,
    lam: Any,
    *,
    rule: Rule = "sasvi",
    solver: SolverName = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    fixed_steps: int | None = None,
    max_kept: int | None = None,
    warm_start: Any = None,
    fallback: bool = True,
    **model: Unpack[ModelOptions],
) -> PathResult:
    """Solve the problem of `multitask_lasso_path` for one λ.

    Args:
        X: dense or sparse, of shape (n, p).
        Y: of shape (n, T), with a column for each task.
        lam: a positive number.
        rule: as in `lasso_path`.
        solver: as in `lasso_path`.
        tol: as in `lasso_path`.
        max_steps: as in `lasso_path`.
        fixed_steps: as in `lasso_path`.
        max_kept: as in `lasso_path`.
        warm_start: as in `lasso`.
        fallback: as in `lasso_path`.
        **model: the model options of `lasso_path`.

    Returns:
        A `PathResult` whose `coef` has shape (p, T).
    """
    return _fit_model("multitask", locals())
