import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.multiclass import OneVsRestClassifier

from sasvi_jax.estimators import SparseLogisticRegression, SparseLogisticRegressionCV

pytestmark = pytest.mark.filterwarnings("error")


def reference(X, y, alpha, sample_weight=None, l1_ratio=1.0, **options):
    """SAGA is scikit-learn's one ℓ₁ solver that leaves the intercept unpenalised."""
    total = len(y) if sample_weight is None else sample_weight.sum()
    has_alpha = "alpha" in LogisticRegression().get_params()  # it replaces C in scikit-learn 1.10
    strength = {"alpha": alpha * total} if has_alpha else {"C": 1 / (alpha * total)}
    return LogisticRegression(
        **strength,
        l1_ratio=l1_ratio,
        solver="saga",
        tol=1e-11,
        max_iter=100_000,
        random_state=0,
        **options,
    ).fit(X, y, sample_weight)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("options", [{}, {"class_weight": "balanced"}, {"l1_ratio": 0.5}], ids=str)
def test_matches_scikit_learn(options, weighted, classification, weights):
    X, y = classification
    sample_weight = weights if weighted else None
    ours = SparseLogisticRegression(0.05, tol=1e-13, **options).fit(X, y, sample_weight)
    theirs = reference(X, y, 0.05, sample_weight, **options)
    assert 0 < np.count_nonzero(ours.coef_) < 20
    for name in ["coef_", "intercept_"]:
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6, strict=True)
    for name in ["decision_function", "predict_proba", "predict_log_proba", "predict"]:
        assert_allclose(getattr(ours, name)(X), getattr(theirs, name)(X), atol=1e-6, strict=True)


@pytest.mark.parametrize("labels", [("no", "yes"), (7, -3), (False, True), (1.0, 2.0)])
def test_any_two_labels(labels, classification):
    X, y = classification
    labels = np.array(labels)
    coded, model = (SparseLogisticRegression(tol=1e-13).fit(X, target) for target in [y, labels[y]])
    assert_array_equal(model.classes_, np.sort(labels))
    assert_array_equal(model.predict(X), labels[coded.predict(X)])
    assert_allclose(model.predict_proba(X), coded.predict_proba(X)[:, labels.argsort()], atol=1e-8)


@pytest.mark.slow
def test_sparse_input_gives_the_dense_fit(classification):
    X, y = classification
    model = SparseLogisticRegression(0.05, tol=1e-13).fit(sparse.csr_array(X), y)
    assert_allclose(model.coef_, reference(X, y, 0.05).coef_, atol=1e-6)


@pytest.mark.parametrize("tol", [0.3, 1e-2, 1e-8])
def test_dual_gap_bounds_the_excess_objective(tol, classification):
    X, y = classification

    def objective(model):
        return log_loss(y, model.predict_proba(X)) + 0.05 * np.abs(model.coef_).sum()

    model = SparseLogisticRegression(0.05, tol=tol).fit(X, y)
    excess = objective(model) - objective(reference(X, y, 0.05))
    assert excess - 1e-12 <= model.dual_gap_ <= tol * log_loss(y, np.full(60, y.mean()))


def test_separable_data_gives_finite_log_probabilities(classification):
    X, _ = classification
    y = X[:, 0] > 0
    model = SparseLogisticRegression(1e-5).fit(X, y)
    assert model.score(X, y) == 1
    assert model.predict_proba(1e3 * X).min() == 0
    assert np.isfinite(model.predict_log_proba(1e3 * X)).all()


def test_an_unreachable_tol_warns(classification):
    with pytest.warns(ConvergenceWarning):
        SparseLogisticRegression(tol=0).fit(*classification)


def test_three_classes_need_the_wrapper_that_the_error_names(classification):
    X, _ = classification
    y = X[:, :3].argmax(axis=1)
    with pytest.raises(ValueError, match="OneVsRestClassifier"):
        SparseLogisticRegression().fit(X, y)
    assert OneVsRestClassifier(SparseLogisticRegression()).fit(X, y).score(X, y) > 0.9


def test_one_class_is_an_error(classification):
    X, y = classification
    with pytest.raises(ValueError, match="y has only one class"):
        SparseLogisticRegression().fit(X, np.zeros_like(y))
    with pytest.raises(ValueError, match="y has only one class"):
        SparseLogisticRegression().fit(X, y, sample_weight=y)
    with pytest.raises(ValueError, match="split 2 of cv has only one class"):
        SparseLogisticRegressionCV(cv=KFold(3)).fit(X, np.arange(60) >= 50)


@pytest.mark.parametrize(("name", "value"), [("alpha", 0), ("class_weight", {0: 0, 1: 1})])
def test_a_bad_parameter_is_named(name, value, classification):
    with pytest.raises(ValueError, match=name):
        SparseLogisticRegression(**{name: value}).fit(*classification)


@pytest.mark.slow
def test_cross_validation_matches_a_loop_over_stratified_folds(classification, weights):
    X, y = classification
    model = SparseLogisticRegressionCV(cv=3, alphas=10, eps=0.05, tol=1e-13).fit(X, y, weights)

    def held_out_loss(alpha, train, test):
        fit = SparseLogisticRegression(alpha, tol=1e-13).fit(X[train], y[train], weights[train])
        return log_loss(y[test], fit.predict_proba(X[test]), sample_weight=weights[test])

    splits = list(StratifiedKFold(3).split(X, y))
    expected = np.array([[held_out_loss(a, *split) for split in splits] for a in model.alphas_])
    residual = weights * (y - np.average(y, weights=weights))
    alpha_max = np.abs(residual @ X).max() / weights.sum()
    assert_allclose(model.alphas_, alpha_max * np.geomspace(1, 0.05, 10))
    assert_allclose(model.log_loss_path_, expected, atol=1e-7)
    assert model.alpha_ == model.alphas_[expected.mean(axis=1).argmin()]
    assert_allclose(model.coef_, reference(X, y, model.alpha_, weights).coef_, atol=1e-6)
