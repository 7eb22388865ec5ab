"""The rows of `from_moments` serve what depends on the moments alone, and nothing else."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso

import sasvi_jax as sj
from checks import assert_converged
from sasvi_jax import estimators, inference, sharding, tuning

REFUSAL = "needs real observations, but X comes from from_moments"
_rng = np.random.default_rng(0)
ROWS = _rng.normal(size=(60, 12))
RESPONSES = _rng.normal(size=(3, 12)) @ ROWS.T + _rng.normal(size=(3, 60))
MOMENTS = ROWS.T @ ROWS, RESPONSES @ ROWS, np.sum(RESPONSES**2, axis=1)
X, Y = sj.from_moments(*MOMENTS)
y, labels = Y[0], np.arange(len(X)) % 2.0


def one_device():
    return jax.sharding.Mesh(jax.devices()[:1], ("all",))


def with_intercept(X):
    return sj.lasso(X, y, 5.0, fit_intercept=True)


MODELS = {
    "fit_intercept": with_intercept,
    "standardize": lambda X: sj.lasso_path(X, y, standardize=True),
    "sample_weight": lambda X: sj.lambda_max(X, y, sample_weight=1 + labels),
    "the logistic loss": lambda X: sj.logistic(X, labels, 1.0),
    "the poisson loss": lambda X: sj.poisson_path(X, labels),
    "fit_intercept, prepared": lambda X: sj.gram_design(X, fit_intercept=True),
    "fit_intercept, tasks": lambda X: sj.multitask_lasso(X, Y.T, 1.0, fit_intercept=True),
    "fit_intercept, screening": lambda X: sj.screener(X, y, fit_intercept=True),
    "fit_intercept, sharded": lambda X: sharding.path_over_features(
        X, y, mesh=one_device(), fit_intercept=True
    ),
}
PROCEDURES = {
    "cross-validation": lambda X: sj.cross_validate(X, y),
    "information_criteria": lambda X: sj.information_criteria(X, y, None),
    "tuning": lambda X: tuning.tune_lambda(X, y, optax.adam(0.1)),
    "tuning, weights": lambda X: tuning.tune_penalty_weight(X, y, optax.adam(0.1), lam=1.0),
    "stability_selection": lambda X: inference.stability_selection(0, X, y, max_features=2),
    "inference, intervals": lambda X: inference.debiased_lasso(X, y),
    "inference, graph": inference.neighborhood_selection,
    "inference, stable graph": lambda X: inference.stable_graph(0, X),
}


@pytest.mark.parametrize(("name", "call"), (MODELS | PROCEDURES).items(), ids=MODELS | PROCEDURES)
def test_what_needs_rows_refuses_them(name, call):
    for attempt in (
        lambda: call(X),
        lambda: call(sj.gram_design(X)),
        lambda: jax.jit(call)(X),
        lambda: jax.jit(call)(sj.gram_design(X)),
    ):
        with pytest.raises(ValueError, match=f"{name.partition(',')[0]} {REFUSAL}"):
            attempt()


@pytest.mark.parametrize("name", sorted({*estimators.__all__} - {"SparseCoder", "sparse_encode"}))
def test_estimators_refuse_them(name):
    estimator = getattr(estimators, name)()
    for call in filter(None, [estimator.fit, getattr(estimator, "path", None)]):
        with pytest.raises(ValueError, match=f"an estimator {REFUSAL}"):
            call(X, labels)


@pytest.mark.parametrize(
    "change",
    [
        lambda X: pickle.loads(pickle.dumps(X)),
        lambda X: pickle.loads(pickle.dumps(jax.device_put(X))),
        lambda X: pickle.loads(pickle.dumps(sj.gram_design(X))),
        lambda X: sj.gram_design(sj.gram_design(X)),
        copy.deepcopy,
        lambda X: X.astype(np.float32),
        lambda X: X[:, [0, 3]] / 2,
        lambda X: 2 * jax.device_put(X)[:, :3].astype(np.float32),
        lambda X: np.delete(X, 0, axis=1),
        lambda X: np.column_stack([X, np.ones(len(X))]),
    ],
)
def test_the_mark_stays(change):
    with pytest.raises(ValueError, match=REFUSAL):
        with_intercept(change(X))


def test_the_mark_passes_through_transformations():
    for attempt in (
        lambda: jax.jit(lambda *moments: with_intercept(sj.from_moments(*moments)[0]))(*MOMENTS),
        lambda: jax.vmap(with_intercept)(np.stack([X, X])),
        lambda: jax.grad(lambda X: with_intercept(X).intercept)(X),
        lambda: sj.batched(with_intercept)(np.stack([X, X])),
        lambda: sj.batched(lambda y: sj.lasso(X, y, 5.0, fit_intercept=True))(Y),
        lambda: sj.batched(lambda X, _: with_intercept(X), (None, 0))(X, Y),
    ):
        with pytest.raises(ValueError, match=REFUSAL):
            attempt()


def test_x_still_serves_as_an_array():
    assert isinstance(X, np.ndarray)
    plain, coef = np.asarray(X), np.arange(12.0)

    def uses(X):
        return X.T @ (y - X @ coef), y @ X, jnp.sum(X**2, axis=0), X[0], jnp.asarray(X)

    exported = jax.export.deserialize(jax.export.export(jax.jit(uses))(X).serialize())
    for results in (uses(X), jax.jit(uses)(X), exported.call(X)):
        for found, wanted in zip(results, uses(plain), strict=True):
            assert type(found) is np.ndarray or isinstance(found, jax.Array)
            assert_allclose(found, wanted, rtol=1e-10)
    assert_array_equal(sj.gram_design(plain, fit_intercept=True).matrix, X)


@pytest.mark.slow
def test_the_fits_are_those_of_the_rows():
    model = Lasso(5 / 60, fit_intercept=False, tol=1e-14)
    wanted = model.fit(ROWS, RESPONSES.T).coef_
    for fits in (
        sj.batched(lambda y: sj.lasso(X, y, 5.0))(Y),
        sj.batched(lambda X, y: sj.lasso(X, y, 5.0), (None, 0))(X, Y),
    ):
        assert_converged(fits)
        assert_allclose(fits.coef, wanted, atol=1e-9)
