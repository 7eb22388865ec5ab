"""ISTA and FISTA on designs that are wide enough for a pool."""

from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import problems
import reference
import sasvi_jax as sj
from checks import assert_certified, assert_converged, lane
from group_reference import GroupModel
from sasvi_jax._path.scan import pooled_scan

pytestmark = pytest.mark.optimized

WIDE, POOL, LENGTH = 1500, 256, 40


def wide(seed=0, kind="gaussian"):
    return problems.regression(seed, p=WIDE, kind=kind, num=LENGTH)


@pytest.fixture(scope="module")
def path_and_reads():
    """One program for all tests. It also lists the λ's at which it read X, beyond its start."""
    reads, certify = [], pooled_scan.certify

    def counted(inputs, last, coef, fitted, lam, null):
        jax.debug.callback(reads.append, lam)
        return certify(inputs, last, coef, fitted, lam, null)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pooled_scan, "certify", counted)
        path = jax.jit(partial(sj.lasso_path, solver="fista"))
        compiled = path.lower(*wide(), tol=1e-8, max_steps=1).compile()

    def run(*problem, tol=1e-8, max_steps=100_000):
        reads.clear()
        result = jax.device_get(compiled(*problem, tol=tol, max_steps=max_steps))
        jax.effects_barrier()
        return result, list(reads)

    return run


@pytest.mark.parametrize("kind", problems.DESIGNS)
def test_most_lambdas_are_certified_without_reading_x(path_and_reads, kind):
    for seed in range(3):
        X, y, lambdas = wide(seed, kind)
        path, reads = path_and_reads(X, y, lambdas)
        assert_certified(path, X, y)
        assert np.all(reference.lasso_gaps(X, y, lambdas, path.coef) <= path.gap + 1e-14)
        assert 0 < len(reads) <= LENGTH // 3
        assert np.all(path.n_kept >= np.count_nonzero(path.coef, axis=1))


def test_too_many_survivors_are_solved_a_pool_at_a_time(path_and_reads):
    X, y, lambdas = wide(kind="correlated")
    lambdas = np.random.default_rng(0).permutation(
        np.repeat(lambdas[0] * np.array([0.05, 0.01]), 20)
    )
    assert sj.screen(X, y, np.zeros(WIDE), np.abs(y @ X).max(), lambdas.max()).sum() > POOL
    path, _ = path_and_reads(X, y, lambdas)
    assert_certified(path, X, y)
    assert path.n_kept.max() <= POOL


@pytest.mark.parametrize("max_steps", [1, 7, 45])
def test_a_path_that_runs_out_of_steps_is_honest_and_never_worse(path_and_reads, max_steps):
    X, y, lambdas = wide(1, "correlated")
    path, _ = path_and_reads(X, y, lambdas, max_steps=max_steps)
    assert_array_equal(path.status, np.where(path.gap <= 1e-8, 0, sj.Status.MAX_STEPS))
    assert path.n_steps.max() == max_steps
    model = reference.Model(X, y)
    objectives = partial(model.objectives, lambdas, intercept=np.zeros(LENGTH))
    excess = objectives(coef=path.coef) - objectives(coef=reference.lars_solutions(X, y, lambdas))
    assert np.all(excess / model.null_objective() <= path.gap + 1e-12)
    starts = np.vstack([np.zeros(WIDE), path.coef[:-1]])
    assert np.all(objectives(coef=path.coef) <= objectives(coef=starts) * (1 + 1e-8))


def test_invalid_input_gives_nan(path_and_reads):
    X, y, lambdas = wide()
    path, _ = path_and_reads(X, y * np.nan, lambdas)
    assert_array_equal(path.status, sj.Status.INVALID_INPUT)
    assert np.isnan(path.coef).all()


