"""Constraints that scaling the residual cannot meet, and the move of the dual point that does.

An unpenalised feature needs ⟨xⱼ, u⟩ = 0 exactly, and the bound of a huge column is lost in
rounding. For a set of such columns Z, of norm 1, the move δ with Zᵀδ = miss has
‖δ‖ ≤ ‖miss‖ / σ_min(Z). So all rests on a proved lower bound of σ_min.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from sasvi_jax._execution import loops
from sasvi_jax._execution.batching import in_groups, most, on_own_devices
from sasvi_jax._execution.indexing import count, indices_of
from sasvi_jax._problem.iterate import Iterate
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import dot, epsilon, safe_divide, safe_sqrt
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Hidden, Problem
from sasvi_jax._problem.sums import TIGHT, row_products, row_sum

_SIZES = 64, 256, 2048
_DISPROPORTION = 16
_MOST_ITERATIONS = 64
_SHARES = (
    1 / 8,
    1 / 2,
    8,
    1024,
)  # times √tol. The least that leaves enough rows gives the least gap.


class Move(NamedTuple):
    length: Scalar  # ‖δ‖, or infinity if there is no proof
    spill: Scalar  # it moves another feature's correlation by at most this times its norm
    share: Scalar  # in no row is δ more than this times the loss's curvature


def is_hidden(problem: Problem, threshold: Scalar) -> Bool[Array, " p"]:
    """The largest finite threshold leaves the unpenalised features, and infinity leaves none."""
    return problem.unit_error > threshold * problem.penalty.l1


def dual_move(
    problem: Problem, hidden: Hidden, point: Iterate, miss: Features, error: Features, tol: Array
) -> Move:
    """Changes the hidden features' correlations by `miss`, give or take `error`."""
    miss, error = (safe_divide(each, problem.norm) for each in (miss, error))
    size = safe_sqrt(problem.total(miss**2)) + safe_sqrt(problem.total(error**2))
    length = jnp.where(hidden.gain < jnp.inf, size * hidden.gain, jnp.inf)
    if hidden.leverage is None:
        return Move(length, hidden.spill * length, jnp.zeros_like(length))

    # The dual point must stay in the conjugate's domain, so only rows with room for it move. If the
    # others hold at most half of σ², the move is at most √2 times as long.
    assert point.predictor is not None
    loss = problem.loss
    needed = 2 * length * hidden.gain * safe_sqrt(hidden.leverage * loss.metric)
    shares = jnp.where(needed == 0, 0, needed / loss.curvature(point.predictor))
    limits = jnp.sqrt(jnp.maximum(tol, epsilon(tol.dtype))) * jnp.asarray(_SHARES, tol.dtype)
    limits = jnp.minimum(limits, 0.5)
    left_out = row_sum(jnp.where(shares[:, None] <= limits[None], 0, hidden.leverage[:, None]))
    limit = jnp.min(limits, where=2 * left_out * hidden.gain**2 < 0.99, initial=jnp.inf)
    length = jnp.where(limit < jnp.inf, 2**0.5 * length, jnp.inf)
    return Move(length, length, jnp.max(jnp.where(shares <= limit, shares, 0)))


def with_unpenalised(problem: Problem, static_trips: bool = False) -> Problem:
    """With the proof for its unpenalised features, if it may have any."""
    if not problem.penalty.may_have_unpenalised:
        return problem
    proofs = on_own_devices(partial(_proofs, static_trips=static_trips))(
        lax.stop_gradient(problem), _unpenalised(problem)[None]
    )
    return replace(problem, hidden=jax.tree.map(lambda field: field[0], proofs))


def with_hidden(problem: Problem, lambdas: Float[Array, " L"], tol: Scalar) -> Problem:
    """With proofs for several sets, among which each certificate takes the best.

    They are no features, all whose rounding may stand in the way of `tol`, and the unpenalised.
    """

    def prove(problem: Problem, lam: Scalar, tol: Scalar) -> Hidden:
        thresholds = [jnp.full((), jnp.inf, problem.dtype)]
        if problem.penalty.is_l1:
            thresholds.append(_rounding_threshold(problem, lam, tol))
        if problem.penalty.may_have_unpenalised:
            thresholds.append(_unpenalised(problem))
        return _proofs(problem, jnp.stack(thresholds), False)

    if not (problem.penalty.is_l1 or problem.penalty.may_have_unpenalised):
        return problem
    return replace(
        problem, hidden=on_own_devices(prove)(*lax.stop_gradient((problem, lambdas.min(), tol)))
    )


def hides_penalised(problem: Problem, lambdas: Float[Array, " L"], tol: Scalar) -> Bool[Array, ""]:
    """Whether `with_hidden` would have more to prove than `with_unpenalised`."""
    if not problem.penalty.is_l1:
        return jnp.bool_(False)
    threshold, penalty = _rounding_threshold(problem, lambdas.min(), tol), problem.penalty
    return problem.shards.sum(count(is_hidden(problem, threshold) & (penalty.l1 > 0))) > 0


