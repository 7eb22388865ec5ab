"""The derivative of a path, from its optimality conditions on the support."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._derivative.cut_off import nan_tangent
from sasvi_jax._derivative.linear import solve_linearised
from sasvi_jax._derivative.stopping import stopping_equation
from sasvi_jax._derivative.system import Linearisation, Unknowns
from sasvi_jax._inputs.limits import Until
from sasvi_jax._lanes.indexing import take
from sasvi_jax._lanes.loops import varying_like
from sasvi_jax._path.inputs import Request
from sasvi_jax._path.solution import Attempt, Solution, lambdas_of
from sasvi_jax._path.solve import solve_path, widens
from sasvi_jax._problem.numerics import safe_divide
from sasvi_jax._problem.penalty import Penalty
from sasvi_jax._problem.problem import Problem

Operator = Callable[[Unknowns], Unknowns]


class Change(NamedTuple):
    """Of each row of a solution, to first order."""

    values: Float[Array, "L k"]
    fitted: Float[Array, "L n"]
    intercept: Float[Array, "L *T"]


def differentiable_path(problem: Problem, request: Request) -> Attempt:
    """As `solve_path`, with derivatives in the problem, the grid and the limits."""
    lambdas = request.units.lambdas_in(request.grid)
    until = None if request.until is None else request.until.in_units(request.units)
    return _path(*varying_like((problem, lambdas, until, lax.stop_gradient(request))))


@jax.custom_jvp
def _path(
    problem: Problem, _lambdas: Float[Array, " L"], _until: Until | None, request: Request
) -> Attempt:
    return solve_path(problem, request)


@partial(_path.defjvp, symbolic_zeros=True)
@jax.numpy_dtype_promotion("standard")
def _path_jvp(primals: Any, tangents: Any) -> tuple[Attempt, Attempt]:
    problem, lambdas, until, request = primals
    settings, extras = request.settings, request.extras
    # A derivative in X reads all of X anyway, and then needs no unknowns but the coefficients.
    is_reduced = bool(_moving(tangents[0].design)) and (
        lambdas.size == 1 or not settings.max_nonzero
    )
    keeps_fitted = extras.fitted or not (is_reduced and problem.loss.is_quadratic)
    found = _path(*primals[:3], request._replace(extras=replace(extras, fitted=keeps_fitted)))
    solution = found.solution
    is_widened = found.is_left.any() if widens(problem, request) else None
    lambdas = lambdas_of(solution, lambdas)
    found_at = solution.values, solution.indices, solution.report.fitted
    change_by = partial(_change_of, *found_at, is_reduced, is_widened, (problem, lambdas))
    change, still = change_by(tangents[:2]), jax.tree.map(_zero_tangent, solution)
    is_cut = solution.report.n_nonzero > (settings.max_nonzero or problem.width)
    unless_cut = partial(nan_tangent, is_cut) if settings.max_nonzero else lambda x: x

    stop = still.report.stop
    if stop is not None:
        per_unit = change_by((jax.tree.map(_no_tangent, problem), jnp.ones_like(lambdas)))
        move = _move_of_stop(solution, change, per_unit, (problem, until), tangents[::2])
        change = jax.tree.map(lambda held, slope: held + move * slope, change, per_unit)
        stop = stop._replace(lam=unless_cut(move[None]))

    moved = change.values
    if settings.max_nonzero is not None:  # the conditions hold only on the whole support
        moved = nan_tangent(is_cut[:, None], moved)
    report = still.report._replace(fitted=change.fitted, stop=stop)
    if problem.loss.fit_intercept:
        report = report._replace(intercept=unless_cut(change.intercept))
    if not extras.fitted:
        solution = solution._replace(report=solution.report._replace(fitted=None))
        report = report._replace(fitted=None)
    tangent = still._replace(values=moved, report=report)
    zeros = jax.tree.map(_zero_tangent, found._replace(solution=None))  # type: ignore[arg-type]
    return found._replace(solution=solution), zeros._replace(solution=tangent)


@jax.custom_jvp
def at_minimum(problem: Problem, coef: Float[Array, " p"]) -> Float[Array, " p"]:
    """`coef`, with the derivative that it has as the unpenalised fit on its support."""
    return coef


@partial(at_minimum.defjvp, symbolic_zeros=True)
@jax.numpy_dtype_promotion("standard")
def _at_minimum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, coef = primals[0], at_minimum(*primals)
    is_reduced, none = bool(_moving(tangents[0].design)), jnp.zeros(1, coef.dtype)
    is_widened = jnp.bool_(True) if coef.dtype == jnp.float32 else None
    found_at = coef[None], None, problem.design.matvec(coef)[None]
    given = (problem, none), (tangents[0], _no_tangent(none))
    return coef, _change_of(*found_at, is_reduced, is_widened, *given).values[0]


def _change_of(
    values: Float[Array, "L k"],
    indices: Int[Array, "L k"] | None,
    fitted: Float[Array, "L n"] | None,
    is_reduced: bool,
    is_widened: Bool[Array, ""] | None,
    primals: tuple[Problem, Float[Array, " L"]],
    tangents: Any,
) -> Change:
    """For these tangents of the problem and the λ's. Unless `is_reduced`, it needs Xβ."""
    problem, lambdas = primals
    stored, places = values, indices
    rows = jnp.arange(lambdas.size)[:, None]
    is_expanded = indices is not None and (is_reduced or not problem.penalty.is_l1)
    if is_expanded:
        dense = jnp.zeros((lambdas.size, problem.width), values.dtype)
        values, indices = dense.at[rows, indices].add(values), None
    at = Unknowns(values, None, None)
    if not is_reduced:
        assert fitted is not None
        at = Unknowns(values, _forces(problem, fitted), fitted)
    change = _change_of_unknowns(at, indices, fitted, is_widened, primals, tangents)

    moved, shift = change.coef, change.fitted
    if is_reduced:
        fitted, shift = sparse_jvp(
            lambda design, coef: design.matvec(coef),
            (problem.design, values),
            (tangents[0].design, moved),
        )
    if is_expanded:
        is_used = jnp.abs(jnp.sign(lax.stop_gradient(stored)))
        moved = is_used * moved[rows, places]
    _, intercept = sparse_jvp(
        lambda loss, fitted: jax.vmap(loss.intercept)(fitted),
        (problem.loss, fitted),
        (tangents[0].loss, shift),
    )
    assert shift is not None
    return Change(moved, shift, intercept)


