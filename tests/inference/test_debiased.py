import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import reference
from checks import slow
from sasvi_jax.inference import debiased_lasso
from sasvi_jax.plots import plot_intervals

N, P = 100, 128
TRUTH = np.r_[1.0, 0, 0, -1, 0, 0, 2, np.zeros(P - 7)]


def autoregressive(correlation):
    return correlation ** np.abs(np.subtract.outer(range(P), range(P)))


def all_pairs(correlation, among=P):
    covariance = np.eye(P)
    covariance[:among, :among] += correlation * (1 - np.eye(among))
    return covariance


def simulated(seed, covariance=None, truth=TRUTH):
    rng = np.random.default_rng(seed)
    root = np.linalg.cholesky(autoregressive(0.5) if covariance is None else covariance)
    X = rng.normal(size=(N, P)) @ root.T
    return X + 3, X @ truth + rng.normal(size=N)


def with_age(seed, rows=500, columns=8):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    X[:, 0] = rng.uniform(20, 65, rows)
    X[:, 1] = X[:, 0] ** 2
    return X, X[:, :2] @ [0.2, -0.002] + rng.normal(size=rows)


def covers(results, truth):
    low, high = np.array([result.interval() for result in results]).transpose(1, 0, 2)
    return (low <= truth) & (truth <= high)


def padded(*coef):
    return np.r_[coef, np.zeros(P - len(coef))]


@pytest.mark.parametrize(
    ("covariance", "truth"),
    [
        (all_pairs(0), padded(1, 1, 1)),
        (all_pairs(0.5), padded(1, 1, 1)),
        (all_pairs(0.8), padded(1, 1, 1)),
        (autoregressive(0.9), padded(1, 1, 1)),
        (autoregressive(0.8), padded(0, 0, 2, -2)),
        (all_pairs(0.96, among=2), padded(2, -2)),
        (autoregressive(0.8), padded(*[2, -2] * 10)),
    ],
    ids=["independent", "all 0.5", "all 0.8", "AR 0.9", "opposite", "a pair of 0.96", "20 effects"],
)
@pytest.mark.slow
def test_intervals_cover_the_nonzero_and_the_zero_coefficients(covariance, truth):
    results = [debiased_lasso(*simulated(seed, covariance, truth)) for seed in range(100)]
    covered = covers(results, truth)
    assert covered[:, truth != 0].mean() >= 0.9
    assert 0.93 <= covered[:, truth == 0].mean() <= 0.98
    if np.array_equal(covariance, np.eye(P)):  # one column alone would have the error 1 / √n
        assert np.mean([result.standard_error for result in results]) < 1.4 / np.sqrt(N)


@pytest.mark.parametrize("shape", [(500, 8), slow((N, P))])
def test_age_and_its_square_are_covered(shape):
    results = [debiased_lasso(*with_age(seed, *shape)) for seed in range(100)]
    covered = covers(results, padded(0.2, -0.002)[: shape[1]])
    assert covered[:, :2].mean(axis=0).min() >= 0.9
    assert covered[:, 2:].mean() >= 0.93


@pytest.mark.parametrize("rows", [500, 20])
def test_a_tall_design_gets_least_squares_and_students_t(rows):
    X, y = with_age(0, rows)
    result, design = debiased_lasso(X, y), np.c_[X, np.ones(rows)]
    coef, (squares,), *_ = np.linalg.lstsq(design, y)
    error = np.sqrt(squares / (rows - 9) * np.sum(np.linalg.pinv(design) ** 2, axis=1))[:-1]
    assert_allclose(result.coef, coef[:-1], rtol=1e-8)
    assert np.min(result.standard_error / error) == pytest.approx(1, rel=1e-8)
    assert result.degrees_of_freedom.max() == rows - 9
    student, error = stats.t(result.degrees_of_freedom), np.asarray(result.standard_error)
    assert_allclose(result.p_value, 2 * student.sf(np.abs(coef[:-1]) / error), rtol=0.02, atol=1e-6)
    half = result.interval(0.95)[1] - result.coef
    assert np.all(half >= student.isf(0.025) * error)
    allowed = np.interp(result.degrees_of_freedom, [2, 5, 10], [0.14, 0.01, 2e-3])  # as documented
    assert np.all(half <= (1 + allowed) * student.isf(0.025) * error)


