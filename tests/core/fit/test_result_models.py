"""A result knows its model, through every transformation, and never hides that it was cut off."""

import copy
import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import problems
import reference
import sasvi_jax as sj
from checks import lane, slow
from problems import N, P
from sasvi_jax._fit import api
from sasvi_jax._inputs.fitted import fitted_model

X, LABELS, LAMBDAS = problems.classification(num=3)
COEF = np.tri(3, P) / 4
ARRAYS = {
    "sample_weight": np.arange(N) % 3 + 1.0,
    "offset": np.linspace(-1, 1, N),
    "penalty_weight": np.linspace(1, 2, P),
    "groups": np.arange(P) // 3,
    "l1_ratio": np.array(0.5),
}
TAKERS = {
    "refit": lambda path, **x: sj.refit(X, LABELS, path, **x),
    "criteria": lambda path, **x: sj.information_criteria(X, LABELS, path, **x),
    "gap": lambda path, **x: sj.duality_gap(X, LABELS, lane(path, 1), 1.0, **x),
    "screen": lambda path, **x: sj.screen(X, LABELS, lane(path, 1), 1.0, 0.5, **x),
    "bounds": lambda path, **x: sj.sasvi_bounds(X, LABELS, lane(path, 1), 1.0, 0.5, **x),
    "removal": lambda path, **x: sj.sure_removal(X, LABELS, lane(path, 1), 1.0, **x),
}


def made(loss="squared", is_compact=False, **options):
    """A path that has cost no fit."""
    zeros, model = np.zeros(3, np.int32), fitted_model(loss, options)
    intercept = np.full(3, -0.5 * model.fit_intercept)
    rest = intercept, 0.0 * zeros, zeros == 0, zeros, zeros, zeros
    if is_compact:
        indices = np.tril(np.tile(np.arange(3), (3, 1)))
        return sj.CompactResult(LAMBDAS, indices, COEF[:, :3], *rest, P, model)
    return sj.PathResult(LAMBDAS, COEF, *rest, model=model)


@pytest.fixture
def no_solve(monkeypatch):
    """A fit returns the model that it was about to solve, and that which it would record."""
    monkeypatch.setattr(api, "run_fit", lambda data, _, __, model: (data.model, model))


@pytest.mark.parametrize("is_compact", [False, True])
def test_the_model_passes_through_every_transformation(is_compact):
    path = made("poisson", is_compact, l1_ratio=0.3, fit_intercept=True, offset=ARRAYS["offset"])
    same = jax.jit(lambda result: result)
    exported = jax.export.deserialize(jax.export.export(same)(path).serialize())
    copies = [
        same(path),
        jax.vmap(same)(path),
        sj.batched(same)(path),
        jax.lax.scan(lambda carry, row: (row, row), lane(path, 0), path)[1],
        jax.grad(lambda result: result.intercept.sum(), allow_int=True)(path),
        exported.call(path),
        copy.deepcopy(path),
        *(pickle.loads(pickle.dumps(path, protocol)) for protocol in (0, 5)),
    ]
    assert {(type(each), each.model) for each in copies} == {(type(path), path.model)}
    assert same(made("logistic", is_compact)).model.loss == "logistic"
    with pytest.raises(ValueError, match="pytree structure"):
        exported.call(made("logistic", is_compact))


def test_a_path_is_still_a_named_tuple_of_its_arrays():
    path = made("logistic")
    lambdas, coef, *_ = path
    assert (lambdas is LAMBDAS, coef is COEF, len(path)) == (True, True, 8)
    assert tuple(path._asdict()) == path._fields
    assert path._replace(coef=None).model == path.model
    assert path._replace(model=None).model is sj.PathResult(*path).model is None
    assert jax.tree_util.keystr(jax.tree.leaves_with_path(path)[1][0]) == ".coef"


