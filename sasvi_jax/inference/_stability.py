"""Stability selection (Meinshausen and Bühlmann, 2010), on complementary pairs of half-samples."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._execution.indexing import take
from sasvi_jax._execution.program import program
from sasvi_jax._fit.diagnosis import check_outcome, report_batch
from sasvi_jax._fit.grid import checked_lambda_max
from sasvi_jax._fit.result import CompactResult, Status
from sasvi_jax._fit.run import fit_in_chunk
from sasvi_jax._fit.summary import facts
from sasvi_jax._inputs.arrays import check_choice, is_concrete, require, shaped_array, static_count
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.options import ModelOptions
from sasvi_jax._inputs.settings import MAX_STEPS, check_lambdas, check_settings
from sasvi_jax._problem.data import Data
from sasvi_jax.inference._columns import over_batch

_LEAST_ROWS = 4
_LENGTH, _FIRST_RATIO, _LAST_RATIO = 100, 1.5, 0.01  # a half-sample's λ_max can exceed the whole's


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StabilitySelection:
    """The result of `stability_selection`. The features of a group share their values.

    Attributes:
        probability: (p,), the largest value of `path` for each feature.
        path: (L, p), the share of the subsamples that select each feature at each λ. A subsample
            that has stopped counts with its last support.
        lambdas: (L,), on the scale of all the rows.
        converged: (n_subsamples,), whether every solution of each subsample is certified.
        n_selected: q in the bound: `max_features`, or if that is larger, the mean number of
            features that a subsample selects anywhere on its path.
        n_candidates: p in the bound: the number of penalised features or groups.
    """

    probability: Float[Array, " p"]
    path: Float[Array, "L p"]
    lambdas: Float[Array, " L"]
    converged: Bool[Array, " subsamples"]
    n_selected: Float[Array, ""]
    n_candidates: Int[Array, ""]

    def __repr__(self) -> str:
        return facts(self, path=self.path)

    def select(self, threshold: float) -> Bool[Array, " p"]:
        """Whether each feature's `probability` is at least `threshold`, which lies in (0, 1]."""
        require("threshold", threshold, lambda share: 0 < share <= 1, "lie in (0, 1]")
        return self.probability >= threshold

    def expected_false(self, threshold: float) -> Float[Array, ""]:
        """The bound q² / ((2π − 1)p) on the expected number of false selections at the threshold π.

        It needs π > ½. It assumes that the irrelevant features are all equally likely to be
        selected, and that the Lasso selects no worse than chance. With groups it counts groups.
        """
        require("threshold", threshold, lambda share: 0.5 < share <= 1, "lie in (0.5, 1]")
        return self.n_selected**2 / (
            (2 * threshold - 1) * self.n_candidates.astype(self.path.dtype)
        )


def stability_selection(
    key: Array,
    X: Any,
    y: Any,
    *,
    max_features: int,
    n_subsamples: int = 100,
    weakness: Any = 1.0,
    loss: str = "squared",
    lambdas: Any = None,
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    workers: int | None = None,
    progress: bool = False,
    **model: Unpack[ModelOptions],
) -> StabilitySelection:
    """How often the Lasso selects each feature on random halves of the rows.

    The halves come in complementary pairs (Shah and Samworth, 2013). They are row weights, so X is
    never copied for one. A constant column is never selected.

    Args:
        key: a JAX random key.
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        max_features: each path stops before it has more features, or groups, than this.
        n_subsamples: the number of halves, which is twice the number of pairs.
        weakness: in (0, 1]. In each half, the penalty of every feature is divided by this with
            probability ½. Below 1 that is the randomised Lasso.
        loss: "squared", "poisson", or "logistic", for which each class is halved.
        lambdas: on the scale of all the rows. The default is 100 log-spaced values from 1.5 λ_max
            to λ_max / 100.
        tol: the relative duality gap to certify, as in `lasso_path`.
        max_steps: the limit on solver steps for each λ.
        workers: as in `batched`.
        progress: whether to show a progress bar.
        **model: the options of `lasso_path`. `fit_intercept` and `standardize` are on by default.

    Returns:
        The selection probabilities, with methods to select by them and to bound the errors.
    """
    check_choice("loss", loss, ("squared", "logistic", "poisson"))
    data = check_data(X, y, {"fit_intercept": True, "standardize": True, **model}, loss)
    limit = static_count("max_features", max_features)
    count = static_count("n_subsamples", n_subsamples, 2)
    weakness = shaped_array("weakness", weakness, (), data.y.dtype)
    require("weakness", weakness, lambda share: 0 < share <= 1, "lie in (0, 1]")
    strata: Any = data.y == 1 if loss == "logistic" else np.zeros(len(data.y), bool)
    _check_rows(data, strata, loss)

    largest = checked_lambda_max(data)
    check_outcome(data, jnp.isnan(largest))
    grid: Any = check_lambdas(lambdas, data)
    if grid is None:
        ratios = np.geomspace(_FIRST_RATIO, _LAST_RATIO, _LENGTH, dtype=data.y.dtype)
        grid = jnp.where(largest == 0, 1, largest) * ratios
    is_random = not is_concrete(weakness) or bool(weakness < 1)
    halves, keys = _draw_halves(key, data, strata, count=count)
    room = _room(data, limit)

    def path(draw: tuple[Array, Array]) -> CompactResult:
        own, own_grid = _subsample(
            data.model, *draw, weakness if is_random else None, grid, width=data.design.shape[1]
        )
        settings = check_settings(
            data, tol=tol, max_steps=max_steps, max_nonzero=room, max_features=limit
        )
        return fit_in_chunk(data._replace(model=own), own_grid, settings)

    paths = over_batch(path, (halves, keys), data.design.shape[1], workers, progress)
    report_batch(paths, stacklevel=2)
    return _count_selections(data.model, paths, grid, limit=limit)


