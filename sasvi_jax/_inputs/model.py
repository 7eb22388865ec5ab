"""The response and the model options, checked."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sasvi_jax._inputs.arrays import (
    check_choice,
    is_concrete,
    real_array,
    require,
    require_finite,
    shaped_array,
    static_flag,
)
from sasvi_jax._inputs.groups import check_groups
from sasvi_jax._inputs.stand_in import require_observations
from sasvi_jax._problem.data import GroupNorm, Groups, Model
from sasvi_jax._problem.loss import LogisticLoss, Loss, SquaredLoss
from sasvi_jax._problem.numerics import cast
from sasvi_jax._problem.penalty import L1Penalty
from sasvi_jax._problem.poisson import PoissonLoss
from sasvi_jax._problem.tasks import TaskLoss
from sasvi_jax._runtime.program import program

LOSSES: dict[str, Loss] = {
    "squared": SquaredLoss(),
    "logistic": LogisticLoss(),
    "poisson": PoissonLoss(),
    "multitask": TaskLoss(),
}
_DEFAULTS = {
    "l1_ratio": 1.0,
    "fit_intercept": False,
    "standardize": False,
    "sample_weight": None,
    "penalty_weight": None,
    "positive": False,
    "groups": None,
    "group_sparsity": 0.0,
    "offset": None,
}


def check_model(
    options: Mapping[str, Any], loss: str, shape: tuple[int, int], dtype: np.dtype
) -> Model:
    check_choice("loss", loss, list(LOSSES))
    if unknown := options.keys() - _DEFAULTS.keys():
        raise TypeError(
            f"unknown argument {', '.join(sorted(unknown))}; "
            f"the model options are {', '.join(_DEFAULTS)}"
        )
    options = _DEFAULTS | dict(options)
    groups = None if options["groups"] is None else check_groups(options["groups"], shape[1])
    positive = static_flag("positive", options["positive"])
    if positive and (groups is not None or loss == "multitask"):
        raise ValueError("positive is not offered with groups or for the multi-task Lasso")
    if groups is not None and loss == "multitask":
        raise ValueError("groups is not offered for the multi-task Lasso")
    if options["offset"] is not None and loss == "multitask":
        raise ValueError("offset is not offered for the multi-task Lasso; subtract it from Y")
    penalty_weight = _penalty_weight(options["penalty_weight"], shape[1], groups, dtype)
    sparsity = _group_sparsity(options["group_sparsity"], groups, dtype)
    weight = _sample_weight(options["sample_weight"], shape[0], dtype)
    return Model(
        sample_weight=weight,
        penalty_weight=penalty_weight,
        l1_ratio=_l1_ratio(options["l1_ratio"], dtype),
        offset=check_offset(options["offset"], shape[0], dtype, weight),
        loss=LOSSES[loss],
        penalty=L1Penalty() if groups is None else GroupNorm(groups, sparsity),
        fit_intercept=static_flag("fit_intercept", options["fit_intercept"]),
        standardize=static_flag("standardize", options["standardize"]),
        positive=positive,
        may_have_unpenalised=options["penalty_weight"] is not None
        and (not is_concrete(penalty_weight) or not np.asarray(penalty_weight).all()),
    )


def refuse_models_of_rows(X: Any, options: Mapping[str, Any], loss: str = "squared") -> None:
    """On the X of `from_moments`, a model may depend on nothing but XᵀX, Xᵀy and yᵀy."""
    if loss in ("logistic", "poisson"):
        require_observations(X, f"the {loss} loss", "These determine only the squared loss")
    for name, step in {"fit_intercept": "Centre X and y", "standardize": "Scale X"}.items():
        if static_flag(name, options.get(name, False)):
            require_observations(X, name, f"{step} before you take the moments")
    if options.get("sample_weight") is not None:
        require_observations(X, "sample_weight", "Weight the rows before you take the moments")


def check_response(y: Any, model: Model, rows: int, dtype: np.dtype) -> Float[Any, "n *T"]:
    if model.loss.has_tasks:
        if y.ndim != 2 or y.shape[0] != rows or y.size == 0:
            raise ValueError(f"Y must have shape ({rows}, tasks), but has shape {y.shape}")
        return _finite_where_used("Y", cast(y, dtype), model.sample_weight)
    if y.shape == (rows, 1):
        y = y[:, 0]
    if y.ndim > 1:
        raise ValueError(
            f"y must have shape ({rows},), not {y.shape}; use jax.vmap for a batch, and "
            'multitask_lasso, multitask_lasso_path or loss="multitask" for one shared support'
        )
    y = _finite_where_used("y", shaped_array("y", y, (rows,), dtype), model.sample_weight)
    if is_concrete(y):
        weight = model.sample_weight
        is_used = np.asarray(weight) > 0 if weight is not None and is_concrete(weight) else None
        model.loss.check_response(np.asarray(y), is_used)
    return y


def _sample_weight(value: Any, rows: int, dtype: np.dtype) -> Float[Any, " n"] | None:
    if value is None:
        return None
    weight = shaped_array("sample_weight", value, (rows,), dtype)
    require_finite("sample_weight", weight)
    require("sample_weight", weight, lambda w: w >= 0, "not be negative")
    require("sample_weight", weight, np.any, "not be zero everywhere")
    return weight


def _penalty_weight(
    value: Any, columns: int, groups: Groups | None, dtype: np.dtype
) -> Float[Any, " groups"] | None:
    if value is None:
        return None if groups is None else groups.sizes.astype(dtype) ** 0.5
    size = columns if groups is None else groups.sizes.size
    if groups is not None and (shape := real_array("penalty_weight", value).shape) != (size,):
        raise ValueError(
            f"penalty_weight must have one entry for each of the {size} groups, "
            f"but has shape {shape}"
        )
    weight = shaped_array("penalty_weight", value, (size,), dtype)
    require("penalty_weight", weight, lambda v: v >= 0, "not be negative or NaN")
    return weight


def _l1_ratio(value: Any, dtype: np.dtype) -> Float[Any, ""] | None:
    ratio = shaped_array("l1_ratio", value, (), dtype)
    require("l1_ratio", ratio, lambda rho: 0 < rho <= 1, "lie in (0, 1]")
    return None if is_concrete(ratio) and np.asarray(ratio) == 1 else ratio


def _group_sparsity(value: Any, groups: Groups | None, dtype: np.dtype) -> Float[Any, ""] | None:
    share = shaped_array("group_sparsity", value, (), dtype)
    require("group_sparsity", share, lambda tau: 0 <= tau < 1, "lie in [0, 1)")
    if is_concrete(share) and np.asarray(share) == 0:
        return None
    if groups is None:
        raise ValueError("group_sparsity needs groups")
    return share


def check_offset(value: Any, rows: int, dtype: Any, weight: Any = None) -> Float[Any, " n"] | None:
    if value is None:
        return None
    return _finite_where_used("offset", shaped_array("offset", value, (rows,), dtype), weight)


def _finite_where_used(name: str, values: Any, weight: Any) -> Any:
    """A row of weight 0 may hold NaN or infinity, which gives way to a value of a row in use."""
    may_ignore = weight is not None and not (is_concrete(weight) and np.asarray(weight).all())
    if may_ignore and not (is_concrete(values) and np.isfinite(np.asarray(values)).all()):
        if is_concrete((values, weight)):
            values = with_ignored_rows_filled(np, np.asarray(values), np.asarray(weight))
        else:
            values = _filled_when_traced(values, weight)
    require_finite(name, values)
    return values


def with_ignored_rows_filled(xp: Any, values: Any, weight: Any) -> Any:
    is_ignored = (weight == 0).reshape(-1, *[1] * (values.ndim - 1)) & ~xp.isfinite(values)
    return xp.where(is_ignored, values[xp.argmax(weight)][None], values)


@program
def _filled_when_traced(values: Any, weight: Any) -> Any:
    return with_ignored_rows_filled(jnp, values, weight)