def _move_of_stop(
    solution: Solution, held: Change, per_unit: Change, primals: Any, tangents: Any
) -> Float[Array, ""]:
    """One Newton step on the stopping equation, from the change with λ `held` still."""
    values, indices, stop = jax.tree.map(lambda x: x[0], (*solution[:2], solution.report.stop))
    equation, lam = partial(stopping_equation, stop, indices), stop.lam
    drift = sparse_jvp(
        equation, (values, lam, *primals), (held.values[0], _no_tangent(lam), *tangents)
    )[1]
    rate = jax.jvp(
        lambda values, lam: equation(values, lam, *primals),
        (values, lam),
        (per_unit.values[0], jnp.ones_like(lam)),
    )[1]
    return -drift * safe_divide(1, rate)


def _change_of_unknowns(
    at: Unknowns,
    indices: Int[Array, "L k"] | None,
    fitted: Float[Array, "L n"] | None,
    is_widened: Bool[Array, ""] | None,
    primals: tuple[Problem, Float[Array, " L"]],
    tangents: Any,
) -> Unknowns:
    """The implicit function theorem: the change that keeps the conditions at zero."""
    problem, lambdas = primals
    signs = _signs(problem, at.coef)
    conditions = partial(_conditions, signs=signs, indices=indices)

    def jacobian(direction: Unknowns) -> Unknowns:
        return jax.jvp(lambda unknowns: conditions(unknowns, *primals), (at,), (direction,))[1]

    _, drift = sparse_jvp(partial(conditions, at), primals, tangents)
    fitted = None if problem.loss.is_quadratic else fitted
    coef = None if problem.penalty.is_l1 else at.coef
    point = lax.stop_gradient(Linearisation(problem, lambdas, signs != 0, indices, fitted, coef))
    solve = partial(solve_linearised, point, is_widened=is_widened)
    return _linear_solve(jacobian, solve, jax.tree.map(jnp.negative, drift))


