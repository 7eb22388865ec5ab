"""The search over alpha and l1_ratio that the cross-validated estimators share."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import UNUSED, MetadataRouter, MethodMapping, process_routing

from sasvi_jax.estimators import _programs
from sasvi_jax.estimators._base import workers_for
from sasvi_jax.estimators._grid import GridModel
from sasvi_jax.estimators._training_set import Folds, TrainingSet


class CrossValidatedModel(GridModel):
    cv: Any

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
        return splitter.split(X, y, routed.pop("groups", groups), **routed)

    def _select(self, data: TrainingSet, folds: Folds) -> Float[np.ndarray, "ratios L folds"]:
        """Set `alphas_`, `alpha_`, `alpha_1se_` and `l1_ratio_`; return the held-out losses."""
        ratios = np.atleast_1d(np.asarray(self.l1_ratio, dtype=float))
        grids = np.array([self._grid(data, ratio) for ratio in ratios])
        runs = [
            self._along_grid(
                _programs.cross_validate, data, ratio, grid, folds, workers_for(self.n_jobs)
            )
            for ratio, grid in zip(ratios, grids, strict=True)
        ]
        losses, status, gap = jax.tree.map(lambda *fields: np.stack(fields), *runs)
        if not np.isfinite(losses).all():
            raise ValueError(f"X, y, alphas or a weight is too large or small for {data.y.dtype}")
        self._report(status, gap, "A fit in cross-validation")

        # Folds count equally, as in scikit-learn; `sj.cross_validate` weights them by size.
        mean = losses.mean(axis=-1)
        row, best = np.unravel_index(mean.argmin(), mean.shape)
        standard_error = losses[row, best].std() / np.sqrt(max(1, losses.shape[-1] - 1))
        self.l1_ratio_ = float(ratios[row])
        self.alpha_ = float(grids[row, best])
        self.alpha_1se_ = float(grids[row, mean[row] <= mean[row, best] + standard_error].max())
        self.alphas_ = grids if isinstance(self.alphas, Integral) and len(grids) > 1 else grids[0]
        return losses