def _check_rows(data: Data, strata: Any, loss: str) -> None:
    weight, rows = data.model.sample_weight, len(data.y)
    is_known = is_concrete((weight, strata))
    used = np.asarray(weight) > 0 if is_known and weight is not None else np.ones(rows, bool)
    if used.sum() < _LEAST_ROWS:
        raise ValueError(f"X must have at least {_LEAST_ROWS} rows with weight, to be halved")
    if is_known and loss == "logistic" and np.bincount(np.asarray(strata)[used]).min() < 2:
        raise ValueError("y must have at least 2 rows of each class, so that each half has both")


def _room(data: Data, limit: int) -> int:
    """Places for the largest support that a path can have before it stops."""
    width, groups, weight = data.design.shape[1], data.model.groups, data.model.penalty_weight
    if not is_concrete(weight):
        return width
    free = 0 if weight is None else int(np.sum(np.asarray(weight) == 0))
    return min((limit + free) * (1 if groups is None else groups.largest), width)


@partial(program, static=("count",))
def _draw_halves(
    key: Array, data: Data, strata: Bool[Array, " n"], count: int
) -> tuple[Array, Array]:
    """Row weights, and a key for each half. In a pair, no row is in both."""
    weight = jnp.ones_like(data.y) if data.model.sample_weight is None else data.model.sample_weight
    stratum = jnp.where(weight > 0, strata.astype(jnp.int32), 2)
    sizes = jnp.bincount(stratum, length=3)

    def pair(key: Array) -> Float[Array, "2 n"]:
        order = jnp.lexsort((jax.random.permutation(key, stratum.size), stratum))
        rank, half = jnp.argsort(order) - (jnp.cumsum(sizes) - sizes)[stratum], sizes[stratum] // 2
        return jnp.stack([rank < half, (rank >= half) & (rank < 2 * half)]) * weight[None]

    for_rows, for_penalties = jax.random.split(key)
    halves = jax.vmap(pair)(jax.random.split(for_rows, -(-count // 2)))
    return halves.reshape(-1, stratum.size)[:count], jax.random.split(for_penalties, count)


@partial(program, static=("width",))
def _subsample(
    model: Any, half: Array, key: Array, weakness: Any, grid: Array, width: int
) -> tuple[Any, Array]:
    """λ shrinks with the weight of the rows, as in `cross_validate`."""
    whole = half.size if model.sample_weight is None else model.sample_weight.sum()
    weight = model.penalty_weight
    if weakness is not None:
        weight = jnp.ones(width, half.dtype) if weight is None else weight
        weight = jnp.where(jax.random.bernoulli(key, shape=weight.shape), weight / weakness, weight)
        weight = jnp.where((weakness > 0) & (weakness <= 1), weight, jnp.nan)
    return replace(model, sample_weight=half, penalty_weight=weight), grid * (half.sum() / whole)


@partial(program, static=("limit",))
def _count_selections(
    model: Any, paths: CompactResult, grid: Array, limit: int
) -> StabilitySelection:
    """Counts groups. Without any, each feature is its own."""
    width, (count, length, _), dtype = paths.n_features, paths.indices.shape, paths.values.dtype
    labels = jnp.arange(width, dtype=jnp.int32) if model.groups is None else model.groups.labels
    size = width if model.groups is None else model.groups.sizes.size
    weight = jnp.ones(size, dtype) if model.penalty_weight is None else model.penalty_weight
    chosen = jnp.where(jnp.abs(paths.values) > 0, take(labels, paths.indices), size)
    if model.groups is not None:  # each group once
        chosen = jnp.sort(chosen, axis=-1)
        chosen = jnp.where(jnp.diff(chosen, axis=-1, prepend=-1) > 0, chosen, size)

    rows, halves = jnp.arange(length)[None, :, None], jnp.arange(count)[:, None, None]
    path = take(
        jnp.zeros((length, size), dtype).at[rows, chosen].add(1, mode="drop") / count, labels
    )
    ever = jnp.zeros((count, size), bool).at[halves, chosen].set(True, mode="drop")
    is_candidate = (weight > 0) & (weight < jnp.inf)
    return StabilitySelection(
        probability=path.max(axis=0),
        path=path,
        lambdas=grid,
        converged=jnp.all(paths.converged | (paths.status == Status.STOPPED.value), axis=1),
        n_selected=jnp.maximum(jnp.sum(ever & is_candidate[None], dtype=dtype) / count, limit),
        n_candidates=jnp.sum(is_candidate, dtype=jnp.int32),
    )
