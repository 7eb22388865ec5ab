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

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.batch import Batch
from sasvi_jax._lanes.float64 import Platform, redo_if
from sasvi_jax._lanes.indexing import count, entry, indices_of, put, row_of, take
from sasvi_jax._lanes.platforms import on_backend
from sasvi_jax._lanes.products import dot
from sasvi_jax._lanes.scheduling import map_in_groups, over_lanes
from sasvi_jax._path.rounds.sizes import union_capacities, working_set_bytes
from sasvi_jax._path.route import gram_pays
from sasvi_jax._path.scan.sizes import newton_capacities
from sasvi_jax._path.sharing import share_design
from sasvi_jax._problem.group_penalty import GroupPenalty
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.widened import widened
from sasvi_jax._solver.tableau import (
    Tableau,
    multiply,
    new_tableau,
    sweep_to,
    unit_gram,
    weighted_gram,
)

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


def solve_linearised(
    point: Linearisation, right_side: Unknowns, is_widened: Bool[Array, ""] | None = None
) -> Unknowns:
    """In float64 for a lane whose solution `is_widened`: the system is as hard as the fit was."""
    system = point, right_side
    solved = over_lanes(_solve_batch, lambda system: system[0].problem.design)(system)
    if is_widened is None:
        return solved
    return redo_if(is_widened, _plan_float64, system, solved, lambda own: own[0].problem.design)


def _plan_float64(platform: Platform, batch: Batch[System]) -> tuple[int, Callable]:
    def solve(system: System, is_wanted: Bool[Array, ""]) -> Unknowns:
        point, right_side = widened(system) if platform.has_float64 else system
        solved = solve_linearised(point._replace(active=point.active & is_wanted), right_side)
        return jax.tree.map(lambda part: part.astype(jnp.float32), solved)

    point, right_side = batch.lane(jnp.int32(0))
    entries = 4 * sum(part.size for part in jax.tree.leaves(right_side))
    if not batch.shares(lambda system: system[0].problem.design):
        entries += point.problem.design.entries
    return platform.wave(batch.size, 8 * entries), solve


def _solve_batch(batch: Batch[System]) -> Unknowns:
    point, right_side = batch.lane(jnp.int32(0))
    length = point.lambdas.size
    batch = share_design(
        batch,
        get=lambda system: system[0].problem,
        put=lambda system, problem: (system[0]._replace(problem=problem), system[1]),
        with_gram=length == 1 and gram_pays(point.problem, length, batch.size, rounds=1),
        needs_columns=right_side.force is not None,
    )
    if point.problem.penalty.is_l1:
        sizes = union_capacities(point.problem, length, batch.size)
    elif isinstance(point.problem.penalty, GroupPenalty):
        sizes = newton_capacities(point.problem)[::-2][::-1]
    else:
        sizes = ()

    return on_backend(
        partial(_solve_lanes, sizes), batch, only_cpu=False, one_trace=batch.size == 1
    )


