"""What the rules need of X and y, computed once, and the way from any β to a point."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from sasvi_jax._inputs.arrays import is_result, positive_array, require_finite, shaped_array
from sasvi_jax._lanes.cached import in_cache
from sasvi_jax._problem.build import build_problem
from sasvi_jax._problem.certificate.equalities import with_unpenalised
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.dense import as_dense
from sasvi_jax._problem.iterate import Iterate, Products, evaluate, multiply
from sasvi_jax._problem.loss import Scalar, Vector
from sasvi_jax._problem.numerics import epsilon, safe_divide, safe_sqrt
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.sums import FOR_CUT, FOR_LEVEL, FOR_STRICT_LEVEL, TIGHT
from sasvi_jax._problem.units import Units
from sasvi_jax._runtime.program import program
from sasvi_jax._runtime.transfer import own_copy
from sasvi_jax._screening.estimate import Estimate, has_rounding_to_spare, solvers_coef
from sasvi_jax._screening.point import ScreeningPoint, shift_of_fit


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Screener:
    """X and y with the columns' norms and Xᵀy, as a pytree. `screener` makes one."""

    _problem: Problem
    _units: Units
    _null: Features  # the correlations at β = 0
    _response_size: Vector  # of what the caller subtracts the fit from, in the residual's units

    def at(
        self, coef: Any, lam: Any, *, fitted: Any = None, correlation: Any = None
    ) -> ScreeningPoint:
        """Describe any estimate of the solution at `lam`. Given both products, this reads no X.

        Your products are allowed the worst rounding of any order of summation, and no more. So
        they must be computed afresh from `coef`, at the full precision of the dtype: on an
        accelerator, pass `precision="highest"`. They prove nothing for a `coef` that the model
        does not allow, such as a negative one under `positive`, and every feature is then kept.

        For the logistic and Poisson losses, Sasvi needs a third product. Given `correlation`, it
        goes without, and takes the Gap Safe sphere around its region.

        Args:
            coef: β, of shape (p,), exact or not.
            lam: the λ that `coef` belongs to.
            fitted: Xβ, if you have it, without the intercept and the offset.
            correlation: Xᵀ(w·r), if you have it. Here w is `sample_weight`, and r is y less its
                fitted mean at the best intercept, with the labels 0 and 1 for the logistic loss.

        Returns:
            A `ScreeningPoint`.
        """
        problem, by_task = self._problem, self._units.y_shift.shape
        if jnp.ndim(problem.valid):
            raise ValueError("this is a batch of screeners: call `at` under jax.vmap")
        if is_result(coef):
            raise TypeError(
                "coef must be an array, since a screener has a model of its own: pass the result's "
                "coefficients, or give the result to screen, sasvi_bounds or sure_removal"
            )
        by_feature = problem.width // problem.loss.tasks, *by_task

        def checked(name: str, value: Any, shape: tuple[int, ...]) -> Any:
            value = shaped_array(name, value, shape, problem.dtype)
            require_finite(name, value)
            return value

        if fitted is not None:
            fitted = checked("fitted", fitted, (problem.loss.rows, *by_task))
        if correlation is not None:
            correlation = checked("correlation", correlation, by_feature)
        coef, lam = checked("coef", coef, by_feature), positive_array("lam", lam, (), problem.dtype)
        return _at(self, coef, lam, fitted, correlation)

    def __repr__(self) -> str:
        return f"Screener({type(self._problem.loss).__name__})"


def make_screener(data: Data) -> Screener:
    """A program would return a copy of X, so an X that it left as it was is put in afterwards."""
    if (dense := data.design.dense) is None or data.model.fit_intercept:
        return _prepare(data)
    matrix = own_copy(dense.matrix)
    bare = _prepare_without_matrix(data._replace(design=dense._replace(matrix=matrix)))
    return _with_matrix(bare, matrix)


def point_of(data: Data, coef: Array, lam: Scalar) -> ScreeningPoint:
    """Within a program, for checked arguments."""
    return _point(_screener(data), coef, lam, None, None)


def _with_matrix(screener: Screener, matrix: Float[Array, "n p"] | None) -> Screener:
    problem = screener._problem
    design = as_dense(problem.design_of_task)._replace(matrix=matrix, gram=None)  # type: ignore[arg-type]
    return replace(screener, _problem=problem.with_design(design))


@program
def _prepare_without_matrix(data: Data) -> Screener:
    return _with_matrix(_screener(data), None)


def _screener(data: Data) -> Screener:
    problem, units = build_problem(data)
    size = jnp.abs(data.y).ravel()
    if problem.loss.is_quadratic and data.model.offset is not None:  # it was taken out of y
        size += jnp.abs(data.model.offset)
    size = jnp.where(problem.loss.weight > 0, size * units.y / problem.loss.smoothness, 0)
    zeros = jnp.zeros_like(problem.norm), jnp.zeros_like(problem.loss.y)
    null = multiply(problem, *zeros, _for_cut(problem)).correlation
    return Screener(with_unpenalised(problem), units, null, size)


def _for_cut(problem: Problem) -> int:
    """Only a stored matrix is quicker for longer sums."""
    return TIGHT if problem.design_of_task.dense is None else FOR_CUT


