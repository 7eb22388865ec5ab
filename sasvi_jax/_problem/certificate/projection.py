"""The move δ that projects a dual point onto the constraints in `equalities`."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from sasvi_jax._problem.elementary import divide
from sasvi_jax._problem.iterate import Iterate
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon, safe_divide, safe_sqrt
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Equalities, Problem
from sasvi_jax._problem.sums import row_sum

# Limits on a row's share, times √tol, and the ℓ that each may leave. The first that fits is used.
_SHARES = 1 / 8, 1 / 2, 8, 1024
_LEFT_OUT = 1e-3, 0.5, 0.5, 0.5


class Move(NamedTuple):
    length: Scalar  # ‖δ‖, or infinity if there is no proof
    spill: Scalar  # it moves another feature's correlation by at most this times its norm
    share: Scalar  # in no row is δ more than this times the loss's curvature


def dual_move(
    problem: Problem,
    equalities: Equalities,
    point: Iterate,
    miss: Features,
    error: Features,
    tol: Array,
) -> Move:
    """Changes the correlations of those features by `miss`, give or take `error`."""
    miss, error = (safe_divide(each, problem.norm) for each in (miss, error))
    size = safe_sqrt(problem.total(miss**2)) + safe_sqrt(problem.total(error**2))
    length = jnp.where(equalities.gain < jnp.inf, size * equalities.gain, jnp.inf)
    if equalities.leverage is None:
        return Move(length, equalities.spill * length, jnp.zeros_like(length))

    # The dual point must stay in the conjugate's domain, so only rows with room for it move. If the
    # others hold a share ℓ ≤ ½ of σ², that move is at most 1/√(1 − ℓ) times as long, and differs
    # from the move of all rows by at most √ℓ of its length.
    assert point.predictor is not None
    loss, (squares, reach) = problem.loss, equalities.leverage
    needed = jnp.where(size > 0, 2 * size * reach * loss.metric, 0)
    shares = jnp.where(needed == 0, 0, divide(needed, loss.curvature(point.predictor)))
    limits = jnp.sqrt(jnp.maximum(tol, epsilon(tol.dtype))) * jnp.asarray(_SHARES, tol.dtype)
    limits = jnp.minimum(limits, 0.5)
    left_out = row_sum(jnp.where(shares[:, None] <= limits[None], 0, squares[:, None]))
    left_out *= 1.01 * equalities.gain**2
    limit = jnp.min(limits, where=left_out < jnp.asarray(_LEFT_OUT, tol.dtype), initial=jnp.inf)
    ell = jnp.min(left_out, where=limits == limit, initial=0.5)
    length = jnp.where(limit < jnp.inf, divide(length, jnp.sqrt(1 - ell)), jnp.inf)
    spill = jnp.minimum(equalities.spill + safe_sqrt(ell), 1) * length
    return Move(length, spill, jnp.max(jnp.where(shares <= limit, shares, 0)))
