"""Tells a solve that still improves from one that has reached the precision of its dtype."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon

_IDLE_ROUNDS = 3


class Progress(NamedTuple):
    gap: Scalar
    objective: Scalar
    idle: Int[Array, ""]  # checks since either of the two last improved

    @property
    def is_stalled(self) -> Bool[Array, ""]:
        return self.idle >= _IDLE_ROUNDS

    def is_stalled_after(
        self, checks: Int[Array, ""], patience: int = _IDLE_ROUNDS, floor: Array | float = 0.0
    ) -> Bool[Array, ""]:
        """A solve that has taken long to come this far may also pause for long.

        It gets no such time at the precision of the dtype, or below a `floor` on the gap.
        """
        is_at_precision = (self.gap < 64 * epsilon(self.gap.dtype)) | (self.gap < floor)
        return self.idle >= jnp.where(is_at_precision, _IDLE_ROUNDS + 1, patience + checks // 2)

    def after(self, gap: Scalar, objective: Scalar, negligible: Array | float = 0.0) -> "Progress":
        closer = gap < 0.9 * self.gap
        lower = objective < self.objective * (1 - 4 * epsilon(objective.dtype)) - negligible
        return Progress(
            jnp.where(closer, gap, self.gap),
            jnp.where(lower, objective, self.objective),
            jnp.where(closer | lower, 0, self.idle + 1),
        )


def no_progress(dtype: Any) -> Progress:
    return Progress(jnp.full((), jnp.inf, dtype), jnp.full((), jnp.inf, dtype), jnp.int32(0))
