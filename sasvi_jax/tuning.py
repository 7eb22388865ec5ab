"""Tunes the penalty by gradient descent on a validation loss. Needs Optax: the extra `tune`."""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

import sasvi_jax as sj
from sasvi_jax._fit.grid import DEFAULT_LENGTH
from sasvi_jax._inputs.arrays import (
    is_concrete,
    jit_argument,
    positive_array,
    real_array,
    require,
    static_count,
)
from sasvi_jax._inputs.data import jit_design
from sasvi_jax._inputs.folds import with_splits_counted
from sasvi_jax._inputs.groups import check_groups
from sasvi_jax._inputs.stand_in import require_observations
from sasvi_jax._runtime.jax_internals import is_eager
from sasvi_jax._runtime.transfer import own_copy

try:
    import optax
except ImportError as error:
    raise ImportError("sasvi_jax.tuning needs Optax: pip install 'sasvi-jax[tune]'") from error

__all__ = ["Tuning", "tune_lambda", "tune_penalty_weight"]

_DEFAULT_FOLDS = 5
_START_RATIO = 0.1  # of λ_max
_SOLVER_OPTIONS = ("rule", "solver", "tol", "max_steps")
_STANDSTILL = 0.1  # a change of the logarithms, over a whole run, that is worth explaining


class Tuning(NamedTuple):
    """The best value that was met, and the history, which starts with the initial value.

    A step whose solves did not converge is the best only if no step converged.
    """

    best: Float[Array, "*value"]
    best_loss: Float[Array, ""]
    values: Float[Array, "steps *value"]
    losses: Float[Array, " steps"]
    converged: Bool[Array, " steps"]


def tune_lambda(
    X: Any,
    y: Any,
    optimizer: optax.GradientTransformation,
    *,
    lam: Any = None,
    steps: int = 30,
    folds: Any = None,
    held_out: Any = None,
    **options: Any,
) -> Tuning:
    """Descend the validation loss in log λ, in one compiled loop.

    As in `cross_validate`, λ is on the scale of all the rows, so `lasso(X, y, best)` is the final
    fit.

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        optimizer: any Optax optimiser, also one with a line search such as `optax.lbfgs()`. One
            whose steps are proportional to its parameters, which start at 0, is an error.
        lam: the start. Above λ_max the gradient is zero. The default is λ_max / 10, unless
            `cross_validate` finds a clearly better λ below the default grid of a path.
        steps: the length of the history. There is no early stop.
        folds: as in `cross_validate`. The default is 5.
        held_out: in place of `folds`, a boolean mask of the rows to validate on.
        **options: passed to `cross_validate`: `loss`, the solver's options and the model's.

    Returns:
        The best λ that was met, and the history.
    """
    X, y, lambda_max = _check_data(X, y, options)
    return _tune("lam", X, y, lam, lambda_max, optimizer, steps, folds, held_out, options)


def tune_penalty_weight(
    X: Any,
    y: Any,
    optimizer: optax.GradientTransformation,
    *,
    lam: Any,
    steps: int = 30,
    folds: Any = None,
    held_out: Any = None,
    **options: Any,
) -> Tuning:
    """As `tune_lambda`, for the logarithm of each feature's penalty weight at a fixed `lam`.

    With `groups` there is one weight a group. The start is the option `penalty_weight`, or its
    default. Weights of 0 and inf stay as they are, and a feature that is zero in every fold has no
    gradient.

    Args:
        X: dense or sparse, of shape (n, p).
        y: of shape (n,).
        optimizer: as in `tune_lambda`.
        lam: the fixed λ, which must be below λ_max.
        steps: the length of the history. There is no early stop.
        folds: as in `cross_validate`. The default is 5.
        held_out: in place of `folds`, a boolean mask of the rows to validate on.
        **options: passed to `cross_validate`: `loss`, the solver's options and the model's.

    Returns:
        The best weights that were met, and the history.
    """
    X, y, lambda_max = _check_data(X, y, options)
    start = options.get("penalty_weight")
    if start is None:
        groups, width = options.get("groups"), X.shape[1]
        start = np.ones(width) if groups is None else np.sqrt(check_groups(groups, width).sizes)
    options["penalty_weight"] = jnp.asarray(real_array("penalty_weight", start), lambda_max.dtype)
    return _tune(
        "penalty_weight", X, y, lam, lambda_max, optimizer, steps, folds, held_out, options
    )


