"""A model that is solved along a grid of alphas."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from sasvi_jax._runtime.memory import require_memory
from sasvi_jax.estimators import _programs
from sasvi_jax.estimators._base import PenalizedLinearModel
from sasvi_jax.estimators._training_set import TrainingSet, unpenalized


class GridModel(PenalizedLinearModel):
    alphas: Any
    eps: float
    l1_ratio: Any

    def _grid(self, data: TrainingSet, l1_ratio: float) -> Float[np.ndarray, "L *targets"]:
        if not isinstance(self.alphas, Integral):
            return np.sort(np.asarray(self.alphas, dtype=float))[::-1]
        if l1_ratio == 0:
            raise ValueError(
                "With l1_ratio=0 no alpha makes every coefficient zero, so an automatic grid "
                "has no start: give a list of alphas"
            )
        needed = int(self.alphas) * (8 + min(data.X.shape) * data.y.dtype.itemsize)
        require_memory(needed, f"alphas={int(self.alphas):,}", "ask for a shorter grid")
        # Where zero solves every alpha, any grid will do.
        largest = _programs.alpha_max(data, self._settings(data, l1_ratio))
        ratios = np.geomspace(1, self.eps, int(self.alphas))
        return np.multiply.outer(ratios, np.where(largest == 0, 1, largest))

    def _along_grid(
        self,
        program: Callable[..., Any],
        data: TrainingSet,
        l1_ratio: float,
        grid: Float[np.ndarray, "L *targets"],
        *arguments: Any,
    ) -> Any:
        """The results of `program`, whose first axis is the grid's. Zeros must end the grid."""
        settings, grid = self._settings(data, l1_ratio), grid.astype(data.y.dtype)
        is_zero = ~grid.reshape(len(grid), -1).any(axis=1)
        parts = [(data, grid[~is_zero]), (unpenalized(data), np.ones_like(grid[is_zero]))]
        runs = [
            program(part, settings, alphas, *arguments) for part, alphas in parts if alphas.size
        ]
        return jax.tree.map(lambda *fields: np.concatenate(fields), *runs)
