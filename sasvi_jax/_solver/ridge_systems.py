"""The linear algebra of a ridge regression whose penalty is Σ βⱼ² / 2dⱼ, for changing d ≥ 0.

With H = ZZᵀ + diag(ridge), it factorises H + D⁻¹, or else the n×n matrix I + ZᵀDZ. A coefficient
with d = 0 is held at zero, and one with d = ∞ is unpenalised.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from sasvi_jax._lanes.products import dot, dot_rows
from sasvi_jax._problem.numerics import epsilon

Columns = Float[Array, "k m"]


class Factored(NamedTuple):
    solve: Callable[[Columns], Columns]  # by H + D⁻¹
    # VᵀMV, with M = (H⁻¹ + D)⁻¹. V = None is the identity.
    resist: Callable[[Columns | None], Float[Array, "m m"]]


class System(NamedTuple):
    hessian: Callable[[Columns], Columns]
    factorise: Callable[[Float[Array, " k"]], Factored]


def ridge_system(
    features: Float[Array, "k n"], ridge: Float[Array, " k"], may_be_infinite: bool
) -> System:
    size, rows = features.shape
    return (_by_features if may_be_infinite or size <= rows else _by_rows)(features, ridge)


def _by_features(features: Float[Array, "k n"], ridge: Float[Array, " k"]) -> System:
    hessian = dot_rows(features, features) + jnp.diag(ridge)
    diagonal, size = jnp.diagonal(hessian), len(hessian)
    jitter = epsilon(hessian.dtype) * (16 + size / 4)  # dependent columns may be unpenalised

    def factorise(d: Float[Array, " k"]) -> Factored:
        scale = jnp.where(diagonal > 0, lax.rsqrt(diagonal + 1 / d), 0)[:, None]
        unit = jnp.where(jnp.eye(size, dtype=bool), 1 + jitter, scale * hessian * scale.T)
        root = _cholesky(unit)

        def resist(directions: Columns | None) -> Float[Array, "m m"]:
            """With K = H + D⁻¹, M is both H − HK⁻¹H and D⁻¹ − D⁻¹K⁻¹D⁻¹.

            Each feature takes the form with the smaller terms, since the other one cancels.
            """
            is_stiff = (d * diagonal > 1)[:, None]
            if directions is None:
                of_ridge = jnp.diag(jnp.where(is_stiff[:, 0], 1 / d, 0))
                of_loss = jnp.where(is_stiff.T, 0, hessian)
                whole = jnp.where(is_stiff, of_ridge, of_loss)
            else:
                of_ridge = jnp.where(is_stiff, directions / d[:, None], 0)
                of_loss = dot(hessian, jnp.where(is_stiff, 0, directions))
                whole = dot(directions.T, jnp.where(is_stiff, of_ridge, of_loss))
            yielded = _forward(root, scale * (of_loss - of_ridge))
            return whole - dot(yielded.T, yielded)

        return Factored(lambda right: scale * _solve(root, scale * right), resist)

    return System(lambda columns: dot(hessian, columns), factorise)


def _by_rows(features: Float[Array, "k n"], ridge: Float[Array, " k"]) -> System:
    rows = features.shape[1]

    def combine(columns: Columns) -> Float[Array, "n m"]:
        return dot(columns.T, features).T  # as Zᵀ·columns, XLA would copy Z for one column

    def factorise(d: Float[Array, " k"]) -> Factored:
        share = 1 / (1 + d * ridge)[:, None]
        both = d[:, None] * share
        scaled = features * jnp.sqrt(both)
        root = _cholesky(jnp.eye(rows, dtype=d.dtype) + dot(scaled.T, scaled))

        def solve(right: Columns) -> Columns:
            return both * (right - dot(features, _solve(root, combine(both * right))))

        def resist(directions: Columns | None) -> Float[Array, "m m"]:
            own = share * ridge[:, None]
            if directions is None:
                half, of_ridge = _forward(root, (share * features).T), jnp.diag(own[:, 0])
            else:
                half = _forward(root, combine(share * directions))
                # The directions are those of different groups, so they do not overlap.
                of_ridge = jnp.diag(jnp.sum(own * directions**2, axis=0))
            return dot(half.T, half) + of_ridge

        return Factored(solve, resist)

    return System(lambda x: dot(features, combine(x)) + ridge[:, None] * x, factorise)


def _cholesky(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _forward(root: Float[Array, "m m"], right: Array) -> Array:
    return lax.linalg.triangular_solve(root, right, left_side=True, lower=True)


def _solve(root: Float[Array, "m m"], right: Array) -> Array:
    half = _forward(root, right)
    return lax.linalg.triangular_solve(root, half, left_side=True, lower=True, transpose_a=True)
