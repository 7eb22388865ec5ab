"""Neighbourhood selection (Meinshausen and Bühlmann, 2006): each variable on all others."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Bool, Float

from sasvi_jax._fit.diagnosis import report_batch
from sasvi_jax._fit.result import CompactResult, Status
from sasvi_jax._fit.summary import facts
from sasvi_jax._inputs.arrays import check_choice, is_concrete, static_count, static_flag
from sasvi_jax._inputs.cost import checked_cost
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.settings import MAX_STEPS, check_lambdas, check_settings
from sasvi_jax._lanes.indexing import take
from sasvi_jax._lanes.products import dot
from sasvi_jax._problem.numerics import safe_divide
from sasvi_jax._runtime.memory import require_memory
from sasvi_jax._runtime.program import program
from sasvi_jax.inference._columns import (
    batch_runner,
    centred_columns,
    column_numbers,
    dense_matrix,
    on_the_others,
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

    def graph(
        self, index: int, combine: str = "or", weights: bool = False
    ) -> scipy.sparse.csr_array:
        """The symmetric adjacency matrix at `lambdas[index]`.

        Args:
            index: the position of λ in `lambdas`.
            combine: "or" joins two variables if either selects the other, and "and" if both do.
            weights: if true, an edge holds the mean of its two coefficients in the place of True.
                That has the sign of the partial correlation.
        """
        check_choice("combine", combine, ("or", "and"))
        at_lambda = jax.tree.map(
            lambda field: np.asarray(field)[:, operator.index(index)], self.paths
        )
        if cut := np.sum(at_lambda.status == Status.OVERFLOW):
            raise ValueError(f"{cut} neighbourhoods at this λ exceed max_nonzero; raise it")
        if np.any(at_lambda.status == Status.INVALID_INPUT):
            raise ValueError("the input was invalid; call outside jit to learn why")
        selects = (coef := at_lambda.to_scipy()).astype(bool)
        edges = selects + selects.T if combine == "or" else selects.multiply(selects.T)
        if static_flag("weights", weights):
            edges = (0.5 * (coef + coef.T)).multiply(edges)
        return edges.tocsr()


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
    X, standardize = dense_matrix(X), static_flag("standardize", standardize)
    regress = Regressions(X.shape, max_nonzero, tol, max_steps, workers, progress)
    matrix, grid = scaled_with_grid(X, check_grid(lambdas, X), standardize=standardize)
    paths = regress(matrix, grid)
    report_batch(paths, stacklevel=2)
    return Neighborhoods(grid, paths)


def check_grid(lambdas: Any, X: Float[Any, "n p"]) -> Float[Any, " L"] | None:
    return check_lambdas(lambdas, check_data(X, np.zeros(len(X), X.dtype), {}))


class Regressions:
    """Each column on the others. The room for a neighbourhood, once grown, serves later calls."""

    def __init__(
        self,
        shape: tuple[int, ...],
        max_nonzero: Any,
        tol: Any,
        max_steps: Any,
        workers: Any,
        progress: Any,
    ) -> None:
        rows, width = shape
        self.room, self.most = min(_FIRST_ROOM, rows, width - 1), width - 1
        if max_nonzero is not None:
            self.room = self.most = min(static_count("max_nonzero", max_nonzero), width)
        self.settings = partial(check_settings, tol=tol, max_steps=max_steps)
        self.over_columns: Callable[..., Any] = batch_runner(width, workers, progress)

    def __call__(self, matrix: Float[Array, "n p"], grid: Float[Array, " L"]) -> CompactResult:
        (rows, width), dtype = matrix.shape, matrix.dtype
        data = check_data(matrix, np.zeros(rows, dtype), {})

        def path(column: Array) -> CompactResult:
            return on_the_others(data, column, grid, self.settings(data, max_nonzero=self.room))

        while True:
            require_memory(
                width * grid.size * self.room * (4 + dtype.itemsize),
                f"max_nonzero={self.room}, for {width} variables and {grid.size} lambdas,",
                "lower max_nonzero, or pass fewer or larger lambdas",
            )
            cost = checked_cost(data, grid.size, self.settings(data, max_nonzero=self.room))
            paths = self.over_columns(path, column_numbers(width), cost)
            if self.room >= self.most or not _overflows(paths):
                return paths
            self.room = min(_GROWTH * self.room, self.most)


def _overflows(paths: CompactResult) -> bool:
    return is_concrete(paths) and bool(np.any(np.asarray(paths.status) == Status.OVERFLOW))


def scaled(X: Float[Array, "n p"], standardize: bool) -> Float[Array, "n p"]:
    """So that the products of the columns are their correlations, or their covariances."""
    centred, _, deviation = centred_columns(X)
    return (safe_divide(centred, deviation[None]) if standardize else centred) / len(X) ** 0.5


@partial(program, static=("standardize",))
def scaled_with_grid(
    X: Float[Array, "n p"], lambdas: Float[Array, " L"] | None, standardize: bool
) -> tuple[Float[Array, "n p"], Float[Array, " L"]]:
    matrix = scaled(X, standardize)
    return matrix, _default_grid(matrix) if lambdas is None else lambdas


def _default_grid(X: Float[Array, "n p"]) -> Float[Array, " L"]:
    """The correlations are found a few columns at a time, so that no p×p array is needed."""
    numbers = jnp.arange(X.shape[1], dtype=jnp.int32)

    def strongest(column: Array) -> Array:
        return jnp.where(numbers == column, 0, jnp.abs(dot(take(X, column), X))).max()

    largest = lax.map(strongest, numbers, batch_size=_COLUMNS_AT_ONCE).max()
    return jnp.where(largest == 0, 1, largest) * np.geomspace(1, _MIN_RATIO, _LENGTH, dtype=X.dtype)
