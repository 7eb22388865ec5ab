"""StARS (Liu, Roeder and Wasserman, 2010): the densest graph that subsamples agree on.

StARS averages over all pairs, so its threshold means ever more false edges as the variables grow in
number, and among a few it is reached as soon as the true edges enter. The default mends both.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.tree import static
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._fit.diagnosis import report_batch
from sasvi_jax._fit.result import CompactResult
from sasvi_jax._fit.summary import facts
from sasvi_jax._inputs.arrays import check_choice, require, shaped_array, static_count, static_flag
from sasvi_jax._inputs.settings import MAX_STEPS
from sasvi_jax._lanes.indexing import entry
from sasvi_jax._runtime.batched.run import progress_bar
from sasvi_jax._runtime.jax_internals import is_eager
from sasvi_jax._runtime.memory import require_memory
from sasvi_jax._runtime.program import program
from sasvi_jax._runtime.transfer import own_copy
from sasvi_jax.inference._chance import chance_neighbours
from sasvi_jax.inference._columns import dense_matrix
from sasvi_jax.inference._edges import VOTES, EdgeCounts, Edges, counted_edges, instability
from sasvi_jax.inference._neighborhoods import (
    Neighborhoods,
    Regressions,
    check_grid,
    scaled,
    scaled_with_grid,
)
from sasvi_jax.inference._subsamples import as_key, check_key

_MOST_PADDING = 1.5
_THRESHOLD = 0.1
# Shares of the edges. An edge can be counted at both ends, so the choice of StARS has more room.
_MOST_CHANCE, _MOST_CHANCE_FOR_STARS = 0.15, 0.25


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StableGraph:
    """The result of `stable_graph`.

    Attributes:
        lambdas: (L,), on the scale of correlations.
        instability: (L,), the mean of 4θ(1 − θ) over all pairs of variables, where θ is the share
            of the subsamples that join the pair.
        index: the position of the chosen λ.
        converged: (L,), whether every regression at each λ is certified, on all the subsamples and
            on all the rows.
        threshold: the instability below which a λ is stable.
        subsamples: (n_subsamples, subsample_size), the rows of each.
        neighborhoods: the regressions on all the rows, for the graph at any other λ.
        chance: (L,), an estimate of the share of the edges at each λ that unrelated variables would
            give. It is None if a `threshold` was given.
    """

    lambdas: Float[Array, " L"]
    instability: Float[Array, " L"]
    index: Int[Array, ""]
    converged: Bool[Array, " L"]
    threshold: Float[Array, ""]
    subsamples: Int[Array, "subsamples size"]
    neighborhoods: Neighborhoods
    _edges: tuple[Array, Array, Array]
    _combine: str = static()
    chance: Float[Array, " L"] | None = None

    def __repr__(self) -> str:
        return facts(self, lambdas=self.lambdas, variables=self.neighborhoods.paths.n_features)

    def graph(self, weights: bool = False) -> scipy.sparse.csr_array:
        """The symmetric adjacency matrix of all the rows at the chosen λ.

        Args:
            weights: if true, an edge holds the mean of its two coefficients in the place of True.
        """
        return self.neighborhoods.graph(int(self.index), self._combine, weights)

    def edge_probability(self) -> scipy.sparse.csr_array:
        """For each pair of variables, the share of the subsamples that join it at the chosen λ."""
        first, second, probability = map(np.asarray, self._edges)
        used, width = probability > 0, self.neighborhoods.paths.n_features
        ends = first[used], second[used]
        upper = scipy.sparse.csr_array((probability[used], ends), shape=(width, width))
        return (upper + upper.T).tocsr()


def stable_graph(
    key: Array | int,
    X: Any,
    lambdas: Any = None,
    *,
    n_subsamples: int = 20,
    threshold: Any = None,
    subsample_size: int | None = None,
    combine: str = "or",
    max_nonzero: int | None = None,
    standardize: bool = True,
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    workers: int | None = None,
    progress: bool = False,
) -> StableGraph:
    """The graph of `neighborhood_selection`, at a λ where it is stable and more than chance.

    A graph is estimated on each of many random subsets of the rows. Going down from the largest λ,
    StARS takes the last one before their instability reaches a threshold. The default keeps that
    choice, for 0.1, if chance would give at most 25% of its edges and it has over half the edges of
    the alternative. That is the least λ where chance would give at most 15%, among the stable ones
    if any of them has several edges. If no λ qualifies, the largest is chosen.

    Args:
        key: a JAX random key, or a whole number as its seed.
        X: dense, of shape (n, p), with a row for each independent observation.
        lambdas: as in `neighborhood_selection`.
        n_subsamples: the number of subsets, each drawn without replacement.
        threshold: in (0, 1], for plain StARS, which takes no account of chance. The scale is that
            of huge, whose default of 0.1 is the paper's 0.05.
        subsample_size: the rows in each subset. The default is 10√n, or 0.8n if n ≤ 144.
        combine: "or" joins two variables if either selects the other, and "and" if both do.
        max_nonzero: as in `neighborhood_selection`.
        standardize: as in `neighborhood_selection`. Each subset is standardised on its own.
        tol: the relative duality gap to certify, as in `lasso_path`.
        max_steps: the limit on solver steps for each λ.
        workers: as in `batched`.
        progress: whether to show a progress bar.

    Returns:
        The instability at each λ and the choice, with methods for its graph and its edges.
    """
    key, X = check_key(key), dense_matrix(X)
    (rows, width), lambdas = X.shape, check_grid(lambdas, X)
    count, size = static_count("n_subsamples", n_subsamples, 2), _size(subsample_size, rows)
    is_plain = threshold is not None
    threshold = shaped_array("threshold", threshold if is_plain else _THRESHOLD, (), X.dtype)
    require("threshold", threshold, lambda level: 0 < level <= 1, "lie in (0, 1]")
    check_choice("combine", combine, list(VOTES))
    standardize = static_flag("standardize", standardize)
    progress = static_flag("progress", progress)
    require_memory(
        count * (4 * size + 5 * width * (10 if lambdas is None else lambdas.size)),
        f"n_subsamples={count}",
        "lower n_subsamples",
    )

    # If few rows of zeros give the subsamples the shape of the whole, one program solves all.
    height = max(size, min(rows, width))
    height = height if height <= _MOST_PADDING * size else size
    regress = Regressions((rows, width), max_nonzero, tol, max_steps, workers, False)
    X, whole, grid, subsamples = _plan(
        key, X, lambdas, count=count, size=size, height=height, standardize=standardize
    )

    def on_subsample(numbers: Any) -> CompactResult:
        return regress(_subsample(X, numbers, height=height, standardize=standardize), grid)

    paths = regress(whole, grid)
    by_chance = None
    if not is_plain:
        by_chance = chance_neighbours(
            key, X, paths.indices, paths.values, grid, standardize=standardize
        )
    choose = partial(_choose_on_host, progress=progress) if is_eager() else _choose_in_trace
    choice = choose(on_subsample, subsamples, paths, by_chance, threshold, combine)
    return StableGraph(
        grid,
        choice.instability,
        choice.row,
        choice.converged,
        own_copy(threshold),
        subsamples,
        Neighborhoods(grid, paths),
        tuple(choice.edges),  # type: ignore[arg-type]
        combine,
        choice.chance,
    )


def _size(value: Any, rows: int) -> int:
    if value is None:
        return 4 * rows // 5 if rows <= 144 else math.isqrt(100 * rows)
    if (size := static_count("subsample_size", value, 2)) >= rows:
        raise ValueError(f"subsample_size must be below the {rows} rows of X, but is {size}")
    return size


@partial(program, static=("count", "size", "height", "standardize"))
def _plan(
    key: Any,
    X: Float[Array, "n p"],
    lambdas: Any,
    count: int,
    size: int,
    height: int,
    standardize: bool,
) -> tuple[Array, Array, Float[Array, " L"], Int[Array, "subsamples size"]]:
    """X on the device, a matrix with the correlations of all its rows, the grid, and the rows."""
    whole, grid = scaled_with_grid(X, lambdas, standardize=standardize)
    if X.shape[1] <= height < len(X):
        whole = _padded(jnp.linalg.qr(whole, mode="r"), height)
    numbers = jnp.arange(len(X), dtype=jnp.int32)
    keys = jax.random.split(as_key(key), count)
    # One at a time, since each permutation takes several arrays of all the rows.
    return X, whole, grid, lax.map(lambda key: jax.random.permutation(key, numbers)[:size], keys)


@partial(program, static=("height", "standardize"))
def _subsample(
    X: Float[Array, "n p"], numbers: Int[Array, " size"], height: int, standardize: bool
) -> Float[Array, "height p"]:
    return _padded(scaled(X[numbers], standardize), height)


def _padded(matrix: Float[Array, "n p"], height: int) -> Float[Array, "height p"]:
    return jnp.pad(matrix, [(0, height - len(matrix)), (0, 0)])


def _last_stable(xp: Any, lambdas: Any, is_stable: Any) -> Int[Any, ""]:
    order = xp.argsort(-lambdas, stable=True)
    stable = xp.sum(xp.cumsum(~is_stable[order]) == 0)
    return order[xp.maximum(stable - 1, 0)].astype(np.int32)


def _beyond_chance(
    xp: Any, lambdas: Any, is_stable: Any, of_stars: Any, sizes: Any, false_edges: Any
) -> tuple[Int[Any, ""], Float[Any, " L"]]:
    """The default choice, and the share of chance in graphs of `sizes` edges."""
    chance = (xp.minimum(false_edges, sizes) / xp.maximum(sizes, 1)).astype(lambdas.dtype)
    is_sound = chance <= _MOST_CHANCE
    # Among a few variables, a single edge in doubt makes any λ unstable.
    is_sound &= is_stable | ~(is_sound & is_stable & (sizes > 1)).any()
    least = xp.argmin(xp.where(is_sound, lambdas, np.inf))
    least = xp.where(is_sound.any(), least, xp.argmax(lambdas))
    stands = (chance[of_stars] <= _MOST_CHANCE_FOR_STARS) & (2 * sizes[of_stars] > sizes[least])
    return xp.where(stands & is_stable[of_stars], of_stars, least).astype(np.int32), chance


class _Choice(NamedTuple):
    instability: Float[Array, " L"]
    row: Int[Array, ""]
    converged: Bool[Array, " L"]
    edges: Edges  # at the chosen λ
    chance: Float[Array, " L"] | None


def _choose_on_host(
    on_subsample: Callable[[Any], CompactResult],
    subsamples: Array,
    whole: CompactResult,
    by_chance: Float[Array, " L"] | None,
    threshold: Any,
    combine: str,
    progress: bool,
) -> _Choice:
    lambdas, width = np.asarray(whole.lambdas)[0], whole.n_features
    counts, fits = EdgeCounts(width, lambdas.size, combine), [_outcome(whole)]
    with progress_bar(len(subsamples), progress) as advance:
        for numbers in np.asarray(subsamples):
            counts.add(paths := on_subsample(numbers))
            fits.append(_outcome(paths))
            advance(1)
    outcomes = jax.tree.map(lambda *fields: np.stack(fields), *fits)
    report_batch(outcomes, stacklevel=3)

    levels = (counts.at(index, np.float64).probability for index in range(lambdas.size))
    values = np.array([instability(np, level, width) for level in levels], lambdas.dtype)
    is_stable = values < np.asarray(threshold)
    index, chance = _last_stable(np, lambdas, is_stable), None
    if by_chance is not None:
        (graphs := EdgeCounts(width, lambdas.size, combine)).add(whole)
        sizes, false_edges = graphs.sizes(), np.asarray(by_chance) / VOTES[combine]
        index, chance = _beyond_chance(np, lambdas, is_stable, index, sizes, false_edges)
        # At the largest correlation, rounding may leave one edge.
        if chance[index] > _MOST_CHANCE_FOR_STARS and sizes[index] > 1:
            warnings.warn(
                f"even at the largest λ, chance would give {chance[index]:.0%} of the edges; pass "
                "larger lambdas",
                stacklevel=3,
            )
    elif not is_stable[index]:
        warnings.warn(
            f"no λ is stable: even the largest has an instability of {values[index]:.3f}; pass "
            "larger lambdas, or raise threshold",
            stacklevel=3,
        )
    converged = outcomes.converged.all(axis=(0, 1))
    edges = counts.at(int(index), lambdas.dtype)
    return _Choice(*jax.device_put((values, index, converged, edges, chance)))


def _outcome(paths: CompactResult) -> CompactResult:
    """Only what a warning needs."""
    unused: Any = dict.fromkeys(("lambdas", "indices", "values", "intercept", "n_kept", "n_steps"))
    return jax.tree.map(np.array, replace(paths, **unused))


def _choose_in_trace(
    on_subsample: Callable[[Any], CompactResult],
    subsamples: Array,
    whole: CompactResult,
    by_chance: Float[Array, " L"] | None,
    threshold: Any,
    combine: str,
) -> _Choice:
    """The same with static shapes, for which all neighbourhoods are kept."""
    lambdas, width = whole.lambdas[0], whole.n_features

    def neighbours_of(paths: CompactResult) -> tuple[Int[Array, "L p k"], Bool[Array, " L"]]:
        neighbours = jnp.where(jnp.abs(paths.values) > 0, paths.indices, width)
        return neighbours.swapaxes(0, 1), paths.converged.all(axis=0)

    neighbours, converged = lax.map(lambda rows: neighbours_of(on_subsample(rows)), subsamples)
    neighbours = neighbours.swapaxes(0, 1)
    edges_of = partial(counted_edges, combine=combine, dtype=lambdas.dtype.name)
    values = lax.map(lambda level: instability(jnp, edges_of(level).probability, width), neighbours)
    is_stable = values < threshold
    index, chance = _last_stable(jnp, lambdas, is_stable), None
    if by_chance is not None:
        graphs = neighbours_of(whole)[0][:, None]
        sizes = lax.map(lambda level: edges_of(level).probability.sum(), graphs)
        false_edges = by_chance / VOTES[combine]
        index, chance = _beyond_chance(jnp, lambdas, is_stable, index, sizes, false_edges)
    converged = converged.all(axis=0) & whole.converged.all(axis=0)
    return _Choice(values, index, converged, edges_of(entry(neighbours, index)), chance)
