"""Stability selection (Meinshausen and Bühlmann, 2010), on complementary pairs of half-samples."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._fit.diagnosis import check_outcome, report_batch
from sasvi_jax._fit.grid import checked_lambda_max
from sasvi_jax._fit.result import CompactResult, Status
from sasvi_jax._fit.run import fit
from sasvi_jax._fit.summary import facts
from sasvi_jax._inputs.arrays import check_choice, is_concrete, require, shaped_array, static_count
from sasvi_jax._inputs.cost import checked_cost
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.options import ModelOptions
from sasvi_jax._inputs.settings import MAX_STEPS, check_lambdas, check_settings
from sasvi_jax._inputs.stand_in import require_observations
from sasvi_jax._lanes.indexing import count as count_of
from sasvi_jax._lanes.indexing import entry, take
from sasvi_jax._problem.data import Data, Model
from sasvi_jax._problem.numerics import epsilon
from sasvi_jax._runtime.memory import require_memory
from sasvi_jax._runtime.program import is_eager, program
from sasvi_jax._runtime.transfer import own_copy
from sasvi_jax.inference._columns import batch_runner
from sasvi_jax.inference._subsamples import as_key, check_key, shares

_LEAST_ROWS = 4
_LENGTH, _FIRST_RATIO = 100, 1.5  # a half-sample's λ_max can exceed the whole's
_LAST_RATIOS = {"float32": (1e-2, 1e-4, 1e-6), "float64": (1e-2, 1e-4, 1e-6, 1e-8, 1e-10)}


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
        return _reaches(self.probability, threshold)

    def expected_false(self, threshold: float) -> Float[Array, ""]:
        """The bound q² / ((2π − 1)p) on the expected number of false selections at the threshold π.

        It needs π > ½. It assumes that the irrelevant features are all equally likely to be
        selected, and that the Lasso selects no worse than chance. With groups it counts groups.
        """
        require("threshold", threshold, lambda share: 0.5 < share <= 1, "lie in (0.5, 1]")
        return _expected_false(self.n_selected, self.n_candidates, threshold)


@program
def _reaches(probability: Float[Array, " p"], threshold: Any) -> Bool[Array, " p"]:
    """Both sides are rounded: 70 of 100 must reach 0.7 in any dtype."""
    coarsest = max(epsilon(probability.dtype), epsilon(jnp.result_type(float, threshold)))
    return probability >= threshold * (1 - 4 * coarsest)


@program
def _expected_false(q: Float[Array, ""], p: Int[Array, ""], threshold: Any) -> Float[Array, ""]:
    return q**2 / ((2 * threshold - 1) * p.astype(q.dtype))


class _Half(NamedTuple):
    """What the fit of a half does not share with the others."""

    sample_weight: Float[Array, "*halves n"]
    penalty_weight: Float[Array, "*halves groups"] | None  # if it is random
    lambdas: Float[Array, "*halves L"]


class _Outcome(NamedTuple):
    selection: StabilitySelection
    is_short: Bool[Array, " halves"]  # the grid ended while its path could still grow


def stability_selection(
    key: Array | int,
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
        key: a JAX random key, or a whole number as its seed.
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        max_features: each path stops before it has more features, or groups, than this.
        n_subsamples: the number of halves, which is twice the number of pairs.
        weakness: in (0, 1]. In each half, the penalty of every feature is divided by this with
            probability ½. Below 1 that is the randomised Lasso.
        loss: "squared", "poisson", or "logistic", for which each class is halved.
        lambdas: on the scale of all the rows. The default is 100 log-spaced values from 1.5 λ_max
            to λ_max / 100. While that ends before a path has `max_features`, the end moves a
            hundred times lower, as far as 1e-10 λ_max, or 1e-6 λ_max in float32.
        tol: the relative duality gap to certify, as in `lasso_path`.
        max_steps: the limit on solver steps for each λ.
        workers: as in `batched`.
        progress: whether to show a progress bar.
        **model: the options of `lasso_path`. `fit_intercept` and `standardize` are on by default.

    Returns:
        The selection probabilities, with methods to select by them and to bound the errors.
    """
    require_observations(X, "stability_selection")
    check_choice("loss", loss, ("squared", "logistic", "poisson"))
    data = check_data(X, y, {"fit_intercept": True, "standardize": True, **model}, loss)
    key, width, dtype = check_key(key), data.design.shape[1], data.y.dtype
    limit = min(static_count("max_features", max_features), _most_selected(data))
    count = static_count("n_subsamples", n_subsamples, 2)
    weakness, strata = _check_weakness(weakness, dtype), _strata(data, loss)
    lambdas, room = check_lambdas(lambdas, data), _room(data, limit)
    _require_memory(data, count, _LENGTH if lambdas is None else lambdas.size, room)
    over_halves = batch_runner(width, workers, progress)

    def on_grid(data: Data, ratios: Any) -> tuple[_Outcome, CompactResult]:
        def path(half: _Half) -> CompactResult:
            weight = data.model.penalty_weight if weakness is None else half.penalty_weight
            model = replace(data.model, sample_weight=half.sample_weight, penalty_weight=weight)
            settings = check_settings(
                data, tol=tol, max_steps=max_steps, max_nonzero=room, max_features=limit
            )
            return fit(data._replace(model=model), half.lambdas, settings)

        is_invalid, grid, halves = _plan(key, data, strata, weakness, lambdas, ratios, count=count)
        check_outcome(data, np.asarray(is_invalid) if is_concrete(is_invalid) else is_invalid)
        cost = checked_cost(data, grid.size, check_settings(data, max_nonzero=room))
        paths = over_halves(path, halves, cost)
        return _count_selections(data.model, halves, paths, grid, limit=limit), paths

    if lambdas is not None:
        outcome, paths = on_grid(data, None)
    elif not is_eager():
        fixed = lax.stop_gradient(jax.tree.map(own_copy, data))  # nothing waits for the loop
        return _until_filled(lambda ratios: on_grid(fixed, ratios)[0], dtype)
    else:
        for ratios in _default_ratios(dtype):
            outcome, paths = on_grid(data, ratios)
            if not np.asarray(outcome.is_short).any():
                break
        _report_short_paths(outcome, limit)
    report_batch(paths, stacklevel=2)
    return outcome.selection


