"""K-fold cross-validation. A fold is a vector of sample weights, so X is shared by all."""

from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._derivative.implicit import differentiable_path
from sasvi_jax._execution.indexing import take
from sasvi_jax._execution.program import program
from sasvi_jax._fit.diagnosis import report_status
from sasvi_jax._fit.grid import default_grid
from sasvi_jax._fit.run import solve_status
from sasvi_jax._fit.summary import summary
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.folds import Folds, check_folds
from sasvi_jax._inputs.options import (
    LossName,
    ModelOptions,
    RuleName,
    SolverName,
)
from sasvi_jax._inputs.settings import MAX_STEPS, Settings, check_lambdas, check_settings
from sasvi_jax._path.solve import is_valid
from sasvi_jax._problem.build import build_problem
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.dense import DenseDesign
from sasvi_jax._problem.numerics import dot, safe_divide, safe_sqrt
from sasvi_jax._problem.sums import row_sum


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

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        lambdas: positive, in any order. The default is `lambda_grid`.
        folds: a number of contiguous folds, an array of n fold labels, or a tuple `(train, test)`
            of masks or row counts of shape (K, n).
        loss: "squared", "logistic", "poisson", or "multitask" for a y of shape (n, T).
        rule: as in `lasso_path`.
        solver: as in `lasso_path`.
        tol: as in `lasso_path`.
        max_steps: as in `lasso_path`.
        **model: the model options of `lasso_path`.

    Returns:
        The held-out losses, and the λ's that they choose.
    """
    data = check_data(X, y, model, loss)
    settings = check_settings(data, rule, solver, tol, max_steps)
    train, test = check_folds(folds, data)
    result, status = validate_with_status(data, check_lambdas(lambdas, data), settings, train, test)
    report_status(data, status, result.gap, settings, stacklevel=2)
    return result


@program
def validate_with_status(
    data: Data, lambdas: Float[Array, " L"] | None, settings: Settings, train: Folds, test: Folds
) -> tuple[CrossValidation, Int[Array, "K L"]]:
    grid = default_grid(*build_problem(data)) if lambdas is None else lambdas
    weight = data.model.sample_weight
    weight = jnp.ones_like(data.y, shape=len(data.y)) if weight is None else weight
    train, test = train * weight[None], test * weight[None]
    if isinstance(data.design, DenseDesign):  # a Gram matrix is that of all the rows
        data = data._replace(design=DenseDesign(data.design.matrix))

    def score(train: Float[Array, " n"], test: Float[Array, " n"]) -> tuple[Array, Array, Array]:
        problem, units = build_problem(
            data._replace(model=replace(data.model, sample_weight=train))
        )
        scaled = units.lambdas_in(grid * (row_sum(train) / row_sum(weight)))
        # The solver's fitted values cover the held-out rows too.
        report = differentiable_path(problem, scaled, replace(settings, keeps_fitted=True)).report
        assert report.fitted is not None
        test = jnp.repeat(test, problem.loss.tasks)
        held_out = replace(problem.loss, weight=test / jnp.where(test.any(), test.sum(), 1))
        losses = jax.vmap(held_out.value)(
            jax.vmap(held_out.with_intercept)(report.fitted, report.intercept)
        )
        status = solve_status(report, settings, is_valid(problem, scaled, settings))
        return losses / units.y / units.y * held_out.held_out_factor, report.gap, status

    fold_loss, gap, status = jax.vmap(score)(train, test)
    return _summarise(grid, fold_loss, test.sum(axis=1), gap, gap <= settings.tol), status


def _summarise(
    lambdas: Float[Array, " L"],
    fold_loss: Float[Array, "K L"],
    fold_weight: Float[Array, " K"],
    gap: Float[Array, "K L"],
    converged: Bool[Array, "K L"],
) -> CrossValidation:
    share = fold_weight / fold_weight.sum()
    mean = dot(share, fold_loss)
    size = jax.lax.stop_gradient(jnp.abs(fold_loss).max(axis=0))  # their squares could overflow
    spread = dot(share, safe_divide(fold_loss - mean[None], size[None]) ** 2)
    error = size * safe_sqrt(safe_divide(spread, jnp.sum(share > 0, dtype=share.dtype) - 1))

    def largest_within(limit: Array) -> tuple[Int[Array, ""], Float[Array, ""]]:
        index = jnp.argmax(jnp.where(mean <= limit, lambdas, 0))
        return index, jnp.where(jnp.isnan(limit), jnp.nan, take(lambdas, index))

    best, lambda_min = largest_within(mean.min())
    sparse, lambda_1se = largest_within(mean.min() + error[best])
    return CrossValidation(
        lambdas, fold_loss, mean, error, best, sparse, lambda_min, lambda_1se, gap, converged
    )
