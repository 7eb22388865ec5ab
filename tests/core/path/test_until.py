"""`lasso_until`. Most problems have one shape, so that the tests share programs."""

from functools import partial

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import lars_path

import problems
import reference
import sasvi_jax as sj
from checks import assert_converged, assert_highest_precision, lane, on_accelerator, slow

N, P, K, LANES = 24, 40, 8, 16


def signals(kind="gaussian", seed=0, n=N, p=P):
    rng = np.random.default_rng(seed)
    X = problems.design(rng, n, p, kind)
    return X, np.stack([problems.response(rng, X) for _ in range(LANES)])


def knots(X, y):
    """λ and β at each knot, by scikit-learn."""
    alphas, _, path = lars_path(X, y, method="lasso")
    return alphas * len(y), np.where(np.abs(path.T) < 1e-13, 0, path.T)


def first_excess(X, y, k):
    """The knot below which more than k features are first active, and whether any left before."""
    lambdas, path = knots(X, y)
    stop = np.argmax(np.count_nonzero(path[1:] + path[:-1], axis=1) > k)
    return lambdas[stop], path[stop], stop > k


def with_atoms(X, Y, **options):
    return jax.device_get(jax.vmap(partial(sj.lasso_until, X, max_features=K, **options))(Y))


def with_norms(X, Y, residual_norm=0.0, l1_norm=np.inf):
    def fit(y, residual_norm, l1_norm):
        return sj.lasso_until(X, y, residual_norm=residual_norm, l1_norm=l1_norm)

    limits = (np.broadcast_to(x, len(Y)).astype(Y.dtype) for x in (residual_norm, l1_norm))
    return jax.device_get(jax.vmap(fit)(Y, *limits))


def assert_solutions(fits, X, Y):
    assert_converged(fits)
    for y, lam, coef, gap in zip(Y, fits.lambdas, fits.coef, fits.gap, strict=True):
        assert reference.lasso_gaps(X, y, np.array([lam]), coef[None]) <= 2 * gap + 1e-12


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-7), slow("float32", 1e-3)])
def test_it_stops_at_the_knot_where_a_feature_too_many_first_enters(dtype, rtol):
    some_left = False
    for kind in problems.DESIGNS:
        X, Y = signals(kind)
        fits = with_atoms(*problems.as_dtype(dtype, X, Y))
        lambdas, coef, have_left = zip(*(first_excess(X, y, K) for y in Y), strict=True)
        assert_solutions(fits, X, Y)
        assert_allclose(fits.lambdas, lambdas, rtol=rtol)
        assert_array_equal(fits.coef != 0, np.array(coef) != 0)
        assert problems.relative_errors(fits.coef, np.array(coef)).max() < rtol
        some_left |= any(have_left)
    assert some_left


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-8), slow("float32", 1e-3)])
def test_the_first_limit_on_a_norm_wins(dtype, rtol):
    for kind in problems.DESIGNS:
        X, Y = signals(kind, seed=1)
        shares = np.random.default_rng(0).uniform(0.02, 0.8, (2, LANES))
        lambdas = shares * np.abs(Y @ X).max(axis=1)
        by_residual, by_l1 = exact = np.array(
            [list(map(partial(reference.exact_lasso, X), Y, row)) for row in lambdas]
        )
        limits = np.linalg.norm(Y - by_residual @ X.T, axis=1), np.abs(by_l1).sum(axis=1)
        fits = with_norms(*problems.as_dtype(dtype, X, Y), *limits)
        assert_solutions(fits, X, Y)
        assert_allclose(fits.lambdas, lambdas.max(axis=0), rtol=rtol)
        first = exact[lambdas.argmax(axis=0), np.arange(LANES)]
        assert problems.relative_errors(fits.coef, first).max() < rtol


def test_the_norms_give_the_constrained_problems_of_a_convex_solver():
    X, Y = signals("correlated")
    coef, error = cp.Variable(P), 0.2 * np.linalg.norm(Y[0])
    residual, size = cp.norm2(Y[0] - X @ coef), cp.norm1(coef)
    for program, limits in (
        (cp.Problem(cp.Minimize(size), [residual <= error]), (error, np.inf)),
        (cp.Problem(cp.Minimize(size), [X @ coef == Y[0]]), (0.0, np.inf)),
        (cp.Problem(cp.Minimize(residual), [size <= 2]), (0.0, 2.0)),
    ):
        program.solve(cp.CLARABEL)
        fits = with_norms(X, Y, *limits)
        assert_converged(fits)
        assert_allclose(fits.coef[0], coef.value, atol=2e-4)


