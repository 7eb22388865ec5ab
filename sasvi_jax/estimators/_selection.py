"""The search over alpha and l1_ratio that the cross-validated estimators share."""

from collections.abc import Iterable
from functools import partial
from inspect import signature
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import UNUSED, MetadataRouter, MethodMapping, process_routing

from sasvi_jax._fit.grid_ends import falls_beyond
from sasvi_jax._runtime.memory import require_memory
from sasvi_jax._selection.fold_scores import Scores
from sasvi_jax.estimators import _programs
from sasvi_jax.estimators._base import Fit, warn, workers_for
from sasvi_jax.estimators._grid import GridModel
from sasvi_jax.estimators._longer_grid import Grids, further_down, mean_and_error
from sasvi_jax.estimators._training_set import Folds, TrainingSet, unpenalized

_DEFAULT_EPS = 1e-3


class CrossValidatedModel(GridModel):
    cv: Any
    l1_ratio_: Any  # this and the two alphas are arrays if each target has its own
    alpha_: Any
    alpha_1se_: Any

    def get_metadata_routing(self) -> MetadataRouter:
        """Ask for what the splitter asks for, beside the estimator's own requests."""
        own = super().get_metadata_routing()
        if own.fit.requests.get("groups", False) is None:  # not set: the splitter decides
            own.fit.add_request(param="groups", alias=UNUSED)
        # Any other `cv` asks for nothing, and reading it could use up a generator.
        splitter = check_cv(self.cv if hasattr(self.cv, "split") else None)
        to_split = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=self).add_self_request(own)
        return router.add(splitter=splitter, method_mapping=to_split)

    def _splits(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, params: dict[str, Any]
    ) -> Iterable[tuple[Any, Any]]:
        routed = {}
        if get_config()["enable_metadata_routing"]:
            routing = process_routing(self, "fit", sample_weight=sample_weight, **params)
            routed = dict(routing.splitter.split)
        elif params:
            raise TypeError(
                f"fit got {', '.join(params)}, which can reach the splitter only after "
                "sklearn.set_config(enable_metadata_routing=True)"
            )
        splitter = check_cv(self.cv, y, classifier=is_classifier(self))
        groups = routed.pop("groups", groups)
        if "groups" in signature(splitter.split).parameters:
            return splitter.split(X, y, groups=groups, **routed)
        by_position = () if groups is None else (groups,)
        return splitter.split(X, y, *by_position, **routed)

    def _search(self, data: TrainingSet, folds: Folds) -> tuple[np.ndarray, Fit]:
        """Set `alphas_`, `alpha_`, `alpha_1se_` and `l1_ratio_`, for each target that has its own.

        Returns the held-out losses, as `mse_path_` has them, and the final fit.
        """
        ratios = np.atleast_1d(np.asarray(self.l1_ratio, dtype=float))
        targets = () if self._loss == "multitask" else data.y.shape[:-1]
        grids, losses, is_open = self._held_out_losses(data, folds, ratios, targets)
        if targets:
            grids, losses = grids.swapaxes(0, 1), losses.swapaxes(0, 1)
            choices = zip(*map(partial(_choose, ratios), grids, losses), strict=True)
            self.l1_ratio_, self.alpha_, self.alpha_1se_, falls = map(np.array, choices)
            losses, fit = np.array([x.mT.squeeze() for x in losses]), self._solve_each_target(data)
        else:
            self.l1_ratio_, self.alpha_, self.alpha_1se_, falls = _choose(ratios, grids, losses)
            losses, fit = losses.mT.squeeze(), self._solve_as_a_fold(data, folds)
        if np.any(is_short := falls & is_open):
            remedy = "lower eps" if isinstance(self.alphas, Integral) else "add lower alphas"
            whose = f" for {np.sum(is_short)} of {np.size(is_short)} targets" if targets else ""
            warn(f"The held-out loss is still falling at the least alpha{whose}: {remedy}.")
        return losses, fit

    def _held_out_losses(
        self,
        data: TrainingSet,
        folds: Folds,
        ratios: Float[np.ndarray, " R"],
        targets: tuple[int, ...],
    ) -> tuple[Grids, Float[np.ndarray, "R *targets folds L"], Bool[np.ndarray, "*targets"]]:
        """Set `alphas_`. Returns the grids, their losses, and whose search has found no end."""
        is_automatic = isinstance(self.alphas, Integral)
        if targets:
            length = int(self.alphas) if is_automatic else len(self.alphas)
            # Each alpha has a loss and a gap for each fold, which are held twice while stacked.
            require_memory(
                len(ratios) * length * len(data.y) * (8 + 4 * len(folds[0]) * data.y.itemsize),
                f"alpha_per_target, with {length:,} alphas for {len(data.y):,} targets,",
                "ask for a shorter grid, or fit fewer targets at a time",
                on_host=True,
            )
        grids = np.array([self._grid(data, ratio).T for ratio in ratios])
        alphas = grids[0]
        if targets and not is_automatic:
            grids = np.repeat(grids[:, None], len(data.y), axis=1)
        score = partial(self._score_grids, data, folds, ratios)
        scores, is_open = score(grids), np.ones(targets, bool)
        if not np.isfinite(np.asarray(scores.loss)).all():
            raise ValueError(f"X, y, alphas or a weight is too large or small for {data.y.dtype}")
        if is_automatic:
            # A larger eps than scikit-learn's default asks for a short grid.
            if self.alphas > 1 and self.eps <= _DEFAULT_EPS:
                grids, scores, is_open = further_down(score, grids, scores)
            alphas = np.moveaxis(grids, 0, -2) if len(grids) > 1 else grids[0]
        self._report(scores.status, scores.gap, "A fit in cross-validation", data)
        self.alphas_ = alphas
        return grids, np.asarray(scores.loss), is_open

    def _score_grids(
        self, data: TrainingSet, folds: Folds, ratios: Float[np.ndarray, " R"], grids: Grids
    ) -> Scores:
        """With the axes (R, *targets, folds, L). An alpha of NaN costs nothing."""
        score = partial(self._along_grid, _programs.cross_validate, data)
        runs = [
            score(ratio, grid.T, folds, workers_for(self.n_jobs))
            for ratio, grid in zip(ratios, grids, strict=True)
        ]
        scores = jax.tree.map(lambda *fields: np.stack([field.T for field in fields]), *runs)
        return scores._replace(outlook=jax.tree.map(lambda field: field[..., -1], scores.outlook))

    def _solve_as_a_fold(self, data: TrainingSet, folds: Folds) -> Fit:
        # As many alphas as the folds had, so that their program serves.
        length = self.alphas
        if not isinstance(length, Integral):
            length = np.count_nonzero((self.alphas_ == 0) == (self.alpha_ == 0))
        own, alpha = (data, self.alpha_) if self.alpha_ else (unpenalized(data), 1.0)
        alphas = np.full(length, alpha, data.y.dtype)
        result = _programs.solve_as_a_fold(own, self._settings(data, self.l1_ratio_), alphas, folds)
        self._report(result.status, result.gap, "The fit", own)
        return self._unpadded(result, data)

    def _solve_each_target(self, data: TrainingSet) -> Fit:
        """Together, as far as they have chosen the same model."""
        models = np.stack([self.l1_ratio_, self.alpha_ == 0], axis=1)
        distinct, labels = np.unique(models, axis=0, return_inverse=True)
        fits = [
            self._solve(data._replace(y=data.y[labels == k]), self.alpha_[labels == k], ratio)
            for k, (ratio, _) in enumerate(distinct)
        ]
        places = np.argsort(np.argsort(labels, kind="stable"))
        return jax.tree.map(lambda *fields: np.concatenate(fields)[places], *fits)


def _choose(
    ratios: Float[np.ndarray, " R"],
    grids: Float[np.ndarray, "R L"],
    losses: Float[np.ndarray, "R folds L"],
) -> tuple[Any, Any, Any, Any]:
    """The best l1_ratio and alpha, the alpha within one standard error, and a short grid."""
    mean, error = mean_and_error(losses)
    which, best = np.unravel_index(mean.argmin(), mean.shape)
    grid, mean, error = grids[which], mean[which], error[which]
    sparse = grid[mean <= mean[best] + error[best]].max()
    is_short = grid.all() and falls_beyond(grid, mean)
    return float(ratios[which]), float(grid[best]), float(sparse), is_short
