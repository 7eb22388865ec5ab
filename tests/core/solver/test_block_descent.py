"""Groups on designs that are wide enough for block descent."""

from functools import partial

import jax
import numpy as np
import pytest

import problems
import sasvi_jax as sj
from checks import assert_converged, lane, slow
from group_reference import GroupModel

N, P = 40, 420
RUNS = np.arange(P) // 6
SCATTERED = np.random.default_rng(0).permutation(np.repeat(np.arange(105), [2, 4, 6] * 35))


def problem(labels, kind, seed=0):
    rng = np.random.default_rng(seed)
    X = problems.design(rng, N, P, "gaussian" if kind == "dependent" else kind)
    if kind == "dependent":
        X[:, 1::3], X[:, 2::6] = X[:, ::3], 0
    return X, X @ (np.isin(labels, [3, 11, 40]) * rng.normal(size=P)) + 0.3 * rng.normal(size=N)


@pytest.mark.parametrize("kind", [*problems.DESIGNS, "dependent"])
@pytest.mark.parametrize("labels", [RUNS, slow(SCATTERED)], ids=["runs", "scattered"])
def test_numpy_confirms_every_gap(labels, kind):
    X, y = problem(labels, kind)
    path, model = sj.lasso_path(X, y, groups=labels), GroupModel(X, y, groups=labels)
    assert_converged(path)
    assert (
        max(
            model.gap(*row)
            for row in zip(np.asarray(path.lambdas), np.asarray(path.coef), strict=True)
        )
        <= 1e-8
    )
    assert np.all(path.n_kept >= np.count_nonzero(path.coef, axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_every_option_in_a_batch_against_the_convex_solver(dtype):
    X, y = problem(SCATTERED, "correlated")
    options = problems.model_options(problems.SIGNED_OPTIONS, n=N, p=105) | {"groups": SCATTERED}
    lambdas = np.asarray(sj.lambda_max(X, y, **options)) * np.array([0.7, 0.3, 0.1])
    paths = jax.vmap(lambda y: sj.lasso_path(X.astype(dtype), y, lambdas, **options))
    path, model = lane(paths(np.stack([y, -y]).astype(dtype)), 0), GroupModel(X, y, **options)
    # Six unpenalised columns that are nearly dependent cost float32 a digit of its proof.
    assert path.gap.max() <= (1e-8 if dtype == "float64" else 1e-3)
    for least, *row, gap in zip(
        model.solve(lambdas)[0], lambdas, path.coef, path.intercept, path.gap, strict=True
    ):
        assert model.objective(*row) - least <= (gap + 1e-9) * model.null_objective()


@pytest.mark.slow
@pytest.mark.parametrize("is_traced", [False, True])
def test_correlated_groups_far_below_lambda_max(is_traced):
    X, y = problem(SCATTERED, "correlated", seed=6)
    lambdas = float(sj.lambda_max(X, y, groups=SCATTERED)) * np.array([0.1, 0.01, 0.003])
    fit = partial(sj.lasso_path, groups=SCATTERED)
    path = jax.device_get((jax.jit(fit) if is_traced else fit)(X, y, lambdas))
    assert_converged(path)
    assert GroupModel(X, y, groups=SCATTERED).gap(lambdas[-1], path.coef[-1]) <= 1e-8
    assert is_traced or path.n_steps.max() < 2000  # or Newton's method would have taken over
