"""AIC and BIC along a Lasso or elastic-net path."""

import math
from functools import partial
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._fit.as_result import as_result
from sasvi_jax._fit.attempts import Outcome, attempt, is_any_left, with_fallback
from sasvi_jax._fit.diagnosis import report_status
from sasvi_jax._fit.result import (
    CompactResult,
    PathResult,
    Status,
    status_to_heed,
    with_model,
)
from sasvi_jax._fit.shared_design import with_shared_design
from sasvi_jax._inputs.arrays import positive_array, require
from sasvi_jax._inputs.cost import checked_cost
from sasvi_jax._inputs.data import check_data, check_design_values
from sasvi_jax._inputs.fitted import DEFAULT_LOSS, as_fitted
from sasvi_jax._inputs.options import LossName, ModelOptions
from sasvi_jax._inputs.settings import MAX_STEPS, Settings, check_settings
from sasvi_jax._inputs.stand_in import require_observations
from sasvi_jax._path.inputs import PathEnd, Request
from sasvi_jax._path.solution import Attempt
from sasvi_jax._problem.build import build_problem
from sasvi_jax._problem.data import Data
from sasvi_jax._runtime.batched.cost import is_planning, planned_fit
from sasvi_jax._runtime.program import program
from sasvi_jax._selection.criteria_values import Criteria, criteria_of
from sasvi_jax._selection.fold_scores import row_weights
from sasvi_jax._selection.search import LENGTH, TRIP_LENGTH, Found, Search, Trip, search_down
from sasvi_jax._selection.search_end import Curve, Outlook, look_ahead, rounding_share

_MARGIN = 10  # of AIC, beyond which a model is commonly taken to be ruled out


class InformationCriteria(NamedTuple):
    """The result of `information_criteria`.

    Attributes:
        aic: (L,).
        bic: (L,).
        degrees_of_freedom: (L,), the size of the support, or the trace of a ridge's hat matrix.
        index_aic: the position of the least AIC.
        index_bic: that of the least BIC.
        lambdas: (L,). It is None in a result that version 0.4 or earlier has stored.
        converged: (L,), as in `PathResult`. It is None if the path was given.
    """

    aic: Float[Array, " L"]
    bic: Float[Array, " L"]
    degrees_of_freedom: Float[Array, " L"]
    index_aic: Int[Array, ""]
    index_bic: Int[Array, ""]
    lambdas: Float[Array, " L"] | None = None
    converged: Bool[Array, " L"] | None = None


def information_criteria(
    X: Any,
    y: Any,
    result: Any = None,
    *,
    noise_variance: Any = None,
    loss: LossName = DEFAULT_LOSS,
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    **model: Unpack[ModelOptions],
) -> InformationCriteria:
    """AIC and BIC for each λ of a path, which it fits itself unless one is given.

    Its own path goes down as far as the best λ may lie, on the grid of `cross_validate`.

    For the logistic and Poisson losses they charge the deviance. For the squared loss with
    `noise_variance` they are the usual Gaussian criteria. Without it the variance is estimated at
    each λ, both penalties grow by n / (n − df − 1), as in the corrected AIC, and with p > n fits
    with df above n / 2 are ruled out. For every loss, BIC with p > n also charges log p for each
    feature (the extended BIC with γ = ½).

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        result: one path of these data, dense or compact, to be judged on its own λ's alone.
        noise_variance: the variance of the noise under the squared loss, if it is known.
        loss: "squared", "logistic" or "poisson". A `result` knows its own.
        tol: as in `lasso_path`, without a `result`.
        max_steps: likewise.
        **model: the model options of `lasso_path`, except groups. A `result` knows those that are
            no arrays. n is the sum of `sample_weight`.

    Returns:
        AIC, BIC and the degrees of freedom for each λ, with the index of the best λ by each.
    """
    require_observations(X, "information_criteria")
    fitted = getattr(result, "model", None)
    if model.get("groups") is not None or (fitted and "groups" in fitted.arrays):
        raise ValueError("groups is not offered for information_criteria; use cross_validate")
    is_path = isinstance(result, PathResult | CompactResult) and result.lambdas.ndim == 1
    if not (is_path or result is None):
        raise TypeError("result must be one path, as from lasso_path; use jax.vmap for a batch")
    needs = ["sample_weight", "offset", "l1_ratio"]
    if fitted and fitted.l1_ratio != 1:  # the weights of a ridge term change its degrees of freedom
        needs.append("penalty_weight")
    name, options = as_fitted("result", result, loss, model, needs=needs)
    if name == "multitask":
        raise ValueError("tasks are not offered for information_criteria; use cross_validate")
    data = check_data(X, y, options, name)
    if noise_variance is not None:
        if not data.model.loss.is_quadratic:
            raise ValueError(f"noise_variance is for the squared loss, and this is {name!r}")
        noise_variance = positive_array("noise_variance", noise_variance, (), data.y.dtype)
    if (weight := data.model.sample_weight) is not None:
        wanted = "sum to more than 2, since the criteria count it as rows; fit with a mean of 1"
        require("sample_weight", weight, lambda w: w.sum() > 2, wanted)
    if result is None:
        settings = check_settings(data, tol=tol, max_steps=max_steps)
        cost = checked_cost(data, TRIP_LENGTH, settings)
        if is_planning(arguments := (data, noise_variance)):
            return planned_fit(cost, _types_of_search(data.y.dtype), arguments)
        given = _Given(with_shared_design(data, settings, TRIP_LENGTH), settings, noise_variance)
        found, criteria = with_fallback(partial(_searched, given), settings)
        report_status(data, found.rows.status, found.rows.gap, settings, stacklevel=2)
        return criteria
    check_design_values(data.design)
    width = result.n_features if isinstance(result, CompactResult) else result.coef.shape[1]
    if width != data.design.shape[1]:
        raise ValueError(f"X must have {width} columns, as in the fit, not {data.design.shape[1]}")
    status_to_heed(result)
    return _of_a_path(data, with_model(result, None), noise_variance)


