"""What a fit returns."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import export, lax
from jax.tree import static
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._derivative.cut_off import nan_where_cut
from sasvi_jax._fit.exported import ANY_MODEL, read, written
from sasvi_jax._fit.status import Status as Status  # pickles name it here
from sasvi_jax._fit.summary import summary
from sasvi_jax._inputs.arrays import is_concrete, real_array
from sasvi_jax._inputs.data import prediction_design
from sasvi_jax._inputs.fitted import FittedModel
from sasvi_jax._inputs.model import check_offset
from sasvi_jax._problem.design import Design
from sasvi_jax._runtime.memory import require_memory
from sasvi_jax._runtime.program import program


class _Arrays(NamedTuple):
    lambdas: Float[Array, "*L"]
    coef: Float[Array, "*L p"]
    intercept: Float[Array, "*L"]
    gap: Float[Array, "*L"]
    converged: Bool[Array, "*L"]
    status: Int[Array, "*L"]
    n_kept: Int[Array, "*L"]
    n_steps: Int[Array, "*L"]


class PathResult(_Arrays):
    """Solutions in the order of the caller's λ's. `lasso` leaves out the axis over λ.

    For the multi-task Lasso, `coef`, `intercept` and the predictions end in an axis over the tasks.

    Attributes:
        lambdas: (L,).
        coef: (L, p).
        intercept: (L,), and 0 without `fit_intercept`.
        gap: the duality gap of the whole problem, over the objective at β = 0.
        converged: whether `gap <= tol`, and the default solver has reached the solution.
        status: a `Status` for each λ.
        n_kept: the number of features that were not discarded.
        n_steps: pivots, sweeps over the groups, Newton steps or gradient steps.
        model: the loss and the options of the fit, with only the names of those that are arrays.
            It is static, and no item of the tuple. It is None for a result that was built by hand.
    """

    model: FittedModel | None = None  # as in the pickles of version 0.4 and earlier

    def __new__(
        cls,
        lambdas: Any,
        coef: Any,
        intercept: Any,
        gap: Any,
        converged: Any,
        status: Any,
        n_kept: Any,
        n_steps: Any,
        *,
        model: FittedModel | None = None,
    ) -> "PathResult":
        arrays = lambdas, coef, intercept, gap, converged, status, n_kept, n_steps
        result = super().__new__(cls, *arrays)
        result.model = None if model is ANY_MODEL else model
        return result

    def _replace(self, **changes: Any) -> "PathResult":  # type: ignore[override]
        return type(self)(**self._asdict() | {"model": self.model} | changes)

    __replace__ = _replace

    def __repr__(self) -> str:
        return summary(self, "coef")

    def predict(self, X: Any, offset: Any = None) -> Float[Array, "*L rows"]:
        """Xβ + b + `offset` for each λ: log-odds if logistic, and log-means if Poisson.

        A fit that had an offset needs one here too: a number, or one for each row.
        """
        features = self.coef.shape[-2 if _has_tasks(self) else -1]
        return _checked_predictions(self, prediction_design(X, features, self.coef.dtype), offset)

    def entry_lambda(self) -> Float[Array, "... p"]:
        """For each feature, the largest λ of the path at which it is nonzero, or 0.

        A batch of single fits has the shape of a path, so take `jax.vmap` of this method over it.
        """
        return _checked_entries(*_dense_entries(self.lambdas, self.coef, self.gap))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CompactResult:
    """As `PathResult`, with each solution as `values` at `indices`, largest first.

    Unused places hold index 0 and value 0. A solution with more nonzeros than places keeps the
    largest, and has the status `OVERFLOW` and an infinite gap. The methods refuse such a row, or
    give NaN for it under a trace.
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
    model: FittedModel | None = static(default=None)

    def __post_init__(self) -> None:
        if self.model is ANY_MODEL:
            object.__setattr__(self, "model", None)

    def __repr__(self) -> str:
        return summary(self, "values", "n_features")

    def predict(self, X: Any, offset: Any = None) -> Float[Array, "*L rows"]:
        """Xβ + b + `offset` for each λ, without building the dense coefficients."""
        design = prediction_design(X, self.n_features, self.values.dtype)
        return _checked_predictions(self, design, offset)

    def to_dense(self) -> Float[Array, "*L p"]:
        """The coefficients, as `PathResult.coef` holds them."""
        if isinstance(self.values, np.ndarray) or _is_on_one_device(self.values):
            require_memory(
                math.prod(self.values.shape[:-1]) * self.n_features * self.values.dtype.itemsize,
                f"to_dense of {list(self.values.shape[:-1])} rows of {self.n_features:,} features",
                "use to_scipy or predict, which need no dense coefficients",
            )
        return _expanded(self.indices, self.values, status_to_heed(self), width=self.n_features)

    def entry_lambda(self) -> Float[Array, "... p"]:
        """For each feature, the largest λ of the path at which it is nonzero, or 0.

        A batch of single fits has the shape of a path, so take `jax.vmap` of this method over it.
        """
        arrays = self.lambdas, self.indices, self.values, status_to_heed(self)
        return _checked_entries(*_compact_entries(*arrays, width=self.n_features))

    def to_scipy(self) -> Any:
        """The coefficients as a `csr_array` with one row a solution; leading axes are flattened."""
        import scipy.sparse  # it takes long to import

        values = np.asarray(self.values).reshape(-1, self.values.shape[-1])
        status_to_heed(self)
        rows, places = np.nonzero(values)
        columns = np.asarray(self.indices).reshape(values.shape)[rows, places]
        shape = (len(values), self.n_features)
        return scipy.sparse.csr_array((values[rows, places], (rows, columns)), shape=shape)


