"""A caller's β with its products, and the anchor that the rules make of them."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from sasvi_jax._problem.iterate import Products, Terms, residual, terms_of, with_errors
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import epsilon, safe_sqrt
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.units import Units
from sasvi_jax._screening.region import Anchor, OwnErrors


class Estimate(NamedTuple):
    """Only what needs X. Each rule derives the rest, so that a batch stores few large arrays."""

    coef: Float[Array, "p *T"]  # as it was given. All else is in the solver's units.
    products: Products
    for_cut: Features | None  # Xᵀy for a quadratic loss, and Xᵀz for any other
    roughness: Float[Array, "2"]  # of the correlations and of those, as in `Problem.roughness`
    callers_error: Scalar  # of the correlation of a column of norm 1, if that was given

    def anchor(self, problem: Problem, units: Units, lam: Scalar) -> tuple[Problem, Anchor]:
        """The problem is no longer `valid` if β is not finite."""
        loss, coef = problem.loss, solvers_coef(problem, units, self.coef)
        terms, r = terms_of(problem, coef), residual(problem, self.products.predictor)
        if has_rounding_to_spare(problem):  # this saves a batch two slow passes over β
            terms = Terms(problem.total(jnp.sign(jnp.abs(coef))), terms.size, terms.size)
        length = safe_sqrt(loss.inner(r, r))  # the rules need this sum anyway
        point = with_errors(problem, coef, self.products, terms, self.roughness[0], length)
        point = point._replace(
            error_scale=point.error_scale + self.callers_error / problem.rounding
        )
        problem = replace(problem, valid=problem.valid & ~jnp.isnan(terms.size))
        if self.for_cut is None:
            return problem, Anchor(point, None, units.lambdas_in(lam))

        if loss.is_quadratic:
            xz = self.for_cut - point.correlation
            scale = self.roughness[1] * problem.dual_radius + point.error_scale
        else:
            xz, z = self.for_cut, loss.centred(self.products.fitted)
            scale = self.roughness[1] * safe_sqrt(loss.inner(z, z))
        of_fitted = (terms.number + 4) * epsilon(coef.dtype) / 2 * terms.size
        return problem, Anchor(point, xz, units.lambdas_in(lam), OwnErrors(scale / 2, of_fitted))


def has_rounding_to_spare(problem: Problem) -> bool:
    """Only the squared loss gains by the closer bound of its cut, and a projection needs it all."""
    return problem.loss.is_quadratic and not problem.penalty.may_have_unpenalised


def solvers_coef(problem: Problem, units: Units, coef: Float[Array, "p *T"]) -> Features:
    """NaN wherever `coef` is not finite, also for a feature that the model leaves out."""
    return problem.allowed(units.coef_in(coef).ravel()) + 0 * coef.ravel()