def _check_data(X: Any, y: Any, options: dict[str, Any]) -> tuple[Any, Any, Float[Array, ""]]:
    """The loop sees only tracers, so `lambda_max` checks the values while they are concrete."""
    require_observations(X, "tuning")
    X = jit_design(X)  # no fold has the Gram matrix of all rows
    y = jit_argument("y", y)
    model = {name: value for name, value in options.items() if name not in _SOLVER_OPTIONS}
    return X, y, sj.lambda_max(X, y, **model)


def _tune(
    target: str,
    X: Any,
    y: Any,
    lam: Any,
    lambda_max: Float[Array, ""],
    optimizer: optax.GradientTransformation,
    steps: int,
    folds: Any,
    held_out: Any,
    options: dict[str, Any],
) -> Tuning:
    optimizer, steps = _check_optimizer(optimizer), static_count("steps", steps)
    options = options | {"folds": _split(folds, held_out, X, y)}
    if lam is None and target == "lam":
        lam = _default_start(sj.cross_validate(X, y, **options))
    lam = positive_array("lam", lam, (), lambda_max.dtype)
    if is_concrete((lam, lambda_max)) and 0 < float(lambda_max) <= float(lam):
        raise ValueError(f"lam must be below λ_max = {float(lambda_max):g} to have a gradient")

    arrays, settings = _partition(options)
    arrays["lam"] = lam
    if not is_eager():  # then nothing below waits for the loop to read them
        X, y, arrays = jax.tree.map(own_copy, (X, y, arrays))
    tuning = _descend(X, y, arrays, settings, target, optimizer, steps)
    if not is_concrete(tuning):
        return tuning
    if np.allclose(tuning.values, np.asarray(tuning.values)[0], rtol=_STANDSTILL, atol=0):
        _refuse_proportional_steps(optimizer, arrays[target], steps)
    if not np.all(tuning.converged):
        warnings.warn(
            f"the solves of {np.sum(~np.asarray(tuning.converged))} of {steps} steps did not "
            "converge; raise max_steps or tol, or take smaller steps",
            sj.ConvergenceWarning,
            stacklevel=3,
        )
    return tuning


@jax.jit
def _default_start(search: sj.CrossValidation) -> Float[Array, ""]:
    """The loss can be flat for decades of λ, and no descent crosses that."""
    search = lax.stop_gradient(search)
    good = (search.mean_loss + search.standard_error)[search.index_min]
    is_far_down = search.mean_loss[:DEFAULT_LENGTH].min() > good
    return jnp.where(is_far_down, search.lambda_min, _START_RATIO * search.lambdas[0])


