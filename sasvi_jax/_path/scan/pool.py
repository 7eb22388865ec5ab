"""The features that the next several λ's are solved on, and a bound on all the others."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.indexing import choose, count, entry, take
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.rounds.thin_product import bounded_levels, expand
from sasvi_jax._problem.certificate.duality import gap_from_parts, gap_parts
from sasvi_jax._problem.certificate.equalities import only_unpenalised
from sasvi_jax._problem.dense import DenseDesign
from sasvi_jax._problem.elementary import divide
from sasvi_jax._problem.iterate import Iterate, evaluate
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import safe_divide
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import ROUGH
from sasvi_jax._screening.region import Anchor
from sasvi_jax._screening.rules import keep
from sasvi_jax._screening.survivors import first_in_line


class Pool(NamedTuple):
    indices: Int[Array, " k"]
    gathered: Problem  # on these features alone
    by_rows: Float[Array, " nk"]  # their columns again. It is flat, so that XLA keeps this layout.
    null: Features  # their correlations at β = 0
    is_outside: Bool[Array, " p"]

    @property
    def problem(self) -> Problem:
        """`gathered` in the layout that a product of proved accuracy reads without a copy."""
        matrix = self.by_rows.reshape(self.gathered.loss.rows, -1)
        return self.gathered.with_design(DenseDesign(matrix))

    def part_of(self, anchor: Anchor) -> Anchor:
        """For an anchor whose support the pool holds."""
        point = anchor.point
        assert anchor.fit_correlation is not None
        coef, correlation, fit_correlation = (
            take(values, self.indices)
            for values in (point.coef, point.correlation, anchor.fit_correlation)
        )
        return Anchor(
            point._replace(coef=coef, correlation=correlation), fit_correlation, anchor.lam
        )


def has_room(problem: Problem, anchor: Anchor, size: int) -> Bool[Array, ""]:
    return count(problem.must_be_solved(anchor.point.coef)) <= size - size // 4


def fill_pool(inputs: PathInputs, anchor: Anchor, null: Features, lam: Scalar, size: int) -> Pool:
    """With the survivors of as many λ's as fit, and then with the most correlated features."""
    problem, penalty, point = inputs.problem, inputs.problem.penalty, anchor.point
    dual_norm = penalty.largest_dual_norm(point.correlation, problem.unit_error * point.error_scale)
    rank = safe_divide(dual_norm, lam * penalty.l1)
    if inputs.lambdas.size > 1:
        rank = jnp.where(_survivors_ahead(inputs, anchor, lam, size), jnp.inf, rank)
    is_usable = problem.norm > 0
    indices = first_in_line(problem, point.coef, penalty.shared(is_usable), rank, size)
    is_outside = is_usable.at[indices].set(False, mode="drop")
    return Pool(indices, *_gathered(problem, indices), take(null, indices), is_outside)


def empty_pool(problem: Problem, size: int) -> Pool:
    indices = jnp.full(size, problem.width, jnp.int32)
    shapes = jax.eval_shape(_gathered, problem, indices)
    part, by_rows = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return Pool(indices, part, by_rows, jnp.zeros_like(part.norm), problem.norm > 0)


def _gathered(problem: Problem, indices: Int[Array, " k"]) -> tuple[Problem, Array]:
    # A rounding that hides a penalised constraint is left to the pass over X.
    part = replace(problem, equalities=only_unpenalised(problem)).gather(indices)
    return part, part.features.T.ravel()


def _survivors_ahead(inputs: PathInputs, anchor: Anchor, lam: Scalar, size: int) -> Array:
    """The features whose sure-removal λ is above the furthest λ of the grid at which they fit.

    This is Theorem 4's bisection for all of them at once, since only that one λ is wanted.
    """
    problem, lambdas = inputs.problem, inputs.lambdas

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        fits, overflows, kept = state
        middle = (fits + overflows) // 2
        trial = keep(problem, anchor, entry(lambdas, middle), inputs.settings.rule)
        return choose(count(trial) <= size, (middle, overflows, trial), (fits, middle, kept))

    start = count(lambdas > lam) - 1, jnp.int32(lambdas.size), jnp.zeros(problem.width, bool)
    return loops.while_loop(lambda state: state[1] - state[0] > 1, halve, start)[2]


def whole_gap(
    problem: Problem,
    pool: Pool,
    point: Iterate,
    read: Iterate,
    null: Features,
    lam: Scalar,
    tol: Scalar,
) -> Scalar:
    """A bound on the whole problem's gap at a point of the pool, which reads no X.

    The correlations outside are known for two residuals: at β = 0, and where X was `read`.
    """
    zero = evaluate(problem, jnp.zeros_like(null), jnp.zeros_like(problem.loss.y), ROUGH, null)
    predictors, error_scales = (
        jnp.stack([getattr(each, name) for each in (zero, read, point)])
        for name in ("predictor", "error_scale")
    )
    probes = jnp.arange(2, dtype=jnp.int32)
    expansion = expand(problem, predictors, error_scales, probes, jnp.int32(3), Backend())[1]
    expansion = jax.tree.map(lambda field: field[2:], expansion)
    level = bounded_levels(problem, pool.is_outside, jnp.stack([null, read.correlation]), expansion)
    reach: Array | float = 0.0
    if pool.problem.equalities is not None:
        norms = divide(problem.penalty.dual_norm(problem.norm), problem.penalty.l1)
        reach = problem.largest(jnp.where(pool.is_outside, norms, 0))
    parts = gap_parts(pool.problem, point, lam, tol)
    return gap_from_parts(pool.problem, parts, lam, level[0], reach)
