"""The public screening functions."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack

import jax
from jaxtyping import Array, Bool, Float

from sasvi_jax._inputs.arrays import check_choice
from sasvi_jax._inputs.cost import screening_cost
from sasvi_jax._inputs.data import check_data, check_design_values, check_estimate
from sasvi_jax._inputs.fitted import DEFAULT_LOSS, as_fitted
from sasvi_jax._inputs.options import LossName, ModelOptions, RuleName
from sasvi_jax._problem.data import Data
from sasvi_jax._runtime.batched.cost import is_planning, planned_fit
from sasvi_jax._runtime.program import program
from sasvi_jax._screening.point import check_removal
from sasvi_jax._screening.screener import Screener, make_screener, point_of


def screener(
    X: Any, y: Any, *, loss: LossName = "squared", **model: Unpack[ModelOptions]
) -> Screener:
    """Prepare to screen many estimates of one problem, such as the iterates of your own solver.

    This reads X for the columns' norms and Xᵀy. It keeps its own copy of a NumPy X, and with
    `fit_intercept` a centred copy of any dense X.

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        loss: "squared", "logistic", "poisson", or "multitask" for a y of shape (n, T).
        **model: the model options of `lasso_path`.

    Returns:
        A `Screener`, whose method `at` takes an estimate.

    Examples:
        >>> point = screener([[1.0, 0.0], [0.0, 1.0]], [3.0, 1.0]).at([1.0, 0.0], 2.0)
        >>> point.keep(1.5).tolist()
        [True, False]
    """
    data = check_data(X, y, model, loss)
    check_design_values(data.design)  # no status could report a bad X
    return make_screener(data)


def sasvi_bounds(
    X: Any,
    y: Any,
    coef: Any,
    lam1: Any,
    lam2: Any,
    *,
    loss: LossName = DEFAULT_LOSS,
    **model: Unpack[ModelOptions],
) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """Bound ⟨xⱼ, θ⟩ and ⟨−xⱼ, θ⟩ at the dual optimum θ of `lam2`, for each feature.

    Feature j is zero at `lam2` if both bounds are below 1. At the exact solution they are those of
    Theorem 3 in Liu et al. (2014). They are differentiable, and invalid values under a trace give
    NaN.

    With model options the bounds are divided by each feature's ℓ₁ weight, so that 1 keeps its
    meaning, and they are infinite for an unpenalised feature. With `positive`, the second is 0.
    With groups or tasks, both bound the group's norm.

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        coef: any estimate of the solution at `lam1`, exact or not. The result of a fit brings its
            loss and its options, but for the arrays.
        lam1: the λ that `coef` belongs to.
        lam2: the λ to screen for.
        loss: "squared", "logistic", "poisson", or "multitask" for a y of shape (n, T).
        **model: the model options of `lasso_path`.

    Returns:
        `(u_plus, u_minus)`, each of shape (p,).
    """
    return _ask("bounds", X, y, coef, loss, model, lam1=lam1, lam2=lam2)


def screen(
    X: Any,
    y: Any,
    coef: Any,
    lam1: Any,
    lam2: Any,
    *,
    rule: RuleName = "sasvi",
    loss: LossName = DEFAULT_LOSS,
    **model: Unpack[ModelOptions],
) -> Bool[Array, " p"]:
    """Find the features that `rule` cannot prove to be zero at `lam2`.

    Every rule but "strong" is safe: what it discards is zero in every solution. Invalid values
    under a trace keep every feature.

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        coef: any estimate of the solution at `lam1`, exact or not. The result of a fit brings its
            loss and its options, but for the arrays.
        lam1: the λ that `coef` belongs to.
        lam2: the λ to screen for.
        rule: "sasvi", "gap_safe", "strong" or "none", and for the squared loss also "safe", "dpp"
            or "edpp".
        loss: "squared", "logistic", "poisson", or "multitask" for a y of shape (n, T).
        **model: the model options of `lasso_path`.

    Returns:
        A mask of shape (p,) that is true for each feature to keep.
    """
    return _ask("keep", X, y, coef, loss, model, rule, lam1=lam1, lam2=lam2)


def sure_removal(
    X: Any,
    y: Any,
    coef: Any,
    lam1: Any,
    *,
    loss: LossName = DEFAULT_LOSS,
    **model: Unpack[ModelOptions],
) -> Float[Array, " p"]:
    """For each feature, find a λ_s such that it is zero for every λ in (λ_s, `lam1`].

    This is Theorem 4 in Liu et al. (2014). Its derivative is that of the root of max(u_plus,
    u_minus) = 1.

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        coef: any estimate of the solution at `lam1`, exact or not. The result of a fit brings its
            loss and its options, but for the arrays.
        lam1: the λ that `coef` belongs to.
        loss: "squared", "logistic" or "multitask".
        **model: the model options of `lasso_path`.

    Returns:
        λ_s, of shape (p,). It is `lam1` where nothing can be promised.
    """
    return _ask("sure_removal", X, y, coef, loss, model, lam1=lam1)


def _ask(
    method: str,
    X: Any,
    y: Any,
    coef: Any,
    loss: str,
    model: Mapping[str, Any],
    rule: str = "sasvi",
    **lambdas: Any,
) -> Any:
    """That method of the point at `coef`, as one program."""
    loss, model = as_fitted("coef", coef, loss, model)
    data, *estimate = check_estimate(check_data(X, y, model, loss), coef, **lambdas)
    check_choice("rule", rule, data.model.loss.rules)
    if method == "sure_removal":
        check_removal(data.model.loss)
    if is_planning(arguments := (data, estimate)):
        dtype = bool if method == "keep" else data.y.dtype
        vector = jax.ShapeDtypeStruct(data.coef_shape[:1], dtype)
        types = (vector, vector) if method == "bounds" else vector
        return planned_fit(screening_cost(data), types, arguments)
    return _screen(data, *estimate, method=method, rule=rule)


@partial(program, static=("method", "rule"))
def _screen(data: Data, coef: Array, lam1: Array, *lam2: Array, method: str, rule: str) -> Any:
    answer = getattr(point_of(data, coef, lam1), method)
    return answer(*lam2, rule=rule) if lam2 else answer()
