"""Bounds the correlations outside the working set for a whole block, from one thin product.

Only a few of the block's residuals, the probes P, are multiplied with X. Any other residual is
r = aP + e, so that |⟨x, r⟩| ≤ |a·(Px)| + ‖x‖‖e‖. docs/mathematics.md adds the rounding.
"""

from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.indexing import overwrite
from sasvi_jax._lanes.products import dot, dot_rows
from sasvi_jax._lanes.strips import map_strips, strip_height
from sasvi_jax._problem.elementary import divide
from sasvi_jax._problem.iterate import residual
from sasvi_jax._problem.numerics import largest, solve_small
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import row_sum

_FEATURES_PER_TRIP = 4096


class Expansion(NamedTuple):
    """Each residual of a block in terms of the probes."""

    weights: Float[Array, "b m"]  # a
    remainder: Float[Array, " b"]  # ‖e‖
    error_scale: Float[Array, " b"]  # of a·(Px), in units of the feature's unit_error


def choose_probes(length: Int[Array, ""], count: int, block: int) -> Int[Array, " m"]:
    """Rows of the block, ascending from the first to the last."""
    numbers = jnp.arange(count, dtype=jnp.int32)
    if count == block:
        return numbers
    return (numbers * jnp.maximum(length - 1, 0) + count - 2) // (count - 1)


def expand(
    problem: Problem,
    predictors: Float[Array, "b n"],
    error_scale: Float[Array, " b"],
    probes: Int[Array, " m"],
    length: Int[Array, ""],
    backend: Backend,
) -> tuple[Float[Array, "m n"], Expansion | None]:
    """The probes, and the expansion unless every row is one."""
    residuals_of = jax.vmap(partial(residual, problem))
    if probes.size == len(predictors):
        return residuals_of(predictors), None
    basis, metric = residuals_of(predictors[probes]), problem.loss.metric[None]
    is_first = jnp.append(True, probes[1:] != probes[:-1])
    weighted = basis * metric
    gram = dot_rows(weighted, basis)

    def of_rows(rows: Array, predictors: Array, own_scale: Array) -> Expansion:
        residuals, is_probe = residuals_of(predictors), rows[:, None] == probes[None]
        fitted = solve_small(gram, dot_rows(weighted, residuals)).T
        weights = jnp.where(is_probe.any(axis=1)[:, None], is_probe & is_first[None], fitted)
        squares = jax.vmap(row_sum)(metric * (residuals - dot(weights, basis)) ** 2)
        carried = jnp.sum(jnp.abs(weights) * 2 * error_scale[probes][None], axis=1)
        return Expansion(weights, jnp.sqrt(squares) * (1 + problem.rounding), own_scale + carried)

    rows = jnp.arange(len(predictors), dtype=jnp.int32), predictors, error_scale
    return basis, backend.by_platform(
        cpu=lambda: map_strips(of_rows, length, *rows), accelerator=lambda: of_rows(*rows)
    )


def exact_levels(
    problem: Problem,
    is_outside: Bool[Array, " p"],
    correlations: Float[Array, "b p"],
    error_scale: Float[Array, " b"],
) -> Float[Array, " b"]:
    """For each row, the least λ at which no outside feature violates its constraint."""
    dual_norm = (
        jax.vmap(problem.penalty.dual_norm)(correlations)
        + error_scale[:, None] * problem.penalty.dual_norm(problem.unit_error)[None]
    )
    return largest(dual_norm * _inverse_l1(problem, is_outside)[None])


def bounded_levels(
    problem: Problem,
    is_outside: Bool[Array, " p"],
    correlations: Float[Array, "m p"],
    expansion: Expansion,
) -> Float[Array, " b"]:
    """Upper bounds on `exact_levels`, from the probes' correlations."""
    weights, remainder, error_scale = expansion
    # As a sum, this fuses with what follows, and a product so thin would be no faster.
    known = reduce(jnp.add, (weights[:, k, None] * row[None] for k, row in enumerate(correlations)))
    unknown = (
        remainder[:, None] * problem.spectral_bound[None]
        + error_scale[:, None] * problem.penalty.dual_norm(problem.unit_error)[None]
    )
    dual_norm = jax.vmap(problem.penalty.dual_norm)(known) + unknown
    return largest(dual_norm * _inverse_l1(problem, is_outside)[None])


def leading_levels(
    problem: Problem,
    is_outside: Bool[Array, " p"],
    correlations: Float[Array, "m p"],
    expansion: Expansion,
    limits: Float[Array, " b"],
    length: Int[Array, ""],
) -> Float[Array, " b"]:
    """`bounded_levels` in pieces that fit a cache. Soon after a limit is passed, they are ∞."""
    height, tiles = strip_height(limits.size), -(-problem.width // _FEATURES_PER_TRIP)
    width = -(-problem.width // tiles)
    penalty = problem.penalty.without_ridge()
    by_feature = penalty, problem.norm, problem.unit_error, is_outside, correlations
    State = tuple[Float[Array, " b"], Array, Bool[Array, ""]]

    def check_strip(state: State) -> State:
        first = jnp.minimum(state[1], limits.size - height).astype(jnp.uint32)
        rows, own_limits = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, first, height), (expansion, limits)
        )

        def include(tile: Array, levels: Array) -> Array:
            piece = jax.tree.map(
                lambda x: lax.dynamic_slice_in_dim(x, tile * width, width, -1), by_feature
            )
            # Fused with the slices, XLA's loop over the piece would not be vectorised.
            penalty, norm, unit_error, *rest = lax.optimization_barrier(piece)
            part = replace(problem, penalty=penalty, norm=norm, unit_error=unit_error)
            return jnp.maximum(levels, bounded_levels(part, *rest, rows))  # type: ignore[call-arg]

        levels = loops.fori_loop(jnp.uint32(0), tiles, include, jnp.zeros_like(own_limits))
        whole = overwrite(state[0], levels, first)
        return whole, state[1] + height, levels[-1] <= own_limits[-1]

    start = jnp.full_like(limits, jnp.inf), jnp.int32(0), jnp.bool_(True)
    return loops.while_loop(lambda state: (state[1] < length) & state[2], check_strip, start)[0]


def _inverse_l1(problem: Problem, is_outside: Bool[Array, " p"]) -> Features:
    return jnp.where(is_outside, divide(1, problem.penalty.l1), 0)


def passing_prefix(gaps: Float[Array, " b"], tol: Array, length: Array) -> Int[Array, ""]:
    rows = jnp.arange(gaps.size, dtype=jnp.int32)
    return jnp.min(jnp.where(gaps <= tol, length, jnp.minimum(rows, length)))
