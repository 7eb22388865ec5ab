"""float32 lanes that are in doubt are solved again in float64, with x64 off."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reference
import sasvi_jax as sj
from checks import assert_converged, temporary_bytes
from problems import as_dtype, exact_in_float32, hard_problem, relative_errors
from sasvi_jax._lanes import float64
from sasvi_jax._problem import widened
from sasvi_jax._problem.dense import DenseDesign
from sasvi_jax._problem.gram import gram_matrix

f = np.float32


@pytest.fixture
def without_x64():
    with jax.enable_x64(False):
        yield


def mixed_batch():
    """Every second y has a dominant effect that hides the others from float32."""
    X, Y, lam = hard_problem("dominant", seed=0)
    Y -= np.outer(Y @ X[:, 0] / (X[:, 0] @ X[:, 0]), X[:, 0])
    Y[::2] += 1e5 * X[:, 0]
    return X, exact_in_float32(Y), lam


def exact_codes(X, Y, lam):
    return np.stack([reference.exact_lasso(X, y, lam) for y in Y])


@pytest.mark.slow
@pytest.mark.usefixtures("without_x64")
def test_codes_and_their_gradient_under_jit():
    X, Y, lam = hard_problem("spectra", seed=0)

    def squares(X, Y):
        codes = jax.vmap(lambda y: sj.lasso(X, y, f(lam)))(Y)
        return ((Y - codes.coef @ X.T) ** 2).sum(), codes

    gradient, codes = jax.jit(jax.grad(squares, has_aux=True))(f(X), f(Y))
    assert_converged(codes)
    exact, expected = exact_codes(X, Y, lam), np.zeros_like(X)
    for y, coef in zip(Y, exact, strict=True):  # ‖r‖² = ‖(I − P)y‖² + λ²sᵀG⁻¹s on the support
        active, r = coef != 0, y - X @ coef
        pull = np.linalg.solve(X[:, active].T @ X[:, active], lam * np.sign(coef[active]))
        own = X[:, active] @ pull
        expected[:, active] -= 2 * (np.outer(r - own, coef[active]) + np.outer(r, pull))
    assert gradient.dtype == codes.coef.dtype == f
    assert relative_errors(codes.coef, exact).max() <= 0.01
    assert relative_errors(np.ravel(gradient), expected.ravel()) <= 0.05


@pytest.mark.slow
@pytest.mark.usefixtures("without_x64")
def test_only_doubtful_lanes_are_solved_again_and_their_gaps_are_true():
    X, Y, lam = mixed_batch()
    given = sj.gram_design(f(X)), f(Y), f(lam)
    first, result = (
        jax.device_get(jax.vmap(partial(sj.lasso, fallback=each), (None, 0, None))(*given))
        for each in (False, True)
    )
    is_left = first.status == sj.Status.UNFINISHED
    assert_array_equal(np.flatnonzero(is_left), np.arange(0, len(Y), 2))
    assert_array_equal(first.converged, ~is_left)
    assert_converged(result)
    assert_array_equal(result.coef[~is_left], first.coef[~is_left])
    assert_allclose(result.coef[is_left], exact_codes(X, Y[is_left], lam), rtol=1e-6)
    for y, coef, gap in zip(Y, result.coef, result.gap, strict=True):
        values = reference.Model(X, y).objectives(lam, [coef, exact_codes(X, [y], lam)[0]], [0, 0])
        assert values[0] - values[1] <= gap * (y @ y) / 2


@pytest.mark.slow
def test_the_gap_covers_the_rounding_of_coefficients_that_cancel():
    """y is mostly the small difference of two columns, so rounding β moves the fit."""
    X = hard_problem("dominant", seed=0)[0]
    X = np.round(X * 2) / 2 * (np.arange(X.shape[1]) < 2)
    X[:, 1], y = X[:, 0] + 2.0**-14 * X[:, 1], 4 / 3 * X[:, 1] + X[:, 0] / 3
    X, y, lam = (np.float64(f(each)) for each in (X, y, 1e-9))
    result = jax.device_get(sj.lasso(*as_dtype(f, X, y, lam), tol=1e-2))
    best = np.zeros(X.shape[1])
    best[:2] = np.linalg.lstsq(X[:, :2], y)[0]
    values = reference.Model(X, y).objectives(lam, [result.coef, best], [0, 0]) / (y @ y / 2)
    assert 2e-7 < values[0] - values[1] <= result.gap <= 1e-2


@pytest.mark.slow
@pytest.mark.usefixtures("without_x64")
def test_without_float64_a_doubtful_lane_is_not_converged(monkeypatch):
    monkeypatch.setenv("SASVI_JAX_CACHE_DIR", "")
    monkeypatch.setattr(float64.Platform, "has_float64", False)
    X, Y, lam = hard_problem("spectra", seed=0)
    X, y = X[:-1], Y[0, :-1]  # a shape that no other test has compiled
    with pytest.warns(sj.ConvergenceWarning, match="in doubt"):
        result = sj.lasso(*as_dtype(f, X, y, lam))
    assert result.status == sj.Status.STALLED
    assert result.gap <= 1e-4


@pytest.mark.parametrize("shape", [(2500, 7), (7, 2500), (40, 30)])
def test_a_widened_design_has_the_products_of_float64(shape, monkeypatch):
    monkeypatch.setattr(widened, "_COPIED_ENTRIES", 0)
    r = np.random.default_rng(0)
    X, weight = f(r.normal(size=shape)), r.random(shape[0])
    rows, coef = r.normal(size=(3, shape[0])), r.normal(size=(3, shape[1]))

    @jax.jit
    def products(X):
        design = widened.widened(DenseDesign(X))
        assert design.matrix.dtype == f
        found = [design.rmatvec(rows), design.matvec(coef), design.squared_norms(weight, coef[0])]
        return found + [gram_matrix(design, weight, coef[0])] * (shape[1] < 100)

    centred = X - coef[0]
    expected = rows @ X, coef @ X.T, weight @ centred**2, (weight * centred.T) @ centred
    for found, exact in zip(products(X), expected, strict=False):
        assert_allclose(found, exact, rtol=1e-11, atol=1e-11)


@pytest.mark.slow
@pytest.mark.usefixtures("without_x64")
def test_a_large_x_is_solved_in_float64_without_a_copy():
    r = np.random.default_rng(0)
    X = f(r.normal(size=(64, 200_000)))
    y = f(1e5 * X[:, 0] + X[:, 1:4].sum(axis=1) + 0.1 * r.normal(size=64))
    fit = jax.jit(partial(sj.lasso, lam=10.0))
    assert temporary_bytes(fit, X, y) < X.nbytes
    result = jax.device_get(fit(X, y))
    assert_converged(result)
    support = np.flatnonzero(result.coef)
    exact = np.zeros(X.shape[1])
    exact[support] = reference.exact_lasso(X[:, support], y, 10.0)
    assert np.abs((y - X @ exact) @ X).max() <= 10 * (1 + 1e-8)
    assert relative_errors(result.coef[1:], exact[1:]) <= 1e-5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the held-out loss is still falling")
def test_a_search_in_float32_has_the_losses_of_float64():
    X, (y, *_), lam = hard_problem("spectra", seed=0)
    lambdas, expected = lam * np.array([1.0, 30.0]), []
    search = sj.cross_validate(
        *as_dtype(f, X, y, lambdas), folds=np.arange(40) % 2, fit_intercept=True
    )
    for train in np.arange(40) % 2 == [[1], [0]]:
        rows, own = X - X[train].mean(axis=0), y - y[train].mean()
        coef = [reference.exact_lasso(rows[train], own[train], lam / 2) for lam in lambdas]
        expected.append(((own - coef @ rows.T)[:, ~train] ** 2).mean(axis=1))
    assert search.converged.all()
    assert_allclose(search.fold_loss, expected, rtol=2e-3)
