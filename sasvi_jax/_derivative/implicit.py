"""The derivative of a path, from its optimality conditions on the support."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from sasvi_jax._derivative.linear import Linearisation, Unknowns, solve_linearised
from sasvi_jax._path.solve import solve_path
from sasvi_jax._path.task import Settings, Solution
from sasvi_jax._problem.numerics import take
from sasvi_jax._problem.problem import Problem


@jax.custom_jvp
def differentiable_path(
    problem: Problem, lambdas: Float[Array, " L"], settings: Settings
) -> Solution:
    return solve_path(problem, lambdas, settings)


@partial(differentiable_path.defjvp, symbolic_zeros=True)
def _path_jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    problem, lambdas, _ = primals
    solution = differentiable_path(*primals)
    fitted, indices = solution.report.fitted, solution.indices
    # Multiplying by this hands NaN coefficients on as NaN derivatives.
    signs = lax.stop_gradient(jnp.sign(solution.values))
    at = Unknowns(solution.values, _forces(problem, fitted), fitted)

    def conditions(unknowns: Unknowns, problem: Problem, lambdas: Array) -> Unknowns:
        return _conditions(unknowns, problem, lambdas, signs, indices)

    def jacobian(direction: Unknowns) -> Unknowns:
        return jax.jvp(
            lambda unknowns: conditions(unknowns, problem, lambdas), (at,), (direction,)
        )[1]

    drift = _sparse_jvp(partial(conditions, at), primals[:2], tangents[:2])
    # Transposing a linear solve needs every part of its right side to depend on the tangents.
    tie = 0 * sum(part[:, :1] for part in drift)
    point = lax.stop_gradient(Linearisation(problem, lambdas, signs != 0, indices, fitted))
    change = lax.custom_linear_solve(
        jacobian,
        jax.tree.map(lambda part: tie - part, drift),
        lambda _, right_side: solve_linearised(point, right_side),
        symmetric=True,
    )
    intercept = _sparse_jvp(
        lambda loss, fitted: jax.vmap(loss.intercept)(fitted),
        (problem.loss, fitted),
        (tangents[0].loss, change.fitted),
    )
    still = jax.tree.map(_zero_tangent, solution)
    report = still.report._replace(fitted=change.fitted, intercept=intercept)
    return solution, still._replace(values=change.coef, report=report)


def _forces(problem: Problem, fitted: Float[Array, "L n"]) -> Float[Array, "L n"]:
    loss = problem.loss
    return jax.vmap(lambda row: loss.metric * loss.residual(loss.predictor(row)))(fitted)


def _conditions(
    unknowns: Unknowns,
    problem: Problem,
    lambdas: Float[Array, " L"],
    signs: Float[Array, "L k"],
    indices: Int[Array, "L k"] | None,
) -> Unknowns:
    """Zero at the solution, with a symmetric Jacobian.

    The fitted values and forces are unknowns of their own, so that X enters a first derivative
    only through its active columns unless X itself is differentiated.
    """
    design, penalty = problem.design, problem.penalty
    coef = jnp.abs(signs) * unknowns.coef
    if indices is None:
        correlation, fitted = design.correlate(unknowns.force), design.combine(coef)
        penalty = jax.tree.map(lambda weights: weights[None], penalty)
    else:
        correlation = lax.map(
            jax.checkpoint(lambda x: design.correlate_at(*x)), (indices, unknowns.force)
        )
        fitted = lax.map(jax.checkpoint(lambda x: design.combine_at(*x)), (indices, coef))
        penalty = jax.tree.map(lambda weights: take(weights, indices), penalty)
    pressure = penalty.l1 * signs if penalty.l2 is None else penalty.l1 * signs + penalty.l2 * coef
    return Unknowns(
        coef=jnp.abs(signs) * correlation - lambdas[:, None] * pressure,
        force=fitted - unknowns.fitted,
        fitted=_forces(problem, unknowns.fitted) - unknowns.force,
    )


def _sparse_jvp(function: Any, primals: Any, tangents: Any) -> Any:
    """A JVP that does no work for the inputs that are not differentiated."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {
        position: tangent
        for position, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def of_moving(values: dict[int, Array]) -> Any:
        merged = [values.get(position, leaf) for position, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, merged))

    return jax.jvp(of_moving, ({position: leaves[position] for position in moving},), (moving,))[1]


def _zero_tangent(value: Array) -> Any:
    if jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.zeros_like(value)
    return np.zeros(value.shape, jax.dtypes.float0)
