"""A search for each of many responses, in which they share each fold's Gram matrix."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import lasso_path

import problems
import sasvi_jax as sj
from checks import slow, temporary_bytes
from sasvi_jax._inputs.data import check_data
from sasvi_jax._path.route import Workload, builds_gram_per_fold

N, P, LANES = 90, 70, 6
LABELS = np.arange(N) % 4 % 3  # folds of unequal sizes
pytestmark = pytest.mark.filterwarnings("ignore:.*the held-out loss is still falling")


def responses():
    rng = np.random.default_rng(0)
    X = problems.design(rng, N, P, "correlated") + 1
    Y = np.stack([problems.response(rng, X, nonzeros=1 + index) for index in range(LANES)])
    return X, Y, np.geomspace(100, 2, 5)


def by_scikit_learn(X, y, lambdas):
    losses = []
    for fold in range(3):
        train, test = fold != LABELS, fold == LABELS
        mean, shift = X[train].mean(axis=0), y[train].mean()
        centred = X[train] - mean, y[train] - shift
        coef = lasso_path(*centred, alphas=lambdas / N, tol=1e-14, max_iter=10**5)[1]
        losses.append(((y[test, None] - shift - (X[test] - mean) @ coef) ** 2).mean(axis=0))
    return losses


WAYS = {
    "vmap": jax.vmap,
    "batched": lambda search: sj.batched(search, chunk_size=LANES),
    "nested": lambda search: (
        lambda Y: jax.tree.map(
            lambda x: x.reshape(LANES, *x.shape[2:]), jax.vmap(jax.vmap(search))(Y.reshape(2, 3, N))
        )
    ),
    "jit": lambda search: jax.jit(jax.vmap(search)),
}


@pytest.mark.parametrize("way", ["vmap", "batched", slow("nested"), slow("jit")])
def test_each_response_gets_the_losses_of_scikit_learn(way):
    X, Y, lambdas = responses()
    assert builds_gram_per_fold(check_data(X, Y[0], {}), Workload(length=5, lanes=3))
    options = {"folds": LABELS, "fit_intercept": True, "tol": 1e-12}
    result = WAYS[way](lambda y: sj.cross_validate(X, y, lambdas, **options))(Y)
    assert result.converged.all()
    assert_allclose(result.fold_loss, [by_scikit_learn(X, y, lambdas) for y in Y], rtol=1e-5)


@pytest.mark.slow
def test_the_derivative_is_that_of_finite_differences():
    X, Y, lambdas = responses()

    @jax.jit
    @partial(jax.value_and_grad, argnums=(0, 1))
    def loss(X, Y):
        search = jax.vmap(lambda y: sj.cross_validate(X, y, lambdas, folds=LABELS, tol=1e-12))
        return search(Y).mean_loss.sum()

    directions = [np.random.default_rng(1).normal(size=x.shape) * 1e-7 for x in (X, Y)]
    up, down = (loss(X + sign * directions[0], Y + sign * directions[1])[0] for sign in (1, -1))
    assert_allclose(2 * sum(map(np.vdot, loss(X, Y)[1], directions)), up - down, rtol=1e-4)


@pytest.mark.slow
def test_a_batch_does_not_hold_all_of_its_paths():
    def search(X, Y):
        return jax.vmap(lambda y: sj.cross_validate(X, y).index_min)(Y)

    shapes = (jax.ShapeDtypeStruct(shape, np.float64) for shape in ((2000, 300), (2048, 2000)))
    assert temporary_bytes(search, *shapes) < 2**29  # the fitted values would take 16 GB
