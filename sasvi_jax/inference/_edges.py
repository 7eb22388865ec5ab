"""How many subsamples have each edge at each λ. Only the edges that occur take any room."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Float, Int

from sasvi_jax._fit.result import CompactResult
from sasvi_jax._runtime.program import program
from sasvi_jax.inference._subsamples import shares

VOTES = {"or": 1, "and": 2}  # of the two ends of an edge


class Edges(NamedTuple):
    """Each edge once. Under a trace, the places that are left over have the probability 0."""

    first: Int[Any, " edges"]
    second: Int[Any, " edges"]
    probability: Float[Any, " edges"]


def instability(xp: Any, probability: Float[Any, " edges"], width: int) -> Float[Any, ""]:
    """The mean of 4θ(1 − θ) over all pairs. That is huge's scale, and twice the paper's."""
    return 4 * xp.sum(probability * (1 - probability)) / (width * (width - 1) / 2)


class EdgeCounts:
    """On the host, one subsample at a time."""

    def __init__(self, width: int, length: int, combine: str) -> None:
        self.width, self.votes, self.total = width, VOTES[combine], 0
        self.counts = scipy.sparse.csr_array((length * width, width), dtype=np.int32)

    def add(self, paths: CompactResult) -> None:
        values = np.asarray(paths.values)
        places = np.flatnonzero(values != 0)
        own, level = np.divmod(places // values.shape[-1], values.shape[1])
        other = np.asarray(paths.indices).reshape(-1)[places]
        ends = level * self.width + np.minimum(own, other), np.maximum(own, other)
        votes = scipy.sparse.csr_array((np.ones(own.size, np.int8), ends), self.counts.shape)
        self.counts, self.total = self.counts + (votes >= self.votes), self.total + 1

    def sizes(self) -> Int[np.ndarray, " L"]:
        """The number of edges that occur at each λ."""
        return np.diff(self.counts.indptr[:: self.width])

    def at(self, index: int, dtype: Any) -> Edges:
        counts = self.counts[index * self.width : (index + 1) * self.width].tocoo()
        first, second = (ends.astype(np.int32) for ends in (counts.row, counts.col))
        return Edges(first, second, (counts.data / self.total).astype(dtype))


@partial(program, static=("combine", "dtype"))
def counted_edges(neighbours: Int[Array, "subsamples p k"], combine: str, dtype: Any) -> Edges:
    """The same with static shapes, at one λ. A place without a neighbour holds p."""
    total, width, _ = neighbours.shape
    subsample, own = (lax.broadcasted_iota(jnp.int32, neighbours.shape, axis) for axis in (0, 1))
    keys = jnp.minimum(own, neighbours), jnp.maximum(own, neighbours), subsample
    first, second, subsample = lax.sort([key.reshape(-1) for key in keys], num_keys=3)
    is_new_edge = (jnp.diff(first, prepend=-1) != 0) | (jnp.diff(second, prepend=-1) != 0)
    is_first_vote = is_new_edge | (jnp.diff(subsample, prepend=-1) != 0)
    decides = (is_first_vote == (VOTES[combine] == 1)) & (second < width)
    edge = jnp.cumsum(is_new_edge, dtype=jnp.int32) - 1
    counts = jnp.zeros_like(edge).at[edge].add(decides.astype(jnp.int32))
    return Edges(first, second, shares(jnp.where(is_new_edge, counts[edge], 0), total, dtype))
