"""Data from summary statistics have those statistics, or the least repair, or a named fault."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import lars_path

import reference
import sasvi_jax as sj
from checks import assert_converged

P = 12


def moments(X, Y):
    return X.T @ X, Y @ X, np.sum(Y**2, axis=-1)


def sample(kind, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(7 if kind == "wide" else 60, P))
    if kind == "dependent":
        X[:, 0], X[:, 1], X[:, 2] = 0, X[:, 3], X[:, 4] - 2.54 * X[:, 5]
    if kind == "nearly dependent":
        X[:, 1] = X[:, 0] + np.finfo(dtype).eps ** 0.5 * X[:, 1]
    Y = rng.normal(size=(4, P)) @ X.T + (kind != "exact") * rng.normal(size=(4, len(X)))
    Y[3] = 0
    X *= 10 ** rng.uniform(-6, 6, P) if kind == "badly scaled" else 1
    return X.astype(dtype), Y.astype(dtype)


def assert_has_moments(data, expected):
    """As correlations, to a few digits less than the dtype has."""
    xx, xy, yy = moments(*(np.asarray(part, float) for part in data))
    of_x, of_y = np.sqrt(np.diag(expected[0]), dtype=float), np.sqrt(expected[2], dtype=float)
    sizes = np.outer(of_x, of_x), np.multiply.outer(of_y, of_x), of_y**2
    for found, wanted, size in zip((xx, xy, yy), expected, sizes, strict=True):
        assert np.all(np.abs(found - wanted) <= 500 * np.finfo(data[0].dtype).eps * size)


KINDS = ["tall", "wide", "dependent", "nearly dependent", "exact", "badly scaled"]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", KINDS)
def test_the_data_have_the_moments(kind, dtype):
    for seed in range(20):
        xx, xy, yy = moments(*sample(kind, dtype, seed))
        for given in [(xx, xy, yy), (xx, xy[0], yy[0]), (xx, xy, float(yy.max()))]:
            X, y = sj.from_moments(*given)
            assert X.dtype == y.dtype == dtype
            assert len(X) <= (8 if kind == "wide" else P + 1)
            assert y.shape == (*given[1].shape[:-1], len(X))
            assert_has_moments((X, y), given)


@pytest.mark.slow
def test_the_fit_is_certified_for_the_original_data():
    X, Y = sample("dependent")
    stand_in, responses = sj.from_moments(*moments(X, Y[:3]))
    fits = jax.vmap(lambda y: sj.lasso(stand_in, y, 2.0))(responses)
    assert_converged(fits)
    for y, coef in zip(Y, np.asarray(fits.coef), strict=False):
        assert reference.lasso_gaps(X, y, np.array([2.0]), coef[None]).max() <= 1e-8


def correlated_study():
    """300 features on 200 rows, each nearly equal to its neighbours."""
    rng = np.random.default_rng(1)
    X = rng.normal(size=(200, 300)).cumsum(1)
    X = (X - X.mean(0)) / X.std(0)
    y = X[:, 50] - X[:, 150] + rng.normal(size=200)
    return X / 200**0.5, (y - y.mean()) / y.std() / 200**0.5


def independent_fit(X, y, lam):
    X, y = np.asarray(X, float), np.asarray(y, float)
    return lars_path(X, y, method="lasso", alpha_min=lam / len(X), return_path=False)[2]


def distance(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


@pytest.mark.parametrize(
    ("of_xx", "of_xy", "in_coef", "in_predictions"),
    [
        (lambda xx: xx.round(6), np.float64, 1e-4, 1e-5),
        (lambda xx: xx.round(4), lambda xy: xy.round(4), 0.02, 0.002),
        (np.float16, np.float64, 0.05, 0.004),
        (np.float16, np.float16, 0.1, 0.007),
        (np.float64, lambda xy: xy.round(3), 0.04, 0.006),
        (lambda xx: xx.astype(jnp.bfloat16), np.float64, 0.3, 0.03),
        (lambda xx: xx.round(2), lambda xy: xy.round(2), 0.6, 0.07),
    ],
    ids=["6 decimals", "4 decimals", "half xx", "half", "rounded xy", "bfloat16", "2 decimals"],
)
def test_rounded_moments_get_the_least_repair(of_xx, of_xy, in_coef, in_predictions):
    X, y = correlated_study()
    given, wanted = (of_xx(X.T @ X), of_xy(y @ X), 1.0), independent_fit(X, y, 0.05)
    found = independent_fit(*sj.from_moments(*given), 0.05)
    assert distance(found, wanted) < in_coef
    assert distance(X @ found, X @ wanted) < in_predictions


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_trace_makes_the_same_repair(dtype):
    X, Y = sample("wide")
    xx, xy, yy = (part.round(2).astype(dtype) for part in moments(X, Y))
    assert np.linalg.eigvalsh(xx)[0] < -1e-3
    repaired = moments(*sj.from_moments(xx, xy, yy))
    assert np.abs(repaired[0] - xx).max() < 0.02
    assert_has_moments(jax.jit(sj.from_moments)(xx, xy, yy), repaired)


def test_half_precision_under_a_trace():
    X, y = correlated_study()
    data = jax.jit(sj.from_moments)(np.float16(X.T @ X), np.float32(y @ X), np.float32(1))
    assert data[0].dtype == np.float32
    assert distance(independent_fit(*data, 0.05), independent_fit(X, y, 0.05)) < 0.05


def test_a_panel_that_explains_more_than_yy_is_fitted():
    _, xy, yy = moments(*sample("tall"))
    panel = moments(*sample("tall", seed=1))[0]
    explained = np.sum(xy * np.linalg.solve(panel, xy.T).T, axis=1)
    assert (explained > yy).tolist() == [True, False, True, False]
    for convert in (sj.from_moments, jax.jit(sj.from_moments)):
        assert_has_moments(convert(panel, xy, yy), (panel, xy, np.maximum(explained, yy)))
        assert_has_moments(convert(panel, xy, 0 * yy), (panel, xy, explained))


def test_contradictions_are_named():
    xx, xy, yy = moments(*sample("tall"))
    panel = moments(*sample("wide"))[0] * 60 / 7
    for message, given in {
        "xx must be symmetric": (xx + 5 * np.tri(P), xy, yy),
        "not positive semidefinite.* eigenvalue -2.0e-01": ([[1, 1.2], [1.2, 1]], [0, 0], 1),
        "not positive semidefinite.* feature 0": ([[0, 0.1], [0.1, 1]], [0, 0], 1),
        "not positive semidefinite.* feature 1": (np.diag([1e16, -1]), [1e8, 1], 9),
        "outside the range of the singular xx.*reference panel": (panel, xy[0], yy[0]),
        "outside the range.*Leave that feature out": (np.diag([1.0, 0]), [0.5, 0.1], 1),
        "for 1 responses, the first of which is 2": (panel, xy * np.eye(4)[2, :, None], yy),
        "yy must not be negative": (xx, xy, -1),
        "xy must be finite": (xx, np.nan * xy, yy),
        "xx must be a square": (xx[1:], xy, yy),
        r"xy must have shape \(12,\)": (xx, xy.T, yy),
        "yy must be a number or": (xx, xy, yy[1:]),
    }.items():
        with pytest.raises(ValueError, match=message):
            sj.from_moments(*given)


def test_shrinking_a_reference_panel_mends_it():
    rng = np.random.default_rng(0)
    X, panel = rng.normal(size=(2000, 40)), rng.normal(size=(30, 40))
    _, xy, yy = moments(X, 0.2 * X[:, 0] + rng.normal(size=2000))
    xx = panel.T @ panel * 2000 / 30
    with pytest.raises(ValueError, match="Shrink xx"):
        sj.from_moments(xx, xy, yy)
    xx = 0.9 * xx + 0.1 * np.diag(np.diag(xx))
    assert_has_moments(sj.from_moments(xx, xy, yy), (xx, xy, yy))


def test_under_a_trace_a_contradiction_is_nan():
    traced = jax.jit(sj.from_moments)
    for kind in KINDS:
        assert_has_moments(traced(*moments(*sample(kind))), moments(*sample(kind)))
    xx, xy, yy = moments(*sample("wide"))
    X, Y = traced(xx, xy + 10 * np.eye(4)[1, :, None], yy)
    assert np.isfinite(X).all()
    assert np.isnan(Y).all(axis=1).tolist() == [False, True, False, False]
    for wrong in (-xx, xx - np.diag(np.diag(xx)) / 2, np.diag([1e16, -1, *np.ones(P - 2)])):
        assert np.isnan(traced(wrong, xy, yy)[0]).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_each_study_of_a_batch_has_its_own_moments(dtype):
    studies = [moments(*sample(kind, dtype)) for kind in KINDS]
    batch = jax.vmap(sj.from_moments)(*map(np.stack, zip(*studies, strict=True)))
    for X, Y, given in zip(*batch, studies, strict=True):
        assert X.dtype == Y.dtype == dtype
        assert_has_moments((X, Y), given)


@pytest.mark.slow
@pytest.mark.parametrize("is_identity", [False, True])
def test_derivatives_are_those_of_the_optimality_conditions(is_identity):
    xx, xy, yy = moments(*sample("tall"))
    xx, xy, yy = 60 * np.eye(P) if is_identity else xx, xy[0], 2 * yy[0]

    def fit(xx, xy):
        return sj.lasso(*sj.from_moments(xx, xy, yy), 30.0, tol=1e-13).coef

    of_xx, of_xy = np.add.outer(*2 * [np.sin(np.arange(P))]), np.cos(np.arange(P))
    coef, change = map(np.asarray, jax.jvp(fit, (xx, xy), (of_xx, of_xy)))
    on = coef != 0
    assert 0 < on.sum() < P
    assert_allclose(change[on], np.linalg.solve(xx[on][:, on], (of_xy - of_xx @ coef)[on]), 1e-6)


@pytest.mark.parametrize("kind", ["tall", "wide"])
def test_the_moments_of_the_data_have_the_given_derivatives(kind):
    X, Y = sample(kind)
    of_x = np.random.default_rng(0).normal(size=X.shape)

    def given(t):
        return moments(X + t * of_x, Y[0])[:2]

    def returned(t):
        return moments(*sj.from_moments(*given(t), 2 * Y[0] @ Y[0]))[:2]

    def slope(function):
        return lambda t: jax.jvp(function, (t,), (1.0,))[1]

    found = jax.jit(lambda t: jax.jvp(slope(returned), (t,), (1.0,)))(0.0)
    wanted = of_x.T @ X + X.T @ of_x, Y[0] @ of_x, 2 * of_x.T @ of_x, np.zeros(P)
    for each, right in zip(jax.tree.leaves(found), wanted, strict=True):
        assert_allclose(each, right, atol=1e-6)
