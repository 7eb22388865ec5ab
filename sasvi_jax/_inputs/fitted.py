"""What a result remembers of its model, and the options of a call that is given a result."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from sasvi_jax._inputs.arrays import is_concrete, is_result

FLAGS = "fit_intercept", "standardize", "positive"
RATIOS = "l1_ratio", "group_sparsity"
ARRAYS = "sample_weight", "offset", "penalty_weight", "groups"
OPTIONS = *FLAGS, *RATIOS, *ARRAYS


class _Default(str):
    """Tells an argument that was left out from the same word that was given."""


DEFAULT_LOSS: Any = _Default("squared")


@dataclass(frozen=True)
class FittedModel:
    """The static part of a result. Pickles name this class, and exported programs its fields."""

    loss: str
    fit_intercept: bool = False
    standardize: bool = False
    positive: bool = False
    l1_ratio: float | None = 1.0  # either ratio is None if it is among the arrays
    group_sparsity: float | None = 0.0
    arrays: tuple[str, ...] = ()  # the options whose values are not kept


def fitted_model(loss: str, options: Mapping[str, Any]) -> FittedModel:
    return changed_model(FittedModel(str(loss)), options)


def changed_model(model: FittedModel, options: Mapping[str, Any]) -> FittedModel:
    """For checked options. A ratio that is an array counts alike whether or not it is traced."""
    given = {name: value for name, value in options.items() if value is not None}
    kept: dict[str, Any] = {name: bool(given[name]) for name in FLAGS if name in given}
    for name in given.keys() & RATIOS:
        kept[name] = float(given[name]) if isinstance(given[name], Real) else None
    arrays = (x for x in OPTIONS if x in model.arrays or (x in given and kept.get(x) is None))
    return replace(model, **kept, arrays=tuple(arrays))


def as_fitted(
    name: str,
    result: Any,
    loss: str,
    options: Mapping[str, Any],
    *,
    needs: Collection[str] = OPTIONS,
    may_change: Collection[str] = (),
) -> tuple[str, dict[str, Any]]:
    """The loss and the options of a call, completed from its argument `name` if that is a result.

    Those of the fit's arrays that the call `needs` must be given again.
    """
    if not is_result(result):
        return str(loss), dict(options)
    if (model := result.model) is None:
        return str(loss), _with_intercept_of(name, result, options)
    if loss is not DEFAULT_LOSS and loss != model.loss:
        raise _contradiction(name, f"with loss={model.loss!r}", f"has loss={loss!r}")
    if missing := [x for x in model.arrays if x in needs and options.get(x) is None]:
        advice = "" if name == "result" else f", or only the coefficients as {name}"
        raise ValueError(
            f"{name} was fitted with {' and '.join(missing)}, and a result keeps no arrays: "
            f"pass {', '.join(f'{x}=…' for x in missing)} again{advice}"
        )
    kept = {x: getattr(model, x) for x in (*FLAGS, *RATIOS) if x not in model.arrays}
    for option, value in options.items():
        if option in may_change or option in model.arrays:
            continue
        if option in ARRAYS and value is not None:
            raise _contradiction(name, f"without {option}", "has it")
        if option in kept and _differs(value, kept[option]):
            raise _contradiction(name, f"with {option}={kept[option]}", f"has {option}={value}")
    if options.get("groups") is None:
        kept.pop("group_sparsity", None)
    return model.loss, kept | dict(options)


def _differs(value: Any, kept: float) -> bool:
    """A value that is no number is left to the check of its option."""
    if not is_concrete(value) or np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
        return False
    return abs(float(value) - kept) > 1e-6 * kept  # it may have passed through float32


def _contradiction(name: str, fit: str, call: str) -> ValueError:
    advice = "" if name == "result" else f", or pass only the coefficients as {name}"
    return ValueError(f"{name} was fitted {fit}, but this call {call}; leave that out{advice}")


def _with_intercept_of(name: str, result: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """Without `fit_intercept` an intercept is exactly 0, or NaN for invalid input."""
    if "fit_intercept" in options:
        return dict(options)
    if not is_concrete(result.intercept):
        raise ValueError(
            f"{name} does not know its model, since it was built by hand or stored by version "
            "0.4 or earlier: pass fit_intercept, and the other options of its fit"
        )
    return {"fit_intercept": bool(np.any(np.abs(np.asarray(result.intercept)) > 0)), **options}
