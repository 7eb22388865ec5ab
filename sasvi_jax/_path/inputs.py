"""What one lane of the engine is asked to do."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._inputs.limits import Until
from sasvi_jax._inputs.settings import Settings
from sasvi_jax._lanes.collectives import Shards
from sasvi_jax._lanes.indexing import entry
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.units import Units


@jax.tree_util.register_static
@dataclass(frozen=True)
class Extras:
    """What the library itself wants of a solve, beside the user's result."""

    fitted: bool = False  # Xβ for each λ
    last_point: bool = False  # β at the least λ, so that no other row need be kept
    ends_in_doubt: bool = False  # at the first such row, since the lane will be restarted
    is_hard: bool = False  # the pivots of the Gram solver have failed on it


class PathEnd(NamedTuple):
    """Where a path may end before its grid does."""

    most_selected: Int[Array, " L"]  # it ends after a row with more, from the largest λ down
    n_needed: Int[Array, ""] | None = None  # a later row is given up, and gets no fallback


class PathInputs(NamedTuple):
    """In the solver's units."""

    problem: Problem
    settings: Settings
    lambdas: Float[Array, " L"]  # descending
    order: Int[Array, " L"]  # where each stands in the caller's order
    valid: Bool[Array, ""]
    extras: Extras
    units: Units | None  # the way back, for a rule of the user's
    end: PathEnd | None
    until: Until | None = None  # with it, `lambdas` holds one number that means nothing

    @property
    def seeks_solution(self) -> bool:
        """The default solvers go on to the optimality conditions. A named one stops at the gap."""
        return self.settings.solver == "auto"

    def negligible(self, gap: Float[Array, ""], loss: Float[Array, ""]) -> Float[Array, ""]:
        """A round that lowers the objective by less, and comes no closer otherwise, is idle."""
        tol = self.settings.tol
        return 1e-4 * tol * jnp.where(gap <= tol, loss, self.problem.null_objective)

    def is_lost(self, miss: Float[Array, "*rows"]) -> Bool[Array, "*rows"]:
        return (miss == jnp.inf) & self.extras.ends_in_doubt

    def n_selected(self, problem: Problem, coef: Float[Array, " k"]) -> Int[Array, ""] | None:
        """What `end` limits, if there is one. `problem` may be a part of the whole."""
        if self.end is None:
            return None
        return problem.total(problem.penalty.selected(coef).astype(jnp.int32))

    def must_stop(
        self, n_selected: Int[Array, ""] | None, position: Int[Array, ""]
    ) -> Bool[Array, ""]:
        """After the λ at `position`. Nothing ends before the first."""
        if n_selected is None or self.end is None:
            return jnp.bool_(False)
        return (n_selected > entry(self.end.most_selected, position)) & (position >= 0)

    @property
    def n_needed(self) -> Int[Array, ""] | None:
        return None if self.end is None else self.end.n_needed


class Request(NamedTuple):
    """A fit in the caller's terms, from which the fallback can start afresh."""

    data: Data  # or None, for a fallback that keeps the dtype
    units: Units
    grid: Float[Array, " L"]
    settings: Settings
    extras: Extras = Extras()
    shards: Shards = Shards()
    end: PathEnd | None = None
    until: Until | None = None

    def inputs(self, problem: Problem) -> PathInputs:
        """For the problem that was built with `units`."""
        settings, units, lambdas = self.settings, self.units, self.units.lambdas_in(self.grid)
        if settings.warm_start is not None:
            settings = replace(settings, warm_start=units.coef_in(settings.warm_start))
        if problem.loss.fit_intercept:  # leaves room for the rounding of the intercept
            settings = replace(settings, tol=settings.tol * (63 / 64))
        order = jnp.argsort(lambdas, descending=True).astype(jnp.int32)
        valid = is_valid(problem, lambdas, settings)
        own_units = None if settings.own_rule is None else units
        end, limit = self.end, settings.max_features
        if limit is not None:
            end = PathEnd(jnp.full(order.size, limit, jnp.int32))
        until = None if self.until is None else self.until.in_units(units)
        valid = valid if until is None else valid & until.is_valid
        return PathInputs(
            problem, settings, lambdas[order], order, valid, self.extras, own_units, end, until
        )


def is_valid(problem: Problem, lambdas: Float[Array, " L"], settings: Settings) -> Bool[Array, ""]:
    valid = problem.valid & jnp.all(jnp.isfinite(lambdas) & (lambdas > 0))
    if settings.warm_start is not None:
        valid &= jnp.isfinite(settings.warm_start).all()
    return valid & (settings.tol >= 0) & (settings.max_steps > 0)
