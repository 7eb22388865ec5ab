"""K-fold cross-validation."""

import warnings
from functools import partial
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._fit.attempts import Outcome, is_any_left, with_fallback
from sasvi_jax._fit.diagnosis import report_status
from sasvi_jax._fit.grid import checked_lambda_max
from sasvi_jax._fit.grid_ends import falls_beyond
from sasvi_jax._fit.status import Status
from sasvi_jax._fit.summary import summary
from sasvi_jax._inputs.arrays import is_concrete
from sasvi_jax._inputs.cost import checked_cost
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.folds import check_folds
from sasvi_jax._inputs.options import (
    LossName,
    ModelOptions,
    RuleName,
    SolverName,
)
from sasvi_jax._inputs.settings import MAX_STEPS, check_lambdas, check_settings
from sasvi_jax._inputs.stand_in import require_observations
from sasvi_jax._lanes.indexing import take
from sasvi_jax._lanes.products import dot
from sasvi_jax._path.inputs import PathEnd
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.numerics import safe_divide, safe_sqrt
from sasvi_jax._runtime.batched.cost import is_planning, planned_fit
from sasvi_jax._runtime.program import program
from sasvi_jax._selection.fold_scores import (
    Scores,
    Validation,
    most_held_out,
    row_weights,
    score_folds,
    validation_of,
)
from sasvi_jax._selection.search import LENGTH, TRIP_LENGTH, Found, Search, Trip, search_down
from sasvi_jax._selection.search_end import Curve, held_out_curve


class CrossValidation(NamedTuple):
    """The result of `cross_validate`, for K folds.

    Attributes:
        lambdas: (L,).
        fold_loss: (K, L), the mean squared error, log-loss or Poisson deviance on the held-out
            rows.
        mean_loss: (L,), over the folds, each by its held-out weight.
        standard_error: (L,), of that mean.
        index_min: the position of the least mean loss.
        index_1se: that of the largest λ within one standard error of it.
        lambda_min: the λ at `index_min`.
        lambda_1se: the λ at `index_1se`.
        gap: (K, L), as in `PathResult`.
        converged: (K, L), likewise.
    """

    lambdas: Float[Array, " L"]
    fold_loss: Float[Array, "K L"]
    mean_loss: Float[Array, " L"]
    standard_error: Float[Array, " L"]
    index_min: Int[Array, ""]
    index_1se: Int[Array, ""]
    lambda_min: Float[Array, ""]
    lambda_1se: Float[Array, ""]
    gap: Float[Array, "K L"]
    converged: Bool[Array, "K L"]

    def __repr__(self) -> str:
        return summary(self, "fold_loss")


def cross_validate(
    X: Any,
    y: Any,
    lambdas: Any = None,
    *,
    folds: Any = 5,
    loss: LossName = "squared",
    rule: RuleName = "sasvi",
    solver: SolverName = "auto",
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    **model: Unpack[ModelOptions],
) -> CrossValidation:
    """Score each λ on held-out rows, in one compiled program. It does not refit.

    Centring and scaling use the training rows alone. A fold is solved at λ times its share of the
    weight, so that the chosen λ suits the whole data.

    Without `lambdas` it searches the 100 values of `lambda_grid`, and then ten to a decade, as far
    down as the best λ may lie. The result has 200 entries, and those after the last λ that was
    searched repeat it. It warns if the loss is still falling at an end of the grid.

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        lambdas: positive, in any order. Only these are then scored.
        folds: a number of folds, which are drawn by a fixed seed, and by class for the logistic
            loss. Or an array of n fold labels, a scikit-learn splitter, its pairs of training and
            held-out indices, or a tuple `(train, test)` of masks or row counts of shape (K, n).
        loss: "squared", "logistic", "poisson", or "multitask" for a y of shape (n, T).
        rule: as in `lasso_path`.
        solver: as in `lasso_path`.
        tol: as in `lasso_path`.
        max_steps: as in `lasso_path`.
        **model: the model options of `lasso_path`.

    Returns:
        The held-out losses, and the λ's that they choose.
    """
    require_observations(X, "cross-validation")
    data = check_data(X, y, model, loss)
    settings = check_settings(data, rule, solver, tol, max_steps)
    folds, lambdas = check_folds(folds, X, data), check_lambdas(lambdas, data)
    cost = checked_cost(
        data, TRIP_LENGTH if lambdas is None else lambdas.size, settings, len(folds[0])
    )
    if is_planning(arguments := (data, folds, lambdas, settings)):
        types = _types_of_result(
            len(folds[0]), LENGTH if lambdas is None else lambdas.size, data.y.dtype
        )
        return planned_fit(cost, types, arguments)
    validation, held_out = validation_of(data, settings, folds), most_held_out(folds[1])
    outcome, result = with_fallback(
        partial(_cross_validate, validation, lambdas, held_out=held_out), settings
    )
    report_status(data, outcome.result.status, result.gap, settings, stacklevel=2)
    if is_concrete(result) and (message := _beyond_the_grid(data, result, lambdas is None)):
        warnings.warn(message, stacklevel=2)
    return result


