"""The Poisson loss, offsets and sparse groups, against a convex solver and finite differences."""

import warnings
from functools import partial

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special

import problems
import sasvi_jax as sj
from checks import assert_converged, slow

pytestmark = pytest.mark.optimized

N, P = 40, 60
EVEN, UNEVEN = np.arange(P) // 4, np.random.default_rng(0).permutation(np.arange(P) ** 2 // 300)
FITS = {"squared": sj.lasso_path, "logistic": sj.logistic_path, "poisson": sj.poisson_path}
OPTIONS = problems.model_options(problems.SIGNED_OPTIONS, n=N, p=P)
OFFSET = np.random.default_rng(1).uniform(-2, 2, N)
MODELS = {
    "poisson": ("poisson", {"fit_intercept": True, "offset": OFFSET}),
    "sparse groups": ("squared", {"groups": EVEN, "group_sparsity": 0.5}),
    "poisson options": ("poisson", OPTIONS | {"offset": OFFSET}),
    "poisson without intercept": ("poisson", {"positive": True}),
    "poisson groups": ("poisson", {"groups": UNEVEN, "fit_intercept": True}),
    "logistic offset": ("logistic", {"fit_intercept": True, "offset": OFFSET}),
    "sparse group options": (
        "squared",
        OPTIONS
        | {
            "groups": EVEN,
            "group_sparsity": 0.9,
            "offset": OFFSET,
            "penalty_weight": OPTIONS["penalty_weight"][1:16],
        },
    ),
    "uneven logistic sparse groups": ("logistic", {"groups": UNEVEN, "group_sparsity": 0.3}),
}
CASES = ["poisson", *map(slow, list(MODELS)[1:])]


def problem(loss, model, seed=0):
    rng = np.random.default_rng(seed)
    X = problems.design(rng, N, P, "correlated") if seed else problems.design(rng, N, P)
    linear = X[:, 4:7] @ [0.6, -0.5, 0.4] + model.get("offset", 0)
    y = {
        "squared": linear + rng.normal(size=N) / 3,
        "logistic": rng.random(N) < special.expit(2 * linear),
        "poisson": rng.poisson(np.exp(1 + linear)),
    }[loss]
    y = problems.exact_in_float32(y)
    return X, y, np.asarray(sj.lambda_max(X, y, loss=loss, **model)) * np.linspace(1.01, 0.2, 12)


def convex_solution(X, y, lam, loss, model):
    """The objective as a function, and its minimiser."""
    w = model.get("sample_weight", np.ones(N))
    rho = model.get("l1_ratio", 1)
    tau = model.get("group_sparsity", 0)
    coef, intercept, labels = cp.Variable(P), cp.Variable(), model.get("groups", np.arange(P))
    spread = (
        np.sqrt(np.average((X - np.average(X, 0, w)) ** 2, 0, w)) if model.get("standardize") else 1
    )
    linear = X @ coef + intercept + model.get("offset", 0)
    losses = {
        "squared": cp.square(y - linear) / 2,
        "logistic": cp.logistic(linear) - cp.multiply(y, linear),
        "poisson": cp.exp(linear) - cp.multiply(y, linear),
    }[loss]
    total, constraints = w @ losses, [] if model.get("fit_intercept") else [intercept == 0]
    members = np.unique(labels)[:, None] == labels
    for member, weight in zip(
        members, model.get("penalty_weight", members.sum(axis=1) ** 0.5), strict=True
    ):
        part = cp.multiply(spread, coef)[member]
        if weight == np.inf:
            constraints.append(part == 0)
        elif weight > 0:
            norm = tau * cp.norm1(part) / member.sum() ** 0.5 + (1 - tau) * cp.norm(part)
            total += lam * weight * (rho * norm + (1 - rho) * cp.sum_squares(part) / 2)
    with warnings.catch_warnings(action="ignore"):
        program = cp.Problem(
            cp.Minimize(total), constraints + [coef >= 0] * model.get("positive", 0)
        )
        program.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)

    def objective(at, shift):
        coef.value, intercept.value = np.asarray(at, float), float(shift)
        return total.value

    return objective, coef.value, intercept.value


@pytest.mark.parametrize("dtype", ["float64", slow("float32")])
@pytest.mark.parametrize("name", CASES)
def test_against_the_convex_solver_and_nothing_active_is_discarded(name, dtype):
    loss, model = MODELS[name]
    for seed in range(2):
        X, y, lambdas = problem(loss, model, seed)
        data = problems.as_dtype(dtype, X, y)
        tol = 1e-11 if dtype == "float64" else None
        path = jax.device_get(FITS[loss](*data, lambdas, tol=tol, **model))
        assert_converged(path)
        is_free = np.isin(
            model.get("groups", np.arange(P)),
            np.flatnonzero(np.asarray(model.get("penalty_weight", 1)) == 0),
        )
        assert not path.coef[0, ~is_free].any()
        assert path.coef[1, ~is_free].any()

        objective, coef, intercept = convex_solution(X, y, lambdas[-1], loss, model)
        at_zero = objective(0 * coef, path.intercept[0]) - objective(coef, intercept)
        excess = objective(path.coef[-1], path.intercept[-1]) - objective(coef, intercept)
        assert (
            excess <= 10 * (path.gap[-1] + 1e-9) * at_zero
        )  # which is a part of the null objective
        assert_allclose(path.coef[-1], coef, atol=1e-4 if dtype == "float64" else 2e-2)

        screen = partial(sj.screen, *data, lam1=lambdas[-2], lam2=lambdas[-1], loss=loss, **model)
        for estimate in problems.estimates(np.random.default_rng(0), path.coef[-2]).values():
            assert np.all(screen(estimate)[np.abs(coef) > 1e-4])
        solution = np.where(np.abs(coef) > 1e-7, coef, 0).astype(dtype)
        assert np.sum(screen(solution, lam1=lambdas[-1])) < P


