"""Regions that hold the dual optimum: a ball, perhaps cut by a half-space.

Dual points are in units of the residual, u = λθ, so feature j is ruled out where its correlation
stays below λ·l1ⱼ. Every vector that a rule needs lies in the plane of the residual r and the fitted
values z = Xβ, so no rule reads X.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from sasvi_jax._problem.certificate.equalities import is_equality, only_unpenalised
from sasvi_jax._problem.certificate.projection import Move, dual_move
from sasvi_jax._problem.elementary import divide
from sasvi_jax._problem.iterate import (
    Iterate,
    penalty_norm,
    residual,
    ridge_norm_squared,
    term_size,
)
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.numerics import safe_divide, safe_sqrt
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem


class OwnErrors(NamedTuple):
    """Of an anchor whose products are long sums. What those cost, a closer bound wins back."""

    scale: Scalar  # `fit_correlation` j errs by at most twice this times its `unit_error`
    fitted: Scalar  # bounds the distance from z to the exact Xβ, but for a constant


class Anchor(NamedTuple):
    """An estimate of the solution at `lam`, from which other λ's are screened."""

    point: Iterate
    fit_correlation: Features | None  # with the fitted values. Without it, no region is cut.
    lam: Scalar
    errors: OwnErrors | None = None


def make_anchor(problem: Problem, point: Iterate, lam: Scalar, null: Features) -> Anchor:
    """`null` holds the correlations at β = 0, which for squared loss spare a pass over X."""
    if problem.loss.is_quadratic:
        return Anchor(point, null - point.correlation, lam)
    assert point.fitted is not None
    return Anchor(point, problem.rmatvec(problem.loss.centred(point.fitted)), lam)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InPlane:
    """The vector of_r·r + of_z·z."""

    of_r: Array | float
    of_z: Array | float

    def __add__(self, other: "InPlane") -> "InPlane":
        return InPlane(self.of_r + other.of_r, self.of_z + other.of_z)

    def __sub__(self, other: "InPlane") -> "InPlane":
        return InPlane(self.of_r - other.of_r, self.of_z - other.of_z)

    def __truediv__(self, divisor: float) -> "InPlane":
        return InPlane(self.of_r / divisor, self.of_z / divisor)

    @property
    def size(self) -> Any:
        parts: Any = self.of_r, self.of_z  # `jnp.abs` of a Python number would be a float64
        return abs(parts[0]) + abs(parts[1])


Y = InPlane(1.0, 1.0)  # the response of the Lasso, r + z


class Plane(NamedTuple):
    """The plane of r and z as each feature sees it, with any ridge term as further rows."""

    rr: Scalar
    rz: Scalar
    zz: Scalar
    xr: Features
    xz: Features
    norm: Features  # for a group penalty, the reach
    unit_error: Features
    rounding: Array | float
    size: Scalar  # bounds the norm of every vector that enters a correlation
    penalty_norm: Scalar
    product_error: Array | float  # of rr, rz and zz, beyond what is relative to them
    cut_error: Scalar  # of ⟨z, u⟩ at the dual optimum u
    level: Scalar  # (r − δ) / level is dual feasible
    move: Move  # δ, which the errors above allow for

    def correlation(self, v: InPlane) -> Features:
        """⟨xⱼ, v⟩ for each j."""
        return v.of_r * self.xr + v.of_z * self.xz

    def squared_length(self, v: InPlane) -> Array:
        """‖v‖², rounded up."""
        squares = v.of_r**2 * self.rr + v.of_z**2 * self.zz
        error = 2 * self.rounding * squares + v.size**2 * self.product_error
        return squares + 2 * v.of_r * v.of_z * self.rz + error