def only_unpenalised(problem: Problem) -> Hidden | None:
    if problem.hidden is None or not problem.penalty.may_have_unpenalised:
        return None
    is_stacked = problem.hidden.gain.ndim > 0
    return jax.tree.map(lambda field: field[-1] if is_stacked else field, problem.hidden)


def _unpenalised(problem: Problem) -> Scalar:
    return jnp.full((), jnp.finfo(problem.dtype).max, problem.dtype)


def _rounding_threshold(problem: Problem, lam: Scalar, tol: Scalar) -> Scalar:
    """Any threshold is safe. Lanes share one, so that they share the proof.

    A relative error ν in a constraint costs ν·penalty + ν²·loss. Where all features round alike,
    the first term is the true limit of the dtype, and a move would gain nothing.
    """
    per_error = lam / problem.dual_radius  # takes ν to unit_error / l1
    per_error = -most(-jnp.where(problem.valid & (per_error > 0), per_error, jnp.inf))
    tol = -most(-jnp.where(tol >= 0, tol, jnp.inf))
    ratio = problem.unit_error / problem.penalty.l1
    may_enter = ratio > problem.rounding * per_error
    least = -problem.largest(jnp.where(may_enter, -ratio, -jnp.inf))
    unusual = jnp.maximum(tol / 8 * per_error, _DISPROPORTION * least)
    threshold = jnp.minimum(jnp.sqrt(tol) / 4 * per_error, unusual)
    return jnp.minimum(jnp.where(threshold > 0, threshold, jnp.inf), _unpenalised(problem) / 2)


def _proofs(problem: Problem, thresholds: Float[Array, " sets"], static_trips: bool) -> Hidden:
    # Without y, lanes that differ only in y have one proof.
    zero = jnp.zeros((), problem.dtype)
    bare = replace(
        problem,
        loss=replace(problem.loss, y=jnp.zeros(problem.loss.y.shape, problem.dtype)),
        penalty=problem.penalty.without_ridge(),
        null_objective=zero,
        valid=jnp.bool_(True),
    )
    bare, thresholds = lax.stop_gradient((bare, thresholds))

    def each_set(bare: Problem, thresholds: Array) -> Hidden:
        return lax.map(partial(_prove, bare, static_trips=static_trips), thresholds)

    def no_sets(bare: Problem, thresholds: Array) -> Hidden:
        return jax.vmap(partial(_unproved, bare))(thresholds)

    is_needed = most(bare.shards.sum(count(is_hidden(bare, thresholds.min()))))
    return loops.switch(jnp.minimum(is_needed, 1), [no_sets, in_groups(each_set)], bare, thresholds)


def _unproved(problem: Problem, threshold: Scalar) -> Hidden:
    one, loss = jnp.ones_like(threshold), problem.loss
    leverage = None if loss.is_quadratic else jnp.zeros(loss.y.shape, one.dtype)
    return Hidden(threshold, jnp.inf * one, one, leverage)


