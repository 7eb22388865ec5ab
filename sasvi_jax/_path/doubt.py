"""Marks the float32 solutions that rounding may have moved, by an infinite miss.

The pivots hold the inverse of the support's Gram matrix, and so judge their own. The rest is here.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.indexing import count, entry, row_of
from sasvi_jax._lanes.products import dot_rows
from sasvi_jax._lanes.scheduling import in_groups
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.sizes import MANY_LANES
from sasvi_jax._path.solution import PartialPath, dense_values, lambdas_of
from sasvi_jax._problem.certificate.optimality import hides_conditions, is_in_doubt
from sasvi_jax._problem.group_penalty import GroupPenalty
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._solver.tableau import unit_gram

_MOST_COLUMNS = 256
_LIKELY_MISS = 0.1  # of the worst one, along the direction that the solution is least sure of


def with_doubts(inputs: PathInputs, path: PartialPath) -> PartialPath:
    problem, solution, report = inputs.problem, path.solution, path.solution.report
    if problem.dtype != jnp.float32 or report.miss is None:
        return path
    lambdas = lambdas_of(solution, inputs.lambdas)
    is_doubtful = hides_conditions(problem, lambdas)[jnp.argsort(inputs.order)]
    if isinstance(problem.penalty, GroupPenalty):  # the largest support is the least sure
        row = lax.argmax(report.n_nonzero, 0, jnp.int32)
        own = jax.tree.map(lambda field: field[None], row_of(solution, row))
        lam = jnp.max(inputs.lambdas, where=inputs.order == row, initial=0)
        point = dense_values(own, problem.width)[0], lam, own.report.miss[0]
        is_unsure = in_groups(_are_groups_in_doubt, MANY_LANES)(problem, *point)
        is_doubtful |= is_unsure & (report.n_nonzero > 0)
    report = report._replace(miss=jnp.where(is_doubtful, jnp.inf, report.miss))
    return path._replace(solution=solution._replace(report=report))


def _are_groups_in_doubt(
    problem: Problem, coef: Features, lam: Scalar, miss: Scalar
) -> Bool[Array, ""]:
    """A group's norm is curved across its coefficients, so only the lengths can be unsure."""
    penalty, loss = problem.penalty, problem.loss
    assert isinstance(penalty, GroupPenalty)
    run = getattr(penalty.partition, "length", 1)
    size = min(problem.width, -(-_MOST_COLUMNS * loss.tasks // run) * run)
    members = penalty.members(penalty.support(coef), size)
    small, coef = problem.gather(members), problem.take(coef, members)
    bound = lam * small.largest(safe_divide(small.penalty.l1, small.norm) * (coef != 0))
    inflation = _inflation(small, coef, lam)
    return is_in_doubt(small, coef, lam, inflation, _LIKELY_MISS * miss * bound)


def _inflation(small: Problem, coef: Features, lam: Scalar) -> Scalar:
    """Of the vectors X_g β_g as columns, each beside those before it."""
    penalty, loss = small.penalty, small.loss
    assert isinstance(penalty, GroupPenalty)
    numbers = jnp.arange(jax.eval_shape(penalty.partition.sums, coef).size, dtype=jnp.int32)
    is_member = numbers[:, None] == penalty.partition.spread(numbers)[None]
    by_group: Float[Array, "g k"] = jnp.where(is_member, coef[None], 0)
    fits = jax.vmap(loss.centred)(small.design.matvec(by_group))
    ridge = None if penalty.l2 is None else lam * penalty.partition.sums(penalty.l2 * coef**2)
    gram = unit_gram(dot_rows(fits * loss.metric[None], fits), ridge, 0.0)[0]

    # Not by LAPACK: its batched calls wait for XLA's threads, and two at once can block them all.
    def eliminate(row: Array, state: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        column = entry(state[0], row)
        pivot = jnp.maximum(entry(column, row), epsilon(gram.dtype))
        return state[0] - column[:, None] * (column / pivot)[None], jnp.minimum(state[1], pivot)

    active = count(jnp.diagonal(gram) > 0)  # they come first
    return 1 / loops.fori_loop(0, active, eliminate, (gram, jnp.ones_like(lam)))[1]
