import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reference
import sasvi_jax as sj
from sasvi_jax.inference import _neighborhoods, neighborhood_selection

N, P = 80, 32
X = np.cumsum(np.random.default_rng(0).normal(size=(N, P)), axis=1) % 7


def by_lars(X, lambdas):
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    return np.array(
        [reference.lars_solutions(Z * (np.arange(P) != j), Z[:, j], N * lambdas) for j in range(P)]
    )


def test_against_a_loop_of_lars():
    result = neighborhood_selection(X)
    largest = np.abs(np.triu(np.corrcoef(X.T), 1)).max()
    assert_allclose(result.lambdas, largest * np.geomspace(1, 0.1, 10))
    expected = by_lars(X, np.asarray(result.lambdas))
    assert result.converged.all()
    assert_allclose(result.paths.to_dense(), expected, atol=1e-7)
    selects = expected[:, 5] != 0
    assert_array_equal(result.graph(5).toarray(), selects | selects.T)
    assert_array_equal(result.graph(5, "and").toarray(), selects & selects.T)
    assert result.graph(5, "and").dtype == result.graph(5).dtype == bool
    mean = (expected[:, 5] + expected[:, 5].T) / 2
    for combine in ("or", "and"):
        weights, edges = result.graph(5, combine, weights=True), result.graph(5, combine)
        assert_allclose(weights.toarray(), mean * edges.toarray(), atol=1e-7)
        assert weights.nnz == edges.nnz
    assert "converged=320 of 320" in repr(result)


def test_against_pyhuge():
    pyhuge, result = pytest.importorskip("pyhuge"), neighborhood_selection(X)
    theirs = pyhuge.huge_mb(X, lambda_=np.asarray(result.lambdas), verbose=False).path[3]
    assert_array_equal(result.graph(3).toarray(), theirs.toarray() != 0)


def test_a_constant_column_has_no_edges():
    graph = neighborhood_selection(np.c_[X[:, :-1], np.full(N, 0.1)]).graph(9)
    assert graph.nnz > 0
    assert graph[[-1]].nnz == 0


@pytest.mark.slow
def test_a_neighbourhood_is_never_cut_silently(monkeypatch):
    with pytest.warns(sj.ConvergenceWarning, match="max_nonzero"):
        cut = neighborhood_selection(X, max_nonzero=8)
    with pytest.raises(ValueError, match="exceed max_nonzero"):
        cut.graph(9)
    monkeypatch.setattr(_neighborhoods, "_FIRST_ROOM", 8)
    assert neighborhood_selection(X).converged.all()


@pytest.mark.slow
def test_under_jit():
    assert (
        jax.jit(neighborhood_selection)(X).graph(6) != neighborhood_selection(X).graph(6)
    ).nnz == 0


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="at least 3 rows"):
        neighborhood_selection(X[:2])
    with pytest.raises(ValueError, match="X must be finite"):
        neighborhood_selection(np.nan * X)