def _signs(problem: Problem, coef: Float[Array, "L k"]) -> Float[Array, "L k"]:
    """Zero off the support. Multiplying by them hands NaN coefficients on as NaN derivatives."""
    signs = lax.stop_gradient(jnp.sign(coef))
    if problem.penalty.is_l1:
        return signs
    # A zero in an active group moves too.
    support = jax.vmap(lax.stop_gradient(problem.penalty).support)(signs)
    return (support & (problem.norm > 0)[None]) + 0 * signs


def _linear_solve(jacobian: Operator, solve: Operator, right_side: Unknowns) -> Unknowns:
    """On one array, since JAX 0.10 cannot transpose a solve of which some part has no tangent."""
    leaves, structure = jax.tree.flatten(right_side)
    ends = list(accumulate(leaf.shape[1] for leaf in leaves))[:-1]

    def joined(parts: Unknowns) -> Array:
        return jnp.concatenate(jax.tree.leaves(parts), axis=1)

    def split(whole: Array) -> Unknowns:
        return jax.tree.unflatten(structure, jnp.split(whole, ends, axis=1))

    solved = lax.custom_linear_solve(
        lambda whole: joined(jacobian(split(whole))),
        joined(right_side),
        lambda _, whole: joined(solve(split(whole))),
        symmetric=True,
    )
    return split(solved)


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

    Where the fitted values and forces are unknowns of their own, X enters a first derivative
    only through its active columns.
    """
    design, penalty = problem.design, problem.penalty
    coef = jnp.abs(signs) * unknowns.coef
    if indices is None:
        fitted = design.matvec(coef)
        force = _forces(problem, fitted) if unknowns.force is None else unknowns.force
        # With an axis of one λ, XLA would transpose a batch's cotangents to multiply them.
        correlation = design.rmatvec(force[0])[None] if len(force) == 1 else design.rmatvec(force)
    else:
        correlation = lax.map(
            jax.checkpoint(lambda x: design.rmatvec_at(*x)), (indices, unknowns.force)
        )
        fitted = lax.map(jax.checkpoint(lambda x: design.matvec_at(*x)), (indices, coef))
    penalty_slope = jax.vmap(partial(_penalty_slope, penalty))(coef, signs, indices)
    stationarity = jnp.abs(signs) * correlation - lambdas[:, None] * penalty_slope
    if unknowns.fitted is None or unknowns.force is None:
        return Unknowns(stationarity, None, None)
    forces = _forces(problem, unknowns.fitted)
    return Unknowns(stationarity, fitted - unknowns.fitted, forces - unknowns.force)


def _penalty_slope(
    penalty: Penalty,
    coef: Float[Array, " k"],
    signs: Float[Array, " k"],
    indices: Int[Array, " k"] | None,
) -> Array:
    """The penalty's gradient on the support."""
    if indices is not None:
        penalty = penalty.by_feature(lambda weights: take(weights, indices))
    gradient = penalty.l1 * signs if penalty.is_l1 else penalty.gradient(coef)
    return gradient if penalty.l2 is None else gradient + penalty.l2 * coef


def _moving(tangents: Any) -> dict[int, Array]:
    """The tangents that are not known to be zero, by their place among the leaves."""
    return {
        position: tangent
        for position, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def sparse_jvp(function: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """As `jax.jvp`, but it does no work for the inputs that are not differentiated."""
    (leaves, structure), moving = jax.tree.flatten(primals), _moving(tangents)

    def of_moving(values: dict[int, Array]) -> Any:
        merged = [values.get(position, leaf) for position, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, merged))

    return jax.jvp(of_moving, ({position: leaves[position] for position in moving},), (moving,))


def _zero_tangent(value: Array) -> Any:
    if jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.zeros_like(value)
    return _no_tangent(value)


def _no_tangent(value: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())
