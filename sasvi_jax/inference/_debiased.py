"""The debiased Lasso (Zhang and Zhang, 2014; van de Geer, Bühlmann, Ritov and Dezeure, 2014)."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._execution.indexing import count, indices_of, take
from sasvi_jax._execution.program import program
from sasvi_jax._fit.diagnosis import report_failures
from sasvi_jax._fit.run import fit
from sasvi_jax._fit.summary import facts
from sasvi_jax._inputs.arrays import is_concrete, positive_array, real_array, require, static_flag
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.settings import MAX_STEPS, Settings, check_settings
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.numerics import dot, dot_rows, epsilon, safe_divide
from sasvi_jax.inference._columns import (
    column_numbers,
    dense_matrix,
    on_the_others,
    over_batch,
    prepared_columns,
)

_NODE_FACTOR = 0.5
_LENGTH, _LAST_RATIO = 100, 1e-3
_MOST_SELECTED = 1024


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DebiasedLasso:
    """The result of `debiased_lasso`, with an entry for each of `features`.

    Attributes:
        coef: the debiased coefficients, on the scale of X.
        standard_error: their standard errors.
        p_value: two-sided, for a coefficient of zero, and not corrected for multiple tests.
        converged: whether the fits behind each entry are certified.
        features: the columns of X that the entries belong to.
        noise_variance: the variance of the noise, as given or estimated.
    """

    coef: Float[Array, " k"]
    standard_error: Float[Array, " k"]
    p_value: Float[Array, " k"]
    converged: Bool[Array, " k"]
    features: Int[Array, " k"]
    noise_variance: Float[Array, ""]

    def __repr__(self) -> str:
        return facts(self, coef=self.coef)

    def interval(self, level: float = 0.95) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        """The lower and upper ends of intervals that each cover with the probability `level`."""
        require("level", level, lambda share: 0 < share < 1, "lie in (0, 1)")
        half = ndtri(jnp.asarray((1 + level) / 2, self.coef.dtype)) * self.standard_error
        return self.coef - half, self.coef + half


class _Start(NamedTuple):
    coef: Float[Array, " p"]
    residual: Float[Array, " n"]
    variance: Float[Array, ""]
    converged: Bool[Array, ""]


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

    With z the residual of a Lasso of column j on the others, a first estimate β is corrected by
    ⟨z, y − Xβ⟩ / ⟨z, xⱼ⟩. The intervals assume a linear model whose noise is independent with one
    variance, and far fewer than √n / log p coefficients that matter. A constant column gets 0 with
    an infinite standard error.

    Args:
        X: dense, of shape (n, p).
        y: of shape (n,).
        lam: the λ of the first estimate, as in `lasso`. By default the first estimate is least
            squares on the support of the scaled Lasso, for which λ = σ√(2n log p).
        node_lam: the λ of the Lassos among the standardised columns, as in `lasso`. The default
            is ½√(n log p). A smaller one leaves less bias, and widens the intervals.
        noise_variance: the default is the residual variance of least squares on the support.
        features: the columns to estimate, as indices or a mask. The default is all.
        fit_intercept: whether to centre X and y.
        standardize: whether to penalise as if each column had variance 1.
        tol: the relative duality gap to certify, as in `lasso_path`.
        max_steps: the limit on solver steps for each λ.
        workers: as in `batched`.
        progress: whether to show a progress bar.

    Returns:
        The estimates, with a method for their intervals.
    """
    given = check_data(X := dense_matrix(X, real_array("y", y).dtype), y, {})
    (rows, width), dtype = X.shape, X.dtype
    centre = static_flag("fit_intercept", fit_intercept)
    standardize = static_flag("standardize", standardize)
    X, deviation = prepared_columns(X, centre=centre, standardize=standardize)
    y = prepared_columns(given.y[:, None], centre=centre, standardize=False)[0][:, 0]
    data, features = check_data(X, y, {}), _check_features(features, width)
    lam, node_lam, noise_variance = (
        None if value is None else positive_array(name, value, (), dtype)
        for name, value in {
            "lam": lam,
            "node_lam": node_lam,
            "noise_variance": noise_variance,
        }.items()
    )
    settings = check_settings(data, tol=tol, max_steps=max_steps)
    start = _first_estimate(data, lam, noise_variance, settings, jnp.asarray(rows - centre, dtype))
    require(
        "lam",
        start.variance,
        lambda x: ~np.isnan(x),
        "leave the noise some degrees of freedom; or give noise_variance",
    )

    def project(column: Array) -> tuple[Array, ...]:
        own_lam = _node_lambda(X, column) if node_lam is None else node_lam
        node = on_the_others(
            data, column, own_lam, check_settings(data, tol=tol, max_steps=max_steps)
        )
        return *_projection(X, column, node.coef, start.residual), node.converged

    correction, spread, converged = over_batch(project, features, width, workers, progress)
    result = _combine(start, deviation, features, correction, spread, converged)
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
def _first_estimate(
    data: Data, lam: Any, variance: Any, settings: Settings, freedom: Array
) -> _Start:
    X, y = data.design.matrix, data.y  # type: ignore[union-attr]
    rows, width = X.shape
    room = min(width, rows - 1, _MOST_SELECTED)
    if lam is not None:
        lasso: Any = fit(data, lam, settings)
        coef, converged = lasso.coef, lasso.converged
    else:
        # The scaled Lasso: the first λ on a fine grid that is below the level of its own noise.
        level = math.sqrt(2 * math.log(width)) * jnp.sqrt(jnp.mean(X**2, axis=0)).max()
        top = jnp.abs(dot(y, X)).max()
        grid = jnp.where(top > 0, top, 1) * np.geomspace(1, _LAST_RATIO, _LENGTH, dtype=y.dtype)
        path: Any = fit(
            data,
            grid,
            replace(
                settings, max_features=min(max(room // 2, 1), room) if width > rows // 2 else None
            ),
        )
        squares = jnp.sum((y[None] - dot_rows(path.coef, X)) ** 2, axis=1)
        noise = jnp.sqrt(squares if variance is None else rows * variance)
        is_solved = jnp.isfinite(path.gap)
        row = jnp.minimum(count(jnp.cumsum(grid <= level * noise) == 0), count(is_solved) - 1)
        coef, converged = path.coef[row], path.converged[row]

    members = indices_of(coef != 0, room)
    columns = take(X, members)
    fitted, _, rank, _ = jnp.linalg.lstsq(columns, y, rcond=epsilon(y.dtype) ** 0.75)
    left = y - dot(columns, fitted)
    if variance is None:
        is_known = (freedom > rank) & (count(coef != 0) <= room)
        variance = jnp.where(is_known, dot(left, left) / (freedom - rank.astype(y.dtype)), jnp.nan)
    if lam is None:
        coef = jnp.zeros_like(coef).at[members].set(fitted, mode="drop")
    return _Start(coef, y - dot(X, coef), variance, converged & ~jnp.isnan(variance))


@program
def _node_lambda(X: Float[Array, "n p"], column: Int[Array, ""]) -> Float[Array, ""]:
    """In the units of the column, and of a typical other one."""
    squares = jnp.sum(X**2, axis=0)
    typical = jnp.sqrt(safe_divide(squares.sum(), count(squares > 0).astype(X.dtype)) / len(X))
    level = (
        _NODE_FACTOR * math.sqrt(math.log(X.shape[1])) * jnp.sqrt(take(squares, column)) * typical
    )
    return jnp.where(level > 0, level, 1)


@program
def _projection(
    X: Float[Array, "n p"], column: Int[Array, ""], coef: Array, residual: Array
) -> tuple[Array, Array]:
    """The correction of a coefficient, and its standard error for a noise of variance 1."""
    own = take(X, column)
    z = own - dot_rows(coef, X)
    overlap = dot(z, own)
    return safe_divide(dot(z, residual), overlap), jnp.where(
        overlap == 0, jnp.inf, jnp.sqrt(dot(z, z)) / jnp.abs(overlap)
    )


@program
def _combine(
    start: _Start,
    deviation: Array,
    features: Array,
    correction: Array,
    spread: Array,
    converged: Array,
) -> DebiasedLasso:
    coef, deviation = take(start.coef, features) + correction, take(deviation, features)
    error = jnp.where(spread < jnp.inf, jnp.sqrt(start.variance) * spread, jnp.inf)
    p_value = jnp.where(coef == 0, 1, 2 * ndtr(-jnp.abs(coef) / error))
    return DebiasedLasso(
        safe_divide(coef, deviation),
        error / deviation,
        p_value,
        converged & start.converged,
        features,
        start.variance,
    )
