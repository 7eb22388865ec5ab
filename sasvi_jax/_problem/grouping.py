"""Turns a problem with the Lasso's penalty into one with a penalty on groups, or on tasks."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from sasvi_jax._lanes.indexing import take
from sasvi_jax._lanes.products import dot
from sasvi_jax._problem.data import Groups
from sasvi_jax._problem.elementary import divide
from sasvi_jax._problem.group_penalty import GroupPenalty
from sasvi_jax._problem.numerics import epsilon, safe_divide, safe_sqrt
from sasvi_jax._problem.partition import Labelled, Partition, Runs
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sparse_group_penalty import SparseGroupPenalty
from sasvi_jax._problem.sums import TIGHT, row_products

_ENTRIES_PER_TRIP = 2**18
_SQUARINGS = 3


def with_groups(problem: Problem, groups: Groups, sparsity: Float[Array, ""] | None) -> Problem:
    count, partition = groups.sizes.size, _partition(groups)
    unit = jnp.where(problem.penalty.l1 > 0, problem.penalty.l1, 1)
    squares = partition.sums(divide(problem.norm, unit) ** 2)  # the Frobenius norm is a bound too
    if problem.design.dense is not None and groups.pieces.shape[1] > 1:
        of_pieces = _squared_spectral_norms(problem, unit, groups.pieces)
        owners = groups.labels[groups.pieces[:, 0]]
        squares = jax.ops.segment_sum(of_pieces, owners, count)
    spectral_bound = unit * partition.spread(safe_sqrt(squares))
    spectral_bound = jnp.where(problem.penalty.l1 > 0, spectral_bound, problem.norm)
    problem = _with_penalty(problem, spectral_bound, partition)
    if sparsity is None:
        return problem
    root_size = partition.spread(jnp.sqrt(groups.sizes.astype(problem.dtype)))
    shares: Any = {
        "of_features": divide(sparsity, root_size),
        "of_group": jnp.full_like(root_size, 1 - sparsity),
    }
    return replace(problem, penalty=SparseGroupPenalty(**vars(problem.penalty), **shares))


def _partition(groups: Groups) -> Partition:
    if groups.are_runs:
        return Runs(groups.largest, groups.largest)
    table = groups.pieces if groups.pieces.shape == (groups.sizes.size, groups.largest) else None
    return Labelled(groups.labels, table, groups.sizes.size, groups.smallest, groups.largest)


def with_tasks(problem: Problem) -> Problem:
    """`problem` has the loss of all tasks already, and the rest for one."""
    partition = Runs(problem.loss.tasks, 1)
    penalty, norm = problem.penalty.by_feature(partition.spread), partition.spread(problem.norm)
    # The tasks' errors share the norm of the whole residual: their squares sum to one task's.
    unit_error = partition.spread(problem.unit_error) / partition.length**0.5
    mean, dependence = jax.tree.map(partition.spread, (problem.mean, problem.dependence))
    flat = replace(problem.with_design(problem.design), mean=mean, dependence=dependence)
    flat = replace(flat, penalty=penalty, norm=norm, unit_error=unit_error)
    return _with_penalty(flat, norm, partition)


def _with_penalty(problem: Problem, spectral_bound: Features, partition: Partition) -> Problem:
    if not problem.penalty.is_l1:
        raise ValueError(f"{problem.penalty.type_name} has no form for several tasks")
    fields: Any = vars(problem.penalty)
    penalty = GroupPenalty(**fields, spectral=spectral_bound, partition=partition)
    # A group's norm is one more sum, and its error counts as one of the correlations.
    in_norm = max(partition.largest, problem.loss.tasks) * epsilon(problem.dtype) / 4
    return replace(
        problem, penalty=penalty, unit_error=problem.unit_error * (1 + in_norm / problem.rounding)
    )


def _squared_spectral_norms(
    problem: Problem, unit: Features, pieces: Int[Array, "pieces m"]
) -> Float[Array, " pieces"]:
    """Upper bounds: the largest eigenvalue of G is at most ‖Gᵏ‖_F^(1/k)."""
    loss, (count, width) = problem.loss, pieces.shape
    scale = jnp.where(problem.norm > 0, divide(1, unit), 0)

    def of_piece(indices: Int[Array, " m"]) -> Float[Array, ""]:
        columns = jax.vmap(loss.centred)(problem.design.columns(indices))
        columns *= take(scale, indices)[:, None]
        power = row_products(columns * loss.metric[None], columns, 1, TIGHT)
        trace = jnp.trace(power)
        power = safe_divide(power, trace)
        for _ in range(_SQUARINGS):
            power = dot(power, power)
        root = jnp.sum(power**2)
        for _ in range(_SQUARINGS + 1):
            root = safe_sqrt(root)
        error = safe_sqrt(jnp.sum(take(scale * problem.unit_error, indices) ** 2))
        return (safe_sqrt(trace * (root + width * problem.rounding)) + error) ** 2

    at_once = min(max(_ENTRIES_PER_TRIP // (width * loss.y.size), 1), count)
    padded = jnp.pad(pieces, ((0, -count % at_once), (0, 0)), "edge").reshape(-1, at_once, width)
    return lax.map(jax.checkpoint(jax.vmap(of_piece)), padded).ravel()[:count]
