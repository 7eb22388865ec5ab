"""The minimum of the squared loss and a group penalty over one group's coefficients.

A Euclidean norm allows a rotation to orthogonal columns, after which the update is exact. An ℓ₁
term does not, so with one the update is a few proximal steps on the group's own Gram matrix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.products import dot, dot_rows
from sasvi_jax._problem.group_penalty import GroupPenalty
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon, safe_divide
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import centred_rows

_MOST_NEWTON_STEPS, _PROXIMAL_STEPS = 30, 6

ByGroup = Float[Array, "g m"]
Own = Float[Array, " m"]


class Groups(NamedTuple):
    """Along a first axis of groups, or for one."""

    columns: Float[Array, "*g m n"]
    curvature: Float[Array, "*g m"]  # the columns' squared norms, or a bound if they overlap
    gram: Float[Array, "*g m m"] | None  # None if the columns are orthogonal
    ridge: Float[Array, "*g"]
    of_group: Float[Array, "*g"]  # the weight of the Euclidean norm: 0 if unpenalised
    of_features: Float[Array, "*g"] | None  # that of the ℓ₁ norm

    @property
    def shape(self) -> tuple[int, ...]:
        return self.curvature.shape


class Basis(NamedTuple):
    """Between the problem's coefficients and those of the groups' columns."""

    unit: ByGroup  # 0 for padding
    rotation: Float[Array, "g m m"] | None

    def into(self, coef: Features) -> ByGroup:
        scaled = coef.reshape(self.unit.shape) * self.unit
        return (
            scaled if self.rotation is None else jnp.sum(scaled[:, :, None] * self.rotation, axis=1)
        )

    def out_of(self, coef: ByGroup) -> Features:
        scaled = coef if self.rotation is None else jnp.sum(self.rotation * coef[:, None], axis=2)
        return safe_divide(scaled, self.unit).ravel()


def as_groups(problem: Problem) -> tuple[Groups, Basis]:
    loss, penalty, features = problem.loss, problem.penalty, problem.features
    assert isinstance(penalty, GroupPenalty)
    length, is_used, largest = penalty.partition.largest, problem.norm > 0, penalty.partition.maxima
    unit = jnp.where(is_used, jnp.where(penalty.l1 > 0, penalty.l1, problem.norm), 0)
    if loss.fit_intercept:
        features = centred_rows(features, loss.weight)
    features *= safe_divide(1, unit)[:, None] * jnp.sqrt(loss.weight)[None]
    columns, unit_by_group = features.reshape(-1, length, loss.rows), unit.reshape(-1, length)
    gram = jax.vmap(dot_rows)(columns, columns)

    ridge = largest(0 * unit if penalty.l2 is None else safe_divide(penalty.l2, unit**2))
    is_penalised = largest((is_used & (penalty.l1 > 0)).astype(unit.dtype))
    if (own := penalty.own_bound()) is not None:
        of_group, of_features = largest(penalty.of_group), largest(safe_divide(own, penalty.l1))  # type: ignore[attr-defined]
        bound = jnp.minimum(
            jnp.abs(gram).sum(axis=2).max(axis=1), jnp.sqrt(jnp.sum(gram**2, axis=(1, 2)))
        )
        curvature = jnp.broadcast_to(jnp.where(bound > 0, bound, 1)[:, None], unit_by_group.shape)
        groups = Groups(columns, curvature, gram, ridge, is_penalised * of_group, of_features)
        return groups, Basis(unit_by_group, None)

    rotation = jnp.linalg.eigh(gram, symmetrize_input=False)[1]
    columns = dot(rotation.mT, columns)
    squares = jnp.sum(columns**2, axis=2)
    # What is left of a dependent column is rounding, which no coefficient must fit.
    is_real = (
        squares > (length * epsilon(unit.dtype)) ** 2 * squares.max(axis=1, keepdims=True) * 16
    )
    columns, squares = jnp.where(is_real[:, :, None], columns, 0), jnp.where(is_real, squares, 0)
    return Groups(columns, squares, None, ridge, is_penalised, None), Basis(unit_by_group, rotation)


def minimise_group(group: Groups, old: Own, correlation: Own, lam: Scalar) -> tuple[Own, Scalar]:
    """The new coefficients, and the squared change of the group's correlations, or a bound."""
    if group.gram is None:
        new = _exactly(group, old, correlation + group.curvature * old, lam)
    else:
        new = _by_proximal_steps(group, old, correlation + dot(group.gram, old), lam)
    return new, jnp.sum(((group.curvature + lam * group.ridge) * (new - old)) ** 2)


def _exactly(group: Groups, old: Own, q: Own, lam: Scalar) -> Own:
    """b = qh / (dh + λ), where the norm h is the root of Σ (q / (dh + λ))² = 1."""
    d, bound = group.curvature + lam * group.ridge, lam * group.of_group
    is_active = jnp.sum(q**2) > bound**2
    State = tuple[Scalar, Bool[Array, ""], Array]

    def newton(state: State) -> State:
        h, _, steps = state
        inverse = 1 / (d * h + bound)
        squares = (q * inverse) ** 2
        total = squares.sum()
        following = jnp.maximum(
            h + total * (jnp.sqrt(total) - 1) / jnp.sum(squares * inverse * d), 0
        )
        return (
            following,
            (jnp.abs(following - h) > 1e-3 * following) & (steps < _MOST_NEWTON_STEPS),
            steps + 1,
        )

    start = jnp.sqrt(jnp.sum(old**2)), is_active & (bound > 0), jnp.int32(1)
    h = jnp.where(bound > 0, loops.while_loop(lambda state: state[1], newton, start)[0], 1)
    return jnp.where(is_active, safe_divide(q * h, d * h + bound), 0)


def _by_proximal_steps(group: Groups, old: Own, q: Own, lam: Scalar) -> Own:
    """`q` holds the correlations at b = 0."""
    gram, of_features, stiffness = group.gram, group.of_features, group.curvature[0]
    assert gram is not None
    assert of_features is not None

    def prox(pulled: Own) -> Own:
        soft = jnp.sign(pulled) * jnp.maximum(jnp.abs(pulled) - lam * of_features, 0)
        return soft * jnp.maximum(
            1 - safe_divide(lam * group.of_group, jnp.sqrt(jnp.sum(soft**2))), 0
        )

    def step(_: Array, coef: Own) -> Own:
        return prox(stiffness * coef + q - dot(gram, coef)) / (stiffness + lam * group.ridge)

    is_active = jnp.any(prox(q) != 0)
    steps = jnp.where(is_active, jnp.int32(_PROXIMAL_STEPS), 0)
    return loops.fori_loop(0, steps, step, jnp.where(is_active, old, 0))
