"""The entries of G = XᵀX that a pivot needs: read from G, or else computed from the columns."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sasvi_jax._lanes.indexing import entry, gather
from sasvi_jax._lanes.products import dot, folded_dot
from sasvi_jax._lanes.slots import Index, WholeArrays
from sasvi_jax._problem.dense import as_dense
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import ROUGH


def overlaps_with(
    slot_ops: WholeArrays, problem: Problem, features: Int[Array, " c"]
) -> Callable[[Index], Float[Array, " c"]]:
    """From j to G[j, features]."""
    if (gram := problem.gram) is not None:
        return lambda feature: gather(gram, feature, features)
    blank = jnp.zeros((features.size, problem.loss.rows), problem.dtype)
    size = jnp.int32(features.size)
    columns = slot_ops.fill(blank, lambda row: column(problem, entry(features, row)), size)
    return lambda feature: dot(columns, _weighted(problem, feature))


def overlaps_of_all(problem: Problem, features: Int[Array, " c"]) -> Float[Array, "p c"]:
    """G[:, features], by one product with any design."""
    columns = jax.vmap(problem.loss.centred)(problem.design.columns(features))
    return problem.rmatvec(columns, ROUGH).T


def overlap_with(problem: Problem, feature: Index) -> Callable[[Index], Scalar]:
    """From j to G[feature, j]."""
    if (gram := problem.gram) is not None:
        return lambda other: gather(gram, feature, other)
    own = _weighted(problem, feature)
    return lambda other: folded_dot(column(problem, other), own)


def column(problem: Problem, feature: Index) -> Vector:
    design = as_dense(problem.design)
    assert design.transposed is not None
    return design.scaled(entry(design.transposed, feature))


def _weighted(problem: Problem, feature: Index) -> Vector:
    """With an intercept it sums to zero, so the other column of a product need not be centred."""
    mean = 0 if problem.mean is None else entry(problem.mean, feature)
    return problem.loss.metric * (column(problem, feature) - mean)