def _types_of_result(folds: int, length: int, dtype: Any) -> CrossValidation:
    of: Any = jax.ShapeDtypeStruct
    table, curve, lam = of((folds, length), dtype), of((length,), dtype), of((), dtype)
    index, flags = of((), jnp.result_type(int)), of(table.shape, bool)
    return CrossValidation(curve, table, curve, curve, index, index, lam, lam, table, flags)


@partial(program, static=("is_split", "held_out"))
def _cross_validate(
    validation: Validation,
    lambdas: Float[Array, " L"] | None,
    earlier: tuple[Outcome, CrossValidation] | None,
    is_split: bool,
    held_out: int,
) -> tuple[tuple[Outcome, CrossValidation], Bool[Array, ""] | None]:
    before = None if earlier is None else earlier[0]
    if lambdas is not None:
        outcome = score_folds(validation, lambdas, before, is_split, held_out)
    else:
        solve = partial(_solve_trip, is_split, held_out, earlier is not None)
        losses = jax.ShapeDtypeStruct(validation.test.shape[:1], validation.data.y.dtype)
        blank = Scores(losses, losses, losses.update(dtype=jnp.int32))  # type: ignore[arg-type]
        search = Search(solve, _curve, blank, validation.data.design.shape)
        found = None if earlier is None else Found(earlier[1].lambdas, *earlier[0])
        lambdas, *rest = search_down(search, validation, validation.data, found)
        outcome = Outcome(*rest)
    result = _summarise(validation, lambdas, outcome.result)
    return (outcome, result), is_any_left(outcome, is_split)


def _solve_trip(
    is_split: bool,
    held_out: int,
    is_fallback: bool,
    validation: Validation,
    lambdas: Float[Array, " L"],
    end: PathEnd,
) -> Trip:
    is_wanted = jnp.broadcast_to(lambdas[0] > 0, len(validation.test))
    earlier = Outcome(None, is_wanted) if is_fallback else None
    scores, is_left = score_folds(validation, lambdas, earlier, is_split, held_out, end)
    return Trip(scores._replace(outlook=None), scores.outlook.of_all_folds(), is_left.any())


def _curve(validation: Validation, lambdas: Float[Array, " L"], scores: Scores) -> Curve:
    return held_out_curve(lambdas, *_mean_and_error(validation, scores.loss))


def _beyond_the_grid(data: Data, result: CrossValidation, is_default: bool) -> str | None:
    lambdas, loss = np.asarray(result.lambdas), np.asarray(result.mean_loss)
    if is_default and falls_beyond(lambdas, loss):
        return "the held-out loss is still falling at the least λ, as it does if X separates y"
    if falls_beyond(lambdas, loss):
        end, ends = "least", f"{lambdas.max():.4g}, {lambdas.min() / 100:.4g}"
    elif not is_default and falls_beyond(lambdas, loss, upwards=True):
        if not (largest := float(checked_lambda_max(data))) > 1.001 * lambdas.max():
            return None
        end, ends = "largest", f"{largest:.4g}, {lambdas.min():.4g}"
    else:
        return None
    return (
        f"the held-out loss is still falling at the grid's {end} λ, so the best λ may lie beyond "
        f"it. Pass a longer grid, such as lambdas=np.geomspace({ends}, 100)"
    )


def _mean_and_error(
    validation: Validation, fold_loss: Float[Array, "K L"]
) -> tuple[Float[Array, " L"], Float[Array, " L"]]:
    fold_weight = (validation.test * row_weights(validation.data)[None]).sum(axis=1)
    share = fold_weight / fold_weight.sum()
    mean = dot(share, fold_loss)
    size = jax.lax.stop_gradient(jnp.abs(fold_loss).max(axis=0))  # their squares could overflow
    spread = dot(share, safe_divide(fold_loss - mean[None], size[None]) ** 2)
    return mean, size * safe_sqrt(safe_divide(spread, jnp.sum(share > 0, dtype=share.dtype) - 1))


def _summarise(
    validation: Validation, lambdas: Float[Array, " L"], scores: Scores
) -> CrossValidation:
    fold_loss, (mean, error) = scores.loss, _mean_and_error(validation, scores.loss)

    def largest_within(limit: Array) -> tuple[Int[Array, ""], Float[Array, ""]]:
        index = jnp.argmax(jnp.where(mean <= limit, lambdas, 0))
        return index, jnp.where(jnp.isnan(limit), jnp.nan, take(lambdas, index))

    best, lambda_min = largest_within(mean.min())
    sparse, lambda_1se = largest_within(mean.min() + take(error, best))
    converged = scores.status == Status.CONVERGED.value
    return CrossValidation(
        lambdas, fold_loss, mean, error, best, sparse, lambda_min, lambda_1se, scores.gap, converged
    )