def make_plane(problem: Problem, anchor: Anchor, lam: Scalar) -> Plane:
    """Only a ridge term makes the plane depend on `lam`."""
    penalty, point = problem.penalty, anchor.point
    rr, rz, zz, cancelled = _products(problem, anchor)
    ridge = ridge_norm_squared(problem, point.coef, lam)
    rr, rz, zz = rr + ridge, rz - ridge, zz + ridge
    xr = penalty.less_ridge(point.correlation, point.coef, lam)
    xz = jnp.zeros_like(xr) if anchor.fit_correlation is None else anchor.fit_correlation
    size = safe_sqrt(rr) + safe_sqrt(zz)
    if point.fitted is None:  # the error of zz is proportional to the term_size, not to ‖z‖
        spread = term_size(problem, point.coef) / jnp.sqrt(zz + jnp.finfo(problem.dtype).tiny)
        size += cancelled * jnp.maximum(spread, 1)
    norm, unit_error = with_ridge_rows(problem, lam)
    error = unit_error * jnp.maximum(safe_sqrt(rr) + cancelled, point.error_scale)
    level, move = _feasible_level(problem, point, xr, error)

    # With r − δ in the place of r, each product is off by at most 3‖δ‖ times the size.
    relative = safe_divide(move.length, size)
    gamma = problem.rounding + 3 * relative
    omega, error_scale = penalty_norm(problem, point.coef), point.error_scale
    radius, rough = (
        (problem.dual_radius, 0.0) if problem.loss.has_bounded_curvature else (size, error_scale)
    )
    of_fit = point.fit_error * radius  # bounds ⟨z − Xβ, u⟩
    if anchor.errors is not None:
        error_scale = jnp.maximum(error_scale, anchor.errors.scale)
    if anchor.errors is not None and problem.loss.is_quadratic:
        # ‖u‖²/2 is at most the objective at any β. An inexact intercept acts only in second order.
        radius = safe_sqrt(rr + 2 * jnp.maximum(lam, anchor.lam) * omega) + move.length
        of_fit = jnp.minimum(of_fit, anchor.errors.fitted * radius + 3 * point.fit_error**2)
    return Plane(
        rr=rr,
        rz=rz,
        zz=zz,
        xr=xr,
        xz=penalty.less_ridge(xz, -point.coef, lam),
        norm=norm,
        unit_error=unit_error * jnp.maximum(safe_divide(error_scale, size), 1) + relative * norm,
        rounding=gamma,
        size=size,
        penalty_norm=omega,
        product_error=problem.rounding * cancelled**2 + 3 * move.length * size,
        cut_error=of_fit + 2 * gamma * safe_sqrt(zz) * (size + rough),
        level=jnp.maximum(level, anchor.lam),
        move=move,
    )


def _feasible_level(
    problem: Problem, point: Iterate, xr: Features, error: Features
) -> tuple[Scalar, Move]:
    """Unless a short move is proved to meet the unpenalised constraints, only 0 is feasible."""
    penalty, zero, equalities = (
        problem.penalty,
        jnp.zeros_like(point.loss),
        only_unpenalised(problem),
    )
    move, is_met = Move(zero, zero, zero), problem.norm == 0
    if equalities is not None:
        is_free = is_equality(problem, equalities.threshold)
        miss = problem.with_ties(penalty.dual_norm(xr).clip(0), xr)
        misses = (jnp.where(is_free, x, 0) for x in (miss, error))
        found = dual_move(problem, equalities, point, *misses, problem.rounding**0.5 + zero)  # type: ignore[call-arg]
        is_short = found.length <= point.length / 4
        move = jax.tree.map(lambda part: jnp.where(is_short, part, 0), found)
        is_met |= is_free & is_short
        error += move.spill * problem.norm
    most = penalty.largest_dual_norm(xr, error)
    levels = jnp.where(penalty.l1 > 0, safe_divide(most, penalty.l1), jnp.inf)
    if point.imbalance is not None:
        move = move._replace(
            length=move.length + point.imbalance.length, share=move.share + point.imbalance.share
        )
    return problem.largest(jnp.where(is_met | (most <= 0), 0, levels)), move


