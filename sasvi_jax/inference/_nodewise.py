"""The correction of a sparse estimate by a score z for each column, from a Lasso on the others.

The bias that remains is Σ ⟨z, xₖ⟩ eₖ / ⟨z, xⱼ⟩ over the errors eₖ of the other coefficients. The
first estimate errs most where correlated columns cancel each other, and those are the columns that
the Lasso of xⱼ leans on. So z is made exactly orthogonal to the strongest few, as in Zhang and
Zhang's restricted estimator. A smaller λ would cost more time and width, and cover less often.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._fit.result import PathResult
from sasvi_jax._fit.run import fit
from sasvi_jax._inputs.arrays import is_concrete
from sasvi_jax._inputs.cost import checked_cost
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.settings import check_settings
from sasvi_jax._lanes.indexing import choose, count, entry, indices_of, take
from sasvi_jax._lanes.products import dot, dot_rows
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.numerics import epsilon, safe_divide, safe_sqrt
from sasvi_jax._runtime.program import program
from sasvi_jax.inference._columns import Columns, on_the_others, unit_columns
from sasvi_jax.inference._least_squares import Estimates, in_callers_units
from sasvi_jax.inference._unequal_noise import widening

_NODE_FACTOR = 0.5
_NEIGHBOURS, _ROWS_FOR_NEIGHBOUR = 8, 8
_GRIDS = {"float32": np.geomspace(1, 1e-6, 199), "float64": np.geomspace(1, 1e-10, 331)}
_MOST_SELECTED = 1024


class _Prepared(NamedTuple):
    """Every λ and penalty weight is for the columns and the response of unit size."""

    columns: Columns
    response: Columns
    is_centred: Bool[Array, ""]
    weight: Float[Array, " p"]  # for a λ of the caller's
    grid: Float[Array, " L"]
    node_lambdas: Float[Array, " k"]
    y: Float[Array, " n"]
    # Without an intercept, a constant column takes its place. It is p if there is none.
    constant: Int[Array, ""]
    uncentred: Columns | None


class _Refit(NamedTuple):
    """Least squares on the support of the first estimate, from which the noise is estimated."""

    basis: Float[Array, "n m"]  # orthonormal columns, and columns of zeros
    residual: Float[Array, " n"]
    leverage: Float[Array, " n"]
    freedom: Float[Array, ""]


class _Start(NamedTuple):
    coef: Float[Array, " p"]
    residual: Float[Array, " n"]
    noise: Float[Array, ""]  # in the caller's units
    converged: Bool[Array, ""]
    refit: _Refit | None  # None if the noise is given


class _Score(NamedTuple):
    correction: Float[Array, "*k"]
    spread: Float[Array, "*k"]  # the standard error for a noise of 1
    freedom: Float[Array, "*k"] | None
    converged: Bool[Array, "*k"]


def nodewise(
    X: Float[Any, "n p"],
    y: Float[Any, " n"],
    lam: Any,
    node_lam: Any,
    noise_variance: Any,
    features: Int[Any, " k"],
    *,
    centre: bool,
    standardize: bool,
    solver_options: dict[str, Any],
    over_lanes: Callable[..., Any],
) -> Estimates:
    rows, width = X.shape
    prepared = _prepare(X, y, lam, node_lam, features, centre=centre, standardize=standardize)

    def data_of(columns: Columns, given_lambda: Any) -> Data:
        data = check_data(columns.matrix, prepared.y, {})
        weight = None if given_lambda is None else prepared.weight
        return data._replace(model=replace(data.model, penalty_weight=weight))

    first = data_of(prepared.columns, lam)
    stops = lam is None and width > rows // 2
    limit = max(_room(rows, width) // 2, 1) if stops else None
    path = fit(first, prepared.grid, check_settings(first, **solver_options, max_features=limit))
    start = _first_estimate(prepared, path, noise_variance, is_scaled=lam is None)

    def score(columns: Columns, given_lambda: Any, lane: tuple[Any, Any]) -> _Score:
        data, (column, own_lam) = data_of(columns, given_lambda), lane
        node = on_the_others(data, column, own_lam, check_settings(data, **solver_options))
        restricts = given_lambda is None
        return _score(columns, column, node, start.residual, start.refit, restricts=restricts)

    cost = checked_cost(first, 1, check_settings(first, **solver_options))
    scores = over_lanes(
        partial(score, prepared.columns, node_lam), (features, prepared.node_lambdas), cost
    )
    of_constant = None
    if prepared.uncentred is not None and (
        not is_concrete(prepared.constant) or int(prepared.constant) < width
    ):
        lane = prepared.constant, np.asarray(_default_node_lambda(rows, width), X.dtype)
        of_constant = score(prepared.uncentred, None, lane)
    return _corrected(prepared, start, features, scores, of_constant)


def _room(rows: int, width: int) -> int:
    return min(width, rows - 1, _MOST_SELECTED)


def _default_node_lambda(rows: int, width: int) -> float:
    return _NODE_FACTOR * math.sqrt(rows * math.log(width))


@partial(program, static=("centre", "standardize"))
def _prepare(
    X: Float[Array, "n p"],
    y: Float[Array, " n"],
    lam: Any,
    node_lam: Any,
    features: Int[Array, " k"],
    centre: bool,
    standardize: bool,
) -> _Prepared:
    rows, width = X.shape
    is_constant = jnp.all(X[:1] == X, axis=0) & (X[0] != 0) & (not centre)
    constant = jnp.min(jnp.where(is_constant, jnp.arange(width, dtype=jnp.int32), width))
    is_centred = centre | (constant < width)
    columns, response = unit_columns(X, is_centred), unit_columns(y[:, None], is_centred)
    y, size = response.matrix[:, 0], response.scale[0]

    unit = columns.deviation if standardize else jnp.ones_like(columns.scale)
    weight = jnp.where(columns.scale > 0, safe_divide(unit, columns.scale), 1)
    if lam is None:
        top = jnp.abs(dot(y, columns.matrix)).max()
        grid = jnp.where(top > 0, top, 1) * _GRIDS[X.dtype.name].astype(X.dtype)
    else:
        grid = (lam / jnp.where(size > 0, size, 1))[None]
    if node_lam is None:
        node_lambdas = jnp.full(features.shape, _default_node_lambda(rows, width), X.dtype)
    else:
        node_lambdas = node_lam * take(weight, features)
    uncentred = None if centre else unit_columns(X, False)
    return _Prepared(
        columns, response, is_centred, weight, grid, node_lambdas, y, constant, uncentred
    )


@partial(program, static=("is_scaled",))
def _first_estimate(
    prepared: _Prepared, path: PathResult, variance: Any, is_scaled: bool
) -> _Start:
    X, y, size = prepared.columns.matrix, prepared.y, prepared.response.scale[0]
    (rows, width), row = X.shape, jnp.int32(0)
    if is_scaled:
        # The scaled Lasso: the first λ on a fine grid that is below the level of its own noise.
        norms = jnp.linalg.norm(y[None] - dot_rows(path.coef, X), axis=1)
        norms = norms if variance is None else rows**0.5 * safe_divide(jnp.sqrt(variance), size)
        is_above = jnp.cumsum(path.lambdas <= math.sqrt(2 * math.log(width)) * norms) == 0
        row = jnp.maximum(jnp.minimum(count(is_above), count(jnp.isfinite(path.gap)) - 1), 0)
    coef, converged = entry(path.coef, row), entry(path.converged, row)

    members = indices_of(coef != 0, room := _room(rows, width))
    basis, singular, right = jnp.linalg.svd(selected := take(X, members), full_matrices=False)
    is_kept = singular > epsilon(y.dtype) ** 0.75 * singular[0]
    fitted = dot(dot(y, basis) * safe_divide(is_kept, singular), right)
    if variance is None:
        left = y - dot(selected, fitted)
        freedom = (rows - prepared.is_centred.astype(jnp.int32) - count(is_kept)).astype(y.dtype)
        constant = jnp.full((rows, 1), prepared.is_centred, y.dtype) / rows**0.5
        basis = jnp.concatenate([constant, basis * is_kept[None]], axis=1)
        refit = _Refit(basis, left, jnp.sum(basis**2, axis=1), freedom)
        is_known = (freedom > 0) & (count(coef != 0) <= room)
        noise = jnp.where(is_known, size * safe_sqrt(dot(left, left) / freedom), jnp.nan)
    else:
        noise, refit = jnp.sqrt(variance), None
    if is_scaled:
        coef = jnp.zeros_like(coef).at[members].set(fitted, mode="drop")
    return _Start(coef, y - dot(X, coef), noise, converged & ~jnp.isnan(noise), refit)


@partial(program, static=("restricts",))
def _score(
    columns: Columns,
    column: Int[Array, ""],
    node: PathResult,
    residual: Float[Array, " n"],
    refit: _Refit | None,
    restricts: bool,
) -> _Score:
    X, (rows, width) = columns.matrix, columns.matrix.shape
    own = take(X, column)
    z = own - dot_rows(node.coef, X)
    places = min(_NEIGHBOURS, max(rows // _ROWS_FOR_NEIGHBOUR, 2), width - 1)
    sizes, nearest = lax.top_k(jnp.abs(node.coef).astype(jnp.float32), places)
    neighbours = take(X, jnp.where(sizes > 0, nearest, width)).T
    blur = rows * columns.resolution**2
    unexplained, restricted = _orthogonal_to(neighbours, jnp.stack([own, z]), blur)

    z = restricted if restricts else z
    overlap = dot(z, unexplained if restricts else own)
    is_unknown = (dot(unexplained, unexplained) <= blur) | (overlap == 0)
    spread = jnp.where(is_unknown, jnp.inf, safe_divide(safe_sqrt(dot(z, z)), jnp.abs(overlap)))
    factor, freedom = (1, None) if refit is None else widening(z, own, *_with_column(refit, own))
    return _Score(safe_divide(dot(z, residual), overlap), factor * spread, freedom, node.converged)


def _with_column(refit: _Refit, column: Float[Array, " n"]) -> tuple[Array, Array, Array]:
    """The refit with this column too, so that an effect that the Lasso missed is not noise."""
    new = column - dot(refit.basis, dot(column, refit.basis))
    square = dot(new, new)
    is_new = (square > len(new) * epsilon(new.dtype) ** 0.5) & (refit.freedom > 1)
    new = safe_divide(new, safe_sqrt(jnp.where(is_new, square, 0)))
    residual = refit.residual - dot(new, refit.residual) * new
    return residual, refit.leverage + new**2, refit.freedom - is_new


def _orthogonal_to(
    basis: Float[Array, "m n"], vectors: Float[Array, "k n"], blur: Float[Array, ""]
) -> Float[Array, "k n"]:
    """By modified Gram–Schmidt. A direction whose square is at most `blur` is only rounding."""

    def remove(step: Array, rest: Array) -> Array:
        products = dot(rest, direction := entry(rest, step))
        square = entry(products, step)
        shares = safe_divide(products, jnp.where(square > blur, square, 0))
        return rest - shares[:, None] * direction[None]

    return lax.fori_loop(0, len(basis), remove, jnp.concatenate([basis, vectors]))[len(basis) :]


@program
def _corrected(
    prepared: _Prepared,
    start: _Start,
    features: Int[Array, " k"],
    scores: _Score,
    of_constant: _Score | None,
) -> Estimates:
    columns, response = prepared.columns, prepared.response
    coef, scale, size = take(start.coef, features), take(columns.scale, features), response.scale[0]
    size = jnp.where(size > 0, size, jnp.abs(response.mean[0]))
    if of_constant is not None:
        level, is_it = take(columns.mean, prepared.constant), features == prepared.constant
        fitted_mean = dot(safe_divide(columns.mean, columns.scale), start.coef)
        intercept = safe_divide(response.mean[0], size) - fitted_mean
        coef = jnp.where(is_it, jnp.sign(level) * intercept, coef)
        scale = jnp.where(is_it, jnp.abs(level), scale)
        scores = choose(is_it, of_constant, scores)
    coef, error = in_callers_units(
        coef + scores.correction, scores.spread, start.noise, scale, size, len(prepared.y)
    )
    return Estimates(coef, error, scores.converged & start.converged, start.noise, scores.freedom)
