import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression

import reference
from checks import slow
from sasvi_jax._inputs.data import check_data
from sasvi_jax.inference import StabilitySelection, _stability, stability_selection
from sasvi_jax.inference._subsamples import shares
from sasvi_jax.plots import plot_stability

KEY, N, P = jax.random.key(0), 81, 150


def planted(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, P))
    return X * rng.uniform(0.5, 2, P) + 1, X[:, :3] @ [2, -2, 1.5] + rng.normal(size=N)


def draws(X, y, strata, count):
    return _stability._draw_halves(KEY, check_data(X, y, {}), strata, count=count)


def halves(X, y, strata, count):
    return np.asarray(draws(X, y, strata, count)[0])


def standardised(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


@pytest.mark.parametrize("weakness", [1, slow(0.5)])
def test_against_a_loop_of_lars_on_the_same_halves(weakness):
    X, y = planted(0)
    result = stability_selection(KEY, X, y, max_features=8, n_subsamples=32, weakness=weakness)
    counts = np.zeros((100, P))
    for rows, key in zip(*draws(X, y, np.zeros(N, bool), 32), strict=True):
        rows = np.asarray(rows) > 0
        own = standardised(X[rows]) * np.where(jax.random.bernoulli(key, shape=(P,)), weakness, 1)
        supports = (
            reference.lars_solutions(own, y[rows] - y[rows].mean(), result.lambdas * rows.mean())
            != 0
        )
        counts += supports[np.minimum(np.arange(100), np.argmax(supports.sum(axis=1) > 8) - 1)]
    assert_allclose(result.path, counts / 32)
    assert_allclose(result.probability, counts.max(axis=0) / 32)
    assert result.expected_false(0.75) == pytest.approx(8**2 / (0.5 * P), rel=0.1)
    assert repr(result) == "StabilitySelection(path=float64[100, 150], converged=32 of 32)"
    legend = plot_stability(result, threshold=0.9 * weakness).get_legend()
    assert {text.get_text() for text in legend.get_texts()} == {f"feature {j}" for j in range(3)}


@pytest.mark.slow
def test_the_logistic_loss_against_scikit_learn_on_the_same_halves():
    X, y = planted(1)
    labels, lam = y > 0, 14.0
    result = stability_selection(
        KEY, X, labels, max_features=20, n_subsamples=16, loss="logistic", lambdas=[lam]
    )
    supports = [
        LogisticRegression(
            C=1 / (lam * rows.mean()),
            l1_ratio=1,
            solver="saga",
            tol=1e-9,
            max_iter=10**5,
            random_state=0,
        )
        .fit(standardised(X[rows]), labels[rows])
        .coef_[0]
        != 0
        for rows in halves(X, y, labels, 16) > 0
    ]
    assert_allclose(result.probability, np.mean(supports, axis=0))


def test_false_selections_stay_under_the_bound():
    runs = [
        stability_selection(KEY, *planted(seed), max_features=8, n_subsamples=32)
        for seed in range(20)
    ]
    selected = np.array([run.select(0.8) for run in runs])
    assert selected[:, :3].mean() > 0.9
    assert selected[:, 3:].sum(axis=1).mean() <= runs[0].expected_false(0.8)


def test_halves_are_complementary_and_stratified():
    X, y = planted(0)
    rows = halves(X, y, y > 2, 10)
    assert not (rows[::2] * rows[1::2]).any()
    assert set(rows @ (y > 2)) == {np.sum(y > 2) // 2}
    assert set(rows @ (y <= 2)) == {np.sum(y <= 2) // 2}
    assert len(np.unique(rows, axis=0)) == 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"weakness": 0.5}, {"loss": "logistic"}, {"groups": np.arange(P) // 3}]
)
def test_variants_find_the_signal_and_can_be_traced(options):
    X, y = planted(1)
    X[:, -1], y = 7, y > 0 if "loss" in options else y

    def select(X):
        return stability_selection(KEY, X, y, max_features=6, n_subsamples=16, **options)

    result = select(X)
    assert result.converged.all()
    assert result.probability[:3].max() > result.probability[3:].max()
    assert result.probability[-1] == 0 or "groups" in options
    assert jax.eval_shape(select, X).path.shape == result.path.shape


def test_the_grid_goes_on_until_the_paths_are_full():
    X, y = planted(0)
    for size, last_ratio in [(0, 1e-2), (200, 1e-4), (2e4, 1e-6), (2e6, 1e-8)]:
        result = stability_selection(KEY, X, y + size * X[:, 0], max_features=8, n_subsamples=32)
        assert result.lambdas[-1] / result.lambdas[0] == pytest.approx(last_ratio / 1.5)
        assert np.flatnonzero(result.select(0.9)).tolist() == [0, 1, 2]
    with pytest.warns(UserWarning, match="32 of 32 paths have fewer than max_features=8"):
        stability_selection(KEY, X, y + 1e12 * X[:, 0], max_features=8, n_subsamples=32)


@pytest.mark.slow
def test_the_grid_goes_on_in_float32_and_under_jit():
    X, y = planted(0)
    X, y = np.float32(X), np.float32(y + 2e4 * X[:, 0])

    def select(seed, y):
        return stability_selection(seed, X, y, max_features=8, n_subsamples=32)

    result, traced = select(3, y), jax.jit(select)(3, y)
    assert np.flatnonzero(result.select(0.9)).tolist() == [0, 1, 2]
    assert_allclose(traced.lambdas, result.lambdas, rtol=1e-6)
    assert_allclose(traced.probability, result.probability, atol=1 / 32)


def test_a_share_reaches_its_own_threshold():
    counts, rest = np.arange(101, dtype=np.int32), [None] * 5
    exact = jax.jit(lambda counts: shares(counts, 100, np.float32))(counts)
    assert_array_equal(exact, np.float32(counts / 100))
    for probability in (exact, np.float32(counts) * np.float32(0.01)):  # as older files hold it
        result = StabilitySelection(probability, *rest)
        for count in counts[1:]:
            for threshold in (count / 100, int(count) / 100, np.float32(count / 100)):
                assert_array_equal(result.select(threshold), counts >= count)


@pytest.mark.slow
def test_a_whole_number_is_a_seed():
    X, y = planted(0)
    options = {"max_features": 8, "n_subsamples": 32}
    expected = stability_selection(jax.random.key(7), X, y, **options).path
    for key in (7, np.int16(7), jax.random.PRNGKey(7)):
        assert_array_equal(stability_selection(key, X, y, **options).path, expected)


@pytest.mark.slow
def test_a_limit_above_the_shapes_is_no_limit_and_compiles_three_programs(compilations):
    X, y = planted(0)
    result = stability_selection(0, X[:, :6], y, max_features=10**10, n_subsamples=8)
    assert len(compilations) <= 3
    assert result.n_selected == 6
    assert result.converged.all()
    assert np.all(result.probability == 1)


def test_too_many_subsamples_are_refused():
    with pytest.raises(MemoryError, match=r"n_subsamples=10000000000.* bytes.*lower n_subsamples"):
        stability_selection(KEY, *planted(0), max_features=5, n_subsamples=10**10)


def test_bad_arguments_are_named():
    X, y = planted(0)
    for message, arguments in {
        "weakness": {"weakness": 0},
        "n_subsamples": {"n_subsamples": 1},
        "at least 4 rows": {"X": X[:3], "y": y[:3]},
        "2 rows of each class": {"y": y == y.max(), "loss": "logistic"},
    }.items():
        with pytest.raises(ValueError, match=message):
            stability_selection(KEY, **{"X": X, "y": y, "max_features": 5} | arguments)
    for key in (None, 0.5, True, jax.random.split(KEY)):
        with pytest.raises(TypeError, match="key must be one JAX random key or a whole number"):
            stability_selection(key, X, y, max_features=5)
