"""The arguments that steer a solve, checked."""

from dataclasses import dataclass
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sasvi_jax._execution.program import runs_on_cpu
from sasvi_jax._execution.static import static
from sasvi_jax._inputs.arrays import (
    check_choice,
    is_concrete,
    positive_array,
    real_array,
    require,
    require_finite,
    shaped_array,
    static_count,
)
from sasvi_jax._inputs.options import SolverName
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.sparse import SparseDesign

MAX_STEPS = 100_000
_DEFAULT_TOL = {np.dtype("float64"): 1e-8, np.dtype("float32"): 1e-4}
_MOST_STEPS = 2**30


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    tol: Scalar
    max_steps: Int[Array, ""]
    warm_start: Features | None
    rule: str = static()
    solver: str = static()
    max_nonzero: int | None = static()
    keeps_fitted: bool = static(default=False)
    fixed_steps: int | None = static(default=None)
    max_features: int | None = static(default=None)
    only_cpu: bool = static(default=False)  # no other platform needs a branch
    is_brief: bool = static(default=False)  # the rare cases are marked, and left unsolved
    is_retry: bool = static(default=False)  # of what a brief program has left unsolved


def check_settings(
    data: Data,
    rule: str = "sasvi",
    solver: str = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    max_nonzero: int | None = None,
    warm_start: Any = None,
    *,
    fixed_steps: int | None = None,
    max_features: int | None = None,
) -> Settings:
    dtype = data.y.dtype
    check_choice("rule", rule, data.model.loss.rules)
    check_choice("solver", solver, get_args(SolverName))
    tol = shaped_array("tol", _DEFAULT_TOL[dtype] if tol is None else tol, (), dtype)
    require("tol", tol, lambda value: np.isfinite(value) & (value >= 0), "be finite and at least 0")
    if max_nonzero is not None:
        if data.model.loss.has_tasks:
            raise ValueError("max_nonzero is not offered for the multi-task Lasso")
        max_nonzero = static_count("max_nonzero", max_nonzero)
    if warm_start is not None:
        warm_start = shaped_array("warm_start", warm_start, data.coef_shape, dtype)
        require_finite("warm_start", warm_start := warm_start.reshape(-1))
    if max_features is not None:
        max_features = static_count("max_features", max_features, least=0)
    if fixed_steps is not None:
        fixed_steps = max_steps = _check_fixed_steps(data, rule, solver, fixed_steps)
    steps = _check_max_steps(max_steps)
    return Settings(
        tol,
        steps,
        warm_start,
        rule,
        solver,
        max_nonzero,
        fixed_steps=fixed_steps,
        max_features=max_features,
        only_cpu=runs_on_cpu(),
    )


def _check_fixed_steps(data: Data, rule: str, solver: str, value: Any) -> int:
    """Refuses what needs a loop of unknown length."""
    model = data.model
    refused = {
        'solver="auto"; choose "ista" or "fista"': solver == "auto",
        'rule="strong", whose mistakes must be repaired': rule == "strong",
        "fit_intercept under this loss": model.fit_intercept
        and not model.loss.has_closed_intercept,
        "a sparse X and a penalty_weight that may be 0": model.may_have_unpenalised
        and isinstance(data.design, SparseDesign),
    }
    for option, applies in refused.items():
        if applies:
            raise ValueError(f"fixed_steps is not offered with {option}")
    return min(static_count("fixed_steps", value), _MOST_STEPS)


def check_lambdas(lambdas: Any, data: Data) -> Float[Any, " L"] | None:
    if lambdas is None:
        return None
    lambdas = real_array("lambdas", lambdas)
    if lambdas.ndim != 1 or lambdas.size == 0:
        raise ValueError(f"lambdas must be a non-empty vector, but has shape {lambdas.shape}")
    return positive_array("lambdas", lambdas, lambdas.shape, data.y.dtype)


def _check_max_steps(value: Any) -> Int[Any, ""]:
    steps = real_array("max_steps", value)
    if steps.ndim or not jnp.issubdtype(steps.dtype, jnp.integer):
        raise TypeError(f"max_steps must be an integer, not {value!r}")
    require("max_steps", steps, lambda count: count >= 1, "be at least 1")
    library: Any = np if is_concrete(steps) else jnp
    return library.minimum(steps.astype(int), _MOST_STEPS).astype(np.int32)
