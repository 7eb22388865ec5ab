import threading
import time
import warnings

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupKFold, ShuffleSplit, TimeSeriesSplit
from sklearn.pipeline import make_pipeline

from sasvi_jax import estimators
from sasvi_jax.estimators import ElasticNetCV, LassoCV, _programs

pytestmark = pytest.mark.filterwarnings("error", "ignore:The held-out loss is still falling")

# Three folds and ten alphas throughout, which is one program.
SEARCH = {"cv": 3, "alphas": 10, "tol": 1e-13, "max_iter": 100_000}
SHUFFLED_GRID = np.random.default_rng(0).permutation(np.geomspace(3, 0.01, 10))
BOOTSTRAP = [
    (train, np.setdiff1d(np.arange(60), train))
    for train in np.random.default_rng(0).integers(0, 60, (3, 60))
]
MASKS = [(np.arange(60) % 3 != fold, np.arange(60) % 3 == fold) for fold in range(3)]


def assert_same_search(ours, theirs):
    for name in ["alphas_", "mse_path_", "alpha_", "coef_", "intercept_"]:
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name)), name
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-8, err_msg=name)
    assert ours.l1_ratio_ == getattr(theirs, "l1_ratio_", 1)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("LassoCV", {}),
        ("LassoCV", {"eps": 0.05}),
        ("LassoCV", {"alphas": SHUFFLED_GRID}),
        ("LassoCV", {"cv": ShuffleSplit(3, test_size=0.3, train_size=0.6, random_state=0)}),
        ("LassoCV", {"cv": TimeSeriesSplit(3, test_size=7)}),
        ("LassoCV", {"cv": BOOTSTRAP}),
        ("LassoCV", {"cv": MASKS}),
        ("ElasticNetCV", {}),
        ("ElasticNetCV", {"l1_ratio": [0.2, 1, 0.7]}),
        ("ElasticNetCV", {"l1_ratio": [0.2, 0.7], "alphas": SHUFFLED_GRID}),
    ],
)
def test_matches_scikit_learn(name, options, weighted, regression, weights):
    if "eps" in options:  # a mark would lose against that of the file
        warnings.filterwarnings("ignore", "The held-out loss is still falling")
    ours, theirs = (
        getattr(module, name)(**SEARCH | options).fit(*regression, weights if weighted else None)
        for module in [estimators, linear_model]
    )
    assert_same_search(ours, theirs)


def test_a_grid_that_ends_too_early_is_reported(regression):
    with pytest.warns(UserWarning, match="still falling at the least alpha: lower eps"):
        short = LassoCV(**SEARCH, eps=0.05).fit(*regression)
    assert LassoCV(**SEARCH).fit(*regression).alpha_ < short.alpha_ == short.alphas_[-1]


@pytest.mark.slow
def test_sparse_input_gives_the_dense_search(regression):
    X, y = regression
    ours = LassoCV(**SEARCH).fit(sparse.csr_array(X), y)
    assert_same_search(ours, linear_model.LassoCV(**SEARCH).fit(X, y))


def test_groups_reach_the_splitter_directly_and_by_routing(regression):
    groups = np.repeat([0, 1, 2], [40, 12, 8])  # unequal, yet each fold must count the same
    splits = list(GroupKFold(3).split(*regression, groups))
    theirs = linear_model.LassoCV(**SEARCH | {"cv": splits}).fit(*regression)
    ours = LassoCV(**SEARCH | {"cv": GroupKFold(3)})
    assert_same_search(ours.fit(*regression, groups=groups), theirs)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(ours.set_fit_request(groups=True))
        assert_same_search(pipeline.fit(*regression, groups=groups)[-1], theirs)


def test_alpha_1se_is_the_largest_within_one_standard_error(regression):
    model = LassoCV(**SEARCH | {"eps": 0.01}).fit(*regression)
    mean = model.mse_path_.mean(axis=1)
    ceiling = mean.min() + model.mse_path_[mean.argmin()].std(ddof=1) / np.sqrt(3)
    assert model.alpha_1se_ == model.alphas_[mean <= ceiling].max() > model.alpha_


