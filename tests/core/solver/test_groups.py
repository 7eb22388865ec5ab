"""Fits with a penalty on groups of features, or on the rows of many tasks."""

from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import MultiTaskLasso

import problems
import reference
import sasvi_jax as sj
from checks import assert_converged, lane, slow
from group_reference import COLUMNS, LABELS, ROWS, TASKS, GroupModel, group_options, grouped

RATIOS = np.geomspace(1.05, 0.02, 8)
PATHS = {
    "squared": sj.lasso_path,
    "logistic": sj.logistic_path,
    "multitask": sj.multitask_lasso_path,
}


def structure(loss):
    return {} if loss == "multitask" else {"groups": LABELS}


def solve(X, y, loss="squared", **options):
    model = {
        name: value for name, value in options.items() if name not in ("solver", "rule", "tol")
    }
    largest = float(sj.lambda_max(X, y, loss=loss, **model))
    return jax.device_get(PATHS[loss](X, y, largest * RATIOS, **options))


def assert_gaps_hold(result, model):
    assert_converged(result)
    for lam, coef, gap in zip(result.lambdas, result.coef, result.gap, strict=True):
        assert model.gap(float(lam), coef) <= gap + 1e-14


def assert_least(result, model):
    assert_converged(result)
    rows = zip(result.lambdas, result.coef, result.intercept, strict=True)
    reached = np.array([model.objective(*row) for row in rows])
    excess = (reached - model.solve(result.lambdas)[0]) / model.null_objective()
    assert np.all(np.abs(excess) <= result.gap + 1e-8)


@pytest.mark.parametrize("dtype", ["float64", slow("float32")])
@pytest.mark.parametrize("loss", ["squared", "multitask"])
def test_the_reported_gap_is_at_least_numpy_s(loss, dtype):
    for seed in range(24):
        X, y = grouped(seed, problems.DESIGNS[seed % 4], loss)
        result = solve(*problems.as_dtype(dtype, X, y), loss, **structure(loss))
        assert result.coef.dtype == dtype
        assert_gaps_hold(result, GroupModel(X, y, loss, **structure(loss)))
        assert not result.coef[0].any()
        assert result.coef[1].any()
        assert result.n_steps.max() < 40


@pytest.mark.slow
@pytest.mark.parametrize("loss", PATHS)
def test_all_options_against_the_convex_solver(loss):
    X, y = grouped(1, "nonnegative", loss)
    options = structure(loss) | group_options(loss)
    result, model = solve(X, y, loss, **options), GroupModel(X, y, loss, **options)
    assert_least(result, model)
    assert_array_equal(model.norms(result.coef[0]) > 0, model.v == 0)
    assert model.norms(result.coef[-1])[2] == 0


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "solver"), [("squared", "ista"), ("multitask", "fista")])
def test_the_paper_s_scheme(loss, solver):
    X, y = grouped(2, loss=loss)
    result = solve(X, y, loss, solver=solver, **structure(loss))
    assert_gaps_hold(result, GroupModel(X, y, loss, **structure(loss)))
    assert result.n_kept[1] < COLUMNS / 2


@pytest.mark.slow
def test_sparse_x_with_an_intercept_and_a_compact_result():
    X, y = grouped(3)
    X[np.abs(X) < 1] = 0
    options = {"groups": LABELS, "fit_intercept": True}
    result = sj.lasso_path(scipy.sparse.csr_array(X), y, max_nonzero=COLUMNS, **options)
    dense = sj.PathResult(result.lambdas, result.to_dense(), *jax.tree.leaves(result)[3:])
    assert_least(lane(dense, slice(None, None, 33)), GroupModel(X, y, **options))


def test_dependent_columns_and_copied_groups():
    rng = np.random.default_rng(0)
    X, y = grouped(4)
    for label in np.unique(LABELS)[1::4]:  # full one-hot factors, which all span the constants
        X[:, label == LABELS] = np.eye(4)[rng.integers(4, size=ROWS)]
    first, second = np.unique(LABELS)[[3, 7]]
    X[:, second == LABELS] = X[:, first == LABELS]
    X[:, 5] = 0
    y += 3 + X[:, first == LABELS].sum(axis=1)
    assert_gaps_hold(solve(X, y, groups=LABELS), GroupModel(X, y, groups=LABELS))


@pytest.mark.slow
def test_a_group_wider_than_x_is_tall():
    X, y = grouped(5)
    labels = np.maximum(np.arange(COLUMNS) - 70, 0) // 2
    options = {"groups": labels, "penalty_weight": np.ones(25)}
    assert_gaps_hold(solve(X, y, **options), GroupModel(X, y, **options))


@pytest.mark.slow
def test_groups_of_one_give_the_lasso():
    X, y = grouped(6, "correlated")
    result = solve(X, y, groups=np.arange(COLUMNS)[::-1], tol=1e-12)
    assert_allclose(result.coef, reference.lars_solutions(X, y, result.lambdas), atol=1e-5)


