"""A loss, a penalty and a design that exist only here are solved and screened like any other."""

from dataclasses import dataclass, replace

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import problems
import sasvi_jax as sj
from sasvi_jax._fit.run import fit
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.settings import check_settings
from sasvi_jax._problem.design import Design
from sasvi_jax._problem.loss import Loss
from sasvi_jax._problem.penalty import Penalty
from sasvi_jax._problem.sums import rounding_of
from sasvi_jax._screening.screener import make_screener


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HuberLoss(Loss):
    knee: float = 1.0

    smoothness = 1.0

    def intercept(self, fitted):
        return jnp.zeros((), fitted.dtype)

    def residual(self, predictor):
        return jnp.clip(self.y - predictor, -self.knee, self.knee)

    def value(self, predictor):
        r = self.residual(predictor)
        return self.weight @ (r * (self.y - predictor) - r**2 / 2)

    def curvature(self, predictor):
        return self.weight  # a bound will do

    def shrinkage_gap(self, predictor, shrink, share=0.0):
        u = shrink * self.residual(predictor)
        return self.value(predictor) - self.weight @ (u * (self.y - predictor) - u**2 / 2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TiltedPenalty(Penalty):
    """A negative coefficient costs `tilt` times as much as a positive one."""

    tilt: float = 1.0

    def gradient(self, coef):
        return self.l1 * jnp.where(coef < 0, -self.tilt, jnp.sign(coef))

    def dual_norm(self, correlation):
        return jnp.maximum(correlation, -correlation / self.tilt)

    def threshold(self, target, lam, stiffness):
        step = lam * self.l1 / stiffness
        return target - jnp.clip(target, -self.tilt * step, step)


@pytest.mark.parametrize(
    "part",
    [{"loss": HuberLoss(knee=1.5)}, {"penalty": TiltedPenalty(tilt=3.0)}],
    ids=["loss", "penalty"],
)
def test_solves_and_screens(part):
    X, y, _ = problems.regression(p=60)
    data = check_data(X, y, {})
    data = data._replace(model=replace(data.model, **part))
    coef, lam = cp.Variable(60), cp.Parameter(nonneg=True)
    if "loss" in part:
        objective = cp.sum(cp.huber(y - X @ coef, 1.5)) / 2 + lam * cp.norm1(coef)
        top = y.clip(-1.5, 1.5) @ X
    else:
        objective = cp.sum_squares(y - X @ coef) / 2 + lam * cp.sum(cp.maximum(coef, -3 * coef))
        top = y @ X
    lambdas = top.max() * np.linspace(0.8, 0.5, 8)
    path = fit(data, lambdas, check_settings(data))
    assert path.converged.all()

    lam.value = lambdas[-1]
    least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    kept = make_screener(data).at(path.coef[-2], lambdas[-2]).keep(lambdas[-1])
    assert np.all(kept[np.abs(coef.value) > 1e-5])
    assert kept.sum() < 30
    coef.value = np.asarray(path.coef[-1])
    assert objective.value == pytest.approx(least, rel=1e-7)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blur(Design):
    """A circular convolution, of which every third value is seen. No matrix is ever formed."""

    kernel: jax.Array

    shape = problems.N, 3 * problems.N
    entries = 4 * problems.N

    @property
    def dtype(self):
        return self.kernel.dtype

    @property
    def rounding(self):
        return rounding_of(self.dtype, len(self.kernel))

    def matvec(self, coef):
        return sum(tap * jnp.roll(coef, lag, -1) for lag, tap in enumerate(self.kernel))[..., ::3]

    def rmatvec(self, vectors, at_once=None):
        like = jax.ShapeDtypeStruct((*vectors.shape[:-1], self.shape[1]), vectors.dtype)
        return jax.linear_transpose(self.matvec, like)(vectors)[0]

    def columns(self, indices, static_trips=False):
        return self.matvec(jax.nn.one_hot(indices, self.shape[1], dtype=self.dtype))

    def squared_norms(self, weight, centre, rounds_up):
        centre = jnp.zeros(self.shape[1], self.dtype) if centre is None else centre
        return self._of_each(lambda column, j: jnp.sum(weight * (column - centre[j]) ** 2))

    def varies(self, weight):
        return self._of_each(
            lambda column, _: jnp.any((column != column[weight.argmax()]) & (weight > 0))
        )

    def _of_each(self, summary):
        return jax.lax.map(
            lambda j: summary(self.columns(j[None])[0], j), jnp.arange(self.shape[1])
        )


def blurred(dtype):
    """The design, its matrix, and a response."""
    rng = np.random.default_rng(0)
    kernel, (n, p) = problems.exact_in_float32(rng.normal(size=9)), Blur.shape
    X = np.pad(kernel, (0, p - kernel.size))[(3 * np.arange(n)[:, None] - np.arange(p)) % p]
    return Blur(kernel.astype(dtype)), X, problems.response(rng, X).astype(dtype)


def test_a_design_without_a_matrix_gives_the_path_of_its_matrix():
    design, X, y = blurred(np.float64)
    weight = np.r_[0, np.ones(X.shape[1] - 1)]
    model = {"fit_intercept": True, "standardize": True, "penalty_weight": weight}
    lambdas = problems.grid(np.abs(y @ X).max())
    path, expected = (sj.lasso_path(each, y, lambdas, **model) for each in (design, X))
    assert path.converged.all()
    assert np.count_nonzero(path.coef[-1]) > 5
    np.testing.assert_allclose(path.coef, expected.coef, atol=1e-9)
    np.testing.assert_allclose(path.predict(design), expected.predict(X), atol=1e-9)


def test_a_design_without_a_matrix_takes_every_route():
    """Tracing finds any use of a matrix, also in a fallback that these data would not need."""
    design, _, y = blurred(np.float32)
    groups, Y = np.arange(design.shape[1]) // 3, np.stack([y, -y])
    calls = [
        lambda X: jax.vmap(lambda y: sj.lasso(X, y, 1.0))(Y),
        lambda X: sj.logistic_path(X, y > 0, solver="fista", groups=groups),
        lambda X: sj.multitask_lasso(X, Y.T, 1.0),
        lambda X: sj.cross_validate(X, y, np.array([2.0, 1.0]), folds=3),
        lambda X: sj.sure_removal(X, y, np.zeros(groups.size), 1.0),
        jax.grad(lambda X: sj.lasso(X, y, 1.0).coef.sum()),
    ]
    for call in calls:
        jax.eval_shape(call, design)
