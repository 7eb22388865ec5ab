"""Data from summary statistics have those statistics, or the contradiction is named."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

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


def test_contradictions_are_named():
    xx, xy, yy = moments(*sample("tall"))
    panel = moments(*sample("wide"))[0] * 60 / 7
    rounded = np.corrcoef(sample("wide")[0].T).round(2)
    for message, given in {
        "xx must be symmetric": (xx + np.tri(P), xy, yy),
        "not positive semidefinite.* eigenvalue -": (rounded, 0 * xy, yy),
        "not positive semidefinite": (np.diag([1.0, -1]), [0, 0], 1),
        "outside the range of the singular xx.*reference panel": (panel, xy[0], yy[0]),
        "outside the range": (np.diag([1.0, 0]), [0.5, 0.1], 1),
        "for 1 responses, the first of which is 2: yy is too": (xx, xy, yy * [1, 1, 0.5, 1]),
        "explain 1.001 times yy": (np.eye(1), [1.001**0.5], 1),
        "yy is too small": (xx, xy[0], 0),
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
    xx, xy, yy = moments(*sample("tall"))
    X, Y = traced(xx, xy, yy * [1, 0.5, 1, 1])
    assert np.isfinite(X).all()
    assert np.isnan(Y).all(axis=1).tolist() == [False, True, False, False]
    assert np.isnan(traced(-xx, xy, yy)[0]).all()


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
