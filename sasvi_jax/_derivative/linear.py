"""Solves the linearised optimality conditions at every λ, on the union of the supports.

One tableau follows the support along the path and preconditions conjugate gradients; for the
Lasso it is exact. A feature that depends on the other active ones is held still, which leaves
the derivative of the predictions right.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._path.plan import capacity_ladder, working_set_capacities
from sasvi_jax._problem.batching import lane_by_lane
from sasvi_jax._problem.numerics import count, dot, epsilon, indices_of, safe_divide, take
from sasvi_jax._problem.problem import Problem
from sasvi_jax._solver.tableau import multiply, new_tableau, toggle, unit_gram

_MAX_ITERATIONS = 20_000
_LARGEST_UNION = 4096


class Unknowns(NamedTuple):
    coef: Float[Array, "L k"]
    force: Float[Array, "L n"]  # minus the gradient of the loss
    fitted: Float[Array, "L n"]


class Linearisation(NamedTuple):
    problem: Problem
    lambdas: Float[Array, " L"]
    active: Bool[Array, "L k"]
    indices: Int[Array, "L k"] | None
    fitted: Float[Array, "L n"]


@lane_by_lane
def solve_linearised(point: Linearisation, right_side: Unknowns) -> Unknowns:
    problem = point.problem
    if point.indices is None:
        union = point.active.any(axis=0)
    else:
        union = jnp.zeros(problem.width, bool).at[point.indices].max(point.active)
    # Features leave the support as others enter, so the union outgrows any one working set.
    largest = min(2 * working_set_capacities(problem)[-1], _LARGEST_UNION, problem.width)
    sizes = capacity_ladder(largest)
    branches: list[Callable[..., Unknowns]] = [partial(_on_union, size) for size in sizes]
    if largest < problem.width:
        branches.append(_on_all)
    tier = count(count(union) > jnp.asarray(sizes, jnp.int32))
    return lax.switch(tier, branches, point, right_side, union)


def _on_union(size: int, point: Linearisation, right_side: Unknowns, union: Array) -> Unknowns:
    members = indices_of(union, size)
    problem = point.problem.gather(members)
    loss, l2 = problem.loss, problem.penalty.l2
    middle = jnp.argsort(point.lambdas)[point.lambdas.size // 2]
    curvature = loss.curvature(loss.predictor(point.fitted[middle]))
    curvature = jnp.maximum(curvature, epsilon(problem.dtype) * loss.weight)
    ridge = None if l2 is None else point.lambdas[middle] * l2
    gram, scale = unit_gram(problem.design.features, curvature, ridge, loss.fit_intercept)

    def precondition(tableau: Any, active: Array) -> tuple[Any, Array, Callable[[Array], Array]]:
        tableau = toggle(toggle(tableau, tableau.swept & ~active), active & ~tableau.swept)

        def inverse(vector: Array) -> Array:
            return jnp.where(tableau.swept, -multiply(tableau, vector / scale) / scale, 0)

        return tableau, tableau.swept, inverse

    if point.indices is None:
        gather = partial(take, indices=members)
        small = _along_path(
            problem,
            point._replace(active=gather(point.active)),
            right_side._replace(coef=gather(right_side.coef)),
            precondition,
            new_tableau(gram),
        )
        coef = jnp.zeros_like(right_side.coef).at[:, members].set(small.coef, mode="drop")
        return small._replace(coef=coef)
    places = jnp.cumsum(union, dtype=jnp.int32)[point.indices] - 1
    point = point._replace(indices=places)
    return _along_path(problem, point, right_side, precondition, new_tableau(gram))


def _on_all(point: Linearisation, right_side: Unknowns, _union: Array) -> Unknowns:
    """For a union too large to factorise: all of X, and a diagonal preconditioner."""
    problem = point.problem

    def precondition(state: None, active: Array) -> tuple[None, Array, Callable[[Array], Array]]:
        return state, active, lambda vector: safe_divide(vector, problem.norm**2)

    return _along_path(problem, point, right_side, precondition, None)


def _along_path(
    problem: Problem, point: Linearisation, right_side: Unknowns, precondition: Any, state: Any
) -> Unknowns:
    loss, design, l2 = problem.loss, problem.design, problem.penalty.l2

    def solve_row(carry: tuple[Any, Unknowns], row: Array) -> tuple[tuple[Any, Unknowns], None]:
        state, answer = carry
        given = jax.tree.map(lambda part: part[row], right_side)
        active, push = point.active[row], given.coef
        if point.indices is not None:
            places = jnp.where(active, point.indices[row], problem.width)
            push = jnp.zeros_like(problem.norm).at[places].set(push, mode="drop")
            active = jnp.zeros(problem.width, bool).at[places].set(True, mode="drop")
        state, free, inverse = precondition(state, active)
        curvature = loss.curvature(loss.predictor(point.fitted[row]))

        def resist(shift: Array) -> Array:
            return curvature * loss.centred(shift, curvature)

        def hessian(direction: Array) -> Array:
            image = design.correlate(resist(design.combine(direction)))
            image = image if l2 is None else image + point.lambdas[row] * l2 * direction
            return jnp.where(free, image, 0)

        target = design.correlate(resist(given.force) - given.fitted) - push
        coef = _conjugate_gradients(hessian, inverse, jnp.where(free, target, 0))
        fitted = design.combine(coef) - given.force
        coef = coef if point.indices is None else take(coef, places)
        solved = Unknowns(coef, -resist(fitted) - given.fitted, fitted)
        return (
            state,
            jax.tree.map(lambda whole, part: whole.at[row].set(part), answer, solved),
        ), None

    rows = jnp.argsort(point.lambdas, descending=True)
    return lax.scan(solve_row, (state, jax.tree.map(jnp.zeros_like, right_side)), rows)[0][1]


def _conjugate_gradients(
    hessian: Callable[[Array], Array], inverse: Callable[[Array], Array], target: Array
) -> Array:
    # JAX's own version is differentiated implicitly, which doubles what is traced and compiled.
    size = jnp.max(jnp.abs(target))  # scaled away, or squares could underflow in float32
    target = safe_divide(target, size)
    scaled = inverse(target)
    start = dot(target, scaled)
    enough = start * epsilon(target.dtype) ** 1.5

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        answer, left, direction, error, iterations = state
        image = hessian(direction)
        bend = dot(direction, image)
        step = jnp.where(bend > 0, error / bend, 0)
        left -= step * image
        scaled = inverse(left)
        new_error = jnp.where(bend > 0, dot(left, scaled), 0)
        following = scaled + new_error / error * direction
        return answer + step * direction, left, following, new_error, iterations + 1

    state: Any = (jnp.zeros_like(target), target, scaled, start, jnp.int32(0))
    limit = min(4 * target.size + 20, _MAX_ITERATIONS)
    return size * lax.while_loop(lambda s: (s[3] > enough) & (s[4] < limit), iterate, state)[0]
