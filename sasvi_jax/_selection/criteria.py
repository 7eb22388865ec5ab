"""AIC and BIC along a Lasso or elastic-net path."""

from functools import partial
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._execution.batching import in_groups
from sasvi_jax._execution.indexing import count, indices_of, take
from sasvi_jax._execution.loops import fori_loop, varying_like
from sasvi_jax._execution.products import dot
from sasvi_jax._execution.program import program
from sasvi_jax._fit.result import CompactResult, PathResult
from sasvi_jax._inputs.arrays import positive_array
from sasvi_jax._inputs.data import check_data, check_design_values
from sasvi_jax._inputs.options import (
    ModelOptions,
)
from sasvi_jax._inputs.stand_in import require_observations
from sasvi_jax._problem.build import build_problem
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.problem import Problem
from sasvi_jax._selection.intercept import as_fitted, either_way, has_intercept


class InformationCriteria(NamedTuple):
    """The degrees of freedom are the size of the support, or the trace of a ridge's hat matrix."""

    aic: Float[Array, " L"]
    bic: Float[Array, " L"]
    degrees_of_freedom: Float[Array, " L"]
    index_aic: Int[Array, ""]
    index_bic: Int[Array, ""]


def information_criteria(
    X: Any, y: Any, result: Any, *, noise_variance: Any = None, **model: Unpack[ModelOptions]
) -> InformationCriteria:
    """AIC and BIC for a `lasso_path` result, given the data and model options of that fit.

    With `noise_variance` they are the usual Gaussian criteria. Without it the variance is estimated
    at each λ, and both penalties grow by n / (n − df − 1), as in the corrected AIC. With p > n, BIC
    also charges log p for each feature (the extended BIC with γ = ½), and fits with df above n / 2
    are ruled out. Either keeps an interpolating fit from winning.

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        result: one path from `lasso_path`, dense or compact.
        noise_variance: the variance of the noise, if it is known.
        **model: the model options of the fit. `groups` is not offered. If `fit_intercept` is left
            out, it is on where `result` has an intercept.

    Returns:
        AIC, BIC and the degrees of freedom for each λ, with the index of the best λ by each.
    """
    require_observations(X, "information_criteria")
    data = check_data(X, y, model)
    if data.model.groups is not None:
        raise ValueError("groups is not offered for information_criteria; use cross_validate")
    check_design_values(data.design)
    if not isinstance(result, PathResult | CompactResult) or result.lambdas.ndim != 1:
        raise TypeError("result must be one path from lasso_path; use jax.vmap for a batch")
    if noise_variance is not None:
        noise_variance = positive_array("noise_variance", noise_variance, (), data.y.dtype)
    data, is_open = as_fitted(data, result, model)
    predictions = result.predict(X, data.model.offset)
    return _criteria(data, result, predictions, noise_variance, is_open=is_open)


@partial(program, static=("is_open",))
def _criteria(
    data: Data,
    result: Any,
    predictions: Float[Array, "L n"],
    variance: Float[Array, ""] | None,
    is_open: bool,
) -> InformationCriteria:
    weight = jnp.ones_like(data.y) if data.model.sample_weight is None else data.model.sample_weight
    n, p = weight.sum(), data.design.shape[1]
    squares = dot((data.y[None] - predictions) ** 2, weight)
    features = _degrees_of_freedom(data, result, is_open)
    df = features + jnp.asarray(
        has_intercept(result) if is_open else data.model.fit_intercept, features.dtype
    )
    extension = jnp.where(p > n, jnp.log(jnp.asarray(p, n.dtype)) * features, 0)

    if variance is None:
        floor = jnp.finfo(n.dtype).tiny
        deviance = n * (jnp.log(2 * jnp.pi * jnp.maximum(squares / n, floor)) + 1)
        allowed = (df < n - 1) & ((p <= n) | (df <= n / 2))
        charged = jnp.where(allowed, df * safe_divide(n, n - df - 1), jnp.inf)
    else:
        deviance, charged = n * jnp.log(2 * jnp.pi * variance) + squares / variance, df
    aic, bic = deviance + 2 * charged, deviance + jnp.log(n) * charged + extension

    def best(criterion: Float[Array, " L"]) -> Int[Array, ""]:
        return jnp.argmax(jnp.where(criterion == criterion.min(), result.lambdas, 0))

    return InformationCriteria(aic, bic, df, best(aic), best(bic))


def _degrees_of_freedom(data: Data, result: Any, is_open: bool) -> Float[Array, " L"]:
    """The size of the support. A ridge term shrinks each feature's share of the hat matrix."""
    is_compact = isinstance(result, CompactResult)
    active = (result.values if is_compact else result.coef) != 0
    sizes = jnp.sum(active, axis=1, dtype=data.y.dtype)
    if data.model.l1_ratio is None:
        return sizes

    def traces(data: Data, _: Array, lambdas: Array, *support: Any) -> Array:
        problem, units = build_problem(data)
        return _hat_traces(problem, units.lambdas_in(lambdas.astype(data.y.dtype)), *support)

    run = partial(either_way, traces, has_intercept(result)) if is_open else traces
    return run(data, sizes, result.lambdas, active, result.indices if is_compact else None)


@in_groups
def _hat_traces(
    problem: Problem,
    lambdas: Float[Array, " L"],
    active: Bool[Array, "L k"],
    indices: Int[Array, "L k"] | None,
) -> Float[Array, " L"]:
    loss, l2 = problem.loss, problem.penalty.l2
    assert l2 is not None
    rows, width = problem.design.shape
    root_weight = jnp.sqrt(loss.weight)
    size = min(rows, width)
    trips = -(-width // size)

    def trace(row: tuple[Array, Array, Array | None]) -> Array:
        """Sums s / (1 + s) over the eigenvalues of the Gram matrix of xⱼ / √(λ l2ⱼ)."""
        lam, support, indices = row
        if indices is not None:
            support = jnp.zeros(width, bool).at[indices].max(support)
        # An unpenalised feature counts in full, which a small enough ridge reproduces.
        ridge = jnp.maximum(lam * l2, epsilon(lam.dtype) ** 0.5 * problem.norm**2)
        queue = indices_of(support, trips * size).reshape(trips, size)

        def add(trip: Array, gram: Float[Array, "m m"]) -> Float[Array, "m m"]:
            columns = jax.vmap(loss.centred)(problem.design.columns(queue[trip]))
            scale = safe_divide(1, jnp.sqrt(take(ridge, queue[trip])))
            columns = columns * root_weight[None] * scale[:, None]
            return gram + (dot(columns, columns.T) if width <= rows else dot(columns.T, columns))

        needed = -(-count(support) // size)
        gram = fori_loop(
            0, needed, add, varying_like(jnp.zeros((size, size), lam.dtype), problem, row)
        )
        eigenvalues = jnp.maximum(jnp.linalg.eigvalsh(gram), 0)
        return jnp.sum(eigenvalues / (1 + eigenvalues))

    return lax.map(trace, (lambdas, active, indices))
