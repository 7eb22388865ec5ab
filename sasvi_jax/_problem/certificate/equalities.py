"""The dual constraints that are treated as equalities, and what is proved of their columns.

An unpenalised feature needs ⟨xⱼ, u⟩ = 0 exactly, and the bound of a huge column is lost in
rounding. Scaling the residual meets neither, so `projection` moves it. For a set of such columns Z,
of norm 1, the move δ with Zᵀδ = miss has ‖δ‖ ≤ ‖miss‖ / σ_min(Z). So all rests on a proved lower
bound of σ_min.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes.batch import Batch
from sasvi_jax._lanes.indexing import count
from sasvi_jax._lanes.products import dot
from sasvi_jax._lanes.scheduling import in_groups, over_lanes
from sasvi_jax._lanes.vmap_rules import on_own_devices
from sasvi_jax._problem.certificate.column_sets import (
    SET_SIZES,
    in_least_size,
    once_for_each_set,
    set_sizes,
)
from sasvi_jax._problem.certificate.inverse import Inverse, bounded_inverse
from sasvi_jax._problem.elementary import divide
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.problem import Equalities, Leverage, Problem
from sasvi_jax._problem.sums import TIGHT, centred_rows, leading_bits, row_products, row_sum

_DISPROPORTION = 16
_ENTRIES_AT_ONCE = 2**21


def is_equality(problem: Problem, threshold: Scalar) -> Bool[Array, " p"]:
    """The largest finite threshold leaves the unpenalised features, and infinity leaves none."""
    return problem.penalty.shared(problem.unit_error > threshold * problem.penalty.l1)


def with_unpenalised(problem: Problem) -> Problem:
    """With the proof for its unpenalised features, if it may have any."""
    if not problem.penalty.may_have_unpenalised:
        return problem

    def prove(bare: Problem, threshold: Scalar) -> Equalities:
        at_size = partial(_prove_at, has_penalised=False)
        sizes, members = set_sizes(bare, bare.loss.tasks), _columns_in(bare, threshold)
        return in_least_size(members, sizes, _unproved, at_size, bare, threshold)

    return replace(problem, equalities=on_own_devices(prove)(_bare(problem), _unpenalised(problem)))


def with_equalities(problem: Problem, lambdas: Float[Array, " L"], tol: Scalar) -> Problem:
    """With all the proofs that a solver uses. A group has none for its huge columns."""
    problem = with_unpenalised(problem)
    return _with_huge_columns(problem, lambdas.min(), tol) if problem.penalty.is_l1 else problem


def _with_huge_columns(problem: Problem, lam: Scalar, tol: Scalar) -> Problem:
    """After `with_unpenalised`: proofs for several sets, of which each certificate takes the best.

    They are no features, all whose rounding may stand in the way of `tol`, and the unpenalised.
    """

    def prove(problem: Problem, lam: Scalar, tol: Scalar) -> Equalities:
        threshold = _rounding_threshold(problem, lam, tol)
        # Each lane has its own threshold. As powers of two they are few, and so are the proofs.
        is_needed = _holds_penalised(problem, threshold)
        threshold = jnp.where(is_needed, leading_bits(threshold, 1), jnp.inf)
        proof = over_lanes(_prove_huge, lambda lane: lane[0].design)((_bare(problem), threshold))
        none = _unproved(problem, jnp.full((), jnp.inf, problem.dtype))
        sets = [none, proof._replace(threshold=threshold)]
        if (unpenalised := only_unpenalised(problem)) is not None:
            sets.append(unpenalised)
        return jax.tree.map(lambda *each: jnp.stack(each), *sets)

    sets = on_own_devices(prove)(*lax.stop_gradient((problem, lam, tol)))
    return replace(problem, equalities=sets)


def has_penalised_equalities(problem: Problem, least: Scalar, tol: Scalar) -> Bool[Array, ""]:
    """Whether `with_equalities` would prove more than `with_unpenalised`, for this least λ."""
    if not problem.penalty.is_l1:
        return jnp.bool_(False)
    return _holds_penalised(problem, _rounding_threshold(problem, least, tol))


def only_unpenalised(problem: Problem) -> Equalities | None:
    if problem.equalities is None or not problem.penalty.may_have_unpenalised:
        return None
    is_stacked = problem.equalities.gain.ndim > 0
    return jax.tree.map(lambda field: field[-1] if is_stacked else field, problem.equalities)


def _unpenalised(problem: Problem) -> Scalar:
    return jnp.full((), jnp.finfo(problem.dtype).max, problem.dtype)


def _holds_penalised(problem: Problem, threshold: Scalar) -> Bool[Array, ""]:
    l1 = problem.penalty.l1
    return problem.largest(jnp.where(l1 > 0, problem.unit_error / l1, 0)) > threshold


def _in_bounded_memory(function: Callable[..., Array], problem: Problem) -> Callable[..., Array]:
    """For a pass over the features in each lane, which XLA would hold for all lanes at once."""
    return in_groups(function, max(_ENTRIES_AT_ONCE // problem.width, 2))


def _rounding_threshold(problem: Problem, lam: Scalar, tol: Scalar) -> Scalar:
    """Any threshold is safe.

    A relative error ν in a constraint costs ν·penalty + ν²·loss. Where all features round alike,
    the first term is the true limit of the dtype, and a move would gain nothing.
    """
    per_error = lam / problem.dual_radius  # takes ν to unit_error / l1
    ratio = problem.unit_error / problem.penalty.l1

    def least_above(ratio: Array, limit: Scalar) -> Scalar:
        return -shards.largest(jnp.where(ratio > limit, -ratio, -jnp.inf))

    shards = problem.shards
    given = lax.stop_gradient((ratio, problem.rounding * per_error))  # a feature below cannot enter
    least = _in_bounded_memory(least_above, problem)(*given)
    unusual = jnp.maximum(tol / 8 * per_error, _DISPROPORTION * least)
    threshold = jnp.minimum(jnp.sqrt(tol) / 4 * per_error, unusual)
    return jnp.minimum(
        jnp.where(problem.valid & (threshold > 0), threshold, jnp.inf), _unpenalised(problem) / 2
    )


def _bare(problem: Problem) -> Problem:
    """Without y, so that lanes which differ only in y have one proof."""
    bare = replace(
        problem,
        loss=replace(problem.loss, y=jnp.zeros(problem.loss.y.shape, problem.dtype)),
        penalty=problem.penalty.without_ridge(),
        null_objective=jnp.zeros((), problem.dtype),
        valid=jnp.bool_(True),
        equalities=None,
    )
    return lax.stop_gradient(bare)


def _columns_in(problem: Problem, threshold: Scalar) -> Int[Array, ""]:
    return problem.shards.sum(count(is_equality(problem, threshold))) // problem.loss.tasks


def _prove_huge(batch: Batch[tuple[Problem, Scalar]]) -> Equalities:
    """They are a few columns, or all at a tiny λ."""
    problem = batch.lane(jnp.int32(0))[0]
    tasks = problem.loss.tasks
    is_tall = problem.width * problem.shards.size <= set_sizes(problem, tasks)[-1] * tasks
    may_be_many = is_tall or problem.penalty.may_have_unpenalised
    sizes = set_sizes(problem, tasks, SET_SIZES[::2] if may_be_many else SET_SIZES[:1])
    at_size = partial(_prove_at, has_penalised=True)
    members = batch.each(lambda lane: _in_bounded_memory(_columns_in, problem)(*lane))
    return once_for_each_set(batch, members, sizes, _unproved, at_size)


def _unproved(problem: Problem, threshold: Scalar) -> Equalities:
    one, loss = jnp.ones_like(threshold), problem.loss
    zeros = jnp.zeros(loss.y.shape, one.dtype)
    return Equalities(
        threshold, jnp.inf * one, one, None if loss.is_quadratic else Leverage(zeros, zeros)
    )


def _prove_at(problem: Problem, threshold: Scalar, size: int, has_penalised: bool) -> Equalities:
    loss, tasks, mask = problem.loss, problem.loss.tasks, is_equality(problem, threshold)
    is_member = mask if problem.dependence is None else mask & ~problem.dependence.is_implied
    best, members = problem.shards.top_k(is_member.astype(jnp.float32), size * tasks)
    members = jnp.where(best > 0, members, problem.width)  # in their order, so tasks stay together
    small = problem.gather(members)
    features, metric = small.features, loss.metric[::tasks]
    if loss.fit_intercept:
        features = centred_rows(features, metric, for_proof=True)
    norm = small.norm[::tasks]
    unit = features * safe_divide(1, norm)[:, None]
    relative = jnp.sqrt(jnp.sum(safe_divide(small.unit_error, small.norm) ** 2))
    error = 4 * jnp.sqrt(count(norm > 0).astype(norm.dtype)) * relative
    gram = row_products(unit * metric[None], unit, 1, TIGHT)
    inverse = bounded_inverse(gram, norm > 0, error)
    gain, spill, rows = jnp.sqrt(inverse.norm * inverse.slack), jnp.ones_like(error), None
    if not loss.is_quadratic:
        gain = jnp.maximum(gain, 1)
        rows = _leverage(unit, metric, loss.fit_intercept, inverse, error)
    # A penalised feature in the set need not be moved, and then it feels the whole move.
    if tasks > 1 or has_penalised:
        return Equalities(threshold, gain, spill, rows)

    # The move changes ⟨x, r⟩ by ⟨G⁻¹Zᵀx, miss⟩, and G⁻¹Zᵀx is the regression of x on Z.
    overlaps = problem.rmatvec(unit)
    fits, sizes = (
        jnp.sqrt(jnp.sum(x**2, axis=0)) for x in (dot(inverse.matrix, overlaps), overlaps)
    )
    doubt = error / problem.rounding * problem.unit_error + size * epsilon(gain.dtype) * sizes
    fits = jnp.where(mask, 0, fits + inverse.norm * doubt)
    shares = safe_divide(fits, problem.norm)
    if not problem.penalty.is_l1:  # a group as a whole may feel more than any of its columns
        shares = jnp.maximum(
            shares, safe_divide(problem.penalty.dual_norm(fits), problem.spectral_bound)
        )
    spill = divide(problem.largest(shares) * inverse.slack, gain)
    return Equalities(threshold, gain, jnp.where(spill < 1, spill, 1), rows)


def _leverage(
    unit: Float[Array, "k n"], metric: Vector, has_intercept: bool, inverse: Inverse, error: Scalar
) -> Leverage:
    """The intercept's column is one more, at right angles to the others."""
    of_intercept = divide(float(has_intercept), row_sum(metric))
    squares = jnp.sum(unit**2, axis=0) + of_intercept
    fits = jnp.sqrt(jnp.sum(dot(inverse.matrix, unit) ** 2, axis=0) + of_intercept)
    doubt = (error + len(unit) * epsilon(error.dtype)) * jnp.sqrt(squares)
    return Leverage(metric * squares * (1 + error), inverse.slack * (fits + inverse.norm * doubt))