@pytest.mark.slow
def test_a_support_that_outgrows_the_pool_is_solved_in_a_batch():
    X, y, lambdas = wide()
    lambdas, Y = lambdas[::4] * 50, np.stack([y, np.nan * y, -y])
    paths = jax.vmap(lambda y: sj.lasso_path(X, y, lambdas, solver="fista", l1_ratio=0.01))(Y)
    path = lane(paths, 0)
    assert_converged(path)
    assert np.count_nonzero(path.coef[0]) < 0.75 * POOL < POOL < np.count_nonzero(path.coef[-1])
    pulls = (y - path.coef @ X.T) @ X / path.lambdas[:, None] - 0.99 * path.coef
    assert_allclose(np.where(path.coef != 0, pulls, 0), 0.01 * np.sign(path.coef), atol=1e-4)
    assert np.abs(pulls).max() <= 0.01 + 1e-4
    assert_array_equal(paths.status[1], sj.Status.INVALID_INPUT)
    assert_allclose(paths.coef[2], -path.coef, atol=1e-9)


@pytest.mark.slow
def test_the_gap_holds_in_float32_where_the_rows_are_summed_in_blocks():
    X, y, lambdas = problems.regression(n=75, p=WIDE, kind="nonnegative", num=LENGTH)
    path = sj.lasso_path(*problems.as_dtype("float32", X, y, lambdas), solver="fista")
    assert_converged(path)
    assert np.all(reference.lasso_gaps(X, y, lambdas, path.coef) <= np.asarray(path.gap) + 1e-14)


@pytest.mark.slow
def test_an_unpenalised_feature_without_a_place_in_the_pool_is_not_forgotten():
    X, _, _ = wide()
    weight = np.where(np.arange(WIDE) <= POOL, 0.0, 1.0)
    X[0, :POOL], X[0, POOL] = -np.abs(X[0, :POOL]), 1  # only the last of them points towards y
    X[1:, POOL] = 0
    y = X[:, POOL].copy()  # so the least objective is 0
    options = {"penalty_weight": weight, "positive": True}
    lambdas = 2 * np.abs(y @ X).max() * np.array([1.5, 1.0])
    path = jax.device_get(sj.lasso_path(X, y, lambdas, solver="fista", max_steps=50, **options))
    model = reference.Model(X, y, **options)
    excess = model.objectives(lambdas, path.coef, path.intercept) / model.null_objective()
    assert np.all(path.coef[:, POOL] > 0)
    assert np.all(excess <= path.gap + 1e-14)


def _model(name):
    """The loss, X, y, the model options, and those of the solver."""
    X, y, _ = wide(2)
    options = problems.model_options(problems.OPTIONS, p=WIDE)
    thin, tasks = np.where(np.abs(X) > 1, X, 0), np.column_stack([y, X[:, :2] @ [1, -1]])
    groups = {"groups": np.random.default_rng(0).permutation(WIDE) // 3, "group_sparsity": 0.3}
    return {
        "every option": ("squared", X + 1, y + 2, options, {}),
        "logistic and sparse": (
            "logistic",
            scipy.sparse.csc_array(thin.astype("float32")),
            (y > 0).astype("float32"),
            {"fit_intercept": True},
            {"rule": "gap_safe"},
        ),
        "poisson and groups": ("poisson", X, np.round(np.abs(y)), groups, {}),
        "tasks": ("multitask", X, tasks, {}, {"solver": "ista"}),
    }[name]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["every option", "logistic and sparse", "poisson and groups", "tasks"]
)
def test_each_model_is_certified_on_all_features(name):
    loss, X, y, model, options = _model(name)
    fit = getattr(
        sj, {"squared": "lasso", "multitask": "multitask_lasso"}.get(loss, loss) + "_path"
    )
    lambdas = np.abs(X.T @ (y - y.mean(axis=0))).max() * np.linspace(0.9, 0.05, 12)
    path = jax.device_get(fit(X, y, lambdas, **{"solver": "fista"} | options, **model))
    assert_converged(path)
    assert np.count_nonzero(path.coef[-1]) > 3
    assert path.n_kept.max() <= POOL
    if loss == "multitask":
        gaps = list(map(GroupModel(X, y, loss).gap, lambdas, path.coef))
    else:  # this reads all of X, and other tests compare it with convex solvers
        gap = jax.vmap(lambda *row: sj.duality_gap(X, y, *row, loss=loss, **model))
        gaps = gap(path.coef, path.lambdas)
    assert np.all(gaps <= 1.01 * path.gap + 100 * np.finfo(path.gap.dtype).eps)
