"""The debiased Lasso (Zhang and Zhang, 2014; van de Geer, Bühlmann, Ritov and Dezeure, 2014)."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._fit.diagnosis import report_failures
from sasvi_jax._fit.summary import facts
from sasvi_jax._inputs.arrays import (
    is_concrete,
    positive_array,
    real_array,
    require,
    static_flag,
)
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.settings import MAX_STEPS, check_settings
from sasvi_jax._problem.numerics import safe_divide
from sasvi_jax._runtime.program import program
from sasvi_jax.inference._columns import batch_runner, column_numbers, dense_matrix
from sasvi_jax.inference._least_squares import Estimates, is_well_determined, least_squares
from sasvi_jax.inference._nodewise import nodewise


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DebiasedLasso:
    """The result of `debiased_lasso`, with an entry for each of `features`.

    Attributes:
        coef: the debiased coefficients, on the scale of X.
        standard_error: their standard errors. A coefficient that the data do not identify is 0,
            with an infinite one.
        p_value: two-sided, for a coefficient of zero, and not corrected for multiple tests.
        converged: whether the fits behind each entry are certified.
        features: the columns of X that the entries belong to.
        noise_variance: the variance of the noise, as given, or its estimated mean over the rows.
        degrees_of_freedom: those of Student's t, for each entry. They are few where the error rests
            on a few noisy rows. If `noise_variance` was given this is None, for the normal.
    """

    coef: Float[Array, " k"]
    standard_error: Float[Array, " k"]
    p_value: Float[Array, " k"]
    converged: Bool[Array, " k"]
    features: Int[Array, " k"]
    noise_variance: Float[Array, ""]
    degrees_of_freedom: Float[Array, " k"] | None = None

    def __repr__(self) -> str:
        return facts(self, coef=self.coef)

    def interval(self, level: float = 0.95) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        """The lower and upper ends of intervals that each cover with the probability `level`."""
        require("level", level, lambda share: 0 < share < 1, "lie in (0, 1)")
        return _interval(self, (1 - level) / 2)


def debiased_lasso(
    X: Any,
    y: Any,
    lam: Any = None,
    *,
    node_lam: Any = None,
    noise_variance: Any = None,
    features: Any = None,
    fit_intercept: bool = True,
    standardize: bool = True,
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    workers: int | None = None,
    progress: bool = False,
) -> DebiasedLasso:
    """Coefficients with standard errors, intervals and p-values, also where p exceeds n.

    With at least 3 rows for every 2 columns, this is least squares. Otherwise a first estimate β is
    corrected by ⟨z, y − Xβ⟩ / ⟨z, xⱼ⟩, where z is the residual of a Lasso of column j on the
    others, made orthogonal to the 8 columns with the largest coefficients in it. The intervals
    assume a linear model with independent noise, and effects that the Lasso misses count as noise.
    Its variance may differ between rows: an interval widens if the rows that decide its
    coefficient are noisier than the rest.

    Args:
        X: dense, of shape (n, p).
        y: of shape (n,).
        lam: the λ of the first estimate, as in `lasso`. By default the first estimate is least
            squares on the support of the scaled Lasso, for which λ = σ√(2n log p). Least squares
            on all columns needs none.
        node_lam: the λ of the Lassos among the standardised columns, as in `lasso`. The default
            is ½√(n log p). If it is given, z is always that Lasso's plain residual, whose
            intervals are too narrow on correlated columns unless `node_lam` is far smaller.
        noise_variance: one variance for all rows, if you know it. By default the noise is estimated
            from the residuals of least squares on the support.
        features: the columns to estimate, as indices or a mask. The default is all.
        fit_intercept: whether to centre X and y. If not, a constant column serves as an intercept,
            and gets an interval.
        standardize: whether a `lam` or `node_lam` that is given penalises as if each column had
            variance 1. The defaults never depend on the units of a column.
        tol: the relative duality gap to certify, as in `lasso_path`.
        max_steps: the limit on solver steps for each λ.
        workers: as in `batched`.
        progress: whether to show a progress bar.

    Returns:
        The estimates, with a method for their intervals.
    """
    data = check_data(X := dense_matrix(X, real_array("y", y).dtype), y, {})
    (rows, width), solver_options = X.shape, {"tol": tol, "max_steps": max_steps}
    check_settings(data, **solver_options)
    centre = static_flag("fit_intercept", fit_intercept)
    standardize = static_flag("standardize", standardize)
    features, over_lanes = _check_features(features, width), batch_runner(width, workers, progress)
    given = {"lam": lam, "node_lam": node_lam, "noise_variance": noise_variance}
    lam, node_lam, noise_variance = (
        None if value is None else positive_array(name, value, (), X.dtype)
        for name, value in given.items()
    )
    if node_lam is None and is_well_determined(rows - centre, width):
        estimates = least_squares(X, data.y, noise_variance, features, centre=centre)
    else:
        estimates = nodewise(
            X,
            data.y,
            lam,
            node_lam,
            noise_variance,
            features,
            centre=centre,
            standardize=standardize,
            solver_options=solver_options,
            over_lanes=over_lanes,
        )
    require(
        "lam",
        estimates.noise,
        lambda x: ~np.isnan(x),
        "leave the noise some degrees of freedom; or give noise_variance",
    )
    result = _with_p_values(estimates, features, noise_variance)
    report_failures(
        result.converged,
        "features have a fit that did not converge; raise max_steps or tol",
        stacklevel=2,
    )
    return result


def _check_features(features: Any, width: int) -> Int[Any, " k"]:
    if features is None:
        return column_numbers(width)
    features = real_array("features", features)
    if features.dtype == bool and features.shape == (width,) and is_concrete(features):
        features = np.flatnonzero(features)
    if features.ndim != 1 or features.size == 0 or not jnp.issubdtype(features.dtype, jnp.integer):
        raise ValueError(
            f"features must be column numbers, at least one, or a mask of shape ({width},)"
        )
    require("features", features, lambda at: (at >= 0) & (at < width), f"lie in [0, {width})")
    return features.astype(np.int32)


@program
def _with_p_values(estimates: Estimates, features: Array, variance: Any) -> DebiasedLasso:
    coef, error, converged, noise, freedom = estimates
    ratio = safe_divide(jnp.abs(coef), error)
    normal = ratio if freedom is None else _normal_from_t(ratio, freedom)
    variance = noise**2 if variance is None else variance
    return DebiasedLasso(coef, error, 2 * ndtr(-normal), converged, features, variance, freedom)


@program
def _interval(result: DebiasedLasso, tail: Any) -> tuple[Array, Array]:
    normal, freedom = -ndtri(jnp.asarray(tail, result.coef.dtype)), result.degrees_of_freedom
    half = (normal if freedom is None else _t_from_normal(normal, freedom)) * result.standard_error
    return result.coef - half, result.coef + half


def _normal_from_t(t: Array, freedom: Array) -> Array:
    """An approximation that errs towards caution, at 95% by 1% for 5 degrees and by 14% for 2."""
    return jnp.sqrt((freedom - 0.5) * jnp.log1p(t**2 / freedom))


def _t_from_normal(normal: Array, freedom: Array) -> Array:
    return jnp.sqrt(freedom * jnp.expm1(normal**2 / (freedom - 0.5)))
