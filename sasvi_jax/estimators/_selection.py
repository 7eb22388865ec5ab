"""The search over alpha and l1_ratio that the cross-validated estimators share."""

from numbers import Integral
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from sasvi_jax.estimators import _programs
from sasvi_jax.estimators._base import PenalizedLinearModel
from sasvi_jax.estimators._training_set import Folds, TrainingSet


class CrossValidatedModel(PenalizedLinearModel):
    alphas: Any
    eps: float
    l1_ratio: Any

    def _select(self, data: TrainingSet, folds: Folds) -> Float[np.ndarray, "ratios L folds"]:
        """Set `alphas_`, `alpha_`, `alpha_1se_` and `l1_ratio_`; return the held-out losses."""
        ratios = np.atleast_1d(np.asarray(self.l1_ratio, dtype=float))
        grids = np.array([self._grid(data, ratio) for ratio in ratios])
        runs = [
            _programs.cross_validate(data, self._settings(data, ratio), grid, folds)
            for ratio, grid in zip(ratios, grids.astype(data.y.dtype), strict=True)
        ]
        stacked = jax.tree.map(lambda *fields: np.stack(fields), *runs)
        losses = stacked.fold_loss.transpose(0, 2, 1)
        if not np.isfinite(losses).all():
            raise ValueError(f"X, y, alphas or a weight is too large or small for {data.y.dtype}")
        self._warn_unless_converged(stacked.converged, stacked.gap, "A fit in cross-validation")

        # Folds count equally, as in scikit-learn; `sj.cross_validate` weights them by size.
        mean = losses.mean(axis=-1)
        row, best = np.unravel_index(mean.argmin(), mean.shape)
        standard_error = losses[row, best].std() / np.sqrt(max(1, losses.shape[-1] - 1))
        self.l1_ratio_ = float(ratios[row])
        self.alpha_ = float(grids[row, best])
        self.alpha_1se_ = float(grids[row, mean[row] <= mean[row, best] + standard_error].max())
        self.alphas_ = grids if isinstance(self.alphas, Integral) and len(grids) > 1 else grids[0]
        return losses

    def _grid(self, data: TrainingSet, l1_ratio: float) -> Float[np.ndarray, " L"]:
        if not isinstance(self.alphas, Integral):
            return np.sort(np.asarray(self.alphas, dtype=float))[::-1]
        # Where zero solves every alpha, any grid will do.
        largest = float(_programs.alpha_max(data, self._settings(data, l1_ratio))) or 1.0
        return largest * np.geomspace(1, self.eps, int(self.alphas))
