import pickle
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import ElasticNetCV

import sasvi_jax as sj
from sasvi_jax.estimators import LassoCV
from sasvi_jax.plots import plot_cross_validation, plot_kept, plot_path

pytestmark = pytest.mark.filterwarnings("error")

STORED = Path(__file__).parent / "stored"
RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 40))
Y = X[:, [5, 17, 30]] @ [3, -2, 1] + RNG.normal(size=30)
LAMBDAS = RNG.permutation(np.geomspace(200, 1, 12))
DESCENDING = np.argsort(-LAMBDAS)


@pytest.fixture(scope="module")
def compact():
    return sj.lasso_path(X, Y, LAMBDAS, max_nonzero=30)


@pytest.fixture(scope="module")
def path(compact):
    """The same path with dense coefficients, without a second compile."""
    shared = {name: getattr(compact, name) for name in sj.PathResult._fields if name != "coef"}
    return jax.device_get(sj.PathResult(coef=compact.to_dense(), **shared))


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


def curves(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines if line.get_label()[0] != "_"}


@pytest.mark.parametrize("form", ["path", "compact"])
def test_path_draws_every_active_feature_and_names_the_largest(form, path, ax, request):
    names = [f"gene {j}" for j in range(40)]
    assert plot_path(request.getfixturevalue(form), ax, feature_names=names, highlight=2) is ax
    assert list(curves(ax)) == ["gene 5", "gene 17"]
    assert_allclose(curves(ax)["gene 17"], path.coef[DESCENDING, 17])
    grey, largest = ax.lines[:2]
    assert_array_equal(largest.get_xdata(), LAMBDAS[DESCENDING])
    others = np.setdiff1d(np.flatnonzero(path.coef.any(axis=0)), [5, 17])
    drawn = grey.get_ydata().reshape(len(others), -1)[:, :-1]
    assert sorted(drawn.tolist()) == sorted(path.coef[DESCENDING][:, others].T.tolist())
    assert ax.xaxis_inverted()


def test_path_without_highlights_is_still_in_view(path, ax):
    plot_path(path, ax, highlight=0)
    bottom, top = ax.get_ylim()
    assert bottom < path.coef.min() < path.coef.max() < top


def test_a_path_of_one_lambda_is_drawn_as_points(path, ax):
    last = DESCENDING[-1:]
    plot_path(jax.tree.map(lambda field: field[last], path), ax, highlight=1)
    assert [line.get_marker() for line in ax.lines[:2]] == ["o", "o"]
    assert ax.get_xlim()[0] > 1.01 > 0.99 > ax.get_xlim()[1]


def test_a_path_of_zeros_draws_no_feature(path, ax):
    plot_path(path._replace(coef=np.zeros_like(path.coef)), ax)
    assert curves(ax) == {}


@pytest.mark.parametrize("form", ["path", "compact"])
def test_kept_draws_the_rule_and_the_support(form, path, ax, request):
    result = request.getfixturevalue(form)
    assert plot_kept(result, ax) is ax
    assert_array_equal(curves(ax)["kept"], np.asarray(result.n_kept)[DESCENDING])
    assert_array_equal(curves(ax)["nonzero"], (path.coef[DESCENDING] != 0).sum(axis=1))


def test_a_row_that_was_cut_off_is_not_drawn(compact, ax):
    cut = replace(compact, status=np.where(LAMBDAS < 2, sj.Status.OVERFLOW, 0))
    assert_array_equal(np.isnan(curves(plot_kept(cut, ax))["nonzero"]), LAMBDAS[DESCENDING] < 2)
    with pytest.raises(ValueError, match="cut off at max_nonzero"):
        plot_path(cut, ax)


def test_kept_compares_rules_on_one_axes(path, ax):
    plot_kept(path, ax, label="Sasvi")
    plot_kept(path._replace(n_kept=np.full(12, 1000)), ax, label="none", support=False)
    assert [text.get_text() for text in ax.get_legend().texts] == ["Sasvi", "nonzero", "none"]
    assert ax.xaxis_inverted()
    assert ax.get_ylim()[1] > 1000


def test_cross_validation_draws_the_loss_its_band_and_both_choices(ax):
    validation = jax.device_get(sj.cross_validate(X, Y, LAMBDAS, folds=3))
    assert plot_cross_validation(validation, ax) is ax
    mean, minimum, one_error = ax.lines
    assert_array_equal(mean.get_ydata(), validation.mean_loss[DESCENDING])
    assert minimum.get_xdata()[0] == validation.lambda_min
    assert one_error.get_xdata()[0] == validation.lambda_1se
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == (validation.mean_loss + validation.standard_error).max()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    "file", sorted(STORED.glob("v[123]/*CV.pickle")), ids=lambda file: file.stem
)
def test_a_fitted_estimator_is_drawn_at_its_own_choices(file, ax):
    model = pickle.loads(file.read_bytes())
    mean, minimum, one_error = plot_cross_validation(model, ax).lines
    assert minimum.get_xdata()[0] == mean.get_xdata()[mean.get_ydata().argmin()] == model.alpha_
    assert one_error.get_xdata()[0] == model.alpha_1se_
    assert ax.get_xlabel() == "alpha"


@pytest.mark.slow
def test_an_alpha_per_target_is_drawn_for_one_target(ax):
    model = LassoCV(alphas=9, cv=3, alpha_per_target=True).fit(X, Y[:, None])
    mean, minimum, one_error = plot_cross_validation(model, ax).lines
    assert_array_equal(mean.get_xdata(), model.alphas_[0])
    assert minimum.get_xdata()[0] == model.alpha_[0]
    assert one_error.get_xdata()[0] == model.alpha_1se_[0]


def test_an_estimator_is_drawn_at_its_best_l1_ratio(ax):
    model = ElasticNetCV(l1_ratio=[0.1, 1, 0.5], alphas=9, eps=0.05, cv=3)
    with pytest.raises(TypeError, match="has been fitted"):
        plot_cross_validation(model, ax)
    mean = plot_cross_validation(model.fit(X, Y), ax).lines[0]
    assert_array_equal(mean.get_xydata(), np.c_[model.alphas_[1], model.mse_path_[1].mean(axis=1)])


def test_without_axes_a_new_figure_is_made(path):
    pyplot.switch_backend("agg")
    first, second = plot_path(path), plot_kept(path)
    assert first.figure is not second.figure
    pyplot.close(first.figure)
    pyplot.close(second.figure)


def test_bad_input_is_named(path, ax):
    with pytest.raises(ValueError, match="one path"):
        plot_path(jax.tree.map(lambda field: field[None], path), ax)
    with pytest.raises(ValueError, match="feature_names"):
        plot_path(path, ax, feature_names=["a", "b"])
    with pytest.raises(ValueError, match="highlight"):
        plot_path(path, ax, highlight=-1)


def test_groups_and_tasks_are_drawn_by_their_norms():
    def curves(coef, **options):
        result = sj.PathResult(np.array([2.0, 1.0]), np.array(coef), *[np.zeros(2)] * 6)
        lines = plot_path(result, **options).get_lines()
        return {line.get_label(): list(line.get_ydata()) for line in lines[1:-1]}

    assert curves([[0, 0, 0], [3.0, 0, -4]], groups=[7, 2, 7]) == {"group 7": [0, 5]}
    assert curves([[[0, 0], [0, 0]], [[0, 0], [3.0, 4]]]) == {"feature 1": [0, 5]}
