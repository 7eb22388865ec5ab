"""Reduces the model options to one problem description."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from sasvi_jax._lanes.collectives import Shards
from sasvi_jax._lanes.indexing import take
from sasvi_jax._problem.certificate.dependence import find_dependence
from sasvi_jax._problem.data import Data, GroupNorm, Model
from sasvi_jax._problem.dense import DenseDesign
from sasvi_jax._problem.design import Design
from sasvi_jax._problem.elementary import divide
from sasvi_jax._problem.gram import gram_matrix
from sasvi_jax._problem.grouping import with_groups, with_tasks
from sasvi_jax._problem.loss import Loss, Scalar, Vector
from sasvi_jax._problem.numerics import safe_sqrt
from sasvi_jax._problem.penalty import Features, L1Penalty, Penalty
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import TIGHT, rounding, row_sum
from sasvi_jax._problem.units import Units, reciprocal


def build_problem(data: Data, shards: Shards = Shards()) -> tuple[Problem, Units]:  # noqa: B008
    """The problem in the units in which it is solved, and the way back."""
    # The barriers stop XLA from folding whole passes over a constant X while it compiles. One
    # barrier for all would give X a dense tangent of zeros whenever y has a tangent.
    given, y, model = jax.tree.map(lax.optimization_barrier, data)
    weight = jnp.ones_like(y, shape=len(y)) if model.sample_weight is None else model.sample_weight
    design, x_scale = given.near_one(shards)
    # The loss minimises the intercept out, so any shift gives the same fit.
    design, column_shift = design.centred(weight) if model.fit_intercept else (design, None)
    loss, labels_valid, y_scale, y_shift = model.loss.bind(
        y, weight, model.fit_intercept, model.offset
    )
    l1_scale = jnp.ones_like(x_scale) if model.standardize else x_scale
    units = Units(x_scale, y_scale, l1_scale, y_shift, column_shift)

    gamma = max(
        design.rounding, *(rounding(y.dtype, n, columns=design.shape[1]) for n in (len(y), y.size))
    )
    columns = _describe_columns(design, weight, model, gamma)
    usable, penalty_weight = columns.varies, model.penalty_weight
    if penalty_weight is not None:
        if model.groups is not None:
            penalty_weight = take(penalty_weight, model.groups.labels)
        usable &= penalty_weight < jnp.inf

    norm = safe_sqrt(loss.smoothness * columns.squared_norm)
    null_objective = _null_objective(loss, design.shape[1])
    penalty = _penalty(
        model, penalty_weight, columns.deviation, usable, l1_scale * reciprocal(y_scale)
    )
    valid = labels_valid & jnp.isfinite(null_objective) & shards.all(columns.valid)
    if penalty.l2 is not None:  # it has the units of X over y
        valid &= shards.all(jnp.isfinite(penalty.l2).all())
    problem = Problem(
        design=design,
        loss=loss,
        penalty=penalty,
        norm=jnp.where(usable, norm, 0),
        unit_error=jnp.where(usable, gamma * loss.smoothness**0.5 * columns.size, 0),
        mean=columns.mean if model.fit_intercept else None,
        null_objective=null_objective,
        valid=valid & shards.all(_options_valid(model, weight)),
        shards=shards,
        rounding=gamma,
    )
    if model.may_have_unpenalised:
        dependence = find_dependence(problem, given.without_gram(), weight)
        problem = replace(problem, dependence=dependence)
    if isinstance(model.penalty, GroupNorm):
        return with_groups(problem, *model.penalty), units
    return with_tasks(problem) if loss.has_tasks else problem, units


def with_gram_matrix(design: DenseDesign, weight: Vector, fit_intercept: bool) -> DenseDesign:
    """Without its matrix: the Gram matrix of the squared loss, and the scale that it fixes."""
    scaled = design.near_one(Shards())[0]
    shifted = scaled.centred(weight)[0] if fit_intercept else scaled
    mean = _means(shifted, weight) if fit_intercept else None
    return scaled._replace(matrix=None, gram=gram_matrix(shifted, weight, mean))  # type: ignore[arg-type]


def _null_objective(loss: Loss, columns: int) -> Scalar:
    predictor = loss.predictor(jnp.zeros_like(loss.y))
    if loss.is_quadratic:  # a batch of sparse codes would notice the tighter sum of `value`
        return row_sum(loss.metric * loss.residual(predictor) ** 2, columns) / 2
    return jnp.maximum(loss.value(predictor), loss.least_objective())


class _Columns(NamedTuple):
    mean: Features | None
    squared_norm: Features  # centred if there is an intercept
    size: Features  # what the error of a correlation is relative to
    deviation: Features  # the standard deviation, or 1 unless the model standardises
    varies: Bool[Array, " p"]  # a column that does not can have no coefficient
    valid: Bool[Array, ""]


def _describe_columns(design: Design, weight: Vector, model: Model, gamma: float) -> _Columns:
    total, limits = row_sum(weight), jnp.finfo(weight.dtype)
    mean = _means(design, weight) if model.fit_intercept or model.standardize else None
    # A column whose squares all vanish matters only if its penalty is as small.
    may_be_small = model.standardize or model.penalty_weight is not None
    spread = design.squared_norms(weight, mean, may_be_small)
    whole = spread if mean is None else spread + total * mean**2
    varies, size, valid = spread > 0, safe_sqrt(whole), jnp.isfinite(whole).all()
    if mean is not None:
        exactly = design.varies(weight)
        varies = spread > 4 * gamma**2 * whole if exactly is None else exactly
    if mean is not None and model.fit_intercept:  # the residual sums to zero only to rounding
        size += jnp.sqrt(total) * jnp.abs(mean)
    if model.standardize:
        valid &= jnp.all(~varies | (spread > weight.size * limits.tiny / limits.eps))
    squared_norm = spread if model.fit_intercept else whole
    if (gram := design.gram) is not None:
        # X may have been changed since, as by a gradient step.
        allowed = 8 * gamma * whole + 2 * weight.size * limits.tiny
        valid &= jnp.all(jnp.abs(jnp.diagonal(gram) - squared_norm) <= allowed)
    deviation = safe_sqrt(divide(spread, total)) if model.standardize else jnp.ones_like(spread)
    return _Columns(mean, squared_norm, size, deviation, varies, valid)


def _means(design: Design, weight: Vector) -> Features:
    return divide(design.rmatvec(weight, TIGHT), row_sum(weight))


def _penalty(
    model: Model, weight: Features | None, scale: Features, usable: Bool[Array, " p"], unit: Scalar
) -> Penalty:
    """Standardising a column is the same as scaling its penalty, which leaves X alone."""
    scale = jnp.where(usable, scale, 1)
    l1, l2 = scale if weight is None else jnp.where(usable, weight, 1) * scale, None
    if model.l1_ratio is not None:
        l1, l2 = model.l1_ratio * l1, (1 - model.l1_ratio) * l1 * scale
    return replace(
        L1Penalty() if isinstance(model.penalty, GroupNorm) else model.penalty,
        l1=l1,
        ridge=l2,
        ridge_unit=None if l2 is None else unit,
        positive=model.positive,
        may_have_unpenalised=model.may_have_unpenalised,
    )


def _options_valid(model: Model, weight: Vector) -> Bool[Array, ""]:
    valid = jnp.all(weight >= 0) & jnp.any(weight > 0)
    if model.penalty_weight is not None:
        valid &= jnp.all(model.penalty_weight >= 0)
    if model.offset is not None:
        valid &= jnp.isfinite(model.offset).all()
    if isinstance(model.penalty, GroupNorm) and model.penalty.sparsity is not None:
        valid &= (model.penalty.sparsity >= 0) & (model.penalty.sparsity < 1)
    if model.l1_ratio is not None:
        valid &= (model.l1_ratio > 0) & (model.l1_ratio <= 1)
    return valid
