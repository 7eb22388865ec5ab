"""AIC and BIC along a Lasso or elastic-net path."""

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
from sasvi_jax._fit.result import (
    CompactResult,
    PathResult,
    Status,
    predictions_of,
    status_to_heed,
    with_model,
)
from sasvi_jax._inputs.arrays import positive_array, require
from sasvi_jax._inputs.data import check_data, check_design_values
from sasvi_jax._inputs.fitted import DEFAULT_LOSS, as_fitted
from sasvi_jax._inputs.options import LossName, ModelOptions
from sasvi_jax._problem.build import build_problem
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.dense import DenseDesign
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.problem import Problem


class InformationCriteria(NamedTuple):
    """The degrees of freedom are the size of the support, or the trace of a ridge's hat matrix."""

    aic: Float[Array, " L"]
    bic: Float[Array, " L"]
    degrees_of_freedom: Float[Array, " L"]
    index_aic: Int[Array, ""]
    index_bic: Int[Array, ""]


def information_criteria(
    X: Any,
    y: Any,
    result: Any,
    *,
    noise_variance: Any = None,
    loss: LossName = DEFAULT_LOSS,
    **model: Unpack[ModelOptions],
) -> InformationCriteria:
    """AIC and BIC for a path, given the data of that fit.

    For the logistic and Poisson losses they charge the deviance. For the squared loss with
    `noise_variance` they are the usual Gaussian criteria. Without it the variance is estimated at
    each λ, both penalties grow by n / (n − df − 1), as in the corrected AIC, and with p > n fits
    with df above n / 2 are ruled out. For every loss, BIC with p > n also charges log p for each
    feature (the extended BIC with γ = ½).

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        result: one path, dense or compact, without groups or tasks.
        noise_variance: the variance of the noise under the squared loss, if it is known.
        loss: that of `result`, which knows it.
        **model: the arrays among the model options of the fit. `result` knows the others. n is the
            sum of `sample_weight`.

    Returns:
        AIC, BIC and the degrees of freedom for each λ, with the index of the best λ by each.
    """
    fitted = getattr(result, "model", None)
    if model.get("groups") is not None or (fitted and "groups" in fitted.arrays):
        raise ValueError("groups is not offered for information_criteria; use cross_validate")
    if not isinstance(result, PathResult | CompactResult) or result.lambdas.ndim != 1:
        raise TypeError("result must be one path, as from lasso_path; use jax.vmap for a batch")
    needs = ["sample_weight", "offset", "l1_ratio"]
    if fitted and fitted.l1_ratio != 1:  # the weights of a ridge term change its degrees of freedom
        needs.append("penalty_weight")
    name, options = as_fitted("result", result, loss, model, needs=needs)
    if name == "multitask":
        raise ValueError("tasks are not offered for information_criteria; use cross_validate")
    data = check_data(X, y, options, name)
    check_design_values(data.design)
    width = result.n_features if isinstance(result, CompactResult) else result.coef.shape[1]
    if width != data.design.shape[1]:
        raise ValueError(f"X must have {width} columns, as in the fit, not {data.design.shape[1]}")
    if noise_variance is not None:
        if not data.model.loss.is_quadratic:
            raise ValueError(f"noise_variance is for the squared loss, and this is {name!r}")
        noise_variance = positive_array("noise_variance", noise_variance, (), data.y.dtype)
    if (weight := data.model.sample_weight) is not None:
        wanted = "sum to more than 2, since the criteria count it as rows; fit with a mean of 1"
        require("sample_weight", weight, lambda w: w.sum() > 2, wanted)
    status_to_heed(result)
    return criteria_of(data, with_model(result, None), noise_variance)


@program
def criteria_of(
    data: Data, result: PathResult | CompactResult, variance: Float[Array, ""] | None
) -> InformationCriteria:
    """For checked arguments, and a path of the model in `data`."""
    model, design = data.model, data.design
    if isinstance(design, DenseDesign):  # without the scale of a Gram matrix
        design = DenseDesign(design.matrix)
    predictions = predictions_of(result, design, model.offset)
    weight = jnp.ones_like(data.y) if model.sample_weight is None else model.sample_weight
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
    aic, bic = deviance + 2 * charged, deviance + jnp.log(n) * charged + extension

    def best(criterion: Float[Array, " L"]) -> Int[Array, ""]:
        """A row that is unknown might be the best, so the index then points at its NaN."""
        criterion = jnp.where(result.status == Status.STOPPED.value, jnp.inf, criterion)
        is_best = (criterion == criterion.min()) | jnp.isnan(criterion)
        return jnp.argmax(jnp.where(is_best, result.lambdas, 0))

    return InformationCriteria(aic, bic, df, best(aic), best(bic))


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