def with_leverage(seed, shape, column, is_equal=False):
    """The first column has no effect, and the noise may grow with it."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=shape)
    X[:, 0] = np.arange(len(X)) < 20 if column == "group" else np.exp(X[:, 0])
    deviation = 1 + 2 * X[:, 0] if column == "group" else X[:, 0]
    return X, X[:, 1] + rng.normal(size=len(X)) * (1 if is_equal else deviation)


@pytest.mark.parametrize("column", ["group", "lognormal"])
@pytest.mark.parametrize(
    ("shape", "seeds"), [((200, 10), 300), ((100, 60), 300), slow((N, P), 100)]
)
def test_intervals_cover_under_unequal_noise(shape, seeds, column):
    results = [debiased_lasso(*with_leverage(seed, shape, column)) for seed in range(seeds)]
    covered = covers(results, padded(0, 1)[: shape[1]])
    assert covered[:, :2].mean(axis=0).min() >= 0.9
    assert covered[:, 2:].mean() >= 0.93


def test_few_rows_reveal_unequal_noise_in_part():
    results = [debiased_lasso(*with_leverage(seed, (30, 8), "lognormal")) for seed in range(300)]
    assert covers(results, padded(0, 1)[:8])[:, 0].mean() >= 0.85


@pytest.mark.parametrize("column", ["group", "lognormal"])
def test_equal_noise_costs_little_width(column):
    halves, classical = [], []
    for seed in range(300):
        X, y = with_leverage(seed, (200, 10), column, is_equal=True)
        result, design = debiased_lasso(X, y), np.c_[X, np.ones(200)]
        variance = np.linalg.lstsq(design, y)[1] / 189 * np.sum(np.linalg.pinv(design) ** 2, axis=1)
        halves.append(result.interval()[1] - result.coef)
        classical.append(stats.t(189).isf(0.025) * np.sqrt(variance[:-1]))
    assert np.all(np.array(halves) >= classical)
    assert np.all(np.mean(halves, axis=0) <= 1.15 * np.mean(classical, axis=0))


def test_clearly_unequal_noise_gets_the_sandwich():
    X, y = with_leverage(0, (200, 10), "group")
    weights = np.linalg.pinv(design := np.c_[X, np.ones(200)])
    squares, own = (y - design @ weights @ y) ** 2, 1 - np.diag(design @ weights)
    hc3 = np.sqrt(weights[0] ** 2 @ (squares / own**2))
    assert debiased_lasso(X, y).standard_error[0] == pytest.approx(hc3)


def problem(kind, seed=0):
    X, y = simulated(seed) if kind == "wide" else with_age(seed)
    return X, y if kind == "wide" else y + 2 * X[:, 6]


@pytest.mark.parametrize("kind", ["tall", slow("wide")])
@pytest.mark.parametrize("dtype", [np.float64, slow(np.float32)])
def test_dependent_columns_are_not_identified(kind, dtype):
    X, y = problem(kind)
    X[:, 6] += 100
    for dependent, column in [([6], X[:, 6]), ([6], 2.54 * X[:, 6]), ([3, 6], X[:, 3] - X[:, 6])]:
        X[:, 7] = column
        result = debiased_lasso(X.astype(dtype), y.astype(dtype))
        assert np.flatnonzero(np.isinf(result.standard_error)).tolist() == [*dependent, 7]
        assert result.p_value[6] == result.p_value[7] == 1
        assert result.converged.all()


@pytest.mark.parametrize("shape", [(500, 8), slow((N, P))])
def test_a_constant_column_serves_as_the_intercept(shape):
    results, truth = [], padded(-2.5, 1)[: shape[1]]
    for seed in range(60):
        rng = np.random.default_rng(seed)
        X = rng.normal(2, 1, shape)
        X[:, 0] = -2
        y = X @ truth + rng.normal(size=len(X))
        results.append(debiased_lasso(X, y, fit_intercept=False))
    covered = covers(results, truth)
    assert covered[:, :2].mean(axis=0).min() >= 0.88  # of 60 intervals only
    assert 0.92 <= covered[:, 2:].mean() <= 0.98
    assert np.median([result.p_value[0] for result in results]) < 0.01
    with_intercept = debiased_lasso(X, y)
    assert_allclose(results[-1].coef[1:], with_intercept.coef[1:], atol=1e-8)


@pytest.mark.parametrize("kind", ["tall", slow("wide")])
def test_float32_gives_the_same_answer_in_any_units(kind):
    X, y = problem(kind)
    expected = debiased_lasso(X, y)
    for of_x, of_y in [(1, 1), (1, 1e-25), (1, 1e20), (1e20, 1), (1e-25, 1e-25)]:
        result = debiased_lasso(np.float32(X * of_x), np.float32(y * of_y))
        assert result.coef.dtype == np.float32
        coef, error = np.array([result.coef, result.standard_error], float) * of_x / of_y
        assert np.all(np.abs(coef - expected.coef) < 0.05 * expected.standard_error)
        assert_allclose(error, expected.standard_error, rtol=0.02)


def test_the_defaults_do_not_depend_on_the_units_of_a_column():
    X, y = simulated(0)
    expected, units = debiased_lasso(X, y), np.where(np.arange(P) == 50, 100, 1)
    result = debiased_lasso(X * units, y, standardize=False)
    assert result.noise_variance == pytest.approx(expected.noise_variance)
    assert_allclose(result.coef * units, expected.coef, atol=1e-8)


@pytest.mark.parametrize(("dtype", "size"), [(np.float64, 1e7), slow(np.float32, 3e4)])
def test_a_huge_coefficient_hides_no_other(dtype, size):
    X, y = simulated(0)
    result = debiased_lasso(dtype(X), dtype(y + size * X[:, 6]))
    assert_allclose(result.standard_error, debiased_lasso(X, y).standard_error, rtol=0.05)


@pytest.mark.parametrize("kind", ["tall", "wide"])
def test_rounding_is_no_effect(kind):
    X, _ = problem(kind)
    assert np.flatnonzero(debiased_lasso(X, 3 * X[:, 2]).p_value < 0.05).tolist() == [2]
    assert np.all(debiased_lasso(X, np.full(len(X), 0.1)).p_value == 1)


@pytest.mark.parametrize("standardize", [True, slow(False)])
def test_against_the_formula_with_lars(standardize):
    X, y = simulated(0)
    X *= np.linspace(0.5, 2, P)
    options = {"node_lam": 15.0, "noise_variance": 2.0, "standardize": standardize}
    result = debiased_lasso(X, y, 20.0, features=[6, 1], **options)
    unit = X.std(axis=0) if standardize else np.ones(P)
    Z, y = (X - X.mean(axis=0)) / unit, y - y.mean()
    coef = reference.lars_solutions(Z, y, [20.0])[0]
    for place, j in enumerate([6, 1]):
        z = Z[:, j] - Z @ reference.lars_solutions(Z * (np.arange(P) != j), Z[:, j], [15.0])[0]
        estimate = coef[j] + z @ (y - Z @ coef) / (z @ Z[:, j])
        error = np.sqrt(2 * z @ z) / (z @ Z[:, j])
        found = result.coef[place], result.standard_error[place]
        assert_allclose(found, np.array([estimate, error]) / unit[j], rtol=1e-6)
        assert result.p_value[place] == pytest.approx(
            2 * stats.norm.sf(abs(estimate) / error), rel=1e-4
        )


def test_a_constant_column_is_unknown_and_the_plot_leaves_it_out():
    X, y = simulated(0)
    X[:, 9] = 0.1
    result = debiased_lasso(X, y)
    assert (result.coef[9], result.standard_error[9], result.p_value[9]) == (0, np.inf, 1)
    assert repr(result) == "DebiasedLasso(coef=float64[128], converged=128 of 128)"
    labels = [label.get_text() for label in plot_intervals(result, top=P).get_yticklabels()]
    assert labels[0] == "feature 6"
    assert "feature 9" not in labels


@pytest.mark.parametrize("kind", ["tall", slow("wide")])
def test_under_jit_and_vmap(kind):
    X, y = problem(kind)
    found = jax.jit(jax.vmap(lambda y: debiased_lasso(X, y).interval()))(np.stack([y, 2 * y]))
    assert_allclose(np.array(found)[:, 1], debiased_lasso(X, 2 * y).interval(), atol=1e-8)


def test_bad_arguments_are_named():
    X, y = simulated(0)
    for message, options in {
        "features must lie": {"features": [P]},
        "node_lam must be positive": {"node_lam": 0},
    }.items():
        with pytest.raises(ValueError, match=message):
            debiased_lasso(X, y, **options)
