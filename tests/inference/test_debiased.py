import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import reference
from sasvi_jax.inference import debiased_lasso
from sasvi_jax.plots import plot_intervals

N, P = 100, 128
TRUTH = np.r_[1.0, 0, 0, -1, 0, 0, 2, np.zeros(P - 7)]


def simulated(seed, correlation=0.5):
    rng = np.random.default_rng(seed)
    root = np.linalg.cholesky(correlation ** np.abs(np.subtract.outer(range(P), range(P))))
    X = rng.normal(size=(N, P)) @ root.T
    return X + 3, X @ TRUTH + rng.normal(size=N)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_intervals_cover_at_their_level(correlation):
    intervals = np.array(
        [debiased_lasso(*simulated(seed, correlation)).interval() for seed in range(100)]
    )
    covers = (intervals[:, 0] <= TRUTH) & (intervals[:, 1] >= TRUTH)
    assert 0.92 <= covers.mean() <= 0.98
    assert 0.9 <= covers[:, TRUTH != 0].mean() <= 0.98  # of 300 intervals only


def test_against_the_formula_with_lars():
    X, y = simulated(0)
    result = debiased_lasso(X, y, 20.0, node_lam=15.0, noise_variance=2.0, features=[6, 1])
    Z, y = (X - X.mean(axis=0)) / X.std(axis=0), y - y.mean()
    coef = reference.lars_solutions(Z, y, [20.0])[0]
    for place, j in enumerate([6, 1]):
        z = Z[:, j] - Z @ reference.lars_solutions(Z * (np.arange(P) != j), Z[:, j], [15.0])[0]
        estimate = coef[j] + z @ (y - Z @ coef) / (z @ Z[:, j])
        error = np.sqrt(2 * z @ z) / (z @ Z[:, j])
        found = result.coef[place], result.standard_error[place]
        assert_allclose(found, np.array([estimate, error]) / X[:, j].std(), rtol=1e-6)
        assert result.p_value[place] == pytest.approx(
            2 * stats.norm.sf(abs(estimate) / error), rel=1e-4
        )


@pytest.mark.slow
def test_a_constant_column_is_unknown_and_the_plot_leaves_it_out():
    X, y = simulated(0)
    X[:, 9] = 0.1
    result = debiased_lasso(X, y)
    assert (result.coef[9], result.standard_error[9], result.p_value[9]) == (0, np.inf, 1)
    assert repr(result) == "DebiasedLasso(coef=float64[128], converged=128 of 128)"
    labels = [label.get_text() for label in plot_intervals(result, top=P).get_yticklabels()]
    assert labels[0] == "feature 6"
    assert "feature 9" not in labels


@pytest.mark.slow
def test_under_jit():
    X, y = simulated(0)
    assert_allclose(
        jax.jit(debiased_lasso)(X, y).interval(), debiased_lasso(X, y).interval(), atol=1e-8
    )


def test_bad_arguments_are_named():
    X, y = simulated(0)
    for message, options in {
        "features must lie": {"features": [P]},
        "node_lam must be positive": {"node_lam": 0},
    }.items():
        with pytest.raises(ValueError, match=message):
            debiased_lasso(X, y, **options)
