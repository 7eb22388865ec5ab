"""What a fit returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import export, lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._execution.program import program
from sasvi_jax._execution.static import static
from sasvi_jax._fit.status import Status as Status  # pickles name it here
from sasvi_jax._fit.summary import summary
from sasvi_jax._inputs.data import prediction_design
from sasvi_jax._inputs.model import check_offset
from sasvi_jax._problem.data import Design


class PathResult(NamedTuple):
    """Solutions in the order of the caller's λ's. `lasso` leaves out the axis over λ.

    For the multi-task Lasso, `coef`, `intercept` and the predictions end in an axis over the tasks.

    Attributes:
        lambdas: (L,).
        coef: (L, p).
        intercept: (L,), and 0 without `fit_intercept`.
        gap: the duality gap of the whole problem, over the objective at β = 0.
        converged: whether `gap <= tol`.
        status: a `Status` for each λ.
        n_kept: the number of features that were not discarded.
        n_steps: pivots, sweeps over the groups, Newton steps or gradient steps.
    """

    lambdas: Float[Array, "*L"]
    coef: Float[Array, "*L p"]
    intercept: Float[Array, "*L"]
    gap: Float[Array, "*L"]
    converged: Bool[Array, "*L"]
    status: Int[Array, "*L"]
    n_kept: Int[Array, "*L"]
    n_steps: Int[Array, "*L"]

    def __repr__(self) -> str:
        return summary(self, "coef")

    def predict(self, X: Any, offset: Any = None) -> Float[Array, "*L rows"]:
        """Xβ + b + `offset` for each λ: log-odds if logistic, and log-means if Poisson."""
        has_tasks = self.gap is not None and self.intercept.ndim > self.gap.ndim
        coef = self.coef.swapaxes(-1, -2) if has_tasks else self.coef
        design = prediction_design(X, coef.shape[-1], coef.dtype)
        predictions = _with_offset(_predict_dense(design, coef, self.intercept), offset)
        return predictions.swapaxes(-1, -2) if has_tasks else predictions

    def entry_lambda(self) -> Float[Array, "... p"]:
        """For each feature, the largest λ of the path at which it is nonzero, or 0."""
        is_active = (self.coef != 0).reshape(*self.coef.shape[: self.gap.ndim + 1], -1).any(axis=-1)
        entered = jnp.where(is_active, self.lambdas[..., None], 0)
        return entered.max(axis=-2) if self.lambdas.ndim else entered


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CompactResult:
    """As `PathResult`, with each solution as `values` at `indices`, largest first.

    Unused places hold index 0 and value 0. A solution with more nonzeros than places keeps the
    largest, and has the status `OVERFLOW` and an infinite gap.
    """

    lambdas: Float[Array, "*L"]
    indices: Int[Array, "*L k"]
    values: Float[Array, "*L k"]
    intercept: Float[Array, "*L"]
    gap: Float[Array, "*L"]
    converged: Bool[Array, "*L"]
    status: Int[Array, "*L"]
    n_kept: Int[Array, "*L"]
    n_steps: Int[Array, "*L"]
    n_features: int = static()

    def __repr__(self) -> str:
        return summary(self, "values", "n_features")

    def predict(self, X: Any, offset: Any = None) -> Float[Array, "*L rows"]:
        """Xβ + b + `offset` for each λ, without building the dense coefficients."""
        design = prediction_design(X, self.n_features, self.values.dtype)
        return _with_offset(
            _predict_compact(design, self.indices, self.values, self.intercept), offset
        )

    def to_dense(self) -> Float[Array, "*L p"]:
        """The coefficients, as `PathResult.coef` holds them."""

        def expand(indices: Array, values: Array) -> Array:
            blank = jnp.where(jnp.isnan(values[0]), jnp.nan, 0).astype(values.dtype)
            return jnp.full(self.n_features, blank).at[indices].add(values)

        return jnp.vectorize(expand, signature="(k),(k)->(p)")(self.indices, self.values)

    def entry_lambda(self) -> Float[Array, "... p"]:
        """For each feature, the largest λ of the path at which it is nonzero, or 0."""

        def of_path(indices: Array, entered: Array) -> Array:
            return jnp.zeros(self.n_features, entered.dtype).at[indices].max(entered)

        entered = jnp.where(self.values != 0, self.lambdas[..., None], 0)
        if not self.lambdas.ndim:
            return of_path(self.indices, entered)
        return jnp.vectorize(of_path, signature="(l,k),(l,k)->(p)")(self.indices, entered)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The coefficients with one row a solution; leading axes are flattened."""
        values = np.asarray(self.values).reshape(-1, self.values.shape[-1])
        rows, places = np.nonzero(values)
        columns = np.asarray(self.indices).reshape(values.shape)[rows, places]
        shape = (len(values), self.n_features)
        return scipy.sparse.csr_array((values[rows, places], (rows, columns)), shape=shape)


def _with_offset(predictions: Array, value: Any) -> Array:
    offset = check_offset(value, predictions.shape[-1], predictions.dtype)
    return (
        predictions if offset is None else predictions + jnp.broadcast_to(offset, predictions.shape)
    )


@program
def _predict_dense(design: Design, coef: Array, intercept: Array) -> Array:
    return design.matvec(coef.astype(design.dtype)) + intercept[..., None].astype(design.dtype)


@program
def _predict_compact(design: Design, indices: Array, values: Array, intercept: Array) -> Array:
    size = indices.shape[-1]
    rows = indices.reshape(-1, size), values.reshape(-1, size).astype(design.dtype)
    fitted = lax.map(jax.checkpoint(lambda row: design.matvec_at(*row)), rows)
    fitted = fitted.reshape(*intercept.shape, design.shape[0])
    return fitted + intercept[..., None].astype(design.dtype)


export.register_namedtuple_serialization(PathResult, serialized_name="sasvi_jax.PathResult")
export.register_pytree_node_serialization(
    CompactResult,
    serialized_name="sasvi_jax.CompactResult",
    serialize_auxdata=lambda fields: str(fields[0]).encode(),
    deserialize_auxdata=lambda text: (int(text),),
)
