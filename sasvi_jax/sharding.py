"""Paths across the devices of a `jax.sharding.Mesh`. docs/scaling.md shows how to launch them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from sasvi_jax._fit.diagnosis import report_status
from sasvi_jax._fit.result import PathResult, with_model
from sasvi_jax._fit.run import fit
from sasvi_jax._inputs.arrays import (
    check_choice,
    is_concrete,
    positive_array,
    real_array,
    working_dtype,
)
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.fitted import fitted_model
from sasvi_jax._inputs.model import check_response, refuse_models_of_rows
from sasvi_jax._inputs.options import (
    LossName,
    ModelOptions,
    RuleName,
    SolverName,
)
from sasvi_jax._inputs.settings import MAX_STEPS, Settings, check_lambdas, check_settings
from sasvi_jax._lanes.collectives import Shards
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.dense import DenseDesign
from sasvi_jax._problem.numerics import cast
from sasvi_jax._runtime.devices import target_of
from sasvi_jax._runtime.program import program
from sasvi_jax._runtime.transfer import own_copy

__all__ = ["path_over_features", "paths_over_responses"]

_EVERYWHERE = PartitionSpec()


def paths_over_responses(
    X: Any,
    Y: Any,
    lambdas: Any = None,
    *,
    mesh: Mesh,
    axis: str | None = None,
    loss: LossName = "squared",
    rule: RuleName = "sasvi",
    solver: SolverName = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    max_nonzero: int | None = None,
    max_features: int | None = None,
    **model: Unpack[ModelOptions],
) -> Any:
    """Solve a path for each row of Y, with the rows spread over the devices of a mesh.

    Every device holds X, and none communicates during the solve.

    Args:
        X: dense or sparse, of shape (n, p).
        Y: of shape (batch, n).
        lambdas: of shape (L,) or (batch, L). The default is each response's own grid.
        mesh: the devices.
        axis: the axis of the mesh to use, if it has several.
        loss: "squared", "logistic" or "poisson".
        rule: as in `lasso_path`.
        solver: as in `lasso_path`.
        tol: as in `lasso_path`.
        max_steps: as in `lasso_path`.
        max_nonzero: as in `lasso_path`.
        max_features: as in `lasso_path`.
        **model: the model options of `lasso_path`.

    Returns:
        A result with a leading axis over the responses.
    """
    check_choice("loss", loss, ("squared", "logistic", "poisson"))
    shards, Y = _shards(mesh, axis), real_array("Y", Y)
    if Y.ndim != 2 or len(Y) == 0:
        raise ValueError(f"Y must have shape (batch, n), but has shape {Y.shape}")
    two_labels = (np.arange(Y.shape[1]) % 2).astype(Y.dtype)  # stands in for the rows of Y
    data = check_data(X, np.asarray(Y[0]) if is_concrete(Y) else two_labels, model, loss)
    settings = check_settings(
        data, rule, solver, tol, max_steps, max_nonzero, max_features=max_features
    )
    dtype = data.y.dtype
    if is_concrete(Y):
        checked = [check_response(y, data.model, data.y.size, dtype) for y in np.asarray(Y)]
        Y = Y if np.isfinite(np.asarray(Y)).all() else np.stack(checked)

    along = PartitionSpec(shards.axis)
    if lambdas is not None and (lambdas := real_array("lambdas", lambdas)).ndim == 2:
        lambdas = positive_array("lambdas", lambdas, (len(Y), max(lambdas.shape[1], 1)), dtype)
        lambdas = _spread(lambdas, mesh, along, shards, "edge")
    else:
        lambdas = check_lambdas(lambdas, data)
    responses = _spread(cast(Y, dtype), mesh, along, shards, "edge")
    settings = replace(settings, target=target_of(responses))  # the mesh decides
    result = _fit_responses(data, responses, lambdas, settings, mesh=mesh, along=along)
    result = jax.tree.map(lambda field: _without_padding(field, len(Y), 0, mesh), result)
    report_status(data, result.status, result.gap, settings, stacklevel=2)
    return with_model(result, fitted_model(loss, model))


def path_over_features(
    X: Any,
    y: Any,
    lambdas: Any = None,
    *,
    mesh: Mesh,
    axis: str | None = None,
    loss: LossName = "squared",
    rule: RuleName = "sasvi",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    max_features: int | None = None,
    **model: Unpack[ModelOptions],
) -> PathResult:
    """Solve one path, with the columns of X spread over the devices of a mesh.

    Args:
        X: dense. A host array, of which each device reads its own columns, or a `jax.Array` that is
            already sharded. It is never gathered.
        y: of shape (n,).
        lambdas: positive, in any order. The default is `lambda_grid`.
        mesh: the devices.
        axis: the axis of the mesh to use, if it has several.
        loss: "squared", "logistic" or "poisson".
        rule: as in `lasso_path`.
        tol: as in `lasso_path`.
        max_steps: as in `lasso_path`.
        max_features: as in `lasso_path`.
        **model: the model options of `lasso_path`, but for `groups`.

    Returns:
        A `PathResult` whose `coef` is sharded like X. It is not differentiable.
    """
    shards, data = _shards(mesh, axis), _check_without_reading(X, y, model, loss)
    if (dense := data.design.dense) is None:
        raise TypeError("X must be dense to be sharded over features")
    if data.model.groups is not None or loss == "multitask":
        raise ValueError('groups and loss="multitask" are not offered for path_over_features')
    settings = check_settings(data, rule, "auto", tol, max_steps, max_features=max_features)
    lambdas, columns = check_lambdas(lambdas, data), data.design.shape[1]

    by_column = PartitionSpec(None, shards.axis)
    matrix = _spread(dense.matrix, mesh, by_column, shards, "constant", data.y.dtype)
    weight = data.model.penalty_weight
    if weight is not None:
        weight = _spread(weight, mesh, PartitionSpec(shards.axis), shards, "constant")
    spread = Data(DenseDesign(matrix), data.y, replace(data.model, penalty_weight=weight))
    settings = replace(settings, target=target_of(matrix))  # the mesh decides
    result = _fit_features(spread, lambdas, settings, mesh=mesh, shards=shards)
    result = result._replace(
        coef=_without_padding(result.coef, columns, 1, mesh),
        n_kept=jnp.minimum(result.n_kept, columns),
    )
    report_status(data, result.status, result.gap, settings, stacklevel=2)
    return with_model(result, fitted_model(loss, model))


@partial(program, static=("mesh", "along"))
def _fit_responses(
    data: Data,
    responses: Float[Array, "batch n"],
    lambdas: Float[Array, "*batch L"] | None,
    settings: Settings,
    mesh: Mesh,
    along: PartitionSpec,
) -> Any:
    has_own_grid = lambdas is not None and lambdas.ndim == 2

    def fit_one(data: Data, y: Array, lambdas: Array | None, settings: Settings) -> Any:
        return fit(data._replace(y=y), lambdas, settings)

    return jax.shard_map(
        jax.vmap(fit_one, (None, 0, 0 if has_own_grid else None, None)),
        mesh=mesh,
        in_specs=(_EVERYWHERE, along, along if has_own_grid else _EVERYWHERE, _EVERYWHERE),
        out_specs=along,
        check_vma=False,
    )(data, responses, lambdas, settings)


@partial(program, static=("mesh", "shards"))
def _fit_features(
    data: Data, lambdas: Float[Array, " L"] | None, settings: Settings, mesh: Mesh, shards: Shards
) -> PathResult:
    by_column: Any = PartitionSpec(None, shards.axis)
    specs = jax.tree.map(lambda _: _EVERYWHERE, data)._replace(design=DenseDesign(by_column))
    if data.model.penalty_weight is not None:
        specs = specs._replace(
            model=replace(specs.model, penalty_weight=PartitionSpec(shards.axis))
        )
    everywhere: Any = dict.fromkeys(PathResult._fields, _EVERYWHERE)
    solve = jax.shard_map(
        partial(fit, shards=shards),
        mesh=mesh,
        in_specs=(specs, _EVERYWHERE, _EVERYWHERE),
        out_specs=PathResult(**everywhere)._replace(coef=by_column),
        check_vma=False,  # the solver on the working set runs alike on every device
    )
    return _without_derivative(solve)(data, lambdas, settings)


def _without_derivative(function: Any) -> Any:
    def refuse(_primals: Any, _tangents: Any) -> Any:
        raise TypeError("path_over_features is not differentiable")

    guarded = jax.custom_jvp(function)
    guarded.defjvp(refuse)
    return guarded


def _shards(mesh: Mesh, axis: str | None) -> Shards:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    name: Any = mesh.axis_names[0] if axis is None and len(mesh.axis_names) == 1 else axis
    check_choice("axis", name, mesh.axis_names)
    return Shards(name, mesh.shape[name])


def _check_without_reading(X: Any, y: Any, model: Mapping[str, Any], loss: str) -> Data:
    """`check_data`, but a host array keeps its dtype: a cast would read a memory map whole."""
    if not isinstance(X, np.ndarray):
        return check_data(X, y, model, loss)
    refuse_models_of_rows(X, model, loss)
    X = real_array("X", X)
    zero = np.zeros((), working_dtype(X.dtype, real_array("y", y).dtype))
    data = check_data(np.broadcast_to(zero, X.shape), y, model, loss)
    return data._replace(design=DenseDesign(X))


def _spread(
    array: Any, mesh: Mesh, spec: PartitionSpec, shards: Shards, mode: Any, dtype: Any = None
) -> Array:
    """Shards `array` along the last dimension that `spec` names, padded to divide evenly.

    A host array is read, and cast to `dtype`, one device's part at a time.
    """
    dimension, sharding = len(spec) - 1, NamedSharding(mesh, spec)
    size = array.shape[dimension]
    padded = -(-size // shards.size) * shards.size

    def widths(extra: int) -> list[tuple[int, int]]:
        return [(0, extra if each == dimension else 0) for each in range(array.ndim)]

    if isinstance(array, jax.Array):
        whole = jnp.pad(array, widths(padded - size), mode) if padded > size else array
        return _place(own_copy(whole), sharding)

    def read(index: Any) -> np.ndarray:
        start, stop, _ = index[dimension].indices(padded)
        along = np.moveaxis(array, dimension, 0)  # a view, where `np.take` may copy all of it
        part = np.empty_like(along, dtype, shape=(stop - start, *along.shape[1:]))
        present = along[start:stop]
        with np.errstate(over="ignore"):  # the fit reports the infinities
            part[: len(present)] = present
        part[len(present) :] = 0 if mode == "constant" else along[-1]
        return np.moveaxis(part, 0, dimension)

    shape = (*array.shape[:dimension], padded, *array.shape[dimension + 1 :])
    with jax.ensure_compile_time_eval():
        return jax.make_array_from_callback(shape, sharding, read)


def _place(array: Array, sharding: NamedSharding) -> Array:
    """Under a trace, an explicit mesh needs the sharding in the array's type."""
    if isinstance(array, jax.core.Tracer) and sharding.mesh.are_all_axes_explicit:
        return jax.sharding.reshard(array, sharding)
    return jax.device_put(array, sharding)


@partial(jax.jit, static_argnums=(1, 2, 3))
def _replicated_slice(field: Array, size: int, dimension: int, mesh: Mesh) -> Array:
    whole = _place(field, NamedSharding(mesh, _EVERYWHERE))
    return jax.lax.slice_in_dim(whole, 0, size, axis=dimension)


def _without_padding(field: Array, size: int, dimension: int, mesh: Mesh) -> Array:
    """JAX cannot shard a size that does not divide, so such a result is replicated."""
    if field.shape[dimension] == size:
        return field
    return _replicated_slice(field, size, dimension, mesh)
