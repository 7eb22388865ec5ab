"""Goes on below an automatic grid, and keeps that only if it gains more than a standard error."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Bool, Float

from sasvi_jax._selection.fold_scores import Scores
from sasvi_jax._selection.search_end import (
    Curve,
    Outlook,
    has_ended,
    held_out_curve,
    last_of_note,
)

_LEAST_RATIO = 1e-11

# For each l1_ratio and each target. The scores have an axis of folds before the last.
Grids = Float[np.ndarray, "R *targets L"]


def mean_and_error(
    losses: Float[np.ndarray, "... folds L"],
) -> tuple[Float[np.ndarray, "... L"], Float[np.ndarray, "... L"]]:
    """Folds count equally, as in scikit-learn; `sj.cross_validate` weights them by size."""
    return losses.mean(axis=-2), losses.std(axis=-2) / np.sqrt(max(1, losses.shape[-2] - 1))


def further_down(
    score: Callable[[Grids], Scores], grids: Grids, first: Scores
) -> tuple[Grids, Scores, Bool[np.ndarray, "*targets"]]:
    """The grids and scores to choose from, and whose search has not found its end.

    Each further grid has the length of the first, so that its program serves.
    """
    length, scores, latest = grids.shape[-1], first._replace(outlook=None), first
    goes_on = np.ones(grids.shape[:-1], bool)
    steps = (grids[..., -1:] / grids[..., :1]) ** (np.arange(1, length + 1) / (length - 1))
    while True:  # each grid spans three decades or more, so there are four at most
        curves = _curves(grids, scores)
        for place in map(tuple, np.argwhere(goes_on).tolist()):
            outlook = Outlook(*(field[place] for field in latest.outlook or ()))
            goes_on[place] = not has_ended(curves(place), -1, outlook.of_all_folds())
        wants_more = goes_on & (grids[..., -1] > _LEAST_RATIO * grids[..., 0])
        if not wants_more.any():
            break
        lower = np.where(wants_more[..., None], grids[..., -1:] * steps, np.nan)
        latest = score(lower)
        goes_on &= np.isfinite(np.asarray(latest.loss)).all(axis=(-2, -1))
        grids = _joined(goes_on[..., None], grids, lower)
        join = partial(_joined, goes_on[..., None, None])
        scores = jax.tree.map(join, scores, latest._replace(outlook=None))
    return *_worth_keeping(length, grids, scores), np.asarray(goes_on.any(axis=0))


def _curves(grids: Grids, scores: Scores) -> Callable[[tuple[int, ...]], Curve]:
    mean, error = mean_and_error(np.asarray(scores.loss))
    return lambda place: held_out_curve(grids[place], mean[place], error[place])


def _joined(is_new: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Where `new` does not count, the last of `old` stands in its place."""
    return np.concatenate([old, np.where(is_new, new, old[..., -1:])], axis=-1)


def _worth_keeping(length: int, grids: Grids, scores: Scores) -> tuple[Grids, Scores]:
    """A grid that is shorter than another repeats its last row."""
    if grids.shape[-1] == length:
        return grids, scores
    last, curves = np.full(grids.shape[:-1], length - 1), _curves(grids, scores)
    for target in np.ndindex(grids.shape[1:-1]):
        own = [curves((ratio, *target)) for ratio in range(len(grids))]
        best = min(own, key=lambda curve: curve.loss.min())
        if min(curve.loss[:length].min() for curve in own) > best.loss.min() + best.margin:
            last[:, *target] = [max(last_of_note(curve), length - 1) for curve in own]
    rows = np.minimum(np.arange(last.max() + 1), last[..., None])
    kept = jax.tree.map(lambda field: np.take_along_axis(field, rows[..., None, :], -1), scores)
    return np.take_along_axis(grids, rows, -1), kept
