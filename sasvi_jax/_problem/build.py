"""Reduces the model options to one problem description."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from sasvi_jax._execution.collectives import Shards
from sasvi_jax._execution.indexing import take
from sasvi_jax._problem.data import Data, Model
from sasvi_jax._problem.dense import DenseDesign
from sasvi_jax._problem.grouping import with_groups, with_tasks
from sasvi_jax._problem.loss import LogisticLoss, Loss, SquaredLoss, Vector
from sasvi_jax._problem.numerics import dot, rounding, safe_sqrt
from sasvi_jax._problem.penalty import Features, Penalty
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.tasks import TaskLoss


class Origin(NamedTuple):
    """What was subtracted from y and the columns, and so belongs in the intercept."""

    y: Float[Array, "*T"]
    columns: Features | None


def build_problem(data: Data, shards: Shards = Shards()) -> tuple[Problem, Origin]:  # noqa: B008
    # The barriers stop XLA from folding whole passes over a constant X while it compiles. One
    # barrier for all would give X a dense tangent of zeros whenever y has a tangent.
    design, y, model = jax.tree.map(lax.optimization_barrier, data)
    weight = jnp.ones_like(y, shape=len(y)) if model.sample_weight is None else model.sample_weight
    origin = Origin(jnp.zeros(y.shape[1:], y.dtype), None)

    # The loss minimises the intercept out, so any shift gives the same fit. These save digits.
    if model.fit_intercept and isinstance(design, DenseDesign):
        shift = _column_shift(design, lax.stop_gradient(weight))
        design = design._replace(matrix=design.matrix - shift[None])
        origin = origin._replace(columns=shift)
    if model.fit_intercept and model.loss != "logistic":
        origin = origin._replace(y=_response_shift(y, weight))

    loss, labels_valid = _loss(model, y - origin.y[None], weight)
    allowance = rounding(y.dtype, y.size)
    centres = model.fit_intercept or model.standardize
    mean = design.rmatvec(weight) / weight.sum() if centres else None
    spread = design.squared_norms(weight, mean)
    size = spread if mean is None else spread + weight.sum() * mean**2
    usable, penalty_weight = spread > rounding(y.dtype, len(y)) ** 2 * size, model.penalty_weight
    if penalty_weight is not None:
        if model.groups is not None:
            penalty_weight = take(penalty_weight, model.groups.labels)
        usable &= penalty_weight < jnp.inf

    scale = safe_sqrt(spread / weight.sum()) if model.standardize else jnp.ones_like(spread)
    norm = safe_sqrt(loss.smoothness * (spread if model.fit_intercept else size))
    noise = allowance * safe_sqrt(loss.smoothness * size)
    null_objective = loss.value(loss.predictor(jnp.zeros_like(loss.y)))
    valid = labels_valid & jnp.isfinite(null_objective) & shards.all(jnp.isfinite(size).all())
    gram = getattr(design, "gram", None)
    if gram is not None:  # X may have been changed since, as by a gradient step
        valid &= jnp.all(jnp.abs(jnp.diagonal(gram) - norm**2) <= 8 * allowance * size + noise**2)
    problem = Problem(
        design=design,
        loss=loss,
        penalty=_penalty(model, penalty_weight, scale, usable),
        norm=jnp.where(usable, norm, 0),
        noise=jnp.where(usable, noise, 0),
        mean=mean if model.fit_intercept else None,
        null_objective=null_objective,
        valid=valid & shards.all(_options_valid(model, weight)),
        shards=shards,
    )
    if model.groups is not None:
        return with_groups(problem, model.groups), origin
    return with_tasks(problem) if model.loss == "multitask" else problem, origin


def _column_shift(design: DenseDesign, weight: Vector) -> Features:
    weight = _pooled(weight)
    return dot(weight / weight.sum(), lax.stop_gradient(design.matrix))


@jax.custom_batching.custom_vmap
def _pooled(weight: Vector) -> Vector:
    """Under `vmap`, one weight for the whole batch, so that X is centred once for all folds."""
    return weight


@_pooled.def_vmap
def _pool_batch(_size: int, _batched: list[bool], weight: Float[Array, "b n"]) -> tuple:
    usable = jnp.isfinite(weight) & (weight > 0)
    return _pooled(jnp.sum(weight, axis=0, where=usable)), False


def _response_shift(y: Float[Array, "n *T"], weight: Vector) -> Float[Array, "*T"]:
    """The mean, measured from one of the values so that a constant y centres to exact zeros."""
    reference = take(y, jnp.argmax(weight), axis=0)
    return lax.stop_gradient(reference + dot(weight, y - reference[None]) / weight.sum())


def _loss(model: Model, y: Float[Array, "n *T"], weight: Vector) -> tuple[Loss, Bool[Array, ""]]:
    if model.loss == "squared":
        return SquaredLoss(y, weight, model.fit_intercept), jnp.bool_(True)
    if model.loss == "multitask":
        tasks = y.shape[1]
        loss = TaskLoss(y.ravel(), jnp.repeat(weight, tasks), model.fit_intercept, task_count=tasks)
        return loss, jnp.bool_(True)
    is_positive = y == 1
    coded = jnp.all(is_positive | (y == 0)) | jnp.all(is_positive | (y == -1))
    has_both = jnp.any(is_positive & (weight > 0)) & jnp.any(~is_positive & (weight > 0))
    signs = jnp.where(is_positive, 1, -1).astype(y.dtype)
    return LogisticLoss(signs, weight, model.fit_intercept), coded & has_both


def _penalty(
    model: Model, weight: Features | None, scale: Features, usable: Bool[Array, " p"]
) -> Penalty:
    """Standardising a column is the same as scaling its penalty, which leaves X alone."""
    scale = jnp.where(usable, scale, 1)
    l1, l2 = scale if weight is None else jnp.where(usable, weight, 1) * scale, None
    if model.l1_ratio is not None:
        l1, l2 = model.l1_ratio * l1, (1 - model.l1_ratio) * l1 * scale
    return Penalty(l1, l2, model.positive, model.may_have_unpenalised)


def _options_valid(model: Model, weight: Vector) -> Bool[Array, ""]:
    valid = jnp.all(weight >= 0) & jnp.any(weight > 0)
    if model.penalty_weight is not None:
        valid &= jnp.all(model.penalty_weight >= 0)
    if model.l1_ratio is not None:
        valid &= (model.l1_ratio > 0) & (model.l1_ratio <= 1)
    return valid
