"""A loss and a penalty that exist only here are solved and screened like any other."""

from dataclasses import dataclass, replace

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import problems
from sasvi_jax._fit.run import fit
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.settings import check_settings
from sasvi_jax._problem.loss import Loss
from sasvi_jax._problem.penalty import Penalty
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
