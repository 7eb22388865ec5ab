"""The caller's X and y, checked and in one dtype."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax

from sasvi_jax._inputs.arrays import (
    coefficients,
    is_concrete,
    jit_argument,
    positive_array,
    real_array,
    require_finite,
    require_spread,
    working_dtype,
)
from sasvi_jax._inputs.model import check_model, check_response, refuse_models_of_rows
from sasvi_jax._inputs.prepared import GramDesign, without_gram
from sasvi_jax._inputs.sparse import is_sparse, sparse_design, tile_matrix
from sasvi_jax._problem.data import Data, Model
from sasvi_jax._problem.dense import DenseDesign
from sasvi_jax._problem.design import Design, is_design
from sasvi_jax._problem.numerics import cast
from sasvi_jax._runtime.memo import once


def check_data(X: Any, y: Any, options: Mapping[str, Any], loss: str = "squared") -> Data:
    """Checks all but the values of X, since reading them costs as much as much of a fit."""
    y = real_array("y", y)
    # The chunks of a batch differ in y, and converting or casting X could cost more than a chunk.
    design, model, dtype = once(
        ("data", y.dtype, *options),
        (X, loss, *options.values()),
        lambda: _design_and_model(X, y.dtype, options, loss),
    )
    response = check_response(y, model, design.shape[0], dtype)
    if model.fit_intercept:
        require_spread("y", y, dtype)
    return Data(design, response, model)


def _design_and_model(
    X: Any, y_dtype: Any, options: Mapping[str, Any], loss: str
) -> tuple[Design, Model, Any]:
    refuse_models_of_rows(X, options, loss)
    X = _matrix(X)
    if 0 in X.shape:
        raise ValueError(f"X must not be empty, but has shape {X.shape}")
    dtype = working_dtype(X.dtype, y_dtype)
    model = check_model(options, loss, X.shape, dtype)
    if model.fit_intercept or model.standardize:
        require_spread("X", X, dtype)
    return _design(X, dtype, model), model, dtype


def check_design_values(design: Design) -> None:
    for values in jax.tree.leaves(design.without_gram()):
        if values.dtype == design.dtype and is_concrete(values):
            once("finite", (values,), partial(require_finite, "X", values))


def check_estimate(data: Data, coef: Any, **lambdas: Any) -> tuple[Any, ...]:
    """The arguments of a screening function, which has no status to report a bad X by."""
    dtype = data.y.dtype
    check_design_values(data.design)
    coef = coefficients("coef", coef, data.coef_shape, dtype)
    return data, coef, *(positive_array(name, lam, (), dtype) for name, lam in lambdas.items())


def prediction_design(X: Any, columns: int, dtype: Any) -> Design:
    X = _matrix(X)
    if X.shape[1] != columns:
        raise ValueError(f"X must have {columns} columns, as in the fit, but has {X.shape[1]}")
    return _design(X, working_dtype(X.dtype, dtype))


def jit_design(X: Any) -> Any:
    """X in a form that enters `jit` before it is checked, and without a Gram matrix."""
    if is_sparse(X):
        return sparse_design(X)
    return X if is_design(X) else jit_argument("X", without_gram(X))


def _matrix(X: Any) -> Any:
    if isinstance(X, GramDesign) or is_design(X):
        return X
    X = tile_matrix(X) if is_sparse(X) else real_array("X", X)
    if len(X.shape) != 2:
        raise ValueError(f"X must have two dimensions, but has shape {X.shape}")
    return X


def _design(X: Any, dtype: Any, model: Model | None = None) -> Design:
    if isinstance(X, GramDesign):
        return X.design_for(model, dtype)
    return X.astype(dtype) if is_design(X) else DenseDesign(cast(X, dtype))
