"""A case as NumPy arrays, the same for every contender."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Integer

from experiments.benchmark.config import Case
from experiments.data import DataError, Dataset, Matrix, load_data


@dataclass(frozen=True)
class Problem:
    """Data and grid. In a batch every response has a grid of its own; codes have one λ."""

    case: Case
    X: Matrix
    y: Float[np.ndarray, "*responses n"]
    lambdas: Float[np.ndarray, "*responses L"]
    folds: Integer[np.ndarray, " n"]
    cores: int  # counted once, so that no peer's time holds the count or its import
    validation: Dataset | None = None

    @property
    def design_bytes(self) -> int:
        if isinstance(self.X, np.ndarray):
            return self.X.nbytes
        return self.X.data.nbytes + self.X.indices.nbytes + self.X.indptr.nbytes

    def responses(self) -> list[tuple[Float[np.ndarray, " n"], Float[np.ndarray, " L"]]]:
        """Each response with its grid."""
        return list(zip(np.atleast_2d(self.y), np.atleast_2d(self.lambdas), strict=True))

    def half_samples(self) -> Bool[np.ndarray, "subsamples n"]:
        rng, rows = np.random.default_rng(0), self.X.shape[0]
        return np.array([rng.permutation(rows) < rows // 2 for _ in range(self.case.subsamples)])

    def masks(self) -> Bool[np.ndarray, "responses n"]:
        """The entries that are observed. Each response has the same number, and at least one."""
        rng, rows = np.random.default_rng(0), self.X.shape[0]
        return np.array([rng.permutation(rows) >= int(self.case.missing * rows) for _ in self.y])

    def response(self, index: int) -> Self:
        return replace(self, y=self.y[index], lambdas=self.lambdas[index])

    def first_responses(self, count: int) -> Self:
        return replace(self, y=self.y[:count], lambdas=self.lambdas[:count])

    def astype(self, dtype: str, copy: bool = False) -> Self:
        X, y, lambdas = (a.astype(dtype, copy=copy) for a in (self.X, self.y, self.lambdas))
        return replace(self, X=X, y=y, lambdas=lambdas)


class Accuracy(NamedTuple):
    """The worst relative duality gap and the largest support along the paths."""

    gap: float
    support: int


class Solver(NamedTuple):
    """A contender that is ready to run. Its time is that of `set_up` and `run`."""

    run: Callable[[], Any]
    check: Callable[[Any], Accuracy | None]  # None if the task solves no problem
    compile: Callable[[], Any] | None = None  # timed apart; may return XLA's memory analysis
    set_up: Callable[[], None] = lambda: None  # the work that a loop's responses share
    reset: Callable[[], None] = lambda: None  # untimed: undoes what a run did to its inputs
    first_run_compiles: bool = False
    trips: Callable[[], int] | None = None  # of loops so far; counting them spoils the time


class Standardized(NamedTuple):
    X: Float[np.ndarray, "n p"]
    means: Float[np.ndarray, " p"]
    scales: Float[np.ndarray, " p"]


def standardize(X: Float[np.ndarray, "n p"]) -> Standardized:
    """Columns of mean 0 and variance 1, in one copy of X with its memory layout."""
    means = X.mean(axis=0)
    X = X - means
    scales = np.sqrt(np.einsum("np,np->p", X, X) / len(X))
    scales[scales == 0] = 1
    X *= 1 / scales
    return Standardized(X, means, scales)


def group_norms(case: Case, values: Float[np.ndarray, "..."]) -> Float[np.ndarray, " groups"]:
    """Of each group of neighbouring features, over all tasks."""
    return np.linalg.norm(values.reshape(-1, case.data.group_size * (case.tasks or 1)), axis=1)


def dual_norm(case: Case, correlations: Float[np.ndarray, "..."]) -> Any:
    """The least λ at which these correlations leave every group zero, by bisection."""
    weight, tau = np.sqrt(case.data.group_size), case.group_sparsity
    low, high = 0.0, group_norms(case, correlations).max() / weight / (1 - tau)
    for _ in range(60 if tau else 0):
        lam = (low + high) / 2
        soft = np.maximum(np.abs(correlations) - lam * tau, 0)
        is_zero = group_norms(case, soft).max() <= lam * weight * (1 - tau)
        low, high = (low, lam) if is_zero else (lam, high)
    return high


def build_problem(case: Case, directory: Path | None, seed: int) -> Problem:
    """Load the case's data and lay its grid from λ_max."""
    import joblib  # late, or every timed process would have it

    X, y = load_data(case.data, directory, seed, case.responses or case.tasks)
    if not isinstance(X, np.ndarray) and (case.standardize or case.lam):
        raise DataError(f"{case.name}: standardize and lam need a dense X")
    if not isinstance(X, np.ndarray) and case.task == "limited-codes":
        raise DataError(f"{case.name}: task {case.task!r} needs a dense X")
    folds = np.random.default_rng(seed).permutation(X.shape[0]) % case.folds
    validation = None
    if case.task == "gradient":
        train = folds != 0
        validation = Dataset(X[~train], y[~train])
        X, y, folds = X[train], y[train], folds[train]
    if case.task == "logistic":
        y = np.where(y > y.mean(), 1.0, -1.0)
    if case.task in ("groups", "multitask"):
        y = np.ascontiguousarray(y.T)  # the tasks are the columns
        lambdas = case.grid.lambdas(dual_norm(case, X.T @ y))
    elif case.task == "poisson":
        y = np.random.default_rng(seed).poisson(np.exp(1 + (y - y.mean()) / y.std())).astype(float)
        lambdas = case.grid.lambdas(np.abs((y - y.mean()) @ X).max())
    elif case.task in ("graph", "stars"):
        lambdas = case.grid.lambdas(np.abs(np.triu(np.corrcoef(X, rowvar=False), 1)).max())
    elif case.lam:
        lambdas = np.full((*y.shape[:-1], 1), case.lam)
    else:
        residual_at_zero = y / 2 if case.task == "logistic" else y
        correlations = residual_at_zero @ (standardize(X).X if case.standardize else X)
        lambdas = case.grid.lambdas(np.abs(correlations).max(axis=-1))
    return Problem(case, X, y, lambdas, folds, joblib.cpu_count(), validation).astype(case.dtype)
