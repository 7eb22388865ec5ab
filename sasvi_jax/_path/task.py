"""What a driver is asked to do, and where it writes its answers."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._inputs.model import static
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import count, take
from sasvi_jax._problem.problem import Features, Problem

SOLVERS = ("auto", "fista", "ista")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    tol: Scalar
    max_steps: Int[Array, ""]
    warm_start: Features | None
    rule: str = static()
    solver: str = static()
    max_nonzero: int | None = static()


class Task(NamedTuple):
    problem: Problem
    settings: Settings
    lambdas: Float[Array, " L"]  # descending
    rows: Int[Array, " L"]  # where each stands in the caller's order
    null_correlation: Features


class Report(NamedTuple):
    """All but the coefficients, for one λ or along a leading axis."""

    fitted: Float[Array, "... n"]
    intercept: Float[Array, "..."]
    gap: Float[Array, "..."]
    n_kept: Int[Array, "..."]
    n_steps: Int[Array, "..."]
    n_nonzero: Int[Array, "..."]


def make_report(
    problem: Problem, coef: Array, fitted: Array, gap: Array, n_kept: Array, n_steps: Array
) -> Report:
    n_nonzero = problem.shards.sum(count(coef != 0))
    return Report(fitted, problem.loss.intercept(fitted), gap, n_kept, n_steps, n_nonzero)


class Solution(NamedTuple):
    """In the caller's order. Without `indices`, `values` has a column for every feature."""

    values: Float[Array, "L k"]
    indices: Int[Array, "L k"] | None
    report: Report

    def write(
        self,
        rows: Int[Array, " b"],
        coef: Float[Array, "b m"],
        features: Int[Array, " m"] | None,
        report: Report,
    ) -> "Solution":
        """Rows past the end are skipped. Without `features`, `coef` covers them all."""

        def put(whole: Array, part: Array) -> Array:
            return whole.at[rows].set(part, mode="drop")

        report = jax.tree.map(put, self.report, report)
        if self.indices is not None:
            values, indices = _largest(coef, features, self.indices.shape[1])
            return Solution(put(self.values, values), put(self.indices, indices), report)
        if features is None:
            return Solution(put(self.values, coef), None, report)
        values = self.values.at[rows[:, None], features[None]].set(coef, mode="drop")
        return Solution(values, None, report)


def empty_solution(
    problem: Problem, length: int, size: int | None, valid: Bool[Array, ""]
) -> Solution:
    """Invalid input leaves this untouched, so it then holds NaN."""
    blank = jnp.where(valid, 0, jnp.nan).astype(problem.dtype)
    floats, counts = jnp.full(length, blank), jnp.zeros(length, jnp.int32)
    fitted = jnp.full((length, problem.loss.y.size), blank)
    return Solution(
        values=jnp.full((length, size or problem.width), blank),
        indices=None if size is None else jnp.zeros((length, size), jnp.int32),
        report=Report(fitted, floats, floats, counts, counts, counts),
    )


def _largest(
    coef: Float[Array, "b m"], features: Int[Array, " m"] | None, size: int
) -> tuple[Float[Array, "b k"], Int[Array, "b k"]]:
    # top_k is far faster in float32; the floor keeps a tiny value from rounding to zero.
    magnitude = jnp.maximum(jnp.abs(coef).astype(jnp.float32), jnp.finfo(jnp.float32).tiny)
    places = lax.top_k(jnp.where(coef == 0, 0, magnitude), min(size, coef.shape[1]))[1]
    values = jnp.take_along_axis(coef, places, axis=1)
    indices = jnp.where(values == 0, 0, places if features is None else take(features, places))
    padding = ((0, 0), (0, size - places.shape[1]))
    return jnp.pad(values, padding), jnp.pad(indices, padding)
