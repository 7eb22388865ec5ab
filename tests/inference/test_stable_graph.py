from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.linear_model import lasso_path

import sasvi_jax as sj
from checks import lane, slow
from sasvi_jax.inference import _stars, stable_graph
from sasvi_jax.plots import plot_instability

N, P, COUNT = 100, 32, 5  # a subsample has the shape of the data in test_neighborhoods.py


def chain(rows=N):
    """Each variable depends on the one before, by turns with either sign."""
    X = np.random.default_rng(0).normal(size=(rows, P))
    for j in range(1, P):
        X[:, j] += 0.7 * (-1) ** j * X[:, j - 1]
    return X * np.linspace(1, 3, P) + 5


def plain_chain(rows, columns):
    X = np.random.default_rng(0).normal(size=(rows, columns))
    for j in range(1, columns):
        X[:, j] = 0.5 * X[:, j - 1] + 0.75**0.5 * X[:, j]
    return X


def true_and_all_edges(graph):
    return graph.diagonal(1).sum(), graph.nnz // 2


def coefficients(X, lambdas, standardize=True):
    """By scikit-learn. At each λ, row j is the regression of variable j."""
    Z = (X - X.mean(axis=0)) / (X.std(axis=0) if standardize else 1)
    others = (np.asfortranarray(Z * (np.arange(P) != j)) for j in range(P))
    options = {"alphas": lambdas * (1 + 1e-12), "tol": 1e-13, "max_iter": 10**5}
    paths = [lasso_path(own, y, **options)[1] for own, y in zip(others, Z.T, strict=True)]
    return np.transpose(paths, (2, 0, 1))


def edges(coef, combine):
    join = np.logical_or if combine == "or" else np.logical_and
    return join(coef, coef.swapaxes(1, 2))


