"""AIC, BIC and the degrees of freedom at each λ of a path."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._fit.result import (
    CompactResult,
    PathResult,
    predictions_of,
)
from sasvi_jax._lanes.indexing import count, indices_of, take
from sasvi_jax._lanes.loops import fori_loop, varying_like
from sasvi_jax._lanes.products import dot
from sasvi_jax._lanes.scheduling import in_groups
from sasvi_jax._problem.build import build_problem
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.problem import Problem
from sasvi_jax._selection.fold_scores import row_weights


class Criteria(NamedTuple):
    aic: Float[Array, " L"]
    bic: Float[Array, " L"]
    degrees_of_freedom: Float[Array, " L"]


def criteria_of(
    data: Data, result: PathResult | CompactResult, variance: Float[Array, ""] | None
) -> Criteria:
    """For checked arguments, and a path of the model in `data`."""
    model, design = data.model, data.design.without_gram()
    predictions = predictions_of(result, design, model.offset)
    weight = row_weights(data)
    n, p = weight.sum(), design.shape[1]
    features = _degrees_of_freedom(data, result, predictions)
    features = jnp.where(jnp.isnan(predictions[:, 0]), jnp.nan, features)
    df = features + int(model.fit_intercept)
    extension = jnp.where(p > n, jnp.log(jnp.asarray(p, n.dtype)) * features, 0)

    squares = dot((data.y[None] - predictions) ** 2, weight)
    if not model.loss.is_quadratic:
        loss = model.loss.bind(data.y, weight, model.fit_intercept, model.offset).loss
        deviance, charged = 2 * jax.vmap(loss.value)(predictions), df
    elif variance is None:
        floor = jnp.finfo(n.dtype).tiny
        deviance = n * (jnp.log(2 * jnp.pi * jnp.maximum(squares / n, floor)) + 1)
        allowed = (df < n - 1) & ((p <= n) | (df <= n / 2))
        charged = jnp.where(allowed, df * safe_divide(n, n - df - 1), jnp.inf)
    else:
        deviance, charged = n * jnp.log(2 * jnp.pi * variance) + squares / variance, df
    return Criteria(deviance + 2 * charged, deviance + jnp.log(n) * charged + extension, df)


def _degrees_of_freedom(
    data: Data, result: Any, predictions: Float[Array, "L n"]
) -> Float[Array, " L"]:
    """The size of the support. A ridge term shrinks each feature's share of the hat matrix."""
    is_compact = isinstance(result, CompactResult)
    active = (result.values if is_compact else result.coef) != 0
    sizes = jnp.sum(active, axis=1, dtype=data.y.dtype)
    if data.model.l1_ratio is None:
        return sizes
    problem, units = build_problem(data)
    lambdas = units.lambdas_in(result.lambdas.astype(data.y.dtype))
    traces = _hat_traces(
        problem, lambdas, predictions, active, result.indices if is_compact else None
    )
    return jnp.where(jnp.isnan(result.gap), sizes, traces)  # `refit` has taken the ridge off


@in_groups
def _hat_traces(
    problem: Problem,
    lambdas: Float[Array, " L"],
    predictions: Float[Array, "L n"],
    active: Bool[Array, "L k"],
    indices: Int[Array, "L k"] | None,
) -> Float[Array, " L"]:
    loss, l2 = problem.loss, problem.penalty.l2
    assert l2 is not None
    rows, width = problem.design.shape
    size = min(rows, width)
    trips = -(-width // size)

    def trace(row: tuple[Array, Array, Array, Array | None]) -> Array:
        """Sums s / (1 + s) over the eigenvalues of the Gram matrix of xⱼ / √(λ l2ⱼ)."""
        lam, predictor, support, indices = row
        weight = loss.curvature(predictor)
        if indices is not None:
            support = jnp.zeros(width, bool).at[indices].max(support)
        # An unpenalised feature counts in full, which a small enough ridge reproduces.
        ridge = jnp.maximum(lam * l2, epsilon(lam.dtype) ** 0.5 * problem.norm**2)
        queue = indices_of(support, trips * size).reshape(trips, size)

        def add(trip: Array, gram: Float[Array, "m m"]) -> Float[Array, "m m"]:
            columns = jax.vmap(loss.centred, (0, None))(problem.design.columns(queue[trip]), weight)
            scale = safe_divide(1, jnp.sqrt(take(ridge, queue[trip])))
            columns = columns * jnp.sqrt(weight)[None] * scale[:, None]
            return gram + (dot(columns, columns.T) if width <= rows else dot(columns.T, columns))

        needed = -(-count(support) // size)
        gram = fori_loop(
            0, needed, add, varying_like(jnp.zeros((size, size), lam.dtype), problem, row)
        )
        eigenvalues = jnp.maximum(jnp.linalg.eigvalsh(gram), 0)
        return jnp.sum(eigenvalues / (1 + eigenvalues))

    return lax.map(trace, (lambdas, predictions, active, indices))
