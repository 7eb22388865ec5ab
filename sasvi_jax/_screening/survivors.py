"""The survivors of a rule in a static number of places, and who gets them if they are too few."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.collectives import Shards
from sasvi_jax._lanes.indexing import count, indices_by_bits, take
from sasvi_jax._lanes.vmap_rules import max_over_lanes
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import safe_divide
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._screening.region import Anchor
from sasvi_jax._screening.rules import rule_bounds

_TOP_RANK = 2.0**40
_FEW_FEATURES, _FEATURES_FOR_A_PLACE = 4096, 16


def rank_by_bound(problem: Problem, anchor: Anchor, lam: Scalar, rule: str) -> Features:
    """Without a rule, the strong rule's guess puts the features in the order of correlation."""
    return jnp.maximum(*rule_bounds(problem, anchor, lam, "strong" if rule == "none" else rule))


def listed_survivors(
    problem: Problem, coef: Features, kept: Bool[Array, " p"], rank: Features, size: int
) -> Int[Array, " size"]:
    """As `first_in_line`, whose sorts would cost more than the rule if there are few features."""
    if problem.width > _FEATURES_FOR_A_PLACE * size or problem.width > _FEW_FEATURES:
        return first_in_line(problem, coef, kept, rank, size)

    def first(problem: Problem, coef: Features, rank: Features, kept: Array) -> Array:
        indices, kept = _best(problem, coef, kept, rank, size)
        return kept & jnp.zeros_like(kept).at[indices].set(True)

    overflows = max_over_lanes((count(kept) > size).astype(jnp.int32))
    given = lax.stop_gradient((problem, coef, rank, kept))
    return indices_by_bits(loops.switch(overflows, [lambda *x: x[-1], first], *given), size)


def first_in_line(
    problem: Problem, coef: Features, kept: Bool[Array, " p"], rank: Features, size: int
) -> Int[Array, " size"]:
    """Of `kept`: the unpenalised, then the nonzeros by size, then the rest by `rank`.

    They come in ascending order, padded with p. A group that does not fit whole is left out.
    """
    indices, kept = _best(problem, coef, kept, rank, size)
    indices = jnp.sort(jnp.where(take(kept, indices), indices, problem.width))
    return jnp.pad(indices, (0, size - indices.size), constant_values=problem.width)


def _best(
    problem: Problem, coef: Features, kept: Bool[Array, " p"], rank: Features, size: int
) -> tuple[Int[Array, " k"], Bool[Array, " p"]]:
    """Who comes first, kept or not, and `kept` less the groups that are not among those whole."""
    penalty = problem.penalty
    share = safe_divide(jnp.abs(coef) * problem.norm, problem.dual_radius)
    of_nonzero = _TOP_RANK * (2 + jnp.where(share < _TOP_RANK, share, _TOP_RANK))
    key = jnp.where(coef != 0, of_nonzero, jnp.where(rank < _TOP_RANK, rank, _TOP_RANK))
    key = penalty.shared(jnp.where(penalty.l1 == 0, jnp.inf, key))
    key = lax.stop_gradient(jnp.where(kept, key, -jnp.inf)).astype(jnp.float32)  # for a quick top_k
    indices = Shards().top_k(key, size)[1]
    if not penalty.is_l1:
        kept &= ~penalty.shared(kept.at[indices].set(False))
    return indices, kept