@pytest.mark.parametrize(
    ("rows", "combine", "standardize"),
    [(N, "or", True), (N, "and", True), slow(N, "or", False), slow(30, "or", True)],
)
def test_against_a_loop_of_scikit_learn_on_the_same_subsamples(rows, combine, standardize):
    X = chain(rows)
    options = {"combine": combine, "standardize": standardize, "threshold": 0.1}
    result = stable_graph(0, X, n_subsamples=COUNT, **options)
    lambdas, subsamples = np.asarray(result.lambdas), np.asarray(result.subsamples)
    assert subsamples.shape == (COUNT, 4 * rows // 5)
    assert {len(set(own)) for own in subsamples} == {subsamples.shape[1]}
    assert len({frozenset(own) for own in subsamples}) == COUNT

    graphs = [edges(coefficients(X[own], lambdas, standardize), combine) for own in subsamples]
    share = np.mean(graphs, axis=0)
    instability = 4 * np.sum(share * (1 - share), axis=(1, 2)) / (P * (P - 1))
    index = np.argmax([*(instability >= 0.1), True]) - 1
    assert result.converged.all()
    assert result.index == index > 0
    assert result.chance is None
    assert_allclose(result.instability, instability)
    assert_allclose(result.edge_probability().toarray(), share[index])

    whole = coefficients(X, lambdas, standardize)
    graph = edges(whole, combine)[index]
    assert_array_equal(result.graph().toarray(), graph)
    weights = result.graph(weights=True).toarray()
    assert_allclose(weights, graph * (whole[index] + whole[index].T) / 2, atol=1e-6)
    if standardize and rows == N:
        assert_array_equal(np.sign(np.diagonal(weights, 1)), (-1) ** np.arange(1, P))


def test_a_sound_choice_of_stars_is_kept():
    select = partial(stable_graph, 0, chain(), n_subsamples=COUNT)
    assert select().index == select(threshold=0.1).index


@pytest.mark.parametrize("combine", ["or", "and"])
def test_a_chain_is_found_with_few_false_edges(combine):
    result = stable_graph(0, chain(), n_subsamples=COUNT, combine=combine)
    true, found = true_and_all_edges(result.graph())
    assert true == P - 1 >= 0.75 * found


@pytest.mark.slow
def test_most_edges_among_a_thousand_variables_are_true():
    result = stable_graph(0, plain_chain(N, 1000), n_subsamples=2)
    assert result.instability[result.index + 1] < 0.1  # so StARS would go on
    true, found = true_and_all_edges(result.graph())
    assert true >= 0.9 * max(found, 999)


@pytest.mark.slow
def test_a_chain_of_five_variables_is_found():
    result = stable_graph(0, plain_chain(N, 5))
    assert result.instability[:2].max() > 0.1  # so StARS would stop at the empty graph
    assert true_and_all_edges(result.graph()) == (4, 4)


@pytest.mark.parametrize(
    "distort",
    [
        lambda X: X,
        np.exp,
        lambda X: 1.0 * (X > 1.5),
        lambda X: X * np.where(np.arange(N) < 2, 4, 1)[:, None],
    ],
    ids=["normal", "skewed", "mostly zero", "two outlying rows"],
)
def test_noise_gives_next_to_no_edges(distort):
    data = (distort(np.random.default_rng(seed).normal(size=(N, P))) for seed in range(8))
    edges = [stable_graph(0, X, n_subsamples=COUNT).graph().nnz // 2 for X in data]
    assert np.mean(edges) <= 1


def test_the_share_of_chance_is_that_of_the_normal_distribution():
    X = chain()
    result, Z = stable_graph(0, X, n_subsamples=COUNT), (X - X.mean(axis=0)) / X.std(axis=0)
    lambdas = np.asarray(result.lambdas)
    coef = coefficients(X, lambdas)
    spread = (Z.T - coef @ Z.T).std(axis=2) / np.sqrt(N)
    by_chance = (P - 1) * 2 * stats.norm.sf(lambdas[:, None] / spread).sum(axis=1)
    sizes = np.maximum(edges(coef, "or").sum(axis=(1, 2)) / 2, 1)
    assert_allclose(result.chance, np.minimum(by_chance / sizes, 1), rtol=0.15, atol=0.02)


@pytest.mark.slow
def test_the_order_of_the_grid_does_not_matter_and_its_ends_are_handled():
    X, options = chain(), {"n_subsamples": COUNT}
    expected = stable_graph(jax.random.key(3), X, **options)
    lambdas = np.asarray(expected.lambdas)
    rising = stable_graph(3, X, lambdas[::-1], **options)
    assert rising.index == 9 - expected.index
    assert (rising.graph() != expected.graph()).nnz == 0
    assert stable_graph(3, X, threshold=1, **options).index == 9
    with pytest.warns(UserWarning, match="no λ is stable"):
        assert stable_graph(3, X, lambdas / 10, threshold=0.1, **options).index == 0
    with pytest.warns(UserWarning, match="chance would give 100% of the edges"):
        assert stable_graph(3, X, lambdas / 10, **options).index == 0


@pytest.mark.slow
def test_a_fit_that_fails_is_reported():
    with pytest.warns(sj.ConvergenceWarning, match="max_steps"):
        result = stable_graph(0, chain(), n_subsamples=COUNT, max_steps=1, threshold=1)
    assert not result.converged.all()


def test_progress_and_the_plot(capsys):
    result = stable_graph(0, chain(), n_subsamples=COUNT, progress=True)
    assert "100%" in capsys.readouterr().err
    assert repr(result).startswith("StableGraph(lambdas=float64[10]")
    instability, chance = plot_instability(result).figure.axes
    assert_array_equal(chance.lines[0].get_data(), [result.lambdas, result.chance])
    curve, threshold, chosen = instability.lines
    assert_array_equal(curve.get_data(), [result.lambdas, result.instability])
    assert threshold.get_ydata()[0] == 0.1
    assert chosen.get_xdata()[0] == result.lambdas[result.index]


@pytest.mark.slow
def test_under_jit():
    def select(X):
        return stable_graph(0, X, n_subsamples=COUNT, combine="and")

    traced, expected = jax.jit(select)(chain()), select(chain())
    assert traced.index == expected.index
    assert_allclose([traced.instability, traced.chance], [expected.instability, expected.chance])
    assert (traced.graph() != expected.graph()).nnz == 0
    assert (traced.edge_probability() != expected.edge_probability()).nnz == 0


@pytest.mark.slow
def test_a_batch_in_float32_chooses_what_float64_does_alone():
    select = partial(stable_graph, 0, n_subsamples=COUNT)
    data = np.stack([chain(), chain(2 * N)[N:]]).astype(np.float32)
    batch = jax.vmap(partial(select, tol=1e-5))(data)
    assert batch.instability.dtype == np.float32
    assert batch.converged.all()
    for index, X in enumerate(data):
        found, expected = lane(batch, index), select(X.astype(float))
        assert found.index == expected.index > 0
        # The gap leaves an edge at its limit open, and each moves the instability by up to 0.0013.
        assert_allclose(found.instability, expected.instability, atol=0.004)
        assert_allclose(found.chance, expected.chance, atol=0.03)
        error = (1e-5 / np.linalg.eigvalsh(np.corrcoef(X.T))[0]) ** 0.5
        assert abs(found.graph(weights=True) - expected.graph(weights=True)).max() <= error


def test_the_size_of_a_subsample_is_that_of_huge():
    assert [_stars._size(None, rows) for rows in (10, 144, 145, 1257)] == [8, 115, 120, 354]


def test_bad_arguments_are_named():
    for message, options in {
        "threshold must lie": {"threshold": 0},
        "n_subsamples": {"n_subsamples": 1},
        "subsample_size must be below": {"subsample_size": N},
        "combine": {"combine": "xor"},
        "n_subsamples=10000000000 needs": {"n_subsamples": 10**10},
    }.items():
        with pytest.raises(ValueError, match=message):
            stable_graph(0, chain(), **options)
