"""A design whose products cost what its kept columns do, with one static shape.

The kept columns are copied to the front of a row of segments, and a product skips the segments that
are not in use. So one compiled solver serves every number of survivors.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.indexing import gather, take
from sasvi_jax._problem.dense import GatheredDesign
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import ROUGH

_STARTS = 0, 24, 80, 176, 352

Segments = tuple[GatheredDesign, ...]


class PackedDesign(NamedTuple):
    """It stands for a gathered design, as far as the kept columns go."""

    segments: Segments
    members: Int[Array, " k"]  # the column in each place
    places: Int[Array, " k"]  # of each kept column
    used: Int[Array, ""]

    @property
    def shape(self) -> tuple[int, int]:
        return self.segments[0].shape[0], self.members.size

    @property
    def features(self) -> None:
        return None

    def matvec(self, coef: Float[Array, "... k"]) -> Float[Array, "... n"]:
        ordered, shape = take(coef, self.members), (*coef.shape[:-1], self.shape[0])
        first, *others = (
            self._if_used(span, GatheredDesign.matvec, shape, segment, ordered[..., span])
            for span, segment in zip(_spans(self.members.size), self.segments, strict=True)
        )
        return sum(others, first)

    def rmatvec(
        self, vectors: Float[Array, "... n"], at_once: int = ROUGH
    ) -> Float[Array, "... k"]:
        product, lead = partial(GatheredDesign.rmatvec, at_once=at_once), vectors.shape[:-1]
        parts = [
            self._if_used(span, product, (*lead, segment.shape[1]), segment, vectors)
            for span, segment in zip(_spans(self.members.size), self.segments, strict=True)
        ]
        return take(jnp.concatenate(parts, axis=-1), self.places)

    def _if_used(
        self, span: slice, product: Callable[..., Array], shape: tuple[int, ...], *operands: Any
    ) -> Array:
        if span.start == 0:
            return product(*operands)
        ways = [lambda *_: jnp.zeros(shape, self.segments[0].features.dtype), product]
        return loops.switch((self.used > span.start).astype(jnp.int32), ways, *operands)


def empty_segments(problem: Problem) -> Segments:
    """A loop carries them, so that those which are not in use cost nothing."""
    features = problem.features
    return tuple(GatheredDesign(jnp.zeros_like(features[span])) for span in _spans(len(features)))


def packed(problem: Problem, kept: Bool[Array, " k"], spare: Segments) -> tuple[Problem, Segments]:
    """A gathered problem on its kept features alone. It writes over the segments that it needs."""
    tasks = problem.loss.tasks
    ranks = jnp.cumsum(kept[::tasks], dtype=jnp.int32)
    size, used = ranks.size, ranks[-1]
    places = jnp.where(kept[::tasks], ranks - 1, size)
    members = jnp.full_like(places, size).at[places].set(lax.iota(jnp.int32, size), mode="drop")

    def refill(_: GatheredDesign, columns: Array) -> GatheredDesign:
        return GatheredDesign(gather(problem.features, columns))

    segments = tuple(
        loops.when(used > span.start, refill, segment, members[span])
        for span, segment in zip(_spans(size), spare, strict=True)
    )
    design = PackedDesign(segments, members, places, used)
    return masked(problem, kept).with_design(design), segments


def masked(problem: Problem, kept: Bool[Array, " k"]) -> Problem:
    """The solvers leave a feature of norm 0 at zero."""
    return replace(problem, norm=jnp.where(kept, problem.norm, 0))


def without_padding(problem: Problem, used: Int[Array, ""]) -> Problem:
    """For a gathered problem whose coefficients from `used` on are padding."""
    features = problem.features
    segments = tuple(GatheredDesign(features[span]) for span in _spans(len(features)))
    same = lax.iota(jnp.int32, len(features))
    return problem.with_design(PackedDesign(segments, same, same, used // problem.loss.tasks))


def _spans(size: int) -> list[slice]:
    return [slice(*ends) for ends in pairwise([*(at for at in _STARTS if at < size), size])]
