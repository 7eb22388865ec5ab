"""Long sums stay within their worst case, on terms whose errors all share a sign."""

import jax
import numpy as np
import pytest
from scipy import sparse

import sasvi_jax as sj
from sasvi_jax._problem.dense import DenseDesign, GatheredDesign
from sasvi_jax._problem.gram import gram_matrix
from sasvi_jax._problem.sums import FOR_CUT, FOR_GRAM, FOR_LEVEL, TIGHT, rounding, row_sum

pytestmark = pytest.mark.optimized


@pytest.mark.parametrize("rows", [49, 1000, 100_003])
def test_sums_products_and_norms(rows):
    X = np.float32(np.random.default_rng(0).random((rows, 3)) < [1, 0.5, 0.02]) * np.float32(0.7)
    v, tiles = np.full(rows, 0.3, np.float32), sj.sparse_design(sparse.csc_array(X))

    @jax.jit
    def sums(X, v, tiles):
        dense, gathered = DenseDesign(X), GatheredDesign(X.T)
        products = [each.rmatvec(v, TIGHT) for each in (dense, gathered, tiles)]
        norms = [each.squared_norms(v, None) for each in (dense, tiles)]
        return [*products, row_sum(v[:, None] * X)], norms, gram_matrix(dense, v, None)

    products, norms, gram = sums(X, v, tiles)
    X, v = X.astype(float), v.astype(float)
    allowed = max(rounding(np.float32, rows), tiles.rounding)
    assert allowed < 6e-6
    np.testing.assert_allclose(products, np.tile(v @ X, (4, 1)), rtol=allowed, atol=1e-30)
    np.testing.assert_allclose(norms, np.tile(v @ X**2, (2, 1)), rtol=allowed, atol=1e-30)
    np.testing.assert_allclose(gram, X.T * v @ X, rtol=rounding(np.float32, rows, FOR_GRAM))


@pytest.mark.parametrize(
    ("rows", "at_once"), [(161, FOR_LEVEL), (4096, FOR_LEVEL), (4001, FOR_CUT)]
)
def test_the_longer_sums_of_a_rule(rows, at_once):
    rng = np.random.default_rng(0)
    X = np.float32(rng.random((rows, 401)) < rng.random(401)) * np.float32(0.7)
    vectors = np.float32(np.outer([0.3, 0.1, 1.7], np.ones(rows)))
    products = jax.jit(jax.vmap(lambda X, v: DenseDesign(X).rmatvec(v, at_once), (None, 0)))
    allowed = rounding(np.float32, rows, at_once)
    assert allowed < 7e-8 * (at_once + 26)
    np.testing.assert_allclose(products(X, vectors), vectors.astype(float) @ X, rtol=allowed)
