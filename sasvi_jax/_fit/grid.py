"""λ_max and the grids that start from it."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._derivative.implicit import differentiable_path
from sasvi_jax._fit.diagnosis import check_outcome
from sasvi_jax._inputs.arrays import check_choice, is_concrete, require, shaped_array, static_count
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.options import (
    LossName,
    ModelOptions,
)
from sasvi_jax._inputs.settings import MAX_STEPS, Settings
from sasvi_jax._lanes.indexing import take
from sasvi_jax._lanes.scheduling import in_groups
from sasvi_jax._path.inputs import Extras, Request
from sasvi_jax._problem.build import build_problem
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.iterate import residual
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import ROUGH
from sasvi_jax._problem.units import Units
from sasvi_jax._runtime.memory import require_memory
from sasvi_jax._runtime.program import program

DEFAULT_LENGTH, _MIN_RATIO, _SPACING = 100, 0.05, "linear"
_CORRELATIONS_AT_ONCE = 2**21  # of a batch


def lambda_max(
    X: Any, y: Any, *, loss: LossName = "squared", **model: Unpack[ModelOptions]
) -> Float[Array, ""]:
    """The least λ at which every penalised coefficient is zero.

    Unpenalised features and the intercept are fitted first. Invalid values under a trace give NaN.

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        loss: "squared", "logistic", "poisson", or "multitask" for a y of shape (n, T).
        **model: the model options of `lasso_path`.

    Returns:
        λ_max.
    """
    data = check_data(X, y, model, loss)
    largest = checked_lambda_max(data)
    check_outcome(data, _is_invalid(largest))
    return largest


def lambda_grid(
    X: Any,
    y: Any,
    *,
    num: int = DEFAULT_LENGTH,
    min_ratio: Any = _MIN_RATIO,
    spacing: str = _SPACING,
    loss: LossName = "squared",
    **model: Unpack[ModelOptions],
) -> Float[Array, " num"]:
    """The default grid of a path, from λ_max down.

    If λ_max is 0, every λ has the same solution and the grid starts at 1.

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        num: the number of values.
        min_ratio: the last value over the first, in (0, 1].
        spacing: "linear" or "log".
        loss: "squared", "logistic", "poisson", or "multitask" for a y of shape (n, T).
        **model: the model options of `lasso_path`.

    Returns:
        `num` values of λ, in descending order.
    """
    data = check_data(X, y, model, loss)
    check_choice("spacing", spacing, ("linear", "log"))
    min_ratio = shaped_array("min_ratio", min_ratio, (), data.y.dtype)
    require("min_ratio", min_ratio, lambda ratio: 0 < ratio <= 1, "lie in (0, 1]")
    num = static_count("num", num)
    require_memory(num * data.y.dtype.itemsize, f"num={num:,}", "ask for a shorter grid")
    grid = _checked_grid(data, min_ratio, num=num, spacing=spacing)
    check_outcome(data, _is_invalid(grid))
    return grid


def _is_invalid(values: Array) -> Any:
    """Traced values stand for themselves: `check_outcome` only sees that it cannot read them."""
    return np.isnan(np.asarray(values)) if is_concrete(values) else values


@partial(program, static=("num", "spacing"))
def _checked_grid(data: Data, min_ratio: Scalar, num: int, spacing: str) -> Float[Array, " num"]:
    return _grid(_largest_lambda(*build_problem(data)), min_ratio, num, spacing)


def default_grid(problem: Problem, units: Units) -> Float[Array, " L"]:
    """In the caller's units."""
    return _grid(
        _largest_lambda(problem, units),
        np.asarray(_MIN_RATIO, problem.dtype),
        DEFAULT_LENGTH,
        _SPACING,
    )


def _grid(largest: Scalar, min_ratio: Any, num: int, spacing: str) -> Float[Array, " num"]:
    along = jnp.linspace(0, 1, num, dtype=largest.dtype)
    ratios = min_ratio**along if spacing == "log" else (1 - along) + along * min_ratio
    is_valid = (min_ratio > 0) & (min_ratio <= 1)
    return jnp.where(is_valid, jnp.where(largest == 0, 1, largest) * ratios, jnp.nan)


@program
def checked_lambda_max(data: Data) -> Scalar:
    return _largest_lambda(*build_problem(data))


def _largest_lambda(problem: Problem, units: Units) -> Scalar:
    """NaN if the dtype cannot hold it."""
    level = _first_level(problem)
    largest = units.lambdas_out(level)
    return jnp.where((largest < jnp.inf) & ((largest > 0) | (level == 0)), largest, jnp.nan)


def _first_level(problem: Problem) -> Scalar:
    """Finds the first feature to enter, then reads only its column, which derivatives follow."""
    r = residual(problem, problem.loss.predictor(_unpenalised_fit(problem)))
    if not (penalty := problem.penalty).is_l1:
        correlation, error_scale = problem.rmatvec(r), problem.unit_error * problem.dual_radius
        is_signal = penalty.shared(jnp.abs(correlation) > error_scale)
        levels = jnp.where(is_signal, safe_divide(penalty.dual_norm(correlation), penalty.l1), 0)
        return jnp.where(problem.valid, levels.max(), jnp.nan)
    group = max(_CORRELATIONS_AT_ONCE // problem.width, 1)
    index, enters = in_groups(_first_to_enter, group)(*lax.stop_gradient((problem, r)))
    correlation = problem.design.rmatvec_at(index[None], problem.loss.metric * r)[0]
    level = safe_divide(problem.penalty.dual_norm(correlation), take(problem.penalty.l1, index))
    return jnp.where(problem.valid, problem.shards.max(jnp.where(enters, level, 0)), jnp.nan)


def _first_to_enter(problem: Problem, r: Vector) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    dual_norm = problem.penalty.dual_norm(problem.rmatvec(r, ROUGH))
    is_signal = dual_norm > problem.unit_error * problem.dual_radius
    levels = jnp.where(is_signal, safe_divide(dual_norm, problem.penalty.l1), 0)
    top = levels.max()
    positions = jnp.arange(problem.width, dtype=jnp.int32)
    return jnp.min(jnp.where(levels == top, positions, problem.width - 1)), top > 0


def _unpenalised_fit(problem: Problem) -> Vector:
    if not problem.penalty.may_have_unpenalised:
        return jnp.zeros_like(problem.loss.y)
    free_only = replace(problem, norm=jnp.where(problem.penalty.l1 == 0, problem.norm, 0))
    tol = jnp.asarray(64 * epsilon(problem.dtype), problem.dtype)
    settings = Settings(tol, jnp.int32(MAX_STEPS), None, "none", "auto", None)
    one = jnp.ones((), problem.dtype)
    units = Units(one, one, one, 0 * one, None)
    request = Request(None, units, one[None], settings, Extras(fitted=True))  # type: ignore[arg-type]
    fitted = differentiable_path(free_only, request).solution.report.fitted
    assert fitted is not None
    return fitted[0]
