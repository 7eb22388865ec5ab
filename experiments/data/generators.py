"""Random designs, and responses from a sparse linear model."""

import numpy as np
from jaxtyping import Float, Shaped
from scipy import sparse

from experiments.data.dataset import Dataset, Matrix


def autoregressive_design(
    rng: np.random.Generator, rows: int, columns: int, correlation: float
) -> Float[np.ndarray, "rows columns"]:
    """Standard Gaussian columns, of which i and j have correlation `correlation ** |i − j|`."""
    from scipy import signal  # late, or every timed process would have it

    X = rng.standard_normal((rows, columns))
    X[:, 1:] *= np.sqrt(1 - correlation**2)
    for row in X:  # in place, since X can take gigabytes
        row[:] = signal.lfilter([1.0], [1.0, -correlation], row)
    return X


def equicorrelated_design(
    rng: np.random.Generator, rows: int, columns: int, correlation: float
) -> Float[np.ndarray, "rows columns"]:
    """Standard Gaussian columns with the same correlation between every pair."""
    X = rng.standard_normal((rows, columns))
    X *= np.sqrt(1 - correlation)
    X += np.sqrt(correlation) * rng.standard_normal((rows, 1))
    return X


def skewed_sparse_design(
    rng: np.random.Generator, rows: int, columns: int, entries: int
) -> sparse.csc_matrix:
    """Gaussian entries with log-normal column counts: as in text, most columns are rare.

    Entries that fall on one place are summed, so slightly fewer than `entries` are stored.
    """
    popularity = rng.lognormal(sigma=1.5, size=columns)
    counts = rng.multinomial(entries, popularity / popularity.sum())
    column_starts = np.concatenate([[0], np.cumsum(counts)])
    row_indices = rng.integers(rows, size=entries, dtype=np.int32)
    values = rng.standard_normal(entries)
    X = sparse.csc_matrix((values, row_indices, column_starts), shape=(rows, columns))
    X.sum_duplicates()
    return X


def linear_responses(
    rng: np.random.Generator, X: Matrix, count: int, nonzeros: int, noise: float
) -> Float[np.ndarray, "count n"]:
    """Each row is `X β + noise · ε` for a new β, uniform on [−1, 1] at `nonzeros` places."""
    rows, columns = X.shape
    responses = np.empty((count, rows))
    for response in responses:
        coef = np.zeros(columns)
        coef[rng.choice(columns, nonzeros, replace=False)] = rng.uniform(-1, 1, nonzeros)
        response[:] = X @ coef + noise * rng.standard_normal(rows)
    return responses


def responses_of_one_support(
    rng: np.random.Generator, X: Matrix, count: int, nonzeros: int, group_size: int, noise: float
) -> Float[np.ndarray, "count n"]:
    """As `linear_responses`, but all on the same places, which are whole groups of neighbours."""
    groups = rng.choice(X.shape[1] // group_size, nonzeros // group_size, replace=False)
    active = X[:, (group_size * groups[:, None] + np.arange(group_size)).ravel()]
    return linear_responses(rng, active, count, nonzeros, noise)


def planted_codes(
    rng: np.random.Generator, rows: int, columns: int, count: int, nonzeros: int, noise: float
) -> Dataset:
    """Gaussian atoms, and responses that mix `nonzeros` of them, all of norm 1.

    `noise` is the norm of the noise over that of the mix.
    """
    atoms = unit_rows(rng.standard_normal((columns, rows)))
    mixes = np.empty((count, rows))
    for mix in mixes:
        mix[:] = rng.standard_normal(nonzeros) @ atoms[rng.choice(columns, nonzeros, replace=False)]
    responses = unit_rows(mixes) + noise * unit_rows(rng.standard_normal(mixes.shape))
    return Dataset(np.ascontiguousarray(atoms.T), unit_rows(responses))


def unit_rows(table: Shaped[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows columns"]:
    """A row of zeros stays as it is."""
    norms = np.linalg.norm(table, axis=1, keepdims=True)
    return table / np.where(norms > 0, norms, 1)