def _default_ratios(dtype: Any) -> Float[np.ndarray, "grids L"]:
    return np.geomspace(_FIRST_RATIO, _LAST_RATIOS[dtype.name], _LENGTH, axis=1).astype(dtype)


def _until_filled(on_grid: Callable[[Array], _Outcome], dtype: Any) -> StabilitySelection:
    """The loop over ever longer grids, under a trace."""
    grids, traced = jnp.asarray(_default_ratios(dtype)), jax.jit(on_grid)
    blank = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), traced.eval_shape(grids[0]))
    _, outcome = lax.while_loop(
        lambda state: (state[0] < len(grids)) & state[1].is_short.any(),
        lambda state: (state[0] + 1, traced(entry(grids, state[0]))),
        (jnp.int32(0), blank),
    )
    return outcome.selection


def _report_short_paths(outcome: _Outcome, limit: int) -> None:
    is_short, selection = np.asarray(outcome.is_short), outcome.selection
    if is_short.mean() > 0.5 and limit < int(selection.n_candidates):
        warnings.warn(
            f"{is_short.sum()} of {is_short.size} paths have fewer than max_features={limit} "
            f"features at the last λ, {np.asarray(selection.lambdas)[-1]:.1e}, so a weak feature "
            "may be missed; pass lambdas that go lower, or leave the strongest features "
            "unpenalised with penalty_weight",
            stacklevel=3,
        )


def _most_selected(data: Data) -> int:
    """Without a ridge term, a half selects at most its rows. This leaves room for twice that."""
    (rows, width), groups = data.design.shape, data.model.groups
    size = width if groups is None else groups.sizes.size
    return min(size, rows) if data.model.l1_ratio is None else size


def _require_memory(data: Data, count: int, length: int, room: int) -> None:
    (rows, width), itemsize = data.design.shape, data.y.dtype.itemsize
    require_memory(
        count * (rows * itemsize + length * (room * (4 + itemsize) + 4 * itemsize + 13))
        + length * width * itemsize,
        f"n_subsamples={count}, with {length} λ's and up to {room} features at each,",
        "lower n_subsamples or max_features, or pass fewer lambdas",
    )


def _check_weakness(value: Any, dtype: Any) -> Float[Any, ""] | None:
    """None for the plain Lasso, whose halves share their penalty."""
    weakness = shaped_array("weakness", value, (), dtype)
    require("weakness", weakness, lambda share: 0 < share <= 1, "lie in (0, 1]")
    return None if is_concrete(weakness) and np.asarray(weakness) == 1 else weakness