def test_a_constant_target_gives_the_intercept_alone(regression):
    X, _ = regression
    model = LassoCV(**SEARCH).fit(X, np.full(60, 0.1))
    assert_array_equal(model.coef_, 0)
    assert model.intercept_ == pytest.approx(0.1)


def test_folds_that_do_not_converge_warn_once(regression):
    with pytest.warns(ConvergenceWarning) as caught:
        LassoCV(**SEARCH | {"tol": 0}).fit(*regression)
    assert ["cross-validation" in str(warning.message) for warning in caught] == [True, False]
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("alphas", 0),
        ("alphas", []),
        ("alphas", [1, -1]),
        ("alphas", 0.5),
        ("eps", 0),
        ("l1_ratio", [0.5, 0]),
        ("cv", []),
        ("cv", [(np.arange(60), np.arange(0))]),
    ],
)
def test_a_bad_parameter_is_named(name, value, regression):
    with pytest.raises(ValueError, match=name):
        ElasticNetCV(**{name: value}).fit(*regression)


def test_a_fold_without_weight_is_named(regression):
    with pytest.raises(ValueError, match="split 0 of cv has no held-out sample"):
        LassoCV(cv=3).fit(*regression, sample_weight=np.arange(60) >= 20)


@pytest.mark.slow
def test_n_jobs_is_the_number_of_folds_in_work(monkeypatch):
    X, score = np.random.default_rng(0).normal(size=(50, 20)), _programs._scores
    in_work, counts = set(), []

    def counted(*arguments):
        in_work.add(threading.get_ident())
        time.sleep(0.05)  # so that folds on other threads overlap with this one
        counts.append(len(in_work))
        scores = score(*arguments)
        in_work.remove(threading.get_ident())
        return scores

    monkeypatch.setattr(_programs, "_scores", counted)
    alone = LassoCV(n_jobs=1).fit(X, X[:, 0])
    assert max(counts) == 1
    assert (LassoCV(n_jobs=3).fit(X, X[:, 0]).mse_path_ == alone.mse_path_).all()
    assert 1 < max(counts) <= 3
    with pytest.raises(ValueError, match="n_jobs"):
        LassoCV(n_jobs=0).fit(X, X[:, 0])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("LassoCV", {}),
        ("ElasticNetCV", {"l1_ratio": [0.05, 1]}),
        ("ElasticNetCV", {"l1_ratio": [0.2, 0.7], "alphas": SHUFFLED_GRID}),
    ],
)
@pytest.mark.slow
def test_each_target_gets_the_search_of_scikit_learn(name, options, regression, weights):
    X, y = regression
    noise = np.random.default_rng(3).normal(size=len(y))
    Y = np.c_[y, X.sum(axis=1) / 4 + 3 * noise, 10 * X[:, 7] + noise, y / 100]
    ours = getattr(estimators, name)(**SEARCH | options, alpha_per_target=True).fit(X, Y, weights)
    assert len(set(ours.alpha_)) > 2
    for target, y in enumerate(Y.T):
        theirs = getattr(linear_model, name)(**SEARCH | options).fit(X, y, weights)
        for field in ["mse_path_", "alpha_", "coef_", "intercept_"]:
            assert_allclose(getattr(ours, field)[target], getattr(theirs, field), atol=1e-5)
        grid = ours.alphas_ if "alphas" in options else ours.alphas_[target]
        assert_allclose(grid, theirs.alphas_)
        assert ours.l1_ratio_[target] == getattr(theirs, "l1_ratio_", 1)
    assert ours.predict(X).shape == Y.shape
    assert np.all(ours.alpha_1se_ >= ours.alpha_)


def test_several_targets_need_alpha_per_target(regression):
    X, y = regression
    with pytest.raises(ValueError, match="alpha_per_target=True"):
        LassoCV().fit(X, np.c_[y, y])
    assert np.ndim(LassoCV(**SEARCH, alpha_per_target=True).fit(X, y).alpha_) == 0
