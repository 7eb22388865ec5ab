"""What one lane of the engine is asked to do."""

from typing import NamedTuple

import jax.numpy as jnp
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

    def n_selected(self, problem: Problem, coef: Float[Array, " k"]) -> Int[Array, ""] | None:
        """What `max_features` limits, if it is set. `problem` may be a part of the whole."""
        if self.settings.max_features is None:
            return None
        return problem.total(problem.penalty.selected(coef).astype(jnp.int32))

    def must_stop(self, n_selected: Int[Array, ""] | None) -> Bool[Array, ""]:
        limit = self.settings.max_features
        return jnp.bool_(False) if n_selected is None or limit is None else n_selected > limit
