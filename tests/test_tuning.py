from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import Lasso
from sklearn.model_selection import KFold

import group_reference
import sasvi_jax as sj
from sasvi_jax.tuning import tune_lambda, tune_penalty_weight

ROWS, COLUMNS = 60, 12
RNG = np.random.default_rng(0)
X = RNG.standard_normal((ROWS, COLUMNS))
Y = X[:, :3] @ [2.0, -1.5, 1.0] + RNG.standard_normal(ROWS)
LABELS = np.arange(ROWS) % 3
HELD_OUT = LABELS == 0


def reference_loss(lam, held_out, weights=1.0):
    scaled = X / weights
    model = Lasso(alpha=lam / ROWS, fit_intercept=False, tol=1e-14, max_iter=100_000)
    model.fit(scaled[~held_out], Y[~held_out])
    return np.mean((Y[held_out] - model.predict(scaled[held_out])) ** 2)


@pytest.mark.slow
def test_a_step_of_log_lambda_follows_the_k_fold_gradient():
    def loss(lam):
        return np.mean([reference_loss(lam, fold == LABELS) for fold in range(3)])

    design = sparse.csr_array(X)
    tuned = tune_lambda(design, Y, optax.sgd(0.5), lam=30.0, steps=4, folds=LABELS, tol=1e-13)
    assert_allclose(tuned.losses, [loss(float(lam)) for lam in tuned.values], rtol=1e-6)
    slope = (loss(30 * np.exp(1e-4)) - loss(30 * np.exp(-1e-4))) / 2e-4
    assert_allclose(tuned.values[:2], [30, 30 * np.exp(-0.5 * slope)], rtol=1e-6)
    assert tuned.best_loss == tuned.losses.min() < tuned.losses[0]
    assert tuned.best == tuned.values[tuned.losses.argmin()]


@pytest.mark.slow
def test_the_default_start_lies_beyond_a_flat_stretch():
    tune = partial(tune_lambda, y=Y, optimizer=optax.sgd(0.5), steps=3, folds=KFold(3))
    plain, scaled = tune(X), tune(X * np.r_[1e4, np.ones(COLUMNS - 1)])
    assert plain.values[0] == pytest.approx(np.abs(Y @ X).max() / 10)
    assert scaled.best_loss < 1.05 * plain.best_loss


@pytest.mark.slow
def test_penalty_weights_lower_the_held_out_loss_and_keep_zero_and_infinity():
    start = np.array([0, *np.ones(COLUMNS - 2), np.inf])
    optimizer = optax.adam(0.2)

    def tune(lam, max_steps):
        options = {"penalty_weight": start, "tol": 1e-13, "max_steps": np.array(max_steps)}
        return tune_penalty_weight(X, Y, optimizer, lam=lam, held_out=HELD_OUT, **options)

    tuned = tune(8.0, 10_000)
    assert tuned.converged.all()
    assert_array_equal(tuned.values[0], start)
    assert_array_equal(tuned.best[np.array([0, -1])], [0, np.inf])
    assert tuned.best_loss < 0.9 * tuned.losses[0]
    nearly_best = np.maximum(np.asarray(tuned.best), 1e-7)  # the reference divides by them
    assert_allclose(tuned.best_loss, reference_loss(8.0, HELD_OUT, nearly_best), rtol=1e-5)

    with pytest.warns(sj.ConvergenceWarning, match="of 30 steps did not converge"):
        assert not tune(1.0, 1).converged.all()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"lam": -1.0}, ValueError, "lam must be positive"),
        ({"lam": 1e6}, ValueError, "below λ_max"),
        ({"y": Y * np.nan}, ValueError, "y must be finite"),
        ({"steps": 0}, ValueError, "steps"),
        ({"optimizer": optax.adam}, TypeError, "optimizer"),
        ({"held_out": HELD_OUT, "folds": 3}, ValueError, "not both"),
        ({"held_out": LABELS}, ValueError, "boolean mask"),
        ({"held_out": LABELS < 0}, ValueError, "some rows but not all"),
        ({"intercept": True}, TypeError, "intercept"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        tune_lambda(**{"X": X, "y": Y, "optimizer": optax.sgd(0.1)} | changes)


@pytest.fixture
def cheap_loss(monkeypatch):
    """In place of the solver, a loss that is least where λ is the weighted sum of y."""

    def validate(X, y, lambdas, *, sample_weight=1.0, **_):
        best = jnp.sum(y.astype(float) * jnp.asarray(sample_weight, float))
        return SimpleNamespace(mean_loss=jnp.log(lambdas / best) ** 2, converged=jnp.ones(1, bool))

    monkeypatch.setattr(sj, "cross_validate", validate)


OPTIMIZERS = {
    "MultiSteps": lambda: optax.MultiSteps(optax.sgd(0.3), 2),
    "lookahead": lambda: optax.lookahead(optax.sgd(0.3), 3, 0.5),
    "chained lookahead": lambda: optax.chain(
        optax.clip(1), optax.lookahead(optax.sgd(0.3), 3, 0.5)
    ),
    "sm3": lambda: optax.sm3(0.5),
    "sam": lambda: optax.contrib.sam(optax.sgd(0.3), optax.sgd(0.01)),
    "unscaled adafactor": lambda: optax.adafactor(0.1, multiply_by_parameter_scale=False),
    "lbfgs": optax.lbfgs,
}


@pytest.mark.usefixtures("cheap_loss")
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimisers_of_every_make_find_the_minimum(name):
    tuned = tune_lambda(9 * np.eye(6), np.ones(6), OPTIMIZERS[name](), lam=2.0)
    assert tuned.values.shape == (30,)
    assert tuned.best == pytest.approx(6, rel=0.05)


@pytest.mark.usefixtures("cheap_loss")
@pytest.mark.parametrize("make", [optax.adafactor, optax.fromage])
def test_an_optimiser_that_cannot_leave_zero_is_named(make):
    with pytest.raises(ValueError, match="scales its steps by the size of its parameters"):
        tune_lambda(9 * np.eye(6), np.ones(6), make(0.1), lam=2.0)


@pytest.mark.usefixtures("cheap_loss")
def test_a_start_at_the_minimum_is_no_error():
    assert tune_lambda(9 * np.eye(6), np.ones(6), optax.adamw(0.1), lam=6.0).best == 6


@pytest.mark.usefixtures("cheap_loss")
@pytest.mark.parametrize("argument", ["y", "sample_weight"])
def test_wide_integers_do_not_wrap_without_x64(argument):
    arguments = {"y": np.ones(6, int)} | {argument: np.full(6, 5_000_000_000)}
    with jax.enable_x64(False):
        tuned = tune_lambda(9 * np.eye(6), optimizer=optax.sgd(0.5), lam=1e10, **arguments)
    assert tuned.best == pytest.approx(3e10, rel=1e-5)


@pytest.mark.slow
def test_one_weight_a_group_is_learned():
    (X, y), groups = group_reference.grouped(), group_reference.LABELS
    lam = 0.2 * sj.lambda_max(X, y, groups=groups)
    tuning = tune_penalty_weight(X, y, optax.adam(0.2), lam=lam, steps=6, folds=2, groups=groups)
    assert_allclose(tuning.values[0], np.sqrt(np.unique(groups, return_counts=True)[1]))
    assert tuning.best_loss < 0.9 * tuning.losses[0]