def _prove(problem: Problem, threshold: Scalar, static_trips: bool) -> Hidden:
    tasks, rows = problem.loss.tasks, problem.loss.rows
    columns = problem.width * problem.shards.size // tasks
    sizes: tuple[int, ...] = _SIZES
    if not problem.penalty.may_have_unpenalised:  # a few huge columns, or all at a tiny λ
        sizes = (_SIZES[0], _SIZES[-1]) if columns <= min(rows, _SIZES[-1]) else _SIZES[:1]
    largest = min(columns, rows, max(problem.design.entries // rows, _SIZES[1]))
    ladder = sorted({min(size, largest) for size in sizes})
    members = problem.shards.sum(count(is_hidden(problem, threshold))) // tasks
    tier = jnp.where(members > ladder[-1], 0, count(members > jnp.asarray([0, *ladder[:-1]])))
    provers: Any = [partial(_prove_at, size=size, static_trips=static_trips) for size in ladder]
    return loops.switch(tier, [_unproved, *provers], problem, threshold)


def _prove_at(problem: Problem, threshold: Scalar, size: int, static_trips: bool) -> Hidden:
    loss, tasks, mask = problem.loss, problem.loss.tasks, is_hidden(problem, threshold)
    if problem.shards.axis is None:
        members = indices_of(mask, size * tasks)
    else:
        best, members = problem.shards.top_k(mask.astype(jnp.float32), size)
        members = jnp.where(best > 0, members, problem.width)
    small = problem.gather(members)
    features, metric = getattr(small.design, "inner", small.design).features, loss.metric[::tasks]
    if loss.fit_intercept:
        features -= row_products(metric / row_sum(metric), features, 1, TIGHT)[:, None]
    norm = small.norm[::tasks]
    unit = features * safe_divide(1, norm)[:, None]
    relative = jnp.sqrt(jnp.sum(safe_divide(small.unit_error, small.norm) ** 2))
    error = 4 * jnp.sqrt(count(norm > 0).astype(norm.dtype)) * relative
    gram = row_products(unit * metric[None], unit, 1, TIGHT)
    is_used = norm > 0
    # A shift of the columns rounds, and could make equal what was not.
    if problem.penalty.may_have_unpenalised and not loss.fit_intercept:
        is_used &= ~_repeats(features, gram, is_used & (small.penalty.l1[::tasks] == 0))
        gram = jnp.where(is_used[:, None] & is_used[None], gram, 0)
    inverse = _inverse(gram, is_used, error, static_trips)
    gain = jnp.sqrt(inverse.norm * inverse.slack)

    one = jnp.ones_like(gain)
    if not loss.is_quadratic:  # the intercept's column is one more, at right angles to the others
        leverage = metric * (jnp.sum(unit**2, axis=0) + loss.fit_intercept / row_sum(metric))
        return Hidden(threshold, jnp.maximum(gain, 1), one, leverage * (1 + error))
    if tasks > 1 or not problem.penalty.may_have_unpenalised:
        return Hidden(threshold, gain, one, None)
    # The move changes ⟨x, r⟩ by ⟨G⁻¹Zᵀx, miss⟩, and G⁻¹Zᵀx is the regression of x on Z.
    overlaps = problem.rmatvec(unit)
    fits, sizes = (
        jnp.sqrt(jnp.sum(x**2, axis=0)) for x in (dot(inverse.matrix, overlaps), overlaps)
    )
    doubt = error / problem.rounding * problem.unit_error + size * epsilon(gain.dtype) * sizes
    fits = safe_divide(fits + inverse.norm * doubt, problem.norm)
    spill = problem.largest(jnp.where(mask, 0, fits)) * inverse.slack / gain
    # A hidden feature that is penalised need not be moved, and then it feels the whole move.
    is_sharp = (threshold == _unpenalised(problem)) & (spill < 1)
    return Hidden(threshold, gain, jnp.where(is_sharp, spill, 1), None)


def _repeats(
    features: Float[Array, "k n"], gram: Float[Array, "k k"], is_free: Bool[Array, " k"]
) -> Bool[Array, " k"]:
    """The unpenalised columns that equal an earlier one exactly, and so add no constraint."""
    is_earlier = jnp.tri(len(gram), k=-1, dtype=bool) & is_free[None]
    twin = lax.argmax(jnp.where(is_earlier, gram, -jnp.inf), 1, jnp.int32)
    return is_free & is_earlier.any(axis=1) & jnp.all(features == features[twin], axis=1)


class _Inverse(NamedTuple):
    matrix: Float[Array, "k k"]  # A
    norm: Scalar  # at least that of A, also with its signs dropped
    slack: Scalar  # ‖G⁻¹v‖ ≤ slack·‖Av‖ for every v, and infinite if there is no proof


def _inverse(
    gram: Float[Array, "k k"], is_used: Bool[Array, " k"], error: Scalar, static_trips: bool
) -> _Inverse:
    """For every G within `error` of `gram`.

    For any A, ‖G⁻¹v‖ ≤ ‖Av‖ / (1 − ‖I − AG‖). Newton and Schulz's iteration finds a good one.
    """
    identity = jnp.diag(is_used.astype(gram.dtype))
    error += (count(is_used) + 2).astype(gram.dtype) * epsilon(gram.dtype) * _frobenius(gram)
    State = tuple[Array, Array, Scalar, Scalar]  # A, I − AG, and their Frobenius norms

    def improve(state: State) -> State:
        inverse = state[0] + dot(state[1], state[0])
        defect = identity - dot(inverse, gram)
        return inverse, defect, _frobenius(inverse), _frobenius(defect)

    def goes_on(state: State) -> Bool[Array, ""]:
        return (state[3] > 0.1) & (state[2] * error < len(gram) ** 0.5)

    first = 1 / _frobenius(gram)
    start = first * identity, identity - first * gram, 0 * first, jnp.inf * first
    inverse, _, size, defect = loops.bounded_loop(
        goes_on, improve, start, _MOST_ITERATIONS, static_trips
    )
    size = jnp.minimum(size, jnp.maximum(jnp.abs(inverse), jnp.abs(inverse.T)).sum(axis=1).max())
    defect += size * error
    is_proved = defect < 0.9
    return _Inverse(
        inverse, jnp.where(is_proved, size, 1), jnp.where(is_proved, 1.01 / (1 - defect), jnp.inf)
    )


def _frobenius(matrix: Float[Array, "k k"]) -> Scalar:
    return jnp.sqrt(dot(matrix.ravel(), matrix.ravel()))
