"""The arguments that steer a solve, checked."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree import static
from jaxtyping import Array, Float, Int

from sasvi_jax._inputs.arrays import (
    check_choice,
    coefficients,
    is_concrete,
    positive_array,
    real_array,
    require,
    shaped_array,
    static_count,
    static_flag,
)
from sasvi_jax._inputs.options import SolverName
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.penalty import Features
from sasvi_jax._runtime.devices import Target, target_of

MAX_STEPS = 100_000
_DEFAULT_TOL = {np.dtype("float64"): 1e-8, np.dtype("float32"): 1e-4}
_MOST_STEPS = 2**30
_PADDED_PLACES = 1024  # up to here a compact result has the places asked for, even beyond p


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    """What the caller has chosen, and where it will run. No stage keeps its state here."""

    tol: Scalar
    max_steps: Int[Array, ""]
    warm_start: Features | None
    rule: str = static()
    solver: str = static()
    max_nonzero: int | None = static()
    fixed_steps: int | None = static(default=None)
    max_features: int | None = static(default=None)
    max_kept: int | None = static(default=None)
    own_rule: Callable | None = static(default=None)  # `rule` then repairs it
    fallback: bool = static(default=True)
    may_pool: bool = static(default=True)  # else the scan reads X at every λ, as in the paper
    target: Target = static(default=Target())

    @property
    def has_fallback(self) -> bool:
        return self.fallback and not self.fixed_steps


def default_tol(dtype: Any) -> float:
    return _DEFAULT_TOL[np.dtype(dtype)]


def check_settings(
    data: Data,
    rule: str | Callable[..., Any] = "sasvi",
    solver: str = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    max_nonzero: int | None = None,
    warm_start: Any = None,
    *,
    fixed_steps: int | None = None,
    max_features: int | None = None,
    max_kept: int | None = None,
    fallback: bool = True,
) -> Settings:
    dtype = data.y.dtype
    check_choice("solver", solver, get_args(SolverName))
    own_rule = _check_rule(data, rule, solver)
    tol = shaped_array("tol", default_tol(dtype) if tol is None else tol, (), dtype)
    require("tol", tol, lambda value: np.isfinite(value) & (value >= 0), "be finite and at least 0")
    if max_nonzero is not None:
        if data.model.loss.has_tasks:
            raise ValueError("max_nonzero is not offered for the multi-task Lasso")
        max_nonzero = static_count("max_nonzero", max_nonzero)
        if max_nonzero > _PADDED_PLACES:
            max_nonzero = min(max_nonzero, data.design.shape[1])
    if warm_start is not None:
        warm_start = coefficients("warm_start", warm_start, data.coef_shape, dtype).reshape(-1)
    max_features = check_max_features(max_features, data)
    if fixed_steps is not None:
        fixed_steps = max_steps = _check_fixed_steps(data, rule, solver, fixed_steps)
    if max_kept is not None:
        if fixed_steps is None:
            raise ValueError("max_kept needs fixed_steps; without it the width is chosen for you")
        max_kept = static_count("max_kept", max_kept)
    steps = _check_max_steps(max_steps)
    return Settings(
        tol,
        steps,
        warm_start,
        "strong" if callable(rule) else rule,
        solver,
        max_nonzero,
        fixed_steps=fixed_steps,
        max_features=max_features,
        max_kept=max_kept,
        own_rule=own_rule,
        target=target_of(data, tol, steps, warm_start),
        fallback=static_flag("fallback", fallback),
    )


def _check_rule(data: Data, rule: Any, solver: str) -> Any:
    """The rule if it is a function, and else None."""
    if not callable(rule):
        check_choice("rule", rule, data.model.loss.rules)
        return None
    if solver == "auto":
        raise ValueError('a function as the rule needs solver="ista" or "fista"')
    return rule if isinstance(rule, Hashable) else partial(rule)  # it selects the program


def _check_fixed_steps(data: Data, rule: Any, solver: str, value: Any) -> int:
    """Refuses what needs a loop of unknown length."""
    model = data.model
    refused = {
        'solver="auto"; choose "ista" or "fista"': solver == "auto",
        'rule="strong", whose mistakes must be repaired': rule == "strong",
        "a function as the rule, whose mistakes must be repaired": callable(rule),
        "fit_intercept under this loss": model.fit_intercept
        and not model.loss.has_closed_intercept,
        "a sparse X and a penalty_weight that may be 0": model.may_have_unpenalised
        and not data.design.has_static_columns,
    }
    for option, applies in refused.items():
        if applies:
            raise ValueError(f"fixed_steps is not offered with {option}")
    return min(static_count("fixed_steps", value), _MOST_STEPS)


def check_max_features(value: Any, data: Data) -> int | None:
    """None if it is no limit."""
    if value is None:
        return None
    limit = static_count("max_features", value, least=0)
    return limit if limit < data.design.shape[1] else None


def check_lambdas(lambdas: Any, data: Data) -> Float[Any, " L"] | None:
    if lambdas is None:
        return None
    lambdas = real_array("lambdas", lambdas)
    if lambdas.ndim != 1 or lambdas.size == 0:
        raise ValueError(f"lambdas must be a non-empty vector, but has shape {lambdas.shape}")
    return positive_array("lambdas", lambdas, lambdas.shape, data.y.dtype)


def _check_max_steps(value: Any) -> Int[Any, ""]:
    if type(value) is int and value >= 1:  # of any size
        return np.int32(min(value, _MOST_STEPS))
    steps = real_array("max_steps", value)
    if steps.ndim or not jnp.issubdtype(steps.dtype, jnp.integer):
        raise TypeError(f"max_steps must be an integer, not {value!r}")
    require("max_steps", steps, lambda count: count >= 1, "be at least 1")
    library: Any = np if is_concrete(steps) else jnp
    return library.minimum(steps.astype(int), _MOST_STEPS).astype(np.int32)