def _for_level(problem: Problem) -> int:
    dense = FOR_LEVEL if has_rounding_to_spare(problem) else FOR_STRICT_LEVEL
    return TIGHT if problem.design_of_task.dense is None else dense


def _point(
    screener: Screener, coef: Array, lam: Scalar, fitted: Array | None, correlation: Array | None
) -> ScreeningPoint:
    problem, units, loss = screener._problem, screener._units, screener._problem.loss
    # The barrier stops XLA from folding a pass over a constant X while it compiles.
    problem = replace(problem, design=jax.tree.map(lax.optimization_barrier, problem.design))
    for_level = _for_level(problem) if correlation is None else TIGHT
    if fitted is None and correlation is None:
        products = multiply(problem, solvers_coef(problem, units, coef), at_once=for_level)
        error = jnp.zeros((), problem.dtype)
    else:
        problem, products, error = _from_products(screener, problem, coef, fitted, correlation)

    for_cut, second = _for_cut(problem), screener._null if loss.is_quadratic else None
    if second is None and correlation is None:
        second = problem.rmatvec(loss.centred(products.fitted), for_cut)
    roughness = jnp.array([problem.roughness(each) for each in (for_level, for_cut)], problem.dtype)
    estimate = Estimate(coef, products, second, roughness, error)
    valid = problem.valid & (lam > 0) & (lam < jnp.inf)
    return ScreeningPoint(lam, replace(problem, design=None, valid=valid), units, estimate)  # type: ignore[arg-type]


_prepare, _at = program(_screener), program(_point)


def _from_products(
    screener: Screener,
    problem: Problem,
    given: Array,
    fitted: Array | None,
    correlation: Array | None,
) -> tuple[Problem, Products, Scalar]:
    """The caller's products are of columns that are not centred, and err in proportion to those."""
    units, loss, error = screener._units, problem.loss, jnp.zeros((), problem.dtype)
    coef = solvers_coef(problem, units, given)
    shift = shift_of_fit(units, coef)
    if units.column_shift is not None:
        in_shift = jnp.repeat(jnp.abs(units.column_shift), loss.tasks) * jnp.sqrt(loss.metric.sum())
        unit_error = 2 * (problem.unit_error + problem.rounding * in_shift)  # the shift rounds too
        problem = replace(problem, unit_error=jnp.where(problem.norm > 0, unit_error, 0))
    if fitted is not None:
        fitted = (fitted * units.y - shift[None]).ravel()
    if correlation is not None:
        correlation = jnp.where(problem.norm > 0, correlation.ravel() * units.y * units.x, 0)
    point = evaluate(problem, coef, fitted, _for_level(problem), correlation)
    assert point.fitted is not None
    assert point.predictor is not None
    if correlation is not None:
        error = _error_of_caller(screener, point, jnp.tile(jnp.abs(shift).ravel(), loss.rows))
        if fitted is None:  # theirs and ours may err in opposite directions
            error += (
                2 * point.fit_error * loss.curvature_bound(point.predictor, 2 * point.fit_error)
            )
    problem = replace(problem, valid=problem.valid & _takes_products(problem, units, given, point))
    return problem, Products(point.fitted, point.predictor, point.correlation), error


def _takes_products(problem: Problem, units: Units, coef: Array, point: Iterate) -> Array:
    """They must be finite, and of a β that is the same in the solver's units and model."""

    def misses(problem: Problem, units: Units, coef: Array, correlation: Features) -> Scalar:
        given = units.coef_in(coef).ravel()
        is_same = (problem.allowed(given) == given) & ((given != 0) == (coef.ravel() != 0))
        return jnp.sum(jnp.where(is_same, 0 * correlation, 1))

    check = in_cache(misses, problem.width * problem.dtype.itemsize)
    found = check(problem.without_design(), units, coef, point.correlation)
    return (found == 0) & jnp.isfinite(point.loss)


def _error_of_caller(screener: Screener, point: Iterate, shift: Vector) -> Scalar:
    """How far the correlation of a column of norm 1 can be off, in any order of summation."""
    loss, eps = screener._problem.loss, epsilon(point.loss.dtype)
    assert point.predictor is not None
    assert point.fitted is not None
    curvature = safe_divide(loss.curvature(point.predictor), loss.metric)
    in_predictor = jnp.abs(point.fitted) + shift + jnp.abs(point.predictor)
    if loss.offset is not None:
        in_predictor += jnp.abs(loss.offset)
    sizes = screener._response_size + jnp.abs(loss.residual(point.predictor))
    sizes += curvature * in_predictor
    terms, of_sum = safe_sqrt(loss.inner(sizes, sizes)), (loss.rows + 4) * eps / 2
    error = of_sum * point.length + 8 * eps * terms  # in the product, and in the residual
    if not loss.fit_intercept:
        return error
    # The intercept is the root of one more sum, and moves each residual by its row's curvature.
    ones = jnp.ones_like(curvature)
    spread = safe_sqrt(loss.inner(curvature, curvature) * loss.inner(ones, ones))
    return error + of_sum * terms * safe_divide(spread, loss.inner(curvature, ones))
