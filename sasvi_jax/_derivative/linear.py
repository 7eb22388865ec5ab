"""Solves the linearised optimality conditions at every λ, on the union of the supports.

One tableau follows the support along the path and preconditions conjugate gradients; for the
Lasso it is exact. A feature that depends on the other active ones is held still, which leaves
the derivative of the predictions right. On a CPU, most problems at one λ go to `on_support`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from sasvi_jax._derivative.on_support import solve_on_supports, suits_supports
from sasvi_jax._derivative.system import (
    Linearisation,
    Operator,
    System,
    Unknowns,
    curvature_at,
    solve_row,
)
from sasvi_jax._lanes import loops
from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.batch import Batch
from sasvi_jax._lanes.float64 import Platform, redo_if
from sasvi_jax._lanes.indexing import count, entry, indices_of, put, row_of, take
from sasvi_jax._lanes.platforms import on_backend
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


@jax.jit  # a linear solve asks for it again when it is transposed
def _solve_batch(batch: Batch[System]) -> Unknowns:
    one_trace = batch.size == 1 and not suits_supports(batch)
    return on_backend(_solve_lanes, batch, only_cpu=False, one_trace=one_trace)


def _solve_lanes(backend: Backend, batch: Batch[System]) -> Unknowns:
    point, right_side = batch.lane(jnp.int32(0))
    problem, length = point.problem, point.lambdas.size
    share = partial(
        share_design,
        get=lambda system: system[0].problem,
        put=lambda system, problem: (system[0]._replace(problem=problem), system[1]),
    )
    is_on_supports = backend.has_kernels and suits_supports(batch)
    rounds = 1 / 8 if is_on_supports else 1  # a support costs far less than a working set
    with_gram = length == 1 and gram_pays(problem, length, batch.size, rounds)
    if is_on_supports:
        return solve_on_supports(share(batch, with_gram=with_gram, must_transpose=True))
    batch = share(batch, with_gram=with_gram, needs_columns=right_side.force is not None)
    if problem.penalty.is_l1:
        sizes = union_capacities(problem, length, batch.size)
    elif isinstance(problem.penalty, GroupPenalty):
        sizes = newton_capacities(problem)[::-2][::-1]
    else:
        sizes = ()

    def one_lane(index: Array) -> Unknowns:
        return _solve_lane(sizes, backend, *batch.lane(index))

    if backend.is_cpu:
        return lax.map(one_lane, jnp.arange(batch.size, dtype=jnp.int32))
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
        curvature = jnp.maximum(curvature_at(point, middle), epsilon(problem.dtype) * loss.metric)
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


def _along_path(
    problem: Problem,
    gram: Float[Array, "k k"] | None,
    precondition: Any,
    state: Any,
    point: Linearisation,
    right_side: Unknowns,
) -> Unknowns:
    order = jnp.argsort(point.lambdas, descending=True).astype(jnp.int32)

    def next_row(position: Array, carry: tuple[Any, Unknowns]) -> tuple[Any, Unknowns]:
        (state, answer), row = carry, entry(order, position)
        given, active = row_of((right_side, point.active), row)
        if point.indices is not None:
            places = jnp.where(active, entry(point.indices, row), problem.width)
            given = given._replace(coef=problem.spread(given.coef, places))
            active = jnp.zeros(problem.width, bool).at[places].set(True, mode="drop")
        state, free, inverse = precondition(state, active, row)
        solved = solve_row(problem, gram, point, row, given, free, inverse)
        if point.indices is not None:
            solved = solved._replace(coef=take(solved.coef, places))
        return state, jax.tree.map(lambda whole, part: put(whole, row, part), answer, solved)

    start = state, jax.tree.map(jnp.zeros_like, right_side)
    if order.size == 1:
        return next_row(jnp.int32(0), start)[1]
    return loops.fori_loop(0, order.size, next_row, start)[1]
