"""The public function for a path that ends at a limit."""

from typing import Any, Unpack, overload

import numpy as np

from sasvi_jax._fit.result import CompactResult, PathResult
from sasvi_jax._fit.run import run_fit
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.fitted import fitted_model
from sasvi_jax._inputs.limits import check_limits
from sasvi_jax._inputs.options import ModelOptions, UntilOptions
from sasvi_jax._inputs.settings import MAX_STEPS, check_settings


@overload
def lasso_until(
    X: Any, y: Any, *, max_nonzero: None = None, **options: Unpack[UntilOptions]
) -> PathResult: ...
@overload
def lasso_until(
    X: Any, y: Any, *, max_nonzero: int, **options: Unpack[UntilOptions]
) -> CompactResult: ...
def lasso_until(
    X: Any,
    y: Any,
    *,
    max_features: int | None = None,
    residual_norm: Any = None,
    l1_norm: Any = None,
    min_lambda: Any = None,
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    max_nonzero: int | None = None,
    fallback: bool = True,
    **model: Unpack[ModelOptions],
) -> PathResult | CompactResult:
    """Go down the Lasso's exact path from λ_max, and stop at the first of the limits.

    The result is that of `lasso` at the λ in its `lambdas`, and derivatives include the move of
    that λ. A path that meets no limit ends just above λ = 0. If its residual is then still larger
    than `residual_norm`, its status is `UNREACHED`.

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,). Use `batched` or `jax.vmap` for many responses.
        max_features: it stops where more penalised features than this would first be nonzero. So
            this many are, or fewer if several enter in a tie. It is static.
        residual_norm: it stops where √(Σ wᵢ (yᵢ − xᵢβ − b)²) has fallen to this.
        l1_norm: it stops where Σ vⱼ|βⱼ| has risen to this. With `standardize`, each term is also
            multiplied by its column's standard deviation.
        min_lambda: it stops at this λ.
        tol: as in `lasso_path`.
        max_steps: the limit on the number of times that a feature enters or leaves.
        max_nonzero: as in `lasso_path`.
        fallback: as in `lasso_path`.
        **model: the model options of `lasso_path`, but for `l1_ratio` and `groups`.

    Returns:
        A `PathResult` or a `CompactResult`, without the axis over λ.

    Examples:
        >>> fit = lasso_until([[1.0, 0.0], [0.0, 1.0]], [3.0, 1.0], max_features=1)
        >>> fit.coef.round(3).tolist(), fit.lambdas.round(3).item()
        ([2.0, 0.0], 1.0)
    """
    data = check_data(X, y, model)
    until = check_limits(data, max_features, residual_norm, l1_norm, min_lambda)
    settings = check_settings(data, "none", "auto", tol, max_steps, max_nonzero, fallback=fallback)
    any_lambda = np.ones((), data.y.dtype)
    return run_fit(data, any_lambda, settings, fitted_model("squared", model), until, stacklevel=3)
