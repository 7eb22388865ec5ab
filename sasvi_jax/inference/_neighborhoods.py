"""Neighbourhood selection (Meinshausen and Bühlmann, 2006): each variable on all others."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Bool, Float

from sasvi_jax._execution.indexing import take
from sasvi_jax._execution.program import program
from sasvi_jax._fit.diagnosis import report_batch
from sasvi_jax._fit.result import CompactResult, Status
from sasvi_jax._fit.summary import facts
from sasvi_jax._inputs.arrays import check_choice, is_concrete, static_flag
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.settings import MAX_STEPS, check_lambdas, check_settings
from sasvi_jax._problem.numerics import dot
from sasvi_jax.inference._columns import (
    column_numbers,
    dense_matrix,
    on_the_others,
    over_batch,
    prepared_columns,
)

_LENGTH, _MIN_RATIO = 10, 0.1
_FIRST_ROOM, _GROWTH = 128, 4
_COLUMNS_AT_ONCE = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Neighborhoods:
    """The result of `neighborhood_selection`.

    Attributes:
        lambdas: (L,), on the scale of correlations.
        paths: a `CompactResult` with the leading axes (p, L). Row j is the regression of variable
            j, and its coefficients are those of the standardised variables.
    """

    lambdas: Float[Array, " L"]
    paths: CompactResult

    def __repr__(self) -> str:
        return facts(self, lambdas=self.lambdas, variables=self.paths.n_features)

    @property
    def converged(self) -> Bool[Array, "p L"]:
        """Whether each regression is certified at each λ."""
        return self.paths.converged

    def graph(self, index: int, combine: str = "or") -> scipy.sparse.csr_array:
        """The symmetric boolean adjacency matrix at `lambdas[index]`.

        Args:
            index: the position of λ in `lambdas`.
            combine: "or" joins two variables if either selects the other, and "and" if both do.
        """
        check_choice("combine", combine, ("or", "and"))
        at_lambda = jax.tree.map(lambda field: np.asarray(field)[:, index], self.paths)
        if cut := np.sum(at_lambda.status == Status.OVERFLOW):
            raise ValueError(f"{cut} neighbourhoods at this λ exceed max_nonzero; raise it")
        if np.any(at_lambda.status == Status.INVALID_INPUT):
            raise ValueError("the input was invalid; call outside jit to learn why")
        selects = at_lambda.to_scipy().astype(bool)
        return (selects + selects.T if combine == "or" else selects.multiply(selects.T)).tocsr()


def neighborhood_selection(
    X: Any,
    lambdas: Any = None,
    *,
    max_nonzero: int | None = None,
    standardize: bool = True,
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    workers: int | None = None,
    progress: bool = False,
) -> Neighborhoods:
    """Estimate a graph among the columns of X by a Lasso of each on all the others.

    Column j minimises ‖xⱼ − Xβ‖² / 2n + λ‖β‖₁ with βⱼ = 0, after the columns are centred and
    standardised. So λ is on the scale of correlations, as in huge. A constant column has no edges.

    Args:
        X: dense, of shape (n, p), with a row for each observation.
        lambdas: the default is 10 log-spaced values from the largest correlation to a tenth of it.
        max_nonzero: the room for each neighbourhood. The default starts at 128 and grows until all
            fit, except under `jit`. One that does not fit has the status `OVERFLOW`.
        standardize: if false, the columns are only centred, and λ is on the scale of covariances.
        tol: the relative duality gap to certify, as in `lasso_path`.
        max_steps: the limit on solver steps for each λ.
        workers: as in `batched`.
        progress: whether to show a progress bar.

    Returns:
        The paths, from which `graph` builds the graph at each λ.
    """
    X = prepared_columns(
        dense_matrix(X), centre=True, standardize=static_flag("standardize", standardize)
    )[0]
    rows, width = X.shape
    data = check_data(X / rows**0.5, np.zeros(rows, X.dtype), {})
    grid: Any = check_lambdas(lambdas, data)
    grid = _default_grid(data.design.matrix) if grid is None else jnp.asarray(grid)  # type: ignore[union-attr]

    def solve(room: int) -> CompactResult:
        def path(column: Array) -> CompactResult:
            settings = check_settings(data, tol=tol, max_steps=max_steps, max_nonzero=room)
            return on_the_others(data, column, grid, settings)

        return over_batch(path, column_numbers(width), width, workers, progress)

    room = min(_FIRST_ROOM, rows, width - 1) if max_nonzero is None else max_nonzero
    paths = solve(room)
    while max_nonzero is None and room < width - 1 and _overflows(paths):
        paths = solve(room := min(_GROWTH * room, width - 1))
    report_batch(paths, stacklevel=2)
    return Neighborhoods(grid, paths)


def _overflows(paths: CompactResult) -> bool:
    return is_concrete(paths) and bool(np.any(np.asarray(paths.status) == Status.OVERFLOW))


@program
def _default_grid(X: Float[Array, "n p"]) -> Float[Array, " L"]:
    """The correlations are found a few columns at a time, so that no p×p array is needed."""
    numbers = jnp.arange(X.shape[1], dtype=jnp.int32)

    def strongest(column: Array) -> Array:
        return jnp.where(numbers == column, 0, jnp.abs(dot(take(X, column), X))).max()

    largest = lax.map(strongest, numbers, batch_size=_COLUMNS_AT_ONCE).max()
    return jnp.where(largest == 0, 1, largest) * np.geomspace(1, _MIN_RATIO, _LENGTH, dtype=X.dtype)
