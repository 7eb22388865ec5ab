"""Pictures of a path, of its cross-validation, of stability and of intervals.

Each function draws on the `Axes` it is given, or on a new figure, and returns that `Axes`.
λ falls from left to right, the direction in which a path is solved.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from sasvi_jax import CompactResult, CrossValidation, PathResult, Status
from sasvi_jax._inputs.groups import check_groups
from sasvi_jax._problem.data import Groups
from sasvi_jax.inference import DebiasedLasso, StabilitySelection, StableGraph

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.ticker import LogFormatter, StrMethodFormatter
except ImportError as error:
    raise ImportError(
        "sasvi_jax.plots needs matplotlib: pip install 'sasvi-jax[plots]'", name=error.name
    ) from error

__all__ = [
    "plot_cross_validation",
    "plot_instability",
    "plot_intervals",
    "plot_kept",
    "plot_path",
    "plot_stability",
]

_LOSS_PATHS = ("mse_path_", "log_loss_path_", "deviance_path_")


def plot_path(
    result: PathResult | CompactResult,
    ax: Axes | None = None,
    *,
    feature_names: Sequence[str] | None = None,
    highlight: int = 10,
    groups: Int[ArrayLike, " p"] | None = None,
) -> Axes:
    """Draw each coefficient that is ever nonzero against λ.

    For a multi-task path it draws the norm of each feature's row.

    Args:
        result: one path, dense or compact.
        ax: the axes to draw on. The default is a new figure.
        feature_names: a name for each feature, or for each group in the order of the sorted labels.
        highlight: how many of the largest get a colour and a legend entry. The rest are grey.
        groups: those of the fit, to draw the norm of each group.

    Returns:
        The axes.
    """
    lambdas, order = _descending(result.lambdas)
    features, coef = _active_coefficients(result)
    labels, quantity = None, "coefficient"
    if coef.ndim == 3:
        coef, quantity = np.linalg.norm(coef, axis=2), "norm over the tasks"
    if groups is not None:
        width = result.n_features if isinstance(result, CompactResult) else result.coef.shape[1]
        features, coef = _group_norms(check_groups(groups, width), features, coef)
        labels, quantity = np.unique(groups), "norm of the group"
    if highlight < 0:
        raise ValueError(f"highlight must not be negative, got {highlight}")
    names = _names(features, feature_names)
    if labels is not None and feature_names is None:
        names = [f"group {label}" for label in labels[features]]
    by_size = np.argsort(-np.abs(coef).max(axis=0), kind="stable")
    curves = coef[order].T

    ax = _lambda_axes(ax, quantity)
    _draw_in_grey(ax, lambdas, curves[by_size[highlight:]])
    for column in by_size[:highlight]:
        ax.plot(lambdas, curves[column], marker=_marker(lambdas), label=names[column])
    ax.plot(lambdas, np.zeros_like(lambdas), color="black", linewidth=0.6)
    if highlight and features.size:
        ax.legend(fontsize="small", ncols=2, loc="best")
    return ax


def plot_kept(
    result: PathResult | CompactResult,
    ax: Axes | None = None,
    *,
    label: str = "kept",
    support: bool = True,
) -> Axes:
    """Draw how many features the rule kept at each λ, above the support that no rule can beat.

    For `solver="auto"` this is a count, and not work saved. To compare rules on equal terms, solve
    with "fista" and `rule=lambda point, lam: point.keep(lam, rule=name)`, which screens all
    features from the λ before. Draw the paths on one `Axes`, each with its `label`, and leave
    `support` on for only one of them.

    Args:
        result: one path, dense or compact.
        ax: the axes to draw on. The default is a new figure.
        label: the name of the curve in the legend.
        support: whether to draw the size of the support too.

    Returns:
        The axes.
    """
    lambdas, order = _descending(result.lambdas)
    ax = _lambda_axes(ax, "features")
    ax.plot(lambdas, np.asarray(result.n_kept)[order], marker=_marker(lambdas), label=label)
    if support:
        values = result.values if isinstance(result, CompactResult) else result.coef
        is_active = np.asarray(values).reshape(*values.shape[:2], -1).any(axis=2)
        sizes = np.where(result.status == Status.OVERFLOW, np.nan, is_active.sum(axis=1))[order]
        ax.plot(lambdas, sizes, "k:", marker=_marker(lambdas), label="nonzero")
    # Counts span decades and start at zero.
    ax.set_yscale("symlog", linthresh=1, linscale=0.4)
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.set_ylim(0, max(2, 1.5 * ax.dataLim.y1))
    ax.legend()
    return ax


def plot_cross_validation(validation: CrossValidation | Any, ax: Axes | None = None) -> Axes:
    """Draw the held-out loss, a band of one standard error, and the two choices of λ.

    Args:
        validation: from `cross_validate`, or a fitted estimator such as `LassoCV`. That is drawn
            against its alphas, at the `l1_ratio` that it chose.
        ax: the axes to draw on. The default is a new figure.

    Returns:
        The axes.
    """
    if isinstance(validation, CrossValidation):
        symbol, grid = "λ", validation.lambdas
        mean, error = np.asarray(validation.mean_loss), np.asarray(validation.standard_error)
        choices = validation.lambda_min, validation.lambda_1se
    else:
        symbol, (grid, losses) = "alpha", _fold_losses(validation)
        mean, error = losses.mean(axis=1), losses.std(axis=1) / max(1, losses.shape[1] - 1) ** 0.5
        is_close = mean <= mean.min() + error[mean.argmin()]  # scikit-learn's have no `alpha_1se_`
        choices = np.asarray(validation.alpha_).item(), np.asarray(grid)[is_close].max()
    lambdas, order = _descending(grid)
    mean, error = mean[order], error[order]

    ax = _lambda_axes(ax, "held-out loss")
    ax.set_xlabel(symbol)
    (curve,) = ax.plot(lambdas, mean, marker=_marker(lambdas), label="mean ± standard error")
    ax.fill_between(
        lambdas, mean - error, mean + error, color=curve.get_color(), alpha=0.2, linewidth=0
    )
    names = {"minimum": "--", "one standard error": ":"}
    for lam, (name, style) in zip(map(float, choices), names.items(), strict=True):
        label = f"{name}, {symbol} = {lam:.3g}"
        ax.axvline(lam, color="black", linestyle=style, linewidth=1, label=label)
    ax.legend()
    return ax


def _fold_losses(model: Any) -> tuple[Any, Float[np.ndarray, "L folds"]]:
    """The alphas of a fitted estimator and its held-out losses, at the `l1_ratio` that it chose."""
    paths = [name for name in _LOSS_PATHS if hasattr(model, name)]
    if not paths:
        raise TypeError(
            "validation must be a result of cross_validate, or a cross-validated estimator that "
            f"has been fitted, but this {type(model).__name__} is neither"
        )
    if np.size(model.alpha_) > 1:
        raise ValueError("this estimator has an alpha for each target; fit and draw one target")
    ratios, grids = np.atleast_1d(getattr(model, "l1_ratio", 1)), np.atleast_2d(model.alphas_)
    chosen = int(np.abs(ratios - getattr(model, "l1_ratio_", 1)).argmin())
    losses = np.reshape(getattr(model, paths[0]), (ratios.size, grids.shape[1], -1))
    return grids[chosen if len(grids) > 1 else 0], losses[chosen]


def plot_stability(
    result: StabilitySelection,
    ax: Axes | None = None,
    *,
    threshold: float = 0.6,
    feature_names: Sequence[str] | None = None,
) -> Axes:
    """Draw how often each feature is selected against λ.

    Args:
        result: from `stability_selection`.
        ax: the axes to draw on. The default is a new figure.
        threshold: the features that reach it get a colour and a legend entry.
        feature_names: a name for each column of X.

    Returns:
        The axes.
    """
    lambdas, order = _descending(result.lambdas)
    curves, is_stable = np.asarray(result.path)[order].T, np.asarray(result.select(threshold))
    names = _names(np.flatnonzero(is_stable), feature_names)
    ax = _lambda_axes(ax, "selection probability")
    _draw_in_grey(ax, lambdas, curves[~is_stable & curves.any(axis=1)])
    for name, curve in zip(names, curves[is_stable], strict=True):
        ax.plot(lambdas, curve, marker=_marker(lambdas), label=name)
    ax.axhline(threshold, color="black", linestyle="--", linewidth=1)
    ax.set_ylim(-0.02, 1.02)
    if names:
        ax.legend(fontsize="small", ncols=2, loc="best")
    return ax


def plot_instability(result: StableGraph, ax: Axes | None = None) -> Axes:
    """Draw the instability of a graph against λ, with the threshold and the chosen λ.

    If the choice took account of chance, a second axis shows the share of the edges that it gives.

    Args:
        result: from `stable_graph`.
        ax: the axes to draw on. The default is a new figure.

    Returns:
        The axes.
    """
    lambdas, order = _descending(result.lambdas)
    chosen = float(np.asarray(result.lambdas)[int(result.index)])
    ax = _lambda_axes(ax, "instability")
    ax.plot(lambdas, np.asarray(result.instability)[order], marker="o")
    style: dict[str, Any] = {"color": "black", "linewidth": 1}
    ax.axhline(float(result.threshold), linestyle=":", label="threshold", **style)
    ax.axvline(chosen, linestyle="--", label=f"chosen, λ = {chosen:.3g}", **style)
    ax.set_ylim(bottom=0)
    ax.legend()
    if result.chance is not None:
        shares = ax.twinx()
        shares.plot(lambdas, np.asarray(result.chance)[order], marker="s", color="C1")
        shares.set_ylabel("share of the edges by chance", color="C1")
        shares.set_ylim(0, 1.02)
    return ax


def plot_intervals(
    result: DebiasedLasso,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
    top: int = 20,
    feature_names: Sequence[str] | None = None,
) -> Axes:
    """Draw the estimates with the least p-values, each with its interval.

    Args:
        result: from `debiased_lasso`.
        ax: the axes to draw on. The default is a new figure.
        level: the coverage of each interval.
        top: how many features to draw.
        feature_names: a name for each column of X.

    Returns:
        The axes.
    """
    coef, error = np.asarray(result.coef), np.asarray(result.standard_error)
    known = np.flatnonzero(error < np.inf)
    shown = known[np.argsort(np.asarray(result.p_value)[known], kind="stable")][:top]
    half = np.asarray(result.interval(level)[1])[shown] - coef[shown]
    ax = _given_or_new(ax)
    ax.errorbar(coef[shown], np.arange(shown.size), xerr=half, fmt="o", capsize=2)
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_yticks(np.arange(shown.size), _names(np.asarray(result.features)[shown], feature_names))
    ax.yaxis.set_inverted(True)
    ax.set_xlabel(f"coefficient, with its {level:.0%} interval")
    return ax


def _names(features: Int[np.ndarray, " k"], names: Sequence[str] | None) -> list[str]:
    if names is None:
        return [f"feature {feature}" for feature in features]
    if len(names := list(names)) <= features.max(initial=-1):
        raise ValueError(
            f"feature_names has {len(names)} names, but feature {features.max()} is drawn"
        )
    return [str(names[feature]) for feature in features]


def _draw_in_grey(
    ax: Axes, lambdas: Float[np.ndarray, " L"], curves: Float[np.ndarray, "k L"]
) -> None:
    """As one line broken by NaNs, because a line each is slow for thousands."""
    broken = np.pad(curves, [(0, 0), (0, 1)], constant_values=np.nan).ravel()
    along = np.tile(np.append(lambdas, np.nan), len(curves))
    ax.plot(along, broken, color="0.75", linewidth=0.6, marker=_marker(lambdas))


def _descending(
    lambdas: Float[ArrayLike, "..."],
) -> tuple[Float[np.ndarray, " L"], Int[np.ndarray, " L"]]:
    """The grid from largest to smallest, and the order that sorts it."""
    grid = np.asarray(lambdas)
    if grid.ndim != 1:
        raise ValueError(
            f"expected one path, but its lambdas have shape {grid.shape}; "
            "take one of a batch with jax.tree.map(lambda field: field[i], result)"
        )
    order = np.argsort(-grid, kind="stable")
    return grid[order], order


def _active_coefficients(
    result: PathResult | CompactResult,
) -> tuple[Int[np.ndarray, " active"], Float[np.ndarray, "L active"]]:
    """The features that are ever nonzero and their coefficients, without a dense (L, p) copy."""
    if isinstance(result, CompactResult):
        compact = result.to_scipy()
        features = np.unique(compact.nonzero()[1])
        return features, compact[:, features].toarray()
    coef = np.asarray(result.coef)
    features = np.flatnonzero(coef.any(axis=(0, *range(2, coef.ndim))))
    return features, coef[:, features]


def _group_norms(
    groups: Groups, features: Int[np.ndarray, " active"], coef: Float[np.ndarray, "L active"]
) -> tuple[Int[np.ndarray, " groups"], Float[np.ndarray, "L groups"]]:
    numbers, owners = np.unique(np.asarray(groups.labels)[features], return_inverse=True)
    return numbers, np.sqrt([np.bincount(owners, row**2, len(numbers)) for row in coef])


def _given_or_new(ax: Axes | None) -> Axes:
    return pyplot.figure(layout="constrained").add_subplot() if ax is None else ax


def _lambda_axes(ax: Axes | None, ylabel: str) -> Axes:
    ax = _given_or_new(ax)
    ax.set(xscale="log", xlabel="λ", ylabel=ylabel)
    ax.xaxis.set_inverted(True)
    # Plain numbers: on a short grid, labels such as 4 × 10¹ run into each other.
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.5)))
    return ax


def _marker(lambdas: Float[np.ndarray, " L"]) -> str:
    """A line through a single point would be invisible."""
    return "o" if len(lambdas) == 1 else ""