def test_limits_that_zero_meets_stop_at_lambda_max():
    X, Y = signals()
    for fits in with_norms(X, Y, 1.5 * np.linalg.norm(Y, axis=1)), with_norms(X, Y, l1_norm=0.0):
        assert_converged(fits)
        assert_allclose(fits.coef, 0, atol=1e-12)
        assert_allclose(fits.lambdas, np.abs(Y @ X).max(axis=1), rtol=1e-9)


def test_zeros_and_invalid_lanes_leave_the_others_alone():
    X, Y = signals()
    clean = with_atoms(X, Y), with_norms(X, Y, 1.0)
    Y[0], Y[1, 0] = 0, np.nan
    for fits, expected in zip((with_atoms(X, Y), with_norms(X, Y, 1.0)), clean, strict=True):
        assert_array_equal(fits.status[:2], [sj.Status.CONVERGED, sj.Status.INVALID_INPUT])
        assert not fits.coef[0].any()
        assert fits.lambdas[0] > 0
        assert np.isnan(fits.coef[1]).all()
        assert_allclose(fits.coef[2:], expected.coef[2:], atol=1e-12)
    assert_array_equal(with_norms(X, Y, -1.0).status, sj.Status.INVALID_INPUT)


def test_a_residual_that_no_fit_reaches_gives_the_end_of_the_path():
    X, Y = signals()
    X[:, K - 2 :] = 0
    least_squares = Y @ np.linalg.pinv(X).T
    least = np.linalg.norm(Y - least_squares @ X.T, axis=1)
    fits = with_norms(X, Y, 0.999 * least)
    assert_array_equal(fits.status, sj.Status.UNREACHED)
    assert not fits.converged.any()
    assert fits.gap.max() <= 1e-8
    assert_allclose(fits.coef, least_squares, atol=1e-6)
    assert_converged(with_norms(X, Y, 1.001 * least))

    too_few = with_atoms(X, Y)  # it is a bound, and holds
    assert_converged(too_few)
    assert_allclose(too_few.coef, least_squares, atol=1e-6)


@pytest.mark.parametrize("dtype", ["float64", slow("float32")])
def test_features_that_tie_enter_together_or_not_at_all(dtype):
    X, Y = np.eye(N, P), np.tile(np.arange(N, 0.0, -1), (LANES, 1))
    Y[1, K - 2 : K + 1] = Y[1, K - 2]
    Y[2, K - 3 : K] = Y[2, K - 3]
    Y[3] = 5
    fits = with_atoms(*problems.as_dtype(dtype, X, Y))
    assert_converged(fits)
    assert_allclose(fits.lambdas, Y[:, K], rtol=1e-5)
    assert_allclose(fits.coef[:, :N], np.maximum(Y - Y[:, K, None], 0), atol=1e-4)
    assert_array_equal(np.count_nonzero(fits.coef[:4], axis=1), [K, K - 2, K, 0])


def test_a_tied_feature_that_the_other_displaces_does_not_end_the_path():
    X, Y = (
        np.eye(N, P),
        np.tile(np.r_[np.arange(20.0, 20 - K + 1, -1), 3, 0, 1, np.zeros(14)], (LANES, 1)),
    )
    X[K - 1 : K + 1, K - 1 : K + 1] = [[1, 1], [1, 0]]  # both have the correlation 3
    fits = with_atoms(X, Y)
    assert_solutions(fits, X, Y)
    assert_allclose(fits.lambdas, 1)
    assert_allclose(fits.coef[0, K - 1 : K + 1], [0, 2])


