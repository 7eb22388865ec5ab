"""Sparse X gives the dense answer, and is never made dense."""

from functools import partial

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import problems
import reference
import sasvi_jax as sj
from checks import assert_certified, assert_optimal, float64_of_shape, lane, temporary_bytes
from problems import SIGNED_OPTIONS, N, P


def skewed_problem():
    """Dense arrays whose columns run from empty to full, with one empty row."""
    rng = np.random.default_rng(0)
    X = problems.design(rng, N, P, "nonnegative")
    X *= rng.uniform(size=X.shape) < np.linspace(1, 0, P) ** 3
    X[7] = 0
    y = problems.response(rng, X[:, : P // 2])
    return X, y, problems.grid(np.abs(y @ X).max())


def with_split_entries(X):
    """Each entry stored as two halves, in a random order."""
    rows, columns = np.nonzero(X)
    order = np.random.default_rng(0).permutation(2 * len(rows)) // 2
    rows, columns = rows[order], columns[order]
    return sparse.coo_array((X[rows, columns] / 2, (rows, columns)), shape=X.shape)


FORMS = {
    "csc_array": sparse.csc_array,
    "csr_matrix": sparse.csr_matrix,
    "lil_array": sparse.lil_array,
    "split entries": with_split_entries,
    "BCOO": BCOO.fromdense,
    "padded BCOO": lambda X: BCOO.fromdense(X, nse=np.count_nonzero(X) + 9),
    "SparseDesign": lambda X: sj.sparse_design(sparse.csr_array(X)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_dense_answer(form):
    X, y, lambdas = skewed_problem()
    with jax.numpy_rank_promotion("allow"):
        matrix = FORMS[form](X)
    result = sj.lasso_path(matrix, y, lambdas)
    assert_certified(result, X, y)
    assert_allclose(result.predict(matrix), np.asarray(result.coef) @ X.T, atol=1e-12)


def test_the_caller_s_matrix_is_unchanged():
    X, y, lambdas = skewed_problem()
    matrix = with_split_entries(X)
    sj.lasso_path(matrix, y, lambdas)
    assert_array_equal(matrix.data, with_split_entries(X).data)


@pytest.mark.slow
def test_model_options():
    X, y, _ = skewed_problem()
    X[:, 10] = 0.1
    options = problems.model_options(SIGNED_OPTIONS)
    model = reference.Model(X, y, **options)
    lambdas = problems.grid(model.lambda_max())
    assert_optimal(sj.lasso_path(sparse.csc_array(X), y, lambdas, **options), model)


@pytest.mark.slow
def test_logistic_loss():
    X, y, lambdas = skewed_problem()
    labels = (y > np.median(y)).astype(float)
    result = sj.logistic_path(sparse.csc_array(X), labels, lambdas / 10)
    assert_certified(result, X, labels, reference.logistic_gaps)


@pytest.mark.slow
def test_a_float32_design_passes_through_jit_and_vmap():
    X, y, lambdas = skewed_problem()
    ys = np.stack([y, -y, y[::-1]])
    design = sj.sparse_design(sparse.csc_array(X.astype(np.float32)))
    solve = jax.jit(jax.vmap(sj.lasso_path, in_axes=(None, 0, None)))
    batch = solve(design, *problems.as_dtype("float32", ys, lambdas))
    assert batch.coef.dtype == np.float32
    for index, response in enumerate(ys):
        assert_certified(lane(batch, index), X, response)


def test_screening_functions_agree_with_dense_x():
    X, y, lambdas = skewed_problem()
    coef = reference.lars_solutions(X, y, lambdas[4:5])[0]
    matrix, step = sparse.csr_array(X), (y, coef, lambdas[4], lambdas[5])
    assert_allclose(sj.lambda_max(matrix, y), np.abs(y @ X).max(), rtol=1e-12)
    assert_allclose(sj.sasvi_bounds(matrix, *step), sj.sasvi_bounds(X, *step), atol=1e-6)
    assert_allclose(sj.sure_removal(matrix, *step[:3]), sj.sure_removal(X, *step[:3]), atol=1e-5)
    assert_array_equal(sj.screen(matrix, *step), sj.screen(X, *step))


def test_a_matrix_without_entries_has_lambda_max_zero():
    assert sj.lambda_max(sparse.csc_array((N, P)), np.ones(N)) == 0


@pytest.mark.slow
def test_centring_and_scaling_do_not_make_x_dense():
    n, p, entries = 1000, 500_000, 300_000
    rng = np.random.default_rng(0)
    places = rng.integers(n, size=entries), (p * rng.uniform(size=entries) ** 3).astype(int)
    design = sj.sparse_design(sparse.coo_array((np.ones(entries), places), shape=(n, p)))
    solve = partial(sj.lasso_path, fit_intercept=True, standardize=True, max_nonzero=100)
    assert temporary_bytes(solve, design, float64_of_shape(n)) < 8 * n * p / 5
