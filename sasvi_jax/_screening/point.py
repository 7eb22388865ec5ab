"""An estimate of the solution with all that the rules need of it, in the caller's units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._inputs.arrays import check_choice, positive_array, static_count
from sasvi_jax._inputs.options import RuleName
from sasvi_jax._inputs.settings import default_tol
from sasvi_jax._lanes.cached import in_cache
from sasvi_jax._lanes.indexing import count
from sasvi_jax._lanes.products import dot
from sasvi_jax._problem.certificate.duality import relative_gap
from sasvi_jax._problem.iterate import residual
from sasvi_jax._problem.loss import Loss, Scalar
from sasvi_jax._problem.penalty import Features
from sasvi_jax._problem.problem import Problem
from sasvi_jax._problem.units import Units
from sasvi_jax._runtime.memory import require_memory
from sasvi_jax._runtime.program import program
from sasvi_jax._screening.estimate import Estimate
from sasvi_jax._screening.region import Anchor
from sasvi_jax._screening.rules import keep, rule_bounds
from sasvi_jax._screening.survivors import listed_survivors, rank_by_bound
from sasvi_jax._screening.theorem_4 import removal_lambda


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class ScreeningPoint:
    """Any estimate β of the solution at `lam`, from which to screen. `Screener.at` makes one.

    It is a pytree that holds no X, and nothing here reads X. Under a trace, invalid values keep
    every feature, and give NaN for the bounds and the gap. With tasks, the vectors have a last
    axis over them.

    Attributes:
        lam: the λ that β belongs to.
    """

    lam: Scalar
    _problem: Problem
    _units: Units
    _anchor: Anchor | Estimate  # a solver has one already, and `Screener.at` what makes one

    @property
    def coef(self) -> Float[Array, "p *T"]:
        """β, with a zero wherever the model allows no other value."""
        return _in_callers_units(self)["coef"]

    @property
    def fitted(self) -> Float[Array, "n *T"]:
        """Xβ, without the intercept and the offset."""
        return _in_callers_units(self)["fitted"]

    @property
    def residual(self) -> Float[Array, "n *T"]:
        """y less its fitted mean, at the best intercept. Labels count as 0 and 1."""
        return _in_callers_units(self)["residual"]

    @property
    def correlation(self) -> Float[Array, "p *T"]:
        """Xᵀ(sample_weight · residual), and 0 for a feature that the model cannot use."""
        return _in_callers_units(self)["correlation"]

    @property
    def column_norms(self) -> Float[Array, " p"]:
        """With the sample weights, centred if there is an intercept, and 0 as for `correlation`."""
        return _in_callers_units(self)["column_norms"]

    @property
    def gap(self) -> Scalar:
        """The duality gap at `lam` and the best intercept, over the objective at β = 0.

        In float32, `duality_gap` can prove a gap that is about three times smaller.
        """
        return _over_features(self, function=_gap)

    def bounds(
        self, lam2: Any = None, *, rule: RuleName = "sasvi"
    ) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """Bound ⟨xⱼ, θ⟩ and ⟨−xⱼ, θ⟩ at the dual optimum θ of `lam2`, as `sasvi_bounds` does.

        Args:
            lam2: the λ to screen for. The default is `lam`.
            rule: as in `screen`. The bounds of "strong" are guesses, and those of "none" infinite.

        Returns:
            `(u_plus, u_minus)`, each of shape (p,).
        """
        return _over_features(self, self._checked(lam2, rule), function=_bounds, rule=rule)

    def keep(self, lam2: Any = None, *, rule: RuleName = "sasvi") -> Bool[Array, " p"]:
        """Find the features that `rule` cannot prove to be zero at `lam2`, as `screen` does.

        Args:
            lam2: the λ to screen for. The default is `lam`.
            rule: as in `screen`.

        Returns:
            A mask of shape (p,) that is true for each feature to keep.
        """
        return _over_features(self, self._checked(lam2, rule), function=_keep, rule=rule)

    def survivors(
        self, size: int, lam2: Any = None, *, rule: RuleName = "sasvi"
    ) -> tuple[Int[Array, " size"], Int[Array, ""]]:
        """List the features of `keep` in a static number of places.

        If more survive than there are places, the nonzeros of β get them first, and then the
        largest bounds, in whole groups. **That list is not safe**, so check `count`.

        Args:
            size: the number of places. It is static.
            lam2: the λ to screen for. The default is `lam`.
            rule: as in `screen`.

        Returns:
            `(indices, count)`: the features in ascending order, padded with p, and how many
                survive.
        """
        size = static_count("size", size)
        require_memory(4 * size, f"size={size:,}", "lower it: no more than p features can survive")
        lam2 = self._checked(lam2, rule)
        return _over_features(self, lam2, function=_survivors, size=size, rule=rule)

    def sure_removal(self) -> Float[Array, " p"]:
        """For each feature, find a λ_s such that it is zero for every λ in (λ_s, `lam`].

        Returns:
            λ_s, of shape (p,), as from `sure_removal`.
        """
        check_removal(self._problem.loss)
        return _over_features(self, function=_sure_removal)

    def __repr__(self) -> str:
        return f"ScreeningPoint(lam={self.lam})"

    def _checked(self, lam2: Any, rule: str) -> Scalar:
        check_choice("rule", rule, self._problem.loss.rules)
        if jnp.ndim(self.lam):
            raise ValueError("this is a batch of points: call its methods under jax.vmap")
        return self.lam if lam2 is None else positive_array("lam2", lam2, (), self._problem.dtype)


def check_removal(loss: Loss) -> None:
    if not loss.has_bounded_curvature:
        raise ValueError('sure_removal is not offered for loss="poisson"; use screen at each λ')


def shift_of_fit(units: Units, coef: Features) -> Float[Array, "*T"]:
    """What centring the columns has taken out of each fitted value."""
    if units.column_shift is None:
        return jnp.zeros_like(units.y_shift)
    return dot(units.column_shift, coef.reshape(-1, *units.y_shift.shape))


def _anchored(point: ScreeningPoint) -> tuple[Problem, Anchor]:
    if isinstance(point._anchor, Anchor):
        return point._problem, point._anchor
    return point._anchor.anchor(point._problem, point._units, point.lam)


@partial(program, static=("function", "size", "rule"))
def _over_features(
    point: ScreeningPoint, *arrays: Any, function: Callable[..., Any], **static: Any
) -> Any:
    """`function` of a point, which in a batch takes the lanes in groups that fit the cache."""
    vectors = point._problem.norm, point._problem.loss.y
    lane_bytes = max(vector.size * vector.dtype.itemsize for vector in vectors)
    return in_cache(partial(function, **static), lane_bytes)(point, *arrays)


@program
def _in_callers_units(point: ScreeningPoint) -> dict[str, Array]:
    problem, units, at = point._problem, point._units, _anchored(point)[1].point
    loss, shape = problem.loss, (-1, *units.y_shift.shape)
    assert at.fitted is not None
    return {
        "coef": at.coef.reshape(shape) * (units.x / units.y),
        "fitted": (at.fitted.reshape(shape) + shift_of_fit(units, at.coef)[None]) / units.y,
        "residual": residual(problem, at.predictor).reshape(shape) * loss.smoothness / units.y,
        "correlation": at.correlation.reshape(shape) / units.x / units.y,
        "column_norms": problem.norm[:: loss.tasks] / loss.smoothness**0.5 / units.x,
    }


def _gap(point: ScreeningPoint) -> Scalar:
    problem, anchor = _anchored(point)
    tol = jnp.full_like(anchor.lam, default_tol(problem.dtype))
    return jnp.where(problem.valid, relative_gap(problem, anchor.point, anchor.lam, tol), jnp.nan)


def _in_solver_units(
    point: ScreeningPoint, lam2: Scalar
) -> tuple[Problem, Anchor, Scalar, Bool[Array, ""]]:
    problem, anchor = _anchored(point)
    is_valid = problem.valid & (lam2 > 0) & (lam2 < jnp.inf)
    return problem, anchor, point._units.lambdas_in(lam2), is_valid


def _bounds(point: ScreeningPoint, lam2: Scalar, rule: str) -> tuple[Features, Features]:
    problem, anchor, lam2, is_valid = _in_solver_units(point, lam2)
    u_plus, u_minus = (
        jnp.where(is_valid, bound[:: problem.loss.tasks], jnp.nan)
        for bound in rule_bounds(problem, anchor, lam2, rule)
    )
    return u_plus, u_minus


def _keep(point: ScreeningPoint, lam2: Scalar, rule: str) -> Bool[Array, " p"]:
    problem, anchor, lam2, is_valid = _in_solver_units(point, lam2)
    return keep(problem, anchor, lam2, rule)[:: problem.loss.tasks] | ~is_valid


def _survivors(point: ScreeningPoint, lam2: Scalar, size: int, rule: str) -> tuple[Array, Array]:
    problem, anchor, lam2, is_valid = _in_solver_units(point, lam2)
    kept, tasks = keep(problem, anchor, lam2, rule) | ~is_valid, problem.loss.tasks
    rank = rank_by_bound(problem, anchor, lam2, rule)
    indices = listed_survivors(problem, anchor.point.coef, kept, rank, size * tasks)
    return indices[::tasks] // tasks, count(kept) // tasks


def _sure_removal(point: ScreeningPoint) -> Features:
    problem, anchor = _anchored(point)
    removal = point._units.lambdas_out(removal_lambda(problem, anchor))
    removal = jnp.where(~problem.valid | (removal > point.lam), point.lam, removal)
    return removal[:: problem.loss.tasks]