def with_model(result: Any, model: FittedModel | None) -> Any:
    """Programs take and return results without one, so that a new `l1_ratio` compiles nothing."""
    if isinstance(result, PathResult):
        return result._replace(model=model)
    return replace(result, model=model)


def as_guess(start: Any) -> Any:
    """Coefficients that were cut off are still a warm start."""
    if not isinstance(start, CompactResult):
        return start
    return replace(start, status=None)  # type: ignore[arg-type]


def status_to_heed(result: PathResult | CompactResult) -> Int[Array, "*L"] | None:
    """Raises if a row was cut off. Where only a program can tell, it returns the status for it."""
    if isinstance(result, PathResult):
        return None
    if not is_concrete((result.values, result.status)):
        return result.status
    if (is_cut := np.asarray(result.status) == Status.OVERFLOW).any():
        raise ValueError(
            f"{is_cut.sum()} of {is_cut.size} solutions were cut off at max_nonzero="
            f"{result.values.shape[-1]}, and have the status OVERFLOW. Raise max_nonzero, or take "
            "the others by jax.tree.map(lambda x: x[result.status != sj.Status.OVERFLOW], result)"
        )
    return None


def _unless_cut(status: Int[Array, "*L"] | None, rows: Array) -> Array:
    return rows if status is None else nan_where_cut(status == Status.OVERFLOW.value, rows)


def _has_tasks(result: PathResult) -> bool:
    return result.gap is not None and result.intercept.ndim > result.gap.ndim


def _is_on_one_device(array: Any) -> bool:
    return is_concrete(array) and len(array.devices()) == 1


@partial(program, static=("width",))
def _expanded(indices: Array, values: Array, status: Array | None, width: int) -> Array:
    def expand(indices: Array, values: Array) -> Array:
        blank = jnp.where(jnp.isnan(values[0]), values[0], 0)
        return jnp.full(width, blank).at[indices].add(values)

    return _unless_cut(status, jnp.vectorize(expand, signature="(k),(k)->(p)")(indices, values))


@program
def _dense_entries(lambdas: Array, coef: Array, gap: Array) -> tuple[Array, Array]:
    is_active = (coef != 0).any(axis=tuple(range(gap.ndim + 1, coef.ndim)))  # over the tasks
    entered = jnp.where(is_active, lambdas[..., None], 0)
    return _if_a_path(lambdas, is_active, entered.max(axis=-2) if lambdas.ndim else entered)


@partial(program, static=("width",))
def _compact_entries(
    lambdas: Array, indices: Array, values: Array, status: Array | None, width: int
) -> tuple[Array, Array]:
    def of_path(indices: Array, entered: Array) -> Array:
        return jnp.zeros(width, entered.dtype).at[indices].max(entered)

    signature = "(l,k),(l,k)->(p)" if lambdas.ndim else "(k),(k)->(p)"
    entered = jnp.where(values != 0, lambdas[..., None], 0)
    entries = jnp.vectorize(of_path, signature=signature)(indices, entered)
    if status is not None:
        is_cut = status == Status.OVERFLOW.value
        entries = nan_where_cut(is_cut.any(axis=-1) if lambdas.ndim else is_cut, entries)
    return _if_a_path(lambdas, jnp.where(values != 0, indices, -1), entries)


