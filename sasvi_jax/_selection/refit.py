"""Takes the shrinkage off a support, up to the relaxed Lasso."""

from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sasvi_jax._fit.diagnosis import report_refit
from sasvi_jax._fit.result import CompactResult, PathResult, Status, status_to_heed, with_model
from sasvi_jax._inputs.arrays import require, shaped_array
from sasvi_jax._inputs.cost import checked_cost
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.fitted import DEFAULT_LOSS, as_fitted, changed_model
from sasvi_jax._inputs.options import LossName, ModelOptions
from sasvi_jax._inputs.settings import check_settings
from sasvi_jax._path.solution import compact
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.loss import Scalar, SquaredLoss
from sasvi_jax._problem.penalty import L1Penalty
from sasvi_jax._runtime.batched.cost import is_planning, planned_fit
from sasvi_jax._runtime.program import program
from sasvi_jax._selection.unpenalised import Minimum, unpenalised_fit

Result = TypeVar("Result", PathResult, CompactResult)
_ROW_ARRAYS = "sample_weight", "offset"
_UNPENALISED = *_ROW_ARRAYS, "fit_intercept", "positive"  # the options that shape the second fit


def refit(
    X: Any,
    y: Any,
    result: Result,
    gamma: Any = 0.0,
    loss: LossName = DEFAULT_LOSS,
    **model: Unpack[ModelOptions],
) -> Result:
    """Fit each support of `result` again without its penalty, and mix the two solutions.

    The coefficients are `gamma · coef + (1 − gamma) ·` the unpenalised fit, as in glmnet's relaxed
    Lasso. If the columns of a support are dependent, the fit is one of the many best ones.

    Args:
        X: the design of the fit, of shape (n, p).
        y: its response.
        result: one fit or one path, dense or compact. Use `jax.vmap` for a batch.
        gamma: the share of the penalised solution, in [0, 1].
        loss: that of `result`, which knows it.
        **model: the `sample_weight` and the `offset` of the fit, if it had them. The other options
            are those of `result`, and `positive` still holds. You may change `fit_intercept` and
            `positive`, or add weights or an offset.

    Returns:
        A result of the same type. Its `gap` is NaN, since it solves no Lasso. `converged` says that
        both fits succeeded. The status is `UNBOUNDED` where no unpenalised fit exists, as when the
        support separates the classes.

    Examples:
        >>> import sasvi_jax as sj
        >>> X, y = [[1.0, 0.0], [0.0, 1.0]], [3.0, 1.0]
        >>> sj.refit(X, y, sj.lasso(X, y, 2.0)).coef.tolist()
        [3.0, 0.0]
    """
    if not isinstance(result, PathResult | CompactResult) or result.lambdas.ndim > 1:
        raise TypeError("result must be one fit or one path; use jax.vmap for a batch")
    name, options = as_fitted(
        "result", result, loss, model, needs=_ROW_ARRAYS, may_change=_UNPENALISED
    )
    data, is_compact = check_data(X, y, options, name), isinstance(result, CompactResult)
    shape = (result.n_features,) if is_compact else result.coef.shape[result.lambdas.ndim :]  # type: ignore[attr-defined]
    if shape != data.coef_shape:
        raise ValueError(
            f"result has coefficients of shape {shape}, but X and y need {data.coef_shape}"
        )
    gamma = shaped_array("gamma", gamma, (), data.y.dtype)
    require("gamma", gamma, lambda share: 0 <= share <= 1, "lie in [0, 1]")
    status_to_heed(result)
    cost = checked_cost(data, result.lambdas.size, check_settings(data))
    if is_planning(arguments := (data, result, gamma)):
        return planned_fit(cost, result, arguments)
    relaxed = _refit(_without_penalty(data), with_model(result, None), gamma)
    report_refit(data, relaxed.status, result.status, stacklevel=2)
    if result.model is None:
        return relaxed
    own = {x: value for x, value in options.items() if x in _UNPENALISED}
    return with_model(relaxed, changed_model(result.model, own))


def _without_penalty(data: Data) -> Data:
    """So that fits which differ only in their penalties share a program."""
    model = replace(
        data.model,
        penalty_weight=None,
        l1_ratio=None,
        penalty=L1Penalty(),
        standardize=False,
        may_have_unpenalised=False,
    )
    return Data(data.design.without_gram(), data.y, model)


@program
def _refit(data: Data, result: Any, gamma: Scalar) -> Any:
    is_compact, is_single = isinstance(result, CompactResult), result.lambdas.ndim == 0
    rows = jax.tree.map(lambda field: field[None], result) if is_single else result
    coef = (rows.to_dense() if is_compact else rows.coef).astype(data.y.dtype)
    before = coef, rows.intercept.astype(coef.dtype), rows.status.astype(jnp.int32)
    coef, intercept, status, n_steps = jax.vmap(partial(_relaxed, data, gamma))(*before)
    fields = {
        "intercept": intercept,
        "gap": jnp.full_like(rows.gap, jnp.nan),
        "converged": status == Status.CONVERGED.value,
        "status": status,
        "n_steps": n_steps,
    }
    if is_compact:
        values, indices = jax.vmap(lambda row: compact(row, None, rows.values.shape[-1]))(coef)
        rows = replace(rows, values=values, indices=indices, **fields)
    else:
        rows = rows._replace(coef=coef, **fields)
    return jax.tree.map(lambda field: field[0], rows) if is_single else rows


def _relaxed(
    data: Data, gamma: Scalar, coef: Array, intercept: Array, status: Array
) -> tuple[Array, ...]:
    """One row's coefficients, intercept, status and steps, from those of the penalised fit."""
    free = _unpenalised(data, coef)
    own = free.status
    own = jnp.where((gamma == 1) & (own != Status.INVALID_INPUT.value), status, own)
    own = jnp.where((gamma >= 0) & (gamma <= 1), own, Status.INVALID_INPUT.value)
    return (
        gamma * coef + (1 - gamma) * free.coef,
        gamma * intercept + (1 - gamma) * free.intercept,
        jnp.where(status == Status.CONVERGED.value, own, status),
        free.n_steps,
    )


def _unpenalised(data: Data, start: Float[Array, "p *T"]) -> Minimum:
    if not data.model.loss.has_tasks:
        return unpenalised_fit(data, start, start != 0)

    # Without the penalty, tasks have only their support in common.
    def of_task(y: Array, own: Array) -> Minimum:
        model = replace(data.model, loss=SquaredLoss())
        return unpenalised_fit(Data(data.design, y, model), own, (start != 0).any(axis=1))

    coef, intercept, status, n_steps = jax.vmap(of_task, 1)(data.y, start)
    return Minimum(coef.T, intercept, status.max(), n_steps.max())