def _strata(data: Data, loss: str) -> Bool[Any, " n"]:
    """Two sets of rows that are each halved, and so must be large enough."""
    weight, rows = data.model.sample_weight, len(data.y)
    strata: Any = np.zeros(rows, bool)
    if loss == "logistic":
        strata = (np.asarray(data.y) if is_concrete(data.y) else data.y) == 1
    is_known = is_concrete((weight, strata))
    used = np.asarray(weight) > 0 if is_known and weight is not None else np.ones(rows, bool)
    if used.sum() < _LEAST_ROWS:
        raise ValueError(f"X must have at least {_LEAST_ROWS} rows with weight, to be halved")
    if is_known and loss == "logistic" and np.bincount(np.asarray(strata)[used]).min() < 2:
        raise ValueError("y must have at least 2 rows of each class, so that each half has both")
    return strata


def _room(data: Data, limit: int) -> int:
    """Places for the largest support that a path can have before it stops."""
    width, groups, weight = data.design.shape[1], data.model.groups, data.model.penalty_weight
    if not is_concrete(weight):
        return width
    free = 0 if weight is None else int(np.sum(np.asarray(weight) == 0))
    return min((limit + free) * (1 if groups is None else groups.largest), width)


@partial(program, static=("count",))
def _plan(
    key: Any, data: Data, strata: Any, weakness: Any, lambdas: Any, ratios: Any, count: int
) -> tuple[Bool[Array, ""], Float[Array, " L"], _Half]:
    """Whether the data are invalid, the grid, and the halves."""
    largest, model = checked_lambda_max(data), data.model
    grid = jnp.where(largest == 0, 1, largest) * ratios if lambdas is None else lambdas
    halves, keys = _draw_halves(as_key(key), data, strata, count)

    def weakened(key: Array) -> Float[Array, " groups"]:
        weight = model.penalty_weight
        weight = jnp.ones(data.design.shape[1], grid.dtype) if weight is None else weight
        weight = jnp.where(jax.random.bernoulli(key, shape=weight.shape), weight / weakness, weight)
        return jnp.where((weakness > 0) & (weakness <= 1), weight, jnp.nan)

    # λ shrinks with the weight of the rows, as in `cross_validate`.
    whole = len(data.y) if model.sample_weight is None else model.sample_weight.sum()
    grids = grid[None] * (halves.sum(axis=1) / whole)[:, None]
    weights = None if weakness is None else jax.vmap(weakened)(keys)
    return jnp.isnan(largest), grid, _Half(halves, weights, grids)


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
    # One at a time, since sorting them all would take three times the memory of the halves.
    halves = lax.map(pair, jax.random.split(for_rows, -(-count // 2)))
    return halves.reshape(-1, stratum.size)[:count], jax.random.split(for_penalties, count)


@partial(program, static=("limit",))
def _count_selections(
    model: Model, halves: _Half, paths: CompactResult, grid: Array, limit: int
) -> _Outcome:
    """Counts groups. Without any, each feature is its own."""
    width, (count, length, _), dtype = paths.n_features, paths.indices.shape, paths.values.dtype
    labels = jnp.arange(width, dtype=jnp.int32) if model.groups is None else model.groups.labels
    size = width if model.groups is None else model.groups.sizes.size
    weight = jnp.ones(size, dtype) if model.penalty_weight is None else model.penalty_weight
    chosen = jnp.where(jnp.abs(paths.values) > 0, take(labels, paths.indices), size)
    if model.groups is not None:  # each group once
        chosen = jnp.sort(chosen, axis=-1)
        chosen = jnp.where(jnp.diff(chosen, axis=-1, prepend=-1) > 0, chosen, size)

    rows, lanes = jnp.arange(length)[None, :, None], jnp.arange(count)[:, None, None]
    counts = jnp.zeros((length, size), jnp.int32).at[rows, chosen].add(1, mode="drop")
    path = take(shares(counts, count, dtype), labels)
    ever = jnp.zeros((count, size), bool).at[lanes, chosen].set(True, mode="drop")
    is_candidate = (weight > 0) & (weight < jnp.inf)
    n_candidates = count_of(is_candidate)
    most = jnp.minimum(limit, n_candidates)
    selection = StabilitySelection(
        probability=path.max(axis=0),
        path=path,
        lambdas=grid,
        converged=jnp.all(paths.converged | (paths.status == Status.STOPPED.value), axis=1),
        n_selected=jnp.maximum(jnp.sum(ever & is_candidate[None], dtype=dtype) / count, most),
        n_candidates=n_candidates,
    )
    # A path that has used up half its rows would gain only noise from a smaller λ.
    has_rows = 2 * count_of(paths.values[:, -1] != 0, 1) < count_of(halves.sample_weight > 0, 1)
    has_room = count_of(take(is_candidate, chosen[:, -1]), 1) < most
    return _Outcome(selection, paths.converged[:, -1] & has_rows & has_room)
