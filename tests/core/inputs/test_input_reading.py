"""Unusual dtypes, repeated entries and odd indices are read as the numbers that they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import sasvi_jax as sj
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.folds import check_folds
from sasvi_jax._inputs.groups import check_groups
from sasvi_jax._inputs.settings import check_settings
from sasvi_jax.inference import neighborhood_selection

SHAPE = (3, 2)
PLACES = np.array([[0, 0], [0, 0], [2, 1], [1, 0]])
HUGE = np.array([[3_000_000_000, 0], [0, 5], [1, 0]])


def as_read(X):
    """The dense matrix that a fit sees, through the predictions of unit coefficients."""
    p = X.shape[1]
    unit = sj.PathResult(**dict.fromkeys(sj.PathResult._fields))
    return unit._replace(coef=np.eye(p), intercept=np.zeros(p)).predict(X).T


def bcoo(values, places, shape=SHAPE):
    with jax.numpy_rank_promotion("allow"):
        return BCOO((jnp.asarray(values), jnp.asarray(places)), shape=shape)


def assert_read_as(X, expected):
    assert_array_equal(as_read(X), expected)
    if isinstance(X, BCOO):
        assert_array_equal(jax.jit(as_read)(X), expected)


@pytest.mark.parametrize("form", ["SciPy", "BCOO"])
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("value", "twice"),
    [(np.True_, 1), (np.int8(100), 200), (np.uint8(200), 400), (np.int32(2**30), 2**31)],
)
def test_repeated_entries_neither_wrap_nor_turn_booleans_into_counts(form, x64, value, twice):
    values = np.full(4, value)
    with jax.enable_x64(x64):
        X = bcoo(values, PLACES) if form == "BCOO" else sparse.coo_array((values, PLACES.T), SHAPE)
        assert_read_as(X, [[twice, 0], [int(value), 0], [0, int(value)]])


@pytest.mark.parametrize("dtype", [np.int64, np.uint64, np.uint32])
def test_wide_integers_do_not_wrap_without_x64(dtype):
    X = HUGE.astype(dtype)
    made_with_x64 = sj.sparse_design(sparse.csr_array(X)), jnp.asarray(X)
    with jax.enable_x64(False):
        for form in (X, sparse.csr_array(X), sj.sparse_design(sparse.csr_array(X)), *made_with_x64):
            assert_allclose(sj.lambda_max(form, np.ones(3)), 3e9, rtol=1e-6)
        assert_allclose(sj.lambda_max(np.eye(3), X[:, 0]), 3e9, rtol=1e-6)
        weighted = sj.lambda_max(np.eye(3), np.ones(3), sample_weight=X[:, 0])
        assert_allclose(weighted, 3e9, rtol=1e-6)


def test_a_python_integer_may_exceed_64_bits():
    assert sj.screen(np.eye(3), np.ones(3), np.zeros(3), 10**21, 10**20).sum() == 0


def test_integer_entries_leave_the_precision_to_y():
    assert sj.lambda_max(sparse.eye_array(3, dtype=int), np.ones(3, np.float32)).dtype == np.float32


def test_negative_and_far_bcoo_indices_are_read_as_todense_reads_them():
    X = bcoo([1.0, 2, 4, 8, 16, 32], [[-1, 0], [2, 0], [0, -1], [-4, 0], [1, 2], [1, -3]])
    assert_array_equal(X.todense(), [[0, 4], [0, 0], [3, 0]])
    assert_read_as(X, X.todense())
    assert_read_as(bcoo([1.0, 2], [[2**32, 0], [1, 1]]), [[0, 0], [0, 2], [0, 0]])


def test_narrow_bcoo_indices_may_address_a_larger_matrix():
    expected = np.zeros((300, 2))
    expected[[100, 299], [0, 1]] = 1, 2
    assert_read_as(bcoo([1.0, 2], np.int8([[100, 0], [-1, 1]]), (300, 2)), expected)


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("index", [-1, 2])
def test_a_scipy_index_outside_the_matrix_is_named(form, index):
    with pytest.raises(ValueError, match="X has a sparse index"):
        sj.sparse_design(form(([1.0, 2.0], [0, index], [0, 1, 2]), shape=(2, 2)))


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_a_half_precision_bcoo_is_promoted(dtype):
    X = bcoo(np.array([2048, 1, 3, 4], dtype), PLACES)
    assert_read_as(X, [[2049, 0], [4, 0], [0, 3]])
    assert sj.lambda_max(X, np.ones(3, dtype)).dtype == np.float32


def test_a_column_is_taken_as_y_and_any_other_matrix_names_vmap():
    y = np.array([1.0, -4, 2])
    assert sj.lambda_max(np.eye(3), y[:, None]) == 4
    assert jax.eval_shape(sj.lasso, np.eye(3), y[:, None], 1.0).coef.shape == (3,)
    for matrix in (y[None], np.c_[y, y]):
        with pytest.raises(ValueError, match=r"jax\.vmap"):
            sj.lasso(np.eye(3), matrix, 1.0)


WORDS = ["site", "age", "site", "dose"]
DATA = check_data(np.eye(4), np.ones(4), {})


@pytest.mark.parametrize(
    "form", [list, np.array, pd.Series, pd.Categorical, lambda x: np.array(x, "S"), pd.Index]
)
def test_labels_may_be_strings(form):
    assert_array_equal(check_groups(form(WORDS), 4).labels, [2, 0, 2, 1])
    assert_array_equal(check_folds(form(WORDS), None, DATA)[1].argmax(axis=0), [2, 0, 2, 1])


@pytest.mark.parametrize("form", [list, pd.Series, pd.Categorical])
@pytest.mark.parametrize("missing", [None, np.nan])
def test_a_missing_label_is_named(form, missing):
    with pytest.raises(TypeError, match=r"groups .* none missing"):
        check_groups(form([*WORDS[:3], missing]), 4)


def test_a_result_serves_as_a_warm_start():
    rest = [np.ones(())] * 6
    compact = sj.CompactResult(rest[0], np.array([2, 0]), np.array([5.0, 0]), *rest, 4)
    for result in (compact, sj.PathResult(rest[0], np.array([0, 0, 5.0, 0]), *rest)):
        assert_array_equal(check_settings(DATA, warm_start=result).warm_start, [0, 0, 5, 0])
        with pytest.raises(ValueError, match="warm_start must be one fit"):
            check_settings(DATA, warm_start=jax.tree.map(lambda x: x[None], result))


def test_a_limit_above_the_shapes_is_no_limit():
    huge = {"max_nonzero": 10**9, "max_features": 10**10, "max_steps": 10**30}
    path = sj.lasso_path(np.eye(3), [3.0, -2, 1], [0.5], **huge)
    assert path.values.shape == (1, 3)
    assert_allclose(path.to_dense(), [[2.5, -1.5, 0.5]])
    assert check_settings(DATA, max_nonzero=7).max_nonzero == 7


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_variation_that_float32_would_lose_beside_the_mean_is_refused(dtype):
    seconds = np.arange(60) % 7
    X = np.stack([seconds == 1, 1_700_000_000 + seconds, np.full(60, 10**9)], 1).astype(dtype)
    lost = "varies so little beside its mean"
    with jax.enable_x64(False):
        for option in ("fit_intercept", "standardize"):
            with pytest.raises(ValueError, match=f"column 1 of X {lost}"):
                sj.lasso(X, seconds, 1.0, **{option: True})
        with pytest.raises(ValueError, match=f"column 1 of X {lost}"):
            sj.gram_design(X, fit_intercept=True)
        with pytest.raises(ValueError, match=f"column 1 of X {lost}"):
            neighborhood_selection(X)
        with pytest.raises(ValueError, match=f"y {lost}"):
            sj.lasso(X[:, ::2], X[:, 1], 1.0, fit_intercept=True)
        X[:, 1] -= 1_700_000_000
        X[1, 2] += 1e-6  # constant, but for the rounding of float64
        found = sj.lambda_max(X, seconds, fit_intercept=True)
    assert np.isclose(found, 60 * seconds.var(), rtol=1e-4)