@pytest.mark.parametrize(
    ("function", "loss"),
    [
        *((f, "squared") for f in (sj.lasso, sj.lasso_path)),
        *((f, "logistic") for f in (sj.logistic, sj.logistic_path)),
        *((f, "poisson") for f in (sj.poisson, sj.poisson_path)),
        *((f, "multitask") for f in (sj.multitask_lasso, sj.multitask_lasso_path)),
    ],
)
def test_every_fit_records_its_model(no_solve, function, loss):
    y, name = (X[:, :2], "sample_weight") if loss == "multitask" else (LABELS, "offset")
    lam = LAMBDAS if "path" in function.__name__ else 1.0
    model = function(X, y, lam, l1_ratio=0.5, standardize=True, **{name: ARRAYS[name]})[1]
    assert (model.loss, model.l1_ratio, model.arrays) == (loss, 0.5, (name,))
    assert (model.standardize, model.fit_intercept) == (True, False)
    assert function(X, y, lam, l1_ratio=np.array(0.5))[1].arrays == ("l1_ratio",)


def test_a_warm_start_leaves_the_model_to_the_call(no_solve):
    start = lane(made(l1_ratio=0.5, fit_intercept=True, offset=ARRAYS["offset"]), 0)
    solved, recorded = sj.lasso(X, LABELS, 1.0, warm_start=start)
    assert (solved.l1_ratio, solved.fit_intercept, recorded) == (None, False, made().model)


@pytest.mark.parametrize(
    ("taker", "array"),
    [(x, name) for x in TAKERS for name in list(ARRAYS)[: 2 if x == "refit" else None]],
)
def test_a_missing_array_is_named(taker, array):
    """`refit` drops the penalty, and so needs none of its arrays."""
    with pytest.raises(ValueError, match=array):
        TAKERS[taker](made("logistic", **{"l1_ratio": 0.5, array: ARRAYS[array]}))


@pytest.mark.parametrize("taker", TAKERS)
def test_options_that_contradict_the_result_are_refused(taker):
    wrong = {"loss": "squared", "l1_ratio": 0.9, "standardize": True}
    if taker != "refit":
        wrong |= {"fit_intercept": False, "sample_weight": ARRAYS["sample_weight"]}
    for option, value in wrong.items():
        with pytest.raises(ValueError, match=f"was fitted with(out)? {option}"):
            TAKERS[taker](made("logistic", l1_ratio=0.3, fit_intercept=True), **{option: value})


@pytest.mark.parametrize("is_compact", [False, True])
def test_a_prediction_needs_the_offset_of_its_fit(is_compact):
    path = made("poisson", is_compact, offset=ARRAYS["offset"])
    with pytest.raises(ValueError, match="fitted with an offset"):
        path.predict(X)
    for offset in (ARRAYS["offset"], 0, 2.0):
        assert_allclose(path.predict(X, offset), COEF @ X.T + offset, atol=1e-12)


@pytest.mark.slow
def test_the_gap_and_the_screening_are_those_of_the_results_model():
    path = made("logistic", fit_intercept=True, l1_ratio=0.3)
    options = {"loss": "logistic", "fit_intercept": True, "l1_ratio": 0.3}
    assert TAKERS["gap"](path) == sj.duality_gap(X, LABELS, COEF[1], 1.0, **options)
    assert TAKERS["gap"](path) == TAKERS["gap"](path, l1_ratio=np.float64(0.3), loss="logistic")
    expected = sj.sasvi_bounds(X, LABELS, COEF[1], 1.0, 0.5, **options)
    assert_array_equal(TAKERS["bounds"](path), expected)
    with pytest.raises(TypeError, match="a screener has a model of its own"):
        sj.screener(X, LABELS, **options).at(lane(path, 1), 1.0)