def _check_optimizer(optimizer: Any) -> optax.GradientTransformation:
    if isinstance(optimizer, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be one of Optax, such as optax.lbfgs(), not {optimizer!r}")
    return optimizer


def _refuse_proportional_steps(
    optimizer: optax.GradientTransformation, start: Float[Array, "*value"], steps: int
) -> None:
    """Tells an optimiser that cannot leave 0 from a start that was good, on a loss of its own."""

    def reach(origin: float) -> float:
        def end(target: float) -> Array:
            def loss(at: Array) -> tuple[Array, None]:
                return jnp.sum((at - target) ** 2) / 2, None

            return _minimise(loss, jnp.full_like(start, origin), optimizer, min(steps, 10))[0][-1]

        # Weight decay moves both runs alike.
        return float(jnp.abs(end(origin + 1) - end(origin - 1)).max())

    if reach(0.0) < reach(1.0) / 20:
        raise ValueError(
            "optimizer scales its steps by the size of its parameters, and these are logarithms "
            "that start at 0, so it barely moves. Choose another, such as optax.adam, or turn "
            "the scaling off, as in optax.adafactor(rate, multiply_by_parameter_scale=False)"
        )


def _partition(options: dict[str, Any]) -> tuple[dict[str, Any], tuple[tuple[str, Any], ...]]:
    """Arrays are arguments of the program; scalars, strings and labels select it."""
    arrays: dict[str, Any] = {}
    settings: list[tuple[str, Any]] = []
    for name, value in sorted(options.items()):
        if value is None or np.isscalar(value):
            settings.append((name, value))
        elif name == "max_steps":  # must stay an integer
            arrays[name] = real_array(name, value).clip(max=np.iinfo(np.int32).max)
        elif name not in ("folds", "groups"):
            arrays[name] = jit_argument(name, value)
        elif name == "folds" and isinstance(value, tuple):
            arrays[name] = tuple(jit_argument(name, part) for part in value)
        else:  # labels must stay concrete, and a static argument must be hashable
            labels = np.ravel(value) if name == "groups" else np.atleast_1d(value)
            settings.append((name, tuple(labels.tolist())))
    return arrays, tuple(settings)


def _split(folds: Any, held_out: Any, X: Any, y: Any) -> Any:
    if held_out is None:
        return _DEFAULT_FOLDS if folds is None else with_splits_counted(folds, X, y)
    if folds is not None:
        raise ValueError("give folds or held_out, not both")
    mask, rows = real_array("held_out", held_out), len(y)
    if mask.dtype != bool or mask.shape != (rows,):
        raise ValueError(f"held_out must be a boolean mask of shape ({rows},)")
    require("held_out", mask, lambda m: m.any() and not m.all(), "mark some rows but not all")
    return ~mask[None], mask[None]


@partial(jax.jit, static_argnames=("settings", "target", "optimizer", "steps"))
@jax.numpy_dtype_promotion("standard")
def _descend(
    X: Any,
    y: Array,
    arrays: dict[str, Any],
    settings: tuple[tuple[str, Any], ...],
    target: str,
    optimizer: optax.GradientTransformation,
    steps: int,
) -> Tuning:
    start = arrays[target]

    def value_at(log_factor: Array) -> Array:
        # The inner `where` keeps an infinite weight from giving a NaN gradient.
        is_finite = jnp.isfinite(start)
        return jnp.where(is_finite, jnp.where(is_finite, start, 0) * jnp.exp(log_factor), start)

    def validate(log_factor: Array) -> tuple[Array, Array]:
        options: dict[str, Any] = dict(settings) | arrays | {target: value_at(log_factor)}
        options |= {name: np.array(x) for name, x in settings if isinstance(x, tuple)}
        result = sj.cross_validate(X, y, options.pop("lam")[None], **options)
        return result.mean_loss[0], result.converged.all()

    log_factors, losses, converged = _minimise(validate, jnp.zeros_like(start), optimizer, steps)
    values = jax.vmap(value_at)(log_factors)
    is_candidate = ~jnp.isnan(losses) & (converged | ~converged.any())
    best = jnp.argmin(jnp.where(is_candidate, losses, jnp.inf))
    return Tuning(values[best], losses[best], values, losses, converged)


def _minimise(
    function: Callable[[Array], tuple[Array, Any]],
    origin: Float[Array, "*value"],
    optimizer: optax.GradientTransformation,
    steps: int,
) -> tuple[Float[Array, "steps *value"], Float[Array, " steps"], Any]:
    """Each point that `optimizer` visits, with the loss and the extra that `function` gives."""
    optimizer = optax.with_extra_args_support(optimizer)
    vector = origin.reshape(-1)  # some optimisers keep a statistic for each axis, and need one
    pair = optax.LookaheadParams.init_synced(vector)
    looks_ahead = _looks_ahead(optimizer, pair)

    def evaluate(point: Array) -> tuple[Array, Any]:
        return function(point.reshape(origin.shape).astype(origin.dtype))

    def step(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], tuple[Any, ...]]:
        parameters, state = carry
        point = parameters.fast if looks_ahead else parameters
        (loss, extra), grad = jax.value_and_grad(evaluate, has_aux=True)(point)
        offered = {"value": loss, "grad": grad, "value_fn": lambda at: evaluate(at)[0]}
        update, state = optimizer.update(
            grad, state, parameters, **_accepted_by(optimizer.update, offered)
        )
        return (optax.apply_updates(parameters, update), state), (point, loss, extra)

    first = pair if looks_ahead else vector
    points, losses, extras = lax.scan(step, (first, optimizer.init(first)), length=steps)[1]
    return points.reshape(steps, *origin.shape), losses, extras


def _accepted_by(update: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """Some optimisers declare that they take extra arguments, and take only their own."""
    parameters = inspect.signature(update).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: value for name, value in keywords.items() if takes_any or name in parameters}


def _looks_ahead(optimizer: optax.GradientTransformation, pair: optax.LookaheadParams) -> bool:
    """Whether `optimizer` holds an `optax.lookahead`, which wants fast and slow parameters."""

    def is_lookahead(state: Any) -> bool:
        return isinstance(state, optax.LookaheadState)

    try:
        state = jax.eval_shape(optimizer.init, pair)
    except (AttributeError, TypeError, ValueError):  # it was written for one array
        return False
    return any(map(is_lookahead, jax.tree.leaves(state, is_leaf=is_lookahead)))