@pytest.mark.slow
def test_sparse_groups_are_screened_at_both_levels():
    loss, model = MODELS["sparse groups"]
    X, y, lambdas = problem(loss, model)
    coef = sj.lasso_path(X, y, lambdas, **model).coef[6]
    kept = np.asarray(sj.screen(X, y, coef, lambdas[6], lambdas[6], **model))
    assert_array_equal(kept, coef != 0)
    assert 0 < kept[4:8].sum() < 4


@pytest.mark.parametrize("name", list(map(slow, list(MODELS)[:2])))
def test_derivatives_against_finite_differences(name):
    loss, model = MODELS[name]
    X, y, lambdas = problem(loss, model)
    own = "offset" if loss == "poisson" else "group_sparsity"

    @jax.jit
    def total(t):
        changed = model | {own: model[own] * (1 + t[0])}
        path = FITS[loss](
            X + t[1] * X[::-1], y + t[2] * y**2, lambdas[8:9] * (1 + t[3]), tol=1e-12, **changed
        )
        return path.coef[0] @ np.arange(P) + path.intercept[0]

    differences = [(total(step) - total(-step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert_allclose(jax.grad(total)(np.zeros(4)), differences, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("dtype", ["float64", slow("float32")])
def test_extreme_counts_and_exposures(dtype):
    loss, model = MODELS["poisson"]
    X, y, lambdas = problems.as_dtype(dtype, *problem(loss, model))
    plain = sj.poisson_path(X, y, lambdas, **model)
    for unit in problems.as_dtype(dtype, 1e-12, 0.37, 1e20):
        scaled = sj.poisson_path(X, y * unit, lambdas * unit, **model)
        assert_allclose(scaled.coef, plain.coef, atol=2e-3)
    assert not sj.poisson_path(X, 0 * y, lambdas, **model).coef.any()

    rng, offset = np.random.default_rng(0), 5 * OFFSET
    counts = rng.poisson(np.exp(offset + X[:, 0] / 2)).astype(dtype)
    grid = (
        np.asarray(sj.lambda_max(X, counts, loss=loss, **model | {"offset": offset}))
        * lambdas
        / lambdas[0]
    )
    assert_converged(sj.poisson_path(X, counts, grid, offset, fit_intercept=True))


@pytest.mark.slow
def test_poisson_on_sparse_x_by_fista_in_a_batch_and_in_folds():
    loss, model = MODELS["poisson"]
    X, y, lambdas = problem(loss, model)
    model = model | {"tol": 1e-12}
    plain = sj.poisson_path(X, y, lambdas, **model)
    paths = jax.vmap(
        lambda y: sj.poisson_path(sparse.csc_array(X), y, lambdas, solver="fista", **model)
    )
    batch = paths(np.stack([y, y - 1]))
    assert_allclose(batch.coef[0], plain.coef, atol=1e-5)
    assert_array_equal(batch.status[1], sj.Status.INVALID_INPUT)

    held_out = np.arange(N) % 2 == 0
    scores = sj.cross_validate(X, y, lambdas, folds=1 - held_out, loss=loss, **model).fold_loss[0]
    half = sj.poisson_path(
        X[~held_out], y[~held_out], lambdas / 2, OFFSET[~held_out], fit_intercept=True, tol=1e-12
    )
    means = np.exp(half.predict(X[held_out], OFFSET[held_out]))
    assert_allclose(scores, 2 * special.kl_div(y[held_out], means).mean(axis=1), rtol=1e-5)
    no_counts = sj.cross_validate(X, y * held_out, lambdas, folds=1 - held_out, loss=loss, **model)
    assert no_counts.converged.all()
    assert np.isfinite(no_counts.mean_loss).all()


def test_bad_arguments_are_named():
    X, y = np.eye(3), np.array([1.0, 0, 2])
    for message, call in {
        "negative count": lambda: sj.poisson(X, -y, 1.0),
        "offset must be finite": lambda: sj.poisson(X, y, 1.0, np.full(3, -np.inf)),
        "sure_removal is not offered": lambda: sj.sure_removal(X, y, y, 1.0, loss="poisson"),
        "group_sparsity needs groups": lambda: sj.lasso(X, y, 1.0, group_sparsity=0.5),
        "group_sparsity must lie": lambda: sj.lasso(X, y, 1.0, groups=[0, 0, 1], group_sparsity=1),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