@pytest.mark.parametrize("dtype", [slow("float64"), slow("float32")])
def test_duplicate_atoms_count_once(dtype):
    X, Y = signals(p=P // 2, n=N)
    doubled, given = problems.as_dtype(dtype, np.c_[X, -X], Y)
    fits = with_atoms(doubled, given)
    assert_solutions(fits, np.c_[X, -X], Y)
    assert_allclose(fits.lambdas, [first_excess(X, y, K)[0] for y in Y], rtol=1e-4)
    assert_array_equal(np.count_nonzero(fits.coef, axis=1), K)
    limit = 0.3 * np.linalg.norm(Y, axis=1)
    fits = with_norms(doubled, given, limit)
    assert_solutions(fits, np.c_[X, -X], Y)
    assert_allclose(np.linalg.norm(Y - fits.coef @ doubled.T, axis=1), limit, rtol=1e-4)


@pytest.mark.slow
def test_in_float32_near_twins_stop_where_they_do_in_float64():
    """Both are active for a stretch of λ that float32 cannot resolve."""
    for seed in range(4):
        X, Y = signals(seed=seed)
        X[:, P // 2 :] = problems.exact_in_float32(X[:, : P // 2] + 3e-4 * X[:, P // 2 :])
        fits = with_atoms(*problems.as_dtype("float32", X, Y))
        assert_solutions(fits, X, Y)
        assert_allclose(fits.lambdas, with_atoms(X, Y).lambdas, rtol=1e-3)


@pytest.mark.slow
def test_basis_pursuit_fills_a_support_that_has_duplicates():
    for seed in range(4):
        X, Y = signals(seed=seed)
        X[P // 2 :], Y[:, P // 2 :], X[:, P // 2 :] = 0, 0, 0
        exact = Y @ np.linalg.pinv(X).T
        X[:, P // 2 :] = X[:, : P // 2]
        fits = with_norms(X, Y)
        assert_converged(fits)
        merged = fits.coef[:, : P // 2] + fits.coef[:, P // 2 :]
        assert problems.relative_errors(merged, exact[:, : P // 2]).max() < 1e-3


@pytest.mark.slow
def test_a_support_beyond_the_slots_is_solved():
    rng = np.random.default_rng(0)
    X, y = problems.design(rng, 520, 500), rng.normal(size=520)
    exact = reference.exact_lasso(X, y, 0.3)
    assert np.count_nonzero(exact) > 450
    fit = sj.lasso_until(X, y, residual_norm=np.linalg.norm(y - X @ exact), max_nonzero=500)
    assert_converged(fit)
    assert_allclose(fit.lambdas, 0.3, rtol=1e-6)
    assert_allclose(fit.to_dense(), exact, atol=1e-6)


@pytest.mark.parametrize("storage", [slow(np.asarray), slow(sparse.csc_array)])
def test_every_option_and_limit_without_a_gram_matrix(storage):
    X, y, _ = problems.regression()
    options = problems.model_options(problems.OPTIONS[1:])
    model = reference.Model(X, y + 3, **options)
    lambdas = model.lambda_max() * np.array([0.7, 0.5, 0.3])
    coef, intercept = model.solve(lambdas)
    errors = np.sqrt((model.y - coef @ X.T - intercept[:, None]) ** 2 @ model.w)
    sizes = np.abs(coef) @ model.l1

    def fit(residual_norm=0.0, l1_norm=np.inf, min_lambda=1e-3):
        limits = {"residual_norm": residual_norm, "l1_norm": l1_norm, "min_lambda": min_lambda}
        return sj.lasso_until(storage(X), model.y, max_features=20, **limits, **options)

    for row, found in enumerate(
        (fit(errors[0]), fit(l1_norm=sizes[1]), fit(min_lambda=lambdas[2]))
    ):
        assert_converged(found)
        assert_allclose(found.lambdas, lambdas[row], rtol=1e-7)
        assert_allclose(found.coef, coef[row], atol=1e-6)
        assert_allclose(found.intercept, intercept[row], atol=1e-6)
    found = fit()
    around = model.solve(found.lambdas * np.array([1 + 1e-4, 1 - 1e-4]))[0]
    assert_array_equal(np.count_nonzero(around[:, model.l1 > 0], axis=1), [20, 21])
    assert_allclose(sj.duality_gap(X, model.y, found, found.lambdas, **options), 0, atol=1e-8)


@pytest.mark.slow
def test_units_of_any_size_and_the_limit_on_steps():
    X, Y = signals()
    expected = with_norms(X, Y, 2.0, 3.0)
    scaled = with_norms(
        *problems.as_dtype("float32", 2.0**-30 * X, 2.0**40 * Y), 2.0**41, 3 * 2.0**70
    )
    assert_allclose(scaled.lambdas, 2.0**10 * expected.lambdas, rtol=1e-4)
    assert_array_equal(with_atoms(X, Y, max_steps=3).status, sj.Status.MAX_STEPS)


@pytest.mark.parametrize(
    ("run", "dtype"),
    [slow(jax.jit, "float32"), slow(on_accelerator, "float64")],
    ids=["jit", "gpu"],
)
def test_a_traced_batch_with_masks_gives_each_single_fit(run, dtype):
    X, Y = signals("correlated")
    masks = np.random.default_rng(0).uniform(size=Y.shape) < 0.8

    def fit(y, mask):
        return sj.lasso_until(
            X.astype(dtype), y, residual_norm=1.5, sample_weight=mask, max_nonzero=N
        )

    fits = run(jax.vmap(fit))(*problems.as_dtype(dtype, Y, masks))
    assert_converged(fits)
    for index, (y, rows) in enumerate(zip(Y, masks, strict=True)):
        own = lane(fits, index)
        exact = reference.exact_lasso(X[rows], y[rows], float(own.lambdas))
        assert_allclose(own.to_dense(), exact, atol=1e-3)
        assert_allclose(np.linalg.norm((y - X @ exact)[rows]), 1.5, rtol=1e-3)


@pytest.mark.slow
def test_knots_on_an_accelerator_and_in_chunks():
    X, Y = signals()
    fit = partial(sj.lasso_until, X, max_features=K)
    for run in (
        on_accelerator(jax.vmap(partial(fit, fallback=False))),
        sj.batched(fit, chunk_size=LANES),
    ):
        assert_allclose(run(Y).coef, with_atoms(X, Y).coef, atol=1e-8)
    single = jax.vmap(partial(sj.lasso_until, np.float32(X), max_features=K, fallback=False))
    exported = jax.export.export(jax.jit(single), platforms=["cuda", "tpu"])(np.float32(Y))
    assert_highest_precision(exported.mlir_module())


@pytest.mark.slow
def test_derivatives_include_the_move_of_lambda():
    X, Y = signals("correlated")
    rng, weights = np.random.default_rng(0), np.linspace(0.5, 2, N)
    # Each lane stops for another cause: the features, the residual, the ℓ₁ norm, λ, and λ_max.
    limits = np.tile([0.01, 99.0, 1e-3], (5, 1))
    limits[[1, 2, 3, 4], [0, 1, 2, 0]] = 4.0, 0.3, 12.0, 999.0
    point, probe = (X, Y[:5], weights, limits), rng.normal(size=P)

    def outputs(X, y, weights, limits):
        given = dict(zip(("residual_norm", "l1_norm", "min_lambda"), limits, strict=True))
        model = {"sample_weight": weights, "fit_intercept": True}
        fit = sj.lasso_until(X, y, max_features=K, fallback=False, **given, **model)
        return fit.coef @ probe + fit.intercept + fit.lambdas, fit

    run = jax.jit(jax.vmap(jax.value_and_grad(outputs, range(4), has_aux=True), (None, 0, None, 0)))
    (_, fits), gradients = run(*point)
    assert_converged(fits)
    sizes = np.count_nonzero(fits.coef, axis=1)
    assert sizes[0] == K > sizes[1:4].max()
    assert sizes[1:4].min() > sizes[4] == 0
    for place, gradient in enumerate(gradients):
        direction = rng.normal(size=point[place].shape)
        above, below = (
            run(*point[:place], point[place] + step * direction, *point[place + 1 :])[0][0]
            for step in (1e-6, -1e-6)
        )
        slopes = (np.asarray(gradient) * direction).reshape(5, -1).sum(axis=1)
        assert_allclose(slopes, (above - below) / 2e-6, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_a_compact_float32_code_has_the_derivative_of_its_constraint():
    X, Y = problems.as_dtype("float32", *signals())

    def norms(y, limit):
        fit = sj.lasso_until(X, y, residual_norm=limit, max_nonzero=N, fallback=False)
        return jax.numpy.abs(fit.values).sum(), fit

    (by_y, by_limit), fit = jax.jit(jax.grad(norms, (0, 1), has_aux=True))(Y[0], np.float32(2))
    assert_allclose(by_limit, -2 / fit.lambdas, rtol=1e-3)  # the constraint's multiplier
    assert_allclose(by_y, (Y[0] - X @ np.asarray(fit.to_dense())) / fit.lambdas, atol=1e-3)


@pytest.mark.slow
def test_a_compact_code_that_overflows_has_no_gap():
    X, y, _ = problems.regression()
    with pytest.warns(sj.ConvergenceWarning, match="exceeds max_nonzero"):
        fit = sj.lasso_until(X, y, residual_norm=1.0, max_nonzero=2)
    assert (fit.status, fit.gap) == (sj.Status.OVERFLOW, np.inf)


@pytest.mark.slow
def test_an_unreached_residual_warns():
    with pytest.warns(sj.ConvergenceWarning, match="no fit has so small a residual_norm") as caught:
        sj.lasso_until([[1.0], [0.0]], [3.0, 1.0], residual_norm=0.5)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, TypeError, "give a limit"),
        ({"max_features": -1}, ValueError, "max_features"),
        ({"residual_norm": -1.0}, ValueError, "residual_norm must be at least 0"),
        ({"l1_norm": np.nan}, ValueError, "l1_norm"),
        ({"min_lambda": 0.0}, ValueError, "min_lambda"),
        ({"l1_norm": 1.0, "l1_ratio": 0.5}, ValueError, "not offered with l1_ratio"),
        ({"l1_norm": 1.0, "groups": [0, 0]}, ValueError, "not offered with groups"),
        ({"l1_norm": 1.0, "solver": "fista"}, TypeError, "solver"),
    ],
)
def test_bad_limits_are_named(options, error, message):
    with pytest.raises(error, match=message):
        sj.lasso_until(np.eye(2), np.ones(2), **options)