@pytest.mark.parametrize(("loss", "l1_ratio"), [("poisson", 1), slow("logistic", 0.5)])
def test_criteria_charge_the_deviance(loss, l1_ratio):
    weight, offset = ARRAYS["sample_weight"], ARRAYS["offset"]
    arrays = {"sample_weight": weight, "offset": offset}
    path = made(loss, fit_intercept=True, l1_ratio=l1_ratio, **arrays)
    y, linear = LABELS, COEF @ X.T - 0.5 + offset
    if loss == "poisson":
        y, variance = LABELS * np.arange(N), np.exp(linear)
        deviance = 2 * special.kl_div(y, np.exp(linear)) @ weight
    else:
        variance = special.expit(linear) * special.expit(-linear)
        deviance = 2 * (np.logaddexp(0, linear) - y * linear) @ weight
    df = []
    for size, lam, own in zip((1, 2, 3), LAMBDAS, variance, strict=True):
        columns = np.c_[np.ones(N), X[:, :size]]
        gram = columns.T * (weight * own) @ columns
        ridge = np.diag([0] + [lam * (1 - l1_ratio)] * size)
        df.append(np.trace(np.linalg.solve(gram + ridge, gram)))
    df = np.array(df)

    found = sj.information_criteria(X, y, path, **arrays)
    assert_allclose(found.degrees_of_freedom, df)
    assert_allclose(found.aic, deviance + 2 * df)
    assert_allclose(found.bic, deviance + np.log(weight.sum()) * df + np.log(P) * (df - 1))
    if loss == "poisson":
        with jax.enable_x64(False):
            of_each = jax.vmap(lambda y: sj.information_criteria(X, y, path, **arrays).aic)
            assert_allclose(jax.jit(of_each)(np.stack([y, y])), [deviance + 2 * df] * 2, rtol=1e-5)
    with pytest.raises(ValueError, match="noise_variance is for the squared loss"):
        sj.information_criteria(X, y, path, noise_variance=1, **arrays)


def test_criteria_never_choose_a_row_that_was_not_solved():
    y, path = X @ COEF[2] + LABELS / 100, made()
    assert sj.information_criteria(X, y, path).index_aic == 2
    stopped = path._replace(status=np.array([0, 0, sj.Status.STOPPED], np.int32))
    assert sj.information_criteria(X, y, stopped).index_aic == 1


def test_criteria_refuse_weights_that_are_shares():
    shares = {"sample_weight": np.full(N, 1 / N)}
    with pytest.raises(ValueError, match="sample_weight must sum to more than 2"):
        TAKERS["criteria"](made(**shares), **shares)


CUT = replace(made(is_compact=True), status=np.array([0, sj.Status.OVERFLOW, 0], np.int32))
METHODS = {
    "predict": lambda path: path.predict(X),
    "to_dense": sj.CompactResult.to_dense,
    "entry_lambda": sj.CompactResult.entry_lambda,
    "to_scipy": sj.CompactResult.to_scipy,
}


@pytest.mark.parametrize("name", METHODS | TAKERS)
def test_a_row_that_was_cut_off_is_refused(name):
    with pytest.raises(ValueError, match="cut off at max_nonzero=3"):
        (METHODS | TAKERS)[name](CUT)


def test_a_row_that_was_cut_off_is_nan_under_a_trace():
    def everything(path):
        return path.to_dense(), path.predict(X), path.entry_lambda(), TAKERS["criteria"](path)

    dense, predictions, entries, criteria = jax.jit(everything)(CUT)
    expected = COEF * np.array([[1], [np.nan], [1]])
    assert_array_equal(dense, expected)
    assert_allclose(predictions, expected @ X.T, atol=1e-12)
    assert_array_equal(jax.vmap(sj.CompactResult.to_dense)(CUT), expected)
    assert np.isnan(entries).all()
    assert_array_equal(np.isnan(criteria.bic), [False, True, False])
    assert criteria.index_bic == criteria.index_aic == 1


def test_a_row_that_was_cut_off_is_still_a_warm_start(no_solve):
    assert sj.lasso(X, LABELS, 1.0, warm_start=lane(CUT, 1))[1] == CUT.model


@pytest.mark.slow
def test_only_the_rows_that_were_cut_off_have_no_derivative():
    X, y, lambdas = problems.regression()
    lambdas, centred = lambdas[[4, 12, 15]], X - X.mean(axis=0)
    supports = reference.lars_solutions(centred, y - y.mean(), lambdas) != 0
    few, more, most = supports.sum(axis=1)
    assert 0 < few < more < most

    def sums(y):
        limits = {"max_nonzero": int(few), "max_features": int(more)}
        path = sj.lasso_path(X, y, lambdas, fit_intercept=True, **limits)
        return path.values.sum(axis=1), path.status

    slopes, status = jax.jit(jax.jacrev(sums, has_aux=True))(y)
    assert_array_equal(status, [0, sj.Status.OVERFLOW, sj.Status.OVERFLOW])  # not `STOPPED`
    assert_allclose(slopes[0], np.linalg.pinv(centred[:, supports[0]]).sum(axis=0), atol=1e-8)
    assert np.isnan(slopes[1]).all()
