"""The model options, alone and combined, against cvxpy and scikit-learn."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import ElasticNet

import problems
import reference
import sasvi_jax as sj
from checks import assert_converged, assert_optimal, assert_same_solutions, lane, slow
from problems import OPTIONS, SIGNED_OPTIONS, L, N, P

COMBINATIONS = [*(slow((name,)) for name in OPTIONS), SIGNED_OPTIONS, OPTIONS]


def off_centre_model(names, seed=0):
    """(reference, options, lambdas) on data where every option matters."""
    X, y, _ = problems.regression(seed)
    rng = np.random.default_rng(seed)
    X = X * rng.uniform(0.3, 3, P) + rng.normal(size=P)
    options = problems.model_options(names, seed)
    model = reference.Model(X, y + 2, **options)
    return model, options, problems.grid(model.lambda_max())


@pytest.mark.parametrize("names", COMBINATIONS, ids="+".join)
def test_path_is_the_convex_solver_s(names):
    model, options, lambdas = off_centre_model(names)
    result = sj.lasso_path(model.X, model.y, lambdas, tol=1e-11, **options)
    coef, intercept = assert_optimal(result, model)
    assert_allclose(result.coef, coef, atol=1e-5)
    assert_allclose(result.predict(model.X), coef @ model.X.T + intercept[:, None], atol=1e-5)


@pytest.mark.parametrize("names", COMBINATIONS, ids="+".join)
def test_lambda_max_is_where_the_first_penalised_feature_enters(names):
    model, options, _ = off_centre_model(names)
    assert_allclose(sj.lambda_max(model.X, model.y, **options), model.lambda_max(), rtol=1e-8)


@pytest.mark.slow
def test_fista_takes_every_option():
    model, options, lambdas = off_centre_model(OPTIONS, seed=1)
    assert_optimal(sj.lasso_path(model.X, model.y, lambdas, solver="fista", **options), model)


def test_an_elastic_net_meets_its_conditions_along_a_steep_grid():
    """Its gap alone would allow a miss of about √tol."""
    model, options, lambdas = off_centre_model(["l1_ratio"])
    lambdas, ratio = lambdas[0] * np.geomspace(1, 1e-3, L), options["l1_ratio"]
    coef = np.asarray(sj.lasso_path(model.X, model.y, lambdas, **options).coef)
    pulls = (model.y - coef @ model.X.T) @ model.X / lambdas[:, None] - (1 - ratio) * coef
    assert_allclose(np.where(coef != 0, pulls, 0), ratio * np.sign(coef), atol=1e-8)


def test_elastic_net_is_scikit_learn_s():
    model, options, lambdas = off_centre_model(["l1_ratio"])
    result = sj.lasso_path(model.X, model.y, lambdas, tol=1e-13, **options)
    peer = ElasticNet(lambdas[-2] / N, fit_intercept=False, tol=1e-13, max_iter=10**6, **options)
    assert_allclose(result.coef[-2], peer.fit(model.X, model.y).coef_, atol=1e-6)


def test_new_option_values_compile_nothing(compilations):
    model, options, lambdas = off_centre_model(SIGNED_OPTIONS)
    sj.lasso_path(model.X, model.y, lambdas, **options)
    compilations.clear()
    options = problems.model_options(SIGNED_OPTIONS, seed=1) | {"l1_ratio": 0.3}
    assert_converged(sj.lasso_path(model.X, model.y, lambdas, **options))
    assert not compilations


@pytest.mark.slow
def test_vmap_over_the_options_with_invalid_lanes():
    model, _, lambdas = off_centre_model(["l1_ratio"])
    names = ("l1_ratio", "sample_weight", "penalty_weight")
    lanes = [problems.model_options(names, seed) for seed in range(5)]
    lanes[1]["l1_ratio"] = 1.0
    lanes[2]["l1_ratio"] = 1.5
    lanes[3]["sample_weight"][0] = -1
    lanes[4]["penalty_weight"][9] = np.nan
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *lanes)
    batch = jax.vmap(lambda options: sj.lasso_path(model.X, model.y, lambdas, **options))(stacked)
    for index in (0, 1):
        assert_optimal(lane(batch, index), reference.Model(model.X, model.y, **lanes[index]))
    assert_array_equal(batch.status[2:], sj.Status.INVALID_INPUT)
    assert np.isnan(batch.coef[2:]).all()


@pytest.mark.slow
def test_positive_worked_example():
    X, y = problems.padded([[2, 1], [1, -2], [0, 1]], [-3, 16, -8])
    assert_allclose(sj.lambda_max(X, y, positive=True), 10, rtol=1e-12)
    result = sj.lasso_path(X, y, np.full(L, 5.0), positive=True)
    assert_allclose(result.coef[0, :2], [1, 0], atol=1e-9)


@pytest.mark.slow
def test_positive_with_only_negative_correlations_gives_zeros():
    X, y, lambdas = problems.regression()
    X, y = np.abs(X), -np.abs(y)
    assert sj.lambda_max(X, y, positive=True) == 0
    result = sj.lasso_path(X, y, lambdas, positive=True)
    assert_converged(result)
    assert_array_equal(result.coef, 0)


@pytest.mark.parametrize("sign", [1, -1])
def test_positive_also_binds_unpenalised_features(sign):
    model, options, _ = off_centre_model(OPTIONS)
    model = reference.Model(model.X, model.y + 3 * sign * model.X[:, 0], **options)
    assert_allclose(sj.lambda_max(model.X, model.y, **options), model.lambda_max(), rtol=1e-8)
    result = sj.lasso_path(model.X, model.y, problems.grid(model.lambda_max()), **options)
    assert_optimal(result, model)


@pytest.mark.slow
@pytest.mark.parametrize("names", [("sample_weight",), SIGNED_OPTIONS], ids="+".join)
def test_integer_weights_repeat_rows(names):
    model, options, _ = off_centre_model(names)
    counts = problems.bootstrap_counts()

    def path(X, y, weight):
        weighted = options | {"sample_weight": weight}
        return sj.lasso_path(X, y, sj.lambda_grid(X, y, num=L, **weighted), **weighted)

    repeated = path(model.X.repeat(counts, axis=0), model.y.repeat(counts), np.ones(N))
    assert_same_solutions(path(model.X, model.y, counts), repeated)


@pytest.mark.slow
def test_no_penalty_at_all_is_least_squares():
    X, y, lambdas = problems.regression(n=60, p=12, num=3)
    result = sj.lasso_path(X, y, lambdas, penalty_weight=np.zeros(12))
    assert_converged(result)
    assert_allclose(result.coef, np.tile(np.linalg.lstsq(X, y)[0], (3, 1)), atol=1e-8)


@pytest.mark.slow
def test_no_penalty_on_a_wide_x_interpolates():
    X, y, lambdas = problems.regression()
    result = sj.lasso_path(X, y, lambdas, penalty_weight=np.zeros(P))
    assert_converged(result)
    assert_allclose(result.predict(X), np.tile(y, (L, 1)), atol=1e-6)


@pytest.mark.slow
def test_equal_unpenalised_columns_predict_as_one_does():
    X, y, lambdas = problems.regression()
    X[:, 1] = X[:, 0]
    both, one = (np.r_[0, second, np.ones(P - 2)] for second in (0, np.inf))
    result = sj.lasso_path(X, y, lambdas, penalty_weight=both)
    assert_converged(result)
    coef, _ = reference.Model(X, y, penalty_weight=one).solve(lambdas)
    assert_allclose(result.predict(X), coef @ X.T, atol=1e-6)


@pytest.mark.slow
def test_every_feature_excluded_gives_zeros():
    result = sj.lasso_path(*problems.regression(), penalty_weight=np.full(P, np.inf))
    assert_converged(result)
    assert_array_equal(result.coef, 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "names", [("fit_intercept",), ("standardize",), SIGNED_OPTIONS], ids="+".join
)
def test_constant_columns_get_zero(names):
    model, options, lambdas = off_centre_model(names)
    X = model.X.copy()
    X[:, 5:9] = 1, 0.1, -1e4 / 3, 0
    if "sample_weight" in options:
        X[options["sample_weight"] == 0, 5:9] = 7  # rows without weight do not count
    result = sj.lasso_path(X, model.y, lambdas, **options)
    assert_converged(result)
    assert_array_equal(result.coef[:, 5:9], 0)


@pytest.mark.parametrize("value", [3.0, 0.1, -1e4 / 3])
def test_constant_y_is_the_intercept_alone(value):
    X, y = problems.regression()[0], np.full(N, value)
    lambdas = sj.lambda_grid(X, y, num=L, fit_intercept=True)
    result = sj.lasso_path(X, y, lambdas, fit_intercept=True)
    assert_converged(result)
    assert_array_equal(result.coef, 0)
    assert_allclose(result.intercept, value, rtol=1e-12)


@pytest.mark.slow
def test_float32_columns_with_a_large_mean():
    X, y, lambdas = problems.regression()
    X = problems.exact_in_float32(X + 1e4)
    single = sj.lasso_path(*problems.as_dtype("float32", X, y, lambdas), fit_intercept=True)
    double = sj.lasso_path(X, y, lambdas, fit_intercept=True)
    assert single.coef.dtype == np.float32
    assert_converged(single)
    centred = X - X.mean(axis=0), y - y.mean()
    assert reference.lasso_gaps(*centred, lambdas, double.coef).max() <= 1e-8
    assert reference.lasso_gaps(*centred, lambdas, single.coef).max() <= 1e-4
    assert_allclose(single.coef, double.coef, atol=1e-3)
    assert_allclose(single.predict(X), double.predict(X), atol=2e-2)
