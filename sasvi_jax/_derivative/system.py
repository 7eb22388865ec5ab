"""The linearised optimality conditions, and their solution at one λ by conjugate gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.indexing import entry
from sasvi_jax._lanes.products import dot
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.problem import Problem

_MAX_ITERATIONS = 20_000


class Unknowns(NamedTuple):
    """Where X moves, the last two have been eliminated."""

    coef: Float[Array, "L k"]
    force: Float[Array, "L n"] | None  # minus the gradient of the loss
    fitted: Float[Array, "L n"] | None


class Linearisation(NamedTuple):
    problem: Problem
    lambdas: Float[Array, " L"]
    active: Bool[Array, "L k"]
    indices: Int[Array, "L k"] | None
    fitted: Float[Array, "L n"] | None  # the squared loss does not need them
    coef: Float[Array, "L k"] | None  # only a group penalty is curved


System = tuple[Linearisation, Unknowns]
Operator = Callable[[Array], Array]


def curvature_at(point: Linearisation, row: Array) -> Float[Array, " n"]:
    loss = point.problem.loss
    if point.fitted is None:
        return loss.weight
    return loss.curvature(loss.predictor(entry(point.fitted, row)))


def solve_row(
    problem: Problem,
    gram: Float[Array, "k k"] | None,
    point: Linearisation,
    row: Array,
    given: Unknowns,
    free: Bool[Array, " k"],
    inverse: Operator,
) -> Unknowns:
    """`given` is one row, on the features of `problem`. With `gram`, that holds no columns."""
    loss, design, l2 = problem.loss, problem.design, problem.penalty.l2
    lam, curvature, target = entry(point.lambdas, row), curvature_at(point, row), -given.coef

    def resist(shift: Array) -> Array:
        return curvature * loss.centred(shift, curvature)

    def hessian(direction: Array) -> Array:
        if gram is None:
            image = design.rmatvec(resist(design.matvec(direction)))
        else:
            image = dot(direction, gram)
        image = image if l2 is None else image + lam * l2 * direction
        if point.coef is not None:
            at = entry(point.coef, row)
            image += lam * jax.jvp(problem.penalty.gradient, (at,), (direction,))[1]
        return jnp.where(free, image, 0)

    if given.force is not None and given.fitted is not None:
        target += design.rmatvec(resist(given.force) - given.fitted)
    coef = _conjugate_gradients(hessian, inverse, jnp.where(free, target, 0))
    if given.force is None or given.fitted is None:
        return Unknowns(coef, None, None)
    fitted = design.matvec(coef) - given.force
    return Unknowns(coef, -resist(fitted) - given.fitted, fitted)


def _conjugate_gradients(hessian: Operator, inverse: Operator, target: Array) -> Array:
    # JAX's own version is differentiated implicitly, which doubles what is traced and compiled.
    size = jnp.max(jnp.abs(target))  # scaled away, or squares could underflow in float32
    target = safe_divide(target, size)
    scaled = inverse(target)
    start = dot(target, scaled)
    enough = start * epsilon(target.dtype) ** 1.5

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        answer, left, direction, error, iterations = state
        image = hessian(direction)
        second_order = dot(direction, image)
        step = jnp.where(second_order > 0, error / second_order, 0)
        left -= step * image
        scaled = inverse(left)
        new_error = jnp.where(second_order > 0, dot(left, scaled), 0)
        following = scaled + new_error / error * direction
        return answer + step * direction, left, following, new_error, iterations + 1

    state: Any = (jnp.zeros_like(target), target, scaled, start, jnp.int32(0))
    limit = min(4 * target.size + 20, _MAX_ITERATIONS)
    answer = loops.while_loop(lambda s: (s[3] > enough) & (s[4] < limit), iterate, state)[0]
    return size * answer + 0 * start  # a NaN in the target must not be lost with the loop