def _solve_lanes(sizes: tuple[int, ...], backend: Backend, batch: Batch[System]) -> Unknowns:
    def one_lane(index: Array) -> Unknowns:
        return _solve_lane(sizes, backend, *batch.lane(index))

    if backend.is_cpu:
        return lax.map(one_lane, jnp.arange(batch.size, dtype=jnp.int32))
    problem = batch.lane(jnp.int32(0))[0].problem
    is_shared = batch.shares(lambda system: system[0].problem.design)
    own = 4 * problem.width + (0 if is_shared else problem.design.entries)
    return map_in_groups(
        one_lane, batch.size, max(backend.memory // (own * problem.dtype.itemsize), 2)
    )


def _solve_lane(
    sizes: tuple[int, ...], backend: Backend, point: Linearisation, right_side: Unknowns
) -> Unknowns:
    problem = point.problem
    if point.indices is None:
        union = problem.penalty.shared(point.active.any(axis=0))
    else:
        union = jnp.zeros(problem.width, bool).at[point.indices].max(point.active)
    on_union = partial(_on_union, backend=backend) if problem.penalty.is_l1 else _on_groups
    solvers: list[Callable[..., Unknowns]] = [partial(on_union, size=size) for size in sizes]
    lane_bytes = [working_set_bytes(problem, size) for size in sizes]
    if not sizes or sizes[-1] < problem.width:
        solvers, lane_bytes = [*solvers, _on_all], [*lane_bytes, 8 * problem.norm.nbytes]
    tier = jnp.minimum(count(count(union) > jnp.asarray(sizes, jnp.int32)), len(solvers) - 1)
    return backend.switch(tier, solvers, lane_bytes, point, right_side, union)


@partial(jax.jit, static_argnames=("size", "backend"))
def _on_union(
    point: Linearisation, right_side: Unknowns, union: Array, size: int, backend: Backend
) -> Unknowns:
    members, whole = indices_of(union, size), point.problem.gram
    needs_columns = whole is None or right_side.force is not None
    problem = (point.problem.gather if needs_columns else point.problem.select)(members)
    loss, l2 = problem.loss, problem.penalty.l2
    middle = jnp.argsort(point.lambdas)[point.lambdas.size // 2]
    if whole is None:
        curvature = jnp.maximum(_curvature(point, middle), epsilon(problem.dtype) * loss.metric)
        gram = weighted_gram(problem.features, curvature, loss.fit_intercept)
    else:
        gram = whole.at[members[:, None], members[None]].get(mode="clip")
    unit, scale = unit_gram(gram, None if l2 is None else point.lambdas[middle] * l2, 0.0)

    def precondition(
        tableau: Tableau, active: Array, _row: Array
    ) -> tuple[Tableau, Array, Operator]:
        tableau = backend.as_kernel_if_small(sweep_to, size)(tableau, active)

        def inverse(vector: Array) -> Array:
            return jnp.where(tableau.swept, -multiply(tableau, vector / scale) / scale, 0)

        return tableau, tableau.swept, inverse

    solve = partial(_along_path, problem, None if needs_columns else gram, precondition)
    if point.indices is None:
        return _gathered(partial(solve, new_tableau(unit)), members, point, right_side)
    places = jnp.cumsum(union, dtype=jnp.int32)[point.indices] - 1
    return solve(new_tableau(unit), point._replace(indices=places), right_side)


@partial(jax.jit, static_argnames="size")
def _on_groups(point: Linearisation, right_side: Unknowns, union: Array, size: int) -> Unknowns:
    members = point.problem.penalty.members(union, size)
    point = point._replace(problem=point.problem.gather(members))
    return _gathered(_on_all, members, point, right_side)


def _gathered(
    solve: Callable[..., Unknowns], members: Array, point: Linearisation, right_side: Unknowns
) -> Unknowns:
    active, coef, given = jax.tree.map(
        partial(take, indices=members), (point.active, point.coef, right_side.coef)
    )
    small = solve(point._replace(active=active, coef=coef), right_side._replace(coef=given))
    whole = jnp.zeros_like(right_side.coef).at[:, members].set(small.coef, mode="drop")
    return small._replace(coef=whole)


@jax.jit
def _on_all(point: Linearisation, right_side: Unknowns, _union: Array | None = None) -> Unknowns:
    """With no factorisation: the preconditioner takes the columns to be orthogonal."""
    problem, penalty = point.problem, point.problem.penalty

    def precondition(state: None, active: Array, row: Array) -> tuple[None, Array, Operator]:
        inverse = safe_divide(1, problem.spectral_bound**2)
        if not isinstance(penalty, GroupPenalty):
            return state, active, lambda vector: vector * inverse
        # A group's norm is flat along the group's coefficients, and steep across a small group.
        assert point.coef is not None
        scaled = penalty.l1 * entry(point.coef, row)
        length, lam = penalty.norms(scaled), entry(point.lambdas, row)
        along = safe_divide(scaled, length)
        across = safe_divide(
            1, problem.spectral_bound**2 + lam * safe_divide(penalty.l1**2, length)
        )

        def by_groups(vector: Array) -> Array:
            overlaps = penalty.partition.sums(along * safe_divide(vector, penalty.l1))
            radial = penalty.l1 * along * penalty.partition.spread(overlaps)
            return jnp.where(active, across * vector + (inverse - across) * radial, 0)

        return state, active, by_groups

    return _along_path(problem, None, precondition, None, point, right_side)


def _curvature(point: Linearisation, row: Array) -> Float[Array, " n"]:
    loss = point.problem.loss
    if point.fitted is None:
        return loss.weight
    return loss.curvature(loss.predictor(entry(point.fitted, row)))


def _along_path(
    problem: Problem,
    gram: Float[Array, "k k"] | None,
    precondition: Any,
    state: Any,
    point: Linearisation,
    right_side: Unknowns,
) -> Unknowns:
    """With `gram`, the problem holds no columns."""
    loss, design, l2 = problem.loss, problem.design, problem.penalty.l2
    order = jnp.argsort(point.lambdas, descending=True).astype(jnp.int32)

    def solve_row(position: Array, carry: tuple[Any, Unknowns]) -> tuple[Any, Unknowns]:
        (state, answer), row = carry, entry(order, position)
        given, active = row_of((right_side, point.active), row)
        target = -given.coef
        if point.indices is not None:
            places = jnp.where(active, entry(point.indices, row), problem.width)
            target = problem.spread(target, places)
            active = jnp.zeros(problem.width, bool).at[places].set(True, mode="drop")
        state, free, inverse = precondition(state, active, row)
        curvature = _curvature(point, row)

        def resist(shift: Array) -> Array:
            return curvature * loss.centred(shift, curvature)

        def hessian(direction: Array) -> Array:
            if gram is None:
                image = design.rmatvec(resist(design.matvec(direction)))
            else:
                image = dot(direction, gram)
            image = image if l2 is None else image + entry(point.lambdas, row) * l2 * direction
            if point.coef is not None:
                second_order = jax.jvp(
                    problem.penalty.gradient, (entry(point.coef, row),), (direction,)
                )[1]
                image += entry(point.lambdas, row) * second_order
            return jnp.where(free, image, 0)

        if given.force is not None and given.fitted is not None:
            target += design.rmatvec(resist(given.force) - given.fitted)
        coef = _conjugate_gradients(hessian, inverse, jnp.where(free, target, 0))
        solved = Unknowns(coef if point.indices is None else take(coef, places), None, None)
        if given.force is not None and given.fitted is not None:
            fitted = design.matvec(coef) - given.force
            solved = solved._replace(force=-resist(fitted) - given.fitted, fitted=fitted)
        return state, jax.tree.map(lambda whole, part: put(whole, row, part), answer, solved)

    start = state, jax.tree.map(jnp.zeros_like, right_side)
    if order.size == 1:
        return solve_row(jnp.int32(0), start)[1]
    return loops.fori_loop(0, order.size, solve_row, start)[1]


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
