"""Finds the unpenalised columns whose dual constraint follows from those of the others.

If xⱼ = Σ cₖxₖ, plus a constant where there is an intercept, then ⟨xₖ, u⟩ = 0 gives ⟨xⱼ, u⟩ = 0. The
c's are guessed in floating point and rounded to whole numbers. The proof is the check of the
equation on the caller's own columns, in arithmetic that rounds nothing.

Under `positive` the constraints are ⟨x, u⟩ ≤ 0. If no c is positive, those of xⱼ and the xₖ can
hold together only as equalities. Such columns are called tied.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from sasvi_jax._lanes.collectives import Shards
from sasvi_jax._lanes.indexing import count, take
from sasvi_jax._lanes.products import dot, dot_rows
from sasvi_jax._lanes.vmap_rules import on_own_devices
from sasvi_jax._problem.certificate.column_sets import in_least_size, set_sizes
from sasvi_jax._problem.design import Design
from sasvi_jax._problem.loss import Vector
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Dependence, Problem
from sasvi_jax._problem.sums import centred_rows

_LARGEST_MULTIPLE = 256  # it fits bfloat16, in whose pieces a TPU multiplies

Columns = Float[Array, "k n"]
Square = Float[Array, "k k"]


def find_dependence(problem: Problem, given: Design, weight: Vector) -> Dependence:
    """`problem` has one feature for each column of `given`, which is X before any shift."""
    sizes, positive = set_sizes(problem, tasks=1), problem.penalty.positive
    has_intercept, none = problem.loss.fit_intercept, partial(_none, positive=positive)
    search = partial(_search, problem.shards, has_intercept=has_intercept, positive=positive)

    def find(given: Design, weight: Vector, norm: Features) -> Dependence:
        members = problem.shards.sum(count(norm > 0))
        members = jnp.where(members > 1, members, 0)
        return in_least_size(members, sizes, none, search, given, weight, norm)

    norm = jnp.where(problem.penalty.l1 == 0, problem.norm, 0)
    return on_own_devices(find)(*lax.stop_gradient((given, weight, norm)))


def _none(_given: Design, _weight: Vector, norm: Features, positive: bool) -> Dependence:
    return Dependence(norm < 0, norm < 0 if positive else None)


def _search(
    shards: Shards,
    given: Design,
    weight: Vector,
    norm: Features,
    size: int,
    has_intercept: bool,
    positive: bool,
) -> Dependence:
    # A column is explained by shorter ones. So the commonest level is the one that is left out,
    # and the others are as far from dependent as they can be.
    order = jnp.where(norm > 0, -jnp.minimum(norm, 1e38).astype(jnp.float32), -jnp.inf)
    best, members = shards.top_k(order, size)
    members = jnp.where(best > -jnp.inf, members, norm.size)
    columns = _canonical(shards.sum(given.columns(members)), weight, has_intercept)
    is_dependent, multiples = _guess(columns, weight, has_intercept)
    found = Dependence(is_dependent & _holds_exactly(columns, multiples, has_intercept), None)
    if positive:
        found = _of_inequalities(found.is_implied, multiples)
    none = _none(given, weight, norm, positive)
    return jax.tree.map(lambda whole, part: whole.at[members].set(part, mode="drop"), none, found)


def _of_inequalities(holds: Bool[Array, " k"], multiples: Square) -> Dependence:
    """Beside tied columns, only a plain copy has the same inequality and the same room to spare."""
    is_copy = (jnp.abs(multiples).sum(axis=1) == 1) & (multiples.sum(axis=1) == 1)
    ties = holds & jnp.all(multiples <= 0, axis=1)
    return Dependence(
        holds & is_copy | ties, ties | jnp.any(ties[:, None] & (multiples < 0), axis=0)
    )


def _canonical(columns: Columns, weight: Vector, has_intercept: bool) -> Columns:
    """Columns with the same constraints: rows without weight say nothing, and a column of two
    values becomes its indicator with its sign, however it was coded or scaled.
    """
    base = take(columns, jnp.argmax(weight))[:, None] if has_intercept else 0
    columns = jnp.where(weight[None] > 0, columns, base)
    differs = columns != base
    other = jnp.max(columns, axis=1, where=differs, initial=-jnp.inf, keepdims=True)
    has_two_values = jnp.all(~differs | (columns == other), axis=1, keepdims=True)
    indicator = jnp.where(differs, jnp.where(other > base, 1, -1), 0).astype(columns.dtype)
    return jnp.where(has_two_values, indicator, columns)


def _guess(columns: Columns, weight: Vector, has_intercept: bool) -> tuple[Array, Square]:
    """Which columns seem to depend on earlier ones, and in each row the multiples of the rest."""
    rows = (weight > 0).astype(columns.dtype)
    largest = jnp.abs(columns).max(axis=1)
    unit = safe_divide(columns, largest[:, None])  # so that no square overflows
    unit = (centred_rows(unit, rows) if has_intercept else unit) * rows[None]
    length = jnp.sqrt(jnp.sum(unit**2, axis=1))
    unit = safe_divide(unit, length[:, None])
    gram, length = dot_rows(unit, unit), length * largest

    # With a ridge, the pivot of a dependent column is proportional to it, and no other is.
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    ridge = epsilon(gram.dtype) * (16 + 4 * count(length > 0)).astype(gram.dtype)
    factorise = partial(lax.linalg.cholesky, symmetrize_input=False)
    pivots = [jnp.diagonal(factorise(gram + times * ridge * identity)) for times in (1, 16)]
    is_basis = pivots[1] < 2 * pivots[0]

    root = factorise(jnp.where(is_basis[:, None] & is_basis[None], gram, identity))
    fits = jax.scipy.linalg.cho_solve((root, True), jnp.where(is_basis[:, None], gram, 0)).T
    return ~is_basis, jnp.round(safe_divide(fits * length[:, None], length[None]))


def _holds_exactly(columns: Columns, multiples: Square, has_intercept: bool) -> Bool[Array, " k"]:
    """Each sum here has only one term that is not 0, or whole numbers that the dtype holds."""
    limits: Any = jnp.finfo(columns.dtype)
    sums, sizes = dot(multiples, columns), jnp.abs(multiples)
    terms = dot(sizes, (columns != 0).astype(sizes.dtype))
    is_copy = jnp.all((terms <= 1) & (sums == columns), axis=1)  # in each row, of some column

    is_whole = jnp.all(columns == jnp.round(columns), axis=1)
    largest = jnp.where(is_whole, jnp.abs(columns).max(axis=1), 2.0**limits.nmant)
    is_exact = dot(sizes, largest) + largest < 2.0**limits.nmant
    is_exact &= jnp.all(sizes <= _LARGEST_MULTIPLE, axis=1)
    rest = columns - sums
    return is_copy | is_exact & jnp.all(rest == (rest[:, :1] if has_intercept else 0), axis=1)