def with_ridge_rows(problem: Problem, lam: Scalar) -> tuple[Features, Features]:
    """Each feature's norm and unit_error, with any ridge term as further rows."""
    norm = problem.penalty.with_ridge_row(problem.spectral_bound, lam)
    if problem.penalty.l2 is None:
        return norm, problem.unit_error
    return norm, jnp.maximum(problem.unit_error, problem.rounding * norm)


def _products(problem: Problem, anchor: Anchor) -> tuple[Scalar, Scalar, Scalar, Array | float]:
    """rr, rz and zz, and the size of the terms that cancelled in them if G was used for X."""
    loss, point = problem.loss, anchor.point
    if point.fitted is not None:
        r, z = residual(problem, point.predictor), loss.centred(point.fitted)
        return loss.inner(r, r), loss.inner(r, z), loss.inner(z, z), 0.0
    assert anchor.fit_correlation is not None
    rz = problem.total(point.coef * point.correlation)
    zz = jnp.maximum(problem.total(point.coef * anchor.fit_correlation), 0)
    return 2 * point.loss, rz, zz, 2 * (problem.dual_radius + term_size(problem, point.coef))


class Region(NamedTuple):
    """A ball, cut by ⟨z, ·⟩ ≤ `cut` unless that is None."""

    centre: InPlane
    radius: Array
    cut: Array | None = None


def feasible_point(problem: Problem, plane: Plane, lam: Array) -> InPlane:
    """κr, which stands in for the paper's λ·θ₁* and equals it at an exact solution."""
    kappa = divide(lam, plane.level)
    # Beyond 1, the logistic dual point may leave the domain of the conjugate.
    return InPlane(kappa if problem.loss.is_quadratic else jnp.minimum(kappa, 1), 0.0)


def loss_excess(problem: Problem, anchor: Anchor, plane: Plane, lam: Array) -> Array | float:
    """What the loss's part of the gap exceeds a quadratic's by."""
    if problem.loss.is_quadratic:
        return 0.0
    loss, kappa = problem.loss, jnp.asarray(feasible_point(problem, plane, lam).of_r)
    assert anchor.point.predictor is not None
    r = loss.residual(anchor.point.predictor)
    gap = loss.shrinkage_gap(anchor.point.predictor, kappa, plane.move.share)
    error = plane.rounding * (gap + problem.null_objective + plane.rr)
    return gap - (1 - kappa) ** 2 * loss.inner(r, r) / 2 + error


def cut_level(plane: Plane, lam: Array) -> Array:
    """λ‖β‖₁ rounded up, which ⟨z, u⟩ cannot exceed for a feasible u."""
    return lam * plane.penalty_norm * (1 + plane.rounding) + plane.cut_error


def gap_bound(
    problem: Problem, anchor: Anchor, plane: Plane, lam: Array, excess: Array | None = None
) -> Array:
    """The absolute gap at `lam`, rounded up. `excess` may bound `loss_excess`."""
    kappa = feasible_point(problem, plane, lam).of_r
    widening = loss_excess(problem, anchor, plane, lam) if excess is None else excess
    gap = (1 - kappa) ** 2 * plane.rr / 2 + widening
    error = 4 * plane.rounding * ((1 + kappa) * plane.size) ** 2
    return gap + cut_level(plane, lam) - kappa * plane.rz + error


def gap_ball(problem: Problem, anchor: Anchor, plane: Plane, lam: Array) -> Region:
    """The ball around the feasible point whose radius the gap gives."""
    centre, gap = feasible_point(problem, plane, lam), gap_bound(problem, anchor, plane, lam)
    if not problem.loss.has_bounded_curvature:
        assert anchor.point.predictor is not None
        arguments = anchor.point.predictor, jnp.asarray(centre.of_r), plane.move.share, gap
        own = problem.loss.dual_curvature(*arguments)
        gap *= own if problem.penalty.l2 is None else jnp.maximum(own, 1)
    return Region(centre, safe_sqrt(2 * gap))
