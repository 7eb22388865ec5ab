"""The values of λ on a path."""

from typing import Any, Literal

import numpy as np
from jaxtyping import Float
from pydantic import Field

from experiments.config import StrictModel
from experiments.data import DataError


class Grid(StrictModel):
    """Values of λ from λ_max down to `min_ratio` of it. The defaults are the paper's."""

    num: int = Field(default=100, ge=2)
    min_ratio: float = Field(default=0.05, gt=0, lt=1)
    spacing: Literal["linear", "log"] = "linear"

    def lambdas(self, lambda_max: Float[np.ndarray, "*B"]) -> Float[np.ndarray, "*B L"]:
        """A grid for each response."""
        if not np.all(lambda_max):
            raise DataError("y is orthogonal to every column, so every solution is 0")
        space: Any = np.linspace if self.spacing == "linear" else np.geomspace
        return np.multiply.outer(lambda_max, space(1.0, self.min_ratio, self.num))