def _types_of_search(dtype: Any) -> InformationCriteria:
    of: Any = jax.ShapeDtypeStruct
    curve, index = of((LENGTH,), dtype), of((), jnp.result_type(int))
    return InformationCriteria(curve, curve, curve, index, index, curve, of((LENGTH,), bool))


@program
def _of_a_path(
    data: Data, result: PathResult | CompactResult, variance: Float[Array, ""] | None
) -> InformationCriteria:
    return _with_choices(criteria_of(data, result, variance), result.lambdas, result.status)


def _with_choices(
    criteria: Criteria, lambdas: Float[Array, " L"], status: Int[Array, " L"]
) -> InformationCriteria:
    def best(criterion: Float[Array, " L"]) -> Int[Array, ""]:
        """A row that is unknown might be the best, so the index then points at its NaN."""
        criterion = jnp.where(status == Status.STOPPED.value, jnp.inf, criterion)
        is_best = (criterion == criterion.min()) | jnp.isnan(criterion)
        return jnp.argmax(jnp.where(is_best, lambdas, 0))

    return InformationCriteria(*criteria, best(criteria.aic), best(criteria.bic), lambdas)


class _Given(NamedTuple):
    data: Data
    settings: Settings
    variance: Float[Array, ""] | None


class _Rows(NamedTuple):
    criteria: Criteria
    gap: Float[Array, " L"]
    status: Int[Array, " L"]


@partial(program, static=("is_split",))
def _searched(
    given: _Given, earlier: tuple[Found, InformationCriteria] | None, is_split: bool
) -> tuple[tuple[Found, InformationCriteria], Bool[Array, ""] | None]:
    number: Any = jax.ShapeDtypeStruct((), given.data.y.dtype)
    blank = _Rows(Criteria(number, number, number), number, number.update(dtype=jnp.int32))
    solve = partial(_solve_trip, is_split, earlier is not None)
    search = Search(solve, _curve, blank, given.data.design.shape)
    found = search_down(search, given, given.data, earlier and earlier[0])
    result = _with_choices(found.rows.criteria, found.lambdas, found.rows.status)
    result = result._replace(converged=found.rows.status == Status.CONVERGED.value)
    return (found, result), is_any_left(Outcome(None, found.is_left), is_split)


def _solve_trip(
    is_split: bool, is_fallback: bool, given: _Given, lambdas: Float[Array, " L"], end: PathEnd
) -> Trip:
    (data, settings, variance), (problem, units) = given, build_problem(given.data)

    def describe(found: Attempt) -> tuple[_Rows, Outlook]:
        path = as_result(problem, units, lambdas, found.solution, settings)
        rows = _Rows(criteria_of(data, path, variance), path.gap, path.status)
        return rows, look_ahead(problem, units.lambdas_in(lambdas), found, path.status, end)

    request = Request(data, units, lambdas, settings, end=end)
    earlier = Outcome(None, lambdas[0] > 0) if is_fallback else None
    (rows, outlook), is_left = attempt(problem, request, describe, earlier, is_split)
    return Trip(rows, outlook, is_left)


def _curve(given: _Given, lambdas: Float[Array, " L"], rows: _Rows) -> Curve:
    """BIC charges more for a feature, and so has its least no further down than AIC."""
    aic, floor = rows.criteria.aic, jnp.full_like(lambdas[0], -jnp.inf)
    if given.variance is None and given.data.model.loss.is_quadratic:
        floor = aic[0] + row_weights(given.data).sum() * math.log(rounding_share(aic.dtype))
    return Curve(lambdas, aic, jnp.full_like(floor, _MARGIN), floor)