def _if_a_path(lambdas: Array, supports: Array, entries: Array) -> tuple[Array, Array]:
    """Rows with one λ and different supports are a batch, whose entries are NaN."""
    if not lambdas.ndim:
        return entries, jnp.bool_(False)
    is_batch = (lambdas == lambdas[..., :1]).all(axis=-1)
    is_batch &= (supports != supports[..., :1, :]).any(axis=(-2, -1))
    return jnp.where(is_batch[..., None], jnp.nan, entries), is_batch


def _checked_entries(entries: Array, is_batch: Array) -> Array:
    if is_concrete(is_batch) and np.asarray(is_batch).any():
        raise ValueError(
            "entry_lambda needs a path, but this is a batch of fits at one λ; fit paths, or use "
            "jax.vmap(type(result).entry_lambda)(result) for a row for each fit"
        )
    return entries


def _checked_predictions(result: Any, design: Design, offset: Any) -> Array:
    if offset is None and result.model is not None and "offset" in result.model.arrays:
        raise ValueError(
            "this result was fitted with an offset, so predict needs one: pass offset=… for the "
            "rows of X, or offset=0 to predict without it"
        )
    if offset is not None and (offset := real_array("offset", offset)).ndim == 0:
        offset = (np if is_concrete(offset) else jnp).full(design.shape[0], offset)
    return predictions_of(result, design, check_offset(offset, design.shape[0], design.dtype))


def predictions_of(
    result: PathResult | CompactResult, design: Design, offset: Float[Array, " rows"] | None
) -> Float[Array, "*L rows"]:
    """`predict`, for checked arguments."""
    has_tasks = isinstance(result, PathResult) and _has_tasks(result)
    if isinstance(result, PathResult):
        coef = result.coef.swapaxes(-1, -2) if has_tasks else result.coef
        predictions = _predict_dense(design, coef, result.intercept)
    else:
        arrays = result.indices, result.values, result.intercept, status_to_heed(result)
        predictions = _predict_compact(design, *arrays)
    predictions = predictions if offset is None else _shifted(predictions, offset)
    return predictions.swapaxes(-1, -2) if has_tasks else predictions


@program
def _shifted(
    predictions: Float[Array, "*L rows"], offset: Float[Array, " rows"]
) -> Float[Array, "*L rows"]:
    return predictions + jnp.broadcast_to(offset, predictions.shape)


@program
def _predict_dense(design: Design, coef: Array, intercept: Array) -> Array:
    return design.matvec(coef.astype(design.dtype)) + intercept[..., None].astype(design.dtype)


@program
def _predict_compact(
    design: Design, indices: Array, values: Array, intercept: Array, status: Array | None
) -> Array:
    size = indices.shape[-1]
    rows = indices.reshape(-1, size), values.reshape(-1, size).astype(design.dtype)
    fitted = lax.map(jax.checkpoint(lambda row: design.matvec_at(*row)), rows)
    fitted = fitted.reshape(*intercept.shape, design.shape[0])
    return _unless_cut(status, fitted + intercept[..., None].astype(design.dtype))


def _in_a_signature(kind: type, fields: Any, arrays: Any) -> Any:
    result = kind(*arrays, **fields)
    vars(result).update(fields)  # the constructor drops `ANY_MODEL`
    return result


_KEYS = tuple(map(jax.tree_util.GetAttrKey, PathResult._fields))
jax.tree_util.register_pytree_with_keys(
    PathResult,
    lambda result: (tuple(zip(_KEYS, result, strict=True)), (result.model,)),
    lambda fields, arrays: PathResult(*arrays, model=fields[0]),  # type: ignore[index]
    lambda result: (tuple(result), (result.model,)),
)
export.register_pytree_node_serialization(
    PathResult,
    serialized_name="sasvi_jax.PathResult",
    serialize_auxdata=lambda fields: written(fields[0]),
    deserialize_auxdata=read,
    from_children=partial(_in_a_signature, PathResult),
)
export.register_pytree_node_serialization(
    CompactResult,
    serialized_name="sasvi_jax.CompactResult",
    serialize_auxdata=lambda fields: written(fields[1], n_features=fields[0]),
    deserialize_auxdata=read,
    from_children=partial(_in_a_signature, CompactResult),
)