def test_tasks_against_scikit_learn():
    X, Y = grouped(7, loss="multitask")
    Y += [1, -2, 5]
    fit = partial(sj.multitask_lasso, X, Y, 5.0, fit_intercept=True, tol=1e-12)
    result = fit(warm_start=np.ones((COLUMNS, TASKS)))
    expected = MultiTaskLasso(5.0 / ROWS, tol=1e-13, max_iter=100_000).fit(X, Y)
    assert_allclose(result.coef, expected.coef_.T, atol=1e-7)
    assert_allclose(result.intercept, expected.intercept_, atol=1e-7)
    assert_allclose(result.predict(X[:4]), expected.predict(X[:4]), atol=1e-6)
    assert fit(warm_start=result.coef).n_steps < result.n_steps


@pytest.mark.slow
def test_a_batch_with_an_invalid_lane():
    X, _ = grouped()
    Y = np.stack([grouped(seed)[1] for seed in range(4)] + [np.zeros(ROWS), np.full(ROWS, np.nan)])
    batch = jax.device_get(jax.jit(jax.vmap(lambda y: sj.lasso(X, y, 4.0, groups=LABELS)))(Y))
    assert_array_equal(batch.status, [0] * 5 + [sj.Status.INVALID_INPUT])
    assert not batch.coef[4].any()
    for y, coef, gap in zip(Y[:4], batch.coef, batch.gap, strict=False):
        assert GroupModel(X, y, groups=LABELS).gap(4.0, coef) <= gap + 1e-14


@pytest.mark.slow
def test_cross_validation_of_tasks():
    X, Y = grouped(8, loss="multitask")
    lambdas, folds = np.array([20.0, 4.0]), np.arange(ROWS) % 3
    options = {"loss": "multitask", "fit_intercept": True, "tol": 1e-12}
    found = sj.cross_validate(X, Y, lambdas, folds=folds, **options)
    for fold, column in np.ndindex(3, 2):
        model = MultiTaskLasso(lambdas[column] / ROWS, tol=1e-12, max_iter=100_000)
        model.fit(X[folds != fold], Y[folds != fold])
        error = np.mean((model.predict(X[folds == fold]) - Y[folds == fold]) ** 2)
        assert_allclose(found.fold_loss[fold, column], error, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("loss", PATHS)
def test_derivatives_against_finite_differences(loss):
    X, y = grouped(9, loss=loss)
    rng, options = np.random.default_rng(0), structure(loss) | group_options(loss)
    weights = np.clip(options.pop("penalty_weight"), 0.5, 2)
    lambdas = np.array([0.5, 0.2]) * float(sj.lambda_max(X, y, loss=loss, **structure(loss)))

    def score(X, target, lambdas, weights):
        target = y if loss == "logistic" else target
        result = PATHS[loss](X, target, lambdas, penalty_weight=weights, tol=1e-13, **options)
        return (jax.numpy.sin(result.coef) ** 2).sum() + result.intercept.sum()

    at, both = (X, y, lambdas, weights), jax.jit(jax.value_and_grad(score, (0, 1, 2, 3)))
    for index, gradient in enumerate(both(*at)[1]):
        step = 1e-5 * rng.normal(size=gradient.shape)
        up, down = (both(*at[:index], at[index] + s, *at[index + 1 :])[0] for s in (step, -step))
        assert_allclose((gradient * step).sum(), (up - down) / 2, rtol=1e-4, atol=1e-13)


@pytest.mark.slow
def test_forward_derivative_in_y_of_a_compact_result():
    X, y = grouped(10)

    def fitted(y):
        return sj.lasso(X, y, 6.0, groups=LABELS, max_nonzero=100, tol=1e-13).predict(X)

    step, both = np.random.default_rng(0).normal(size=ROWS), jax.jit(partial(jax.jvp, fitted))
    up, down = (both((y + size * step,), (step,))[0] for size in (1e-5, -1e-5))
    assert_allclose(both((y,), (step,))[1], (up - down) / 2e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"groups": LABELS[1:]}, ValueError, "groups must have shape"),
        ({"groups": 4}, ValueError, "groups must have shape"),
        ({"groups": [[0, 1], [2]]}, TypeError, "groups must be one integer label"),
        ({"groups": LABELS / 2}, TypeError, "groups must hold integer"),
        ({"groups": LABELS, "penalty_weight": np.ones(COLUMNS)}, ValueError, "penalty_weight.*24"),
        ({"groups": LABELS, "positive": True}, ValueError, "positive is not offered"),
    ],
)
def test_bad_groups_are_named(options, error, message):
    with pytest.raises(error, match=message):
        sj.lasso(*grouped(), 1.0, **options)


def test_other_refusals_are_named():
    (X, y), Y = grouped(), grouped(loss="multitask")[1]
    with pytest.raises(TypeError, match="groups sets shapes"):
        jax.jit(lambda labels: sj.lasso(X, y, 1.0, groups=labels))(LABELS)
    with pytest.raises(ValueError, match="groups is not offered"):
        sj.multitask_lasso(X, Y, 1.0, groups=LABELS)
    with pytest.raises(ValueError, match="groups is not offered"):
        sj.information_criteria(X, y, None, groups=LABELS)
    with pytest.raises(ValueError, match=r"Y must have shape \(30, tasks\)"):
        sj.multitask_lasso(X, y, 1.0)
    with pytest.raises(ValueError, match=r"vmap.*multitask_lasso"):
        sj.lasso(X, Y, 1.0)
