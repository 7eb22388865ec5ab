"""The forms that `folds` may take."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold, TimeSeriesSplit

import sasvi_jax as sj
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.folds import check_folds

N = 200
X = np.random.default_rng(0).normal(size=(N, 50))
SUBJECTS = np.arange(N) // 10


def masks(folds, y=X[:, 0], loss="squared", X=X):
    return check_folds(folds, X, check_data(X, y, {}, loss))


def test_a_number_of_folds_spreads_sorted_rows_evenly_and_always_alike():
    train, test = masks(7)
    assert_array_equal(train + test, 1)
    assert_array_equal(test.sum(axis=0), 1)
    assert set(test.sum(axis=1)) == {28, 29}
    assert_allclose(test @ np.arange(N) / test.sum(axis=1), N / 2, atol=N / 6)
    assert all(len(set(np.flatnonzero(fold) % 7)) > 4 for fold in test)  # nor by a period
    assert_array_equal(masks(7, X[:, 1])[1], test)


@pytest.mark.parametrize("cases", [2, 30, 42])
@pytest.mark.parametrize("other", [0, -1])
def test_each_class_is_dealt_out_evenly_also_under_a_trace(cases, other):
    y = np.where(np.arange(N) >= N - cases, 1.0, other)
    _, test = masks(5, y, "logistic")
    assert np.ptp(test @ (y == 1)) <= 1
    assert_array_equal(test.sum(axis=1), 40)
    traced = jax.jit(jax.vmap(lambda y: masks(5, y, "logistic")[1]))(np.stack([y[::-1], y]))
    assert_array_equal(traced[1], test)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cases", [30, 42])
def test_rows_that_are_sorted_by_class_find_their_effects(cases):
    y = 1.0 * (np.arange(N) >= N - cases)
    shifted = X + 0.8 * y[:, None] * (np.arange(50) < 5)
    result = sj.cross_validate(shifted, y, loss="logistic", fit_intercept=True)
    assert 0.2 < result.mean_loss.min() < 0.42
    assert result.index_1se > 20


@pytest.mark.parametrize(
    "form", [list, iter, tuple, lambda pairs: np.array(pairs, object).tolist()]
)
@pytest.mark.parametrize("splitter", [GroupKFold(2), GroupKFold(3)])
def test_index_pairs_give_their_rows(splitter, form):
    pairs = list(splitter.split(X, groups=SUBJECTS))
    for pair, *counts in zip(pairs, *masks(form(pairs)), strict=True):
        for indices, count in zip(pair, counts, strict=True):
            assert_array_equal(np.flatnonzero(count), indices)


@pytest.mark.parametrize("splitter", [TimeSeriesSplit(3), StratifiedKFold(4)])
def test_a_splitter_gives_the_folds_of_its_pairs(splitter):
    y = np.sign(X[:, 0])
    assert_array_equal(masks(splitter, y), masks(list(splitter.split(X, y)), y))


def test_a_splitter_sees_x_if_it_has_rows_and_works_without_them():
    by_sign = SimpleNamespace(split=lambda X, _: [(X[:, 3] > 0, X[:, 3] < 0)])
    assert_array_equal(masks(by_sign)[0][0], X[:, 3] > 0)
    expected = masks(KFold(3))
    assert_array_equal(jax.jit(lambda X, y: masks(KFold(3), y, X=X))(X, X[:, 0]), expected)
    for design in (sj.gram_design(X), sj.sparse_design(sparse.csr_array(X))):
        assert_array_equal(masks(KFold(3), X=design), expected)


def test_a_row_that_is_drawn_twice_counts_twice():
    train, test = masks([([0, 0, 5], [7])])
    assert (train[0, 0], train[0, 5], train.sum(), test[0, 7]) == (2, 1, 3, 1)


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (GroupKFold(3), r"groups.*list\(folds.split"),
        (KFold(N + 1), "could not split"),
        (iter([]), "used up"),
        ([([0, 1], [N])], "indices of the 200 rows"),
        ([([0.5], [1])], "indices of the 200 rows"),
        ((np.arange(100), np.arange(100, N)), "folds"),
    ],
)
def test_folds_that_cannot_be_used_are_named(folds, message):
    with pytest.raises(ValueError, match=message):
        masks(folds)
