"""A dense design with its Gram matrix, for one batch after another."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.tree import static
from jaxtyping import Array, Float

from sasvi_jax._inputs.arrays import (
    real_array,
    require_finite,
    require_spread,
    static_flag,
    working_dtype,
)
from sasvi_jax._inputs.model import refuse_models_of_rows
from sasvi_jax._inputs.sparse import is_sparse
from sasvi_jax._inputs.stand_in import is_stand_in
from sasvi_jax._problem.build import with_gram_matrix
from sasvi_jax._problem.data import Model
from sasvi_jax._problem.dense import DenseDesign
from sasvi_jax._problem.loss import SquaredLoss
from sasvi_jax._problem.numerics import cast
from sasvi_jax._runtime.memory import require_memory
from sasvi_jax._runtime.program import program
from sasvi_jax._runtime.transfer import own_copy


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GramDesign:
    """X and XᵀX, which pass through `jit`. Build one with `gram_design`. The fields are private."""

    matrix: Float[Array, "n p"]
    gram: Float[Array, "p p"]
    root_scale: Float[Array, ""]
    fit_intercept: bool = static()
    _is_stand_in: bool = static(default=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "root_scale" not in state:  # version 2, whose sums were not made in blocks
            state = vars(gram_design(state["matrix"], fit_intercept=state["fit_intercept"]))
        vars(self).update(state)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    @property
    def dtype(self) -> Any:
        return self.matrix.dtype

    def design_for(self, model: Model | None, dtype: Any) -> DenseDesign:
        """The Gram matrix serves only the model and the precision that it was made for."""
        serves = (
            model is not None
            and (type(model.loss), model.fit_intercept, dtype)
            == (SquaredLoss, self.fit_intercept, self.dtype)
            and model.sample_weight is None
            and model.groups is None
        )
        design = DenseDesign(cast(self.matrix, dtype))
        return design._replace(gram=self.gram, root_scale=self.root_scale) if serves else design


def without_gram(X: Any) -> Any:
    """The caller's X, or the matrix in it if it comes from `gram_design`."""
    return X.matrix if isinstance(X, GramDesign) else X


def gram_design(X: Any, *, fit_intercept: bool = False) -> GramDesign:
    """Prepare a dense X once, so that fits against it do not build its p×p Gram matrix again.

    Pass the result in place of X. It speeds up squared-loss fits with this `fit_intercept` and no
    `sample_weight`; any other fit uses X alone.

    Args:
        X: dense, of shape (n, p).
        fit_intercept: that of the fits which it should serve.

    Returns:
        A design that goes wherever X does, also through `jit`. Do not change its arrays.
    """
    if is_sparse(X):
        raise TypeError("X must be dense; prepare a sparse X with sparse_design")
    refuse_models_of_rows(X, {"fit_intercept": fit_intercept})
    stands_in = is_stand_in(X)
    X = real_array("X", without_gram(X))
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(f"X must be a matrix that is not empty, but has shape {X.shape}")
    dtype, (rows, columns) = working_dtype(X.dtype), X.shape
    require_memory(
        (columns + rows) * columns * dtype.itemsize,
        f"gram_design of an X with {columns:,} columns",
        "pass X itself, for which a fit builds no Gram matrix of this size",
    )
    if centred := static_flag("fit_intercept", fit_intercept):
        require_spread("X", X, dtype)
    X = cast(X, dtype)
    require_finite("X", X)
    X = own_copy(X)
    ones: Any = np.ones(len(X), X.dtype)
    prepared: Any = gram_of(lax.stop_gradient(X), ones, fit_intercept=centred)
    prepared = jax.block_until_ready(
        prepared
    )  # or the chunks that wait for it would share a thread
    return GramDesign(X, prepared.gram, prepared.root_scale, centred, stands_in)


@partial(program, static=("fit_intercept",))
def gram_of(
    matrix: Float[Array, "n p"], weight: Float[Array, " n"], fit_intercept: bool
) -> DenseDesign:
    matrix, weight = lax.optimization_barrier((matrix, weight))
    return with_gram_matrix(DenseDesign(matrix), weight, fit_intercept)
