"""What each constructor parameter may be. They are checked in `fit`, as scikit-learn asks."""

import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np


def _is_flag(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not _is_flag(value) and int(value) >= 1


def _is_non_negative(value: Any) -> bool:
    return isinstance(value, Real) and 0 <= float(value) < math.inf


def _is_positive(value: Any) -> bool:
    return _is_non_negative(value) and value > 0


def _is_ratio(value: Any) -> bool:
    return _is_non_negative(value) and value <= 1


def _is_list_of(is_valid: Callable[[Any], bool], value: Any) -> bool:
    entries = np.asarray(value, dtype=object)
    return entries.ndim == 1 and entries.size > 0 and all(map(is_valid, entries))


Requirement = tuple[Callable[[Any], bool], str]

_FLAG: Requirement = (_is_flag, "True or False")
_SHARED: dict[str, Requirement] = {
    "fit_intercept": _FLAG,
    "positive": _FLAG,
    "standardize": _FLAG,
    "warm_start": _FLAG,
    "n_jobs": (
        lambda value: value is None or (isinstance(value, Integral) and value != 0),
        "None or an integer other than 0",
    ),
    "group_sparsity": (lambda value: _is_ratio(value) and value < 1, "a number in [0, 1)"),
    "max_iter": (_is_count, "a positive integer"),
    "tol": (_is_non_negative, "a finite number, at least 0"),
}

FIXED_ALPHA: dict[str, Requirement] = _SHARED | {
    "alpha": (_is_non_negative, "a finite number, at least 0"),
    "l1_ratio": (_is_ratio, "a number in [0, 1]"),
}
FIXED_POSITIVE_ALPHA: dict[str, Requirement] = FIXED_ALPHA | {
    "alpha": (_is_positive, "a finite positive number"),
}
CROSS_VALIDATED: dict[str, Requirement] = _SHARED | {
    "alpha_per_target": _FLAG,
    "eps": (_is_positive, "a finite positive number"),
    "alphas": (
        lambda value: _is_count(value) or _is_list_of(_is_non_negative, value),
        "a positive integer or a list of finite numbers, each at least 0",
    ),
    "l1_ratio": (
        lambda value: _is_ratio(value) or _is_list_of(_is_ratio, value),
        "a number in [0, 1] or a list of them",
    ),
}
CROSS_VALIDATED_POSITIVE_ALPHAS: dict[str, Requirement] = CROSS_VALIDATED | {
    "alphas": (
        lambda value: _is_count(value) or _is_list_of(_is_positive, value),
        "a positive integer or a list of finite positive numbers",
    ),
}
PATH: dict[str, Requirement] = CROSS_VALIDATED | {"l1_ratio": FIXED_ALPHA["l1_ratio"]}
CODER: dict[str, Requirement] = _SHARED | {
    "alpha": (lambda value: value is None or _is_non_negative(value), "None or at least 0"),
    "max_iter": (lambda value: value == 0 or _is_count(value), "an integer, at least 0"),
}


def arguments(variables: Mapping[str, Any], *own: str) -> dict[str, Any]:
    """A constructor's `locals()`, to pass on. scikit-learn needs each signature written out."""
    return {name: x for name, x in variables.items() if name not in ("self", "__class__", *own)}


def store_arguments(estimator: Any, variables: Mapping[str, Any]) -> None:
    """Each of a constructor's `locals()` as an attribute, unchanged, as scikit-learn asks."""
    for name, value in arguments(variables).items():
        setattr(estimator, name, value)


def check_parameters(estimator: Any, requirements: Mapping[str, Requirement]) -> None:
    """Raise `ValueError` for the first parameter that fails its requirement, if it has one."""
    check_values(type(estimator).__name__, estimator.get_params(deep=False), requirements)


def check_values(
    owner: str, values: Mapping[str, Any], requirements: Mapping[str, Requirement]
) -> None:
    for name, value in values.items():
        if name in requirements:
            is_valid, wanted = requirements[name]
            if not is_valid(value):
                raise ValueError(
                    f"The {name!r} parameter of {owner} must be {wanted}. Got {value!r} instead."
                )
