"""A convex quadratic over the nonnegative orthant, by the Lasso's pivots with no penalty."""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array

from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.lockstep import IsGoing, if_going
from sasvi_jax._lanes.products import dot
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._solver.pivoting import Conditions, Walk, pivot_along
from sasvi_jax._solver.tableau import Small, Square, make_room, new_tableau, unit_gram


def nonnegative_minimum(
    hessian: Square, descent: Small, start: Small, slack: Scalar, damping: Scalar, backend: Backend
) -> Small:
    """`descent` is minus the gradient at `start`. It may miss its conditions by `slack`."""
    gram, scale = unit_gram(hessian, None, damping)
    is_curved, zero = jnp.diagonal(hessian) > 0, jnp.zeros((), start.dtype)
    floor = jnp.where(is_curved, slack / scale, jnp.inf)
    conditions = Conditions(jnp.zeros_like(start), zero, floor, positive=True)
    origin, one_row = jnp.where(is_curved, start * scale, 0), jnp.zeros(1, jnp.int32)
    budget = one_row + 4 * start.size
    pivots = backend.as_kernel(partial(pivot_along, one_row=True, backend=backend))

    def one_pass(state: tuple[Walk, Array], is_going: IsGoing) -> tuple[Walk, Array]:
        walk = state[0]._replace(tableau=make_room(state[0].tableau, backend, is_going))
        slope = descent / scale - dot(walk.coef - origin, gram)
        end = if_going(is_going, jnp.int32(1))
        return pivots(walk, slope, conditions, zero[None], budget, end), state[1] + 1

    def unfinished(state: tuple[Walk, Array]) -> Array:
        walk, passes = state
        return (walk.row == 0) & (walk.steps[0] < budget[0]) & (passes < 4 + start.size // 4)

    walk = Walk(new_tableau(gram), origin, origin > 0, jnp.int32(0), one_row, origin[None])
    walk, _ = backend.while_loop(
        unfinished, one_pass, (walk, jnp.int32(0)), lambda x: x[0].matrices
    )
    return jnp.maximum(walk.coef, 0) / scale
