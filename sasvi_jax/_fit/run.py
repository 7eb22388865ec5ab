"""Runs a fit whose arguments are checked."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sasvi_jax._fit.as_result import as_result
from sasvi_jax._fit.attempts import Outcome, attempt, is_any_left, with_fallback
from sasvi_jax._fit.diagnosis import report_status
from sasvi_jax._fit.grid import DEFAULT_LENGTH, default_grid
from sasvi_jax._fit.result import CompactResult, PathResult, with_model
from sasvi_jax._fit.shared_design import with_shared_design
from sasvi_jax._inputs.cost import checked_cost
from sasvi_jax._inputs.fitted import FittedModel
from sasvi_jax._inputs.limits import Until
from sasvi_jax._inputs.settings import Settings
from sasvi_jax._lanes.collectives import Shards
from sasvi_jax._path.inputs import Request
from sasvi_jax._path.solution import Attempt
from sasvi_jax._problem.build import build_problem
from sasvi_jax._problem.data import Data
from sasvi_jax._runtime.batched.cost import is_planning, planned_fit
from sasvi_jax._runtime.devices import target_of
from sasvi_jax._runtime.jax_internals import is_eager_but_for_vmap
from sasvi_jax._runtime.program import program


def run_fit(
    data: Data,
    lambdas: Any,
    settings: Settings,
    model: FittedModel | None = None,
    until: Until | None = None,
    stacklevel: int = 4,
) -> Any:
    if settings.fixed_steps and lambdas is None and data.model.may_have_unpenalised:
        raise ValueError("fixed_steps needs lambdas if a penalty_weight may be 0: see lambda_grid")
    result = fit(data, lambdas, settings, until=until)
    report_status(data, result.status, result.gap, settings, stacklevel, n_kept=result.n_kept)
    return with_model(result, model)


def fit(
    data: Data,
    lambdas: Float[Any, "*L"] | None,
    settings: Settings,
    shards: Shards = Shards(),  # noqa: B008
    until: Until | None = None,
) -> Any:
    """For checked arguments. It neither warns nor raises."""
    length = DEFAULT_LENGTH if lambdas is None else lambdas.size
    cost = checked_cost(data, length, settings)
    if is_planning(arguments := (data, lambdas, settings, until)):
        shape = (length,) if lambdas is None else lambdas.shape
        return planned_fit(cost, _types_of_result(data, shape, settings), arguments)
    if is_eager_but_for_vmap():  # a λ that is committed to a device also decides where the fit runs
        settings = replace(settings, target=target_of(data, lambdas, settings, until))
    run = partial(_fit, with_shared_design(data, settings, length, until), lambdas, settings, until)
    return with_fallback(partial(run, shards=shards), settings).result


def _types_of_result(data: Data, shape: tuple[int, ...], settings: Settings) -> Any:
    """`shape` is that of the λ's."""

    def of(dtype: Any, *own: int) -> Any:
        return jax.ShapeDtypeStruct((*shape, *own), dtype)

    real, count, (width, *tasks) = data.y.dtype, of(jnp.int32), data.coef_shape
    rest = of(real, *tasks), of(real), of(bool), count, count, count
    if (places := settings.max_nonzero) is None:
        return PathResult(of(real), of(real, width, *tasks), *rest)
    return CompactResult(of(real), of(jnp.int32, places), of(real, places), *rest, width)


@partial(program, static=("is_split", "shards"))
def _fit(
    data: Data,
    lambdas: Float[Array, "*L"] | None,
    settings: Settings,
    until: Until | None,
    earlier: Outcome | None,
    is_split: bool,
    shards: Shards,
) -> tuple[Outcome, Bool[Array, ""] | None]:
    problem, units = build_problem(data, shards)
    grid = default_grid(problem, units) if lambdas is None else lambdas.reshape(-1)

    def describe(found: Attempt) -> PathResult | CompactResult:
        result = as_result(problem, units, grid, found.solution, settings, found.is_left)
        is_single = lambdas is not None and lambdas.ndim == 0
        return jax.tree.map(lambda field: field[0], result) if is_single else result

    request = Request(data, units, grid, settings, shards=shards, until=until)
    outcome = attempt(problem, request, describe, earlier, is_split)
    return outcome, is_any_left(outcome, is_split)
