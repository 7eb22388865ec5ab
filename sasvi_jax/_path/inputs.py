"""What one lane of the engine is asked to do."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._inputs.settings import Settings
from sasvi_jax._problem.problem import Problem


class PathInputs(NamedTuple):
    problem: Problem
    settings: Settings
    lambdas: Float[Array, " L"]  # descending
    rows: Int[Array, " L"]  # where each stands in the caller's order
    valid: Bool[Array, ""]

    @property
    def negligible(self) -> Float[Array, ""]:
        """A round that lowers the objective by less, and leaves the gap as it is, is idle."""
        return 1e-4 * self.settings.tol * self.problem.null_objective
