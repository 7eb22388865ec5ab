"""Ordinary problems that float32 alone cannot certify."""

import re
import warnings
from functools import partial

import jax
import numpy as np
import pytest
from scipy import special

import awkward_columns
import reference
import sasvi_jax as sj
from checks import assert_converged
from sasvi_jax._inputs.data import check_data
from sasvi_jax._problem.build import build_problem
from sasvi_jax._problem.certificate.equalities import with_equalities
from sasvi_jax.estimators import GroupLasso

pytestmark = pytest.mark.optimized

rng, f = np.random.default_rng, np.float32
SHAPE = awkward_columns.SHAPE
LOSSES = {
    "squared": lambda y, linear: (y - linear) ** 2 / 2,
    "logistic": lambda y, linear: np.logaddexp(0, linear) - y * linear,
    "poisson": lambda y, linear: special.kl_div(y, np.exp(linear)),
}
LINKS = {"squared": np.positive, "logistic": special.logit, "poisson": np.log}


def relative_objective(loss, options, X, y, lam, coef, intercept):
    X, y, lam, coef, intercept = (np.asarray(x, float) for x in (X, y, lam, coef, intercept))
    ratio, best = options.get("l1_ratio", 1), LINKS[loss](y.mean())
    penalty = ratio * np.abs(coef).sum() + (1 - ratio) * coef @ coef / 2
    at_zero = LOSSES[loss](y, best * options.get("fit_intercept", 0)).sum()
    return (LOSSES[loss](y, X @ coef + intercept).sum() + lam * penalty) / at_zero


@pytest.mark.slow
@pytest.mark.parametrize("model", ["lasso", "poisson"])
def test_no_fit_of_the_sweep_stalls_and_no_gap_is_false(model):
    (fit, options), loss = awkward_columns.MODELS[model], model if model in LOSSES else "squared"
    for _, X, y, lam in awkward_columns.problems(model, SHAPE, seeds=3):
        result = fit(X, y, lam, **options)
        assert_converged(result)
        best = fit(X.astype(float), y.astype(float), np.float64(lam), **options)
        value = partial(relative_objective, loss, options, X, y, lam)
        assert value(*result[1:3]) - value(*best[1:3]) <= result.gap


@pytest.mark.slow
def test_the_gap_of_given_coefficients_is_numpy_s_where_rounding_would_hide_it():
    for _, X, y, lam in awkward_columns.problems("lasso", SHAPE, seeds=3):
        coef = sj.lasso(X, y, lam).coef
        checked = reference.lasso_gaps(X, y, lam[None], coef[None])[0]
        assert sj.duality_gap(X, y, coef, lam) <= max(1e-4, 1.01 * checked)


def test_a_stall_names_a_tolerance_that_is_met():
    _, X, y, lam = next(awkward_columns.problems("lasso", SHAPE, seeds=1))
    with pytest.warns(sj.ConvergenceWarning, match="float32 cannot certify more") as caught:
        sj.lasso(X, y, lam, tol=1e-9)
    assert sj.lasso(
        X, y, lam, tol=float(re.search(r"tol to (\S+),", str(caught[0].message))[1])
    ).converged


@pytest.mark.slow
def test_a_lane_does_not_depend_on_its_neighbours():
    r = rng(6)
    X, Y = r.normal(size=(30, 63)), f(r.normal(size=(32, 30)))
    X = f(X * 10 ** r.uniform(-2, 2, 63))
    weight = f(np.where(r.random(63) < 0.2, np.inf, 1))
    lambdas = f(abs(Y @ X / weight).max(axis=1) * 10 ** r.uniform(-3, 0, 32))
    solve = jax.jit(jax.vmap(partial(sj.lasso, sj.gram_design(X), penalty_weight=weight)))
    assert_converged(solve(Y, lambdas))

    def proofs(y, lam):
        problem, units = build_problem(check_data(X, y, {"penalty_weight": weight}))
        return with_equalities(problem, units.lambdas_in(lam)[None], f(1e-4)).equalities[:2]

    thresholds, gains = jax.device_get(jax.jit(jax.vmap(proofs))(Y, lambdas))
    alone = jax.device_get(list(map(jax.jit(proofs), Y, lambdas)))
    assert len(np.unique(gains)) > 3
    np.testing.assert_allclose(alone, np.stack([thresholds, gains], axis=1), rtol=1e-4)


@pytest.mark.slow
def test_poisson_paths_with_unpenalised_covariates():
    r = rng(0)
    X, age = r.normal(size=(1000, 40)), r.integers(20, 80, 1000)
    y = f(r.poisson(np.exp(0.3 * X[:, 5] + age / 100)))
    for free in np.c_[age, age**2], np.eye(6)[age // 10 - 2][:, 1:], np.eye(6)[age // 10 - 2]:
        X[:, 10 : 10 + free.shape[1]] = free
        weight = 1.0 - np.isin(np.arange(40) - 10, np.arange(free.shape[1]))
        assert_converged(sj.poisson_path(f(X), y, fit_intercept=True, penalty_weight=weight))


@pytest.mark.slow
def test_a_group_of_huge_columns():
    r = rng(5)
    X = np.c_[r.normal(size=(300, 9)), r.lognormal(17, 1, (300, 3))]
    y = 5e4 * X[:, 0] + 0.01 * X[:, 9] + 1e4 * r.normal(size=300)
    with warnings.catch_warnings(action="error"):
        assert GroupLasso(1e3, groups=3).fit(f(X), f(y)).coef_[0] == pytest.approx(48_468, rel=1e-2)
