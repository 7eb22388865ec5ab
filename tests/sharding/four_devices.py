"""Imported only by the process of test_sharding.py: the number of devices is fixed at the start."""

import re
from functools import partial

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from sklearn.linear_model import LassoCV, lars_path
from sklearn.model_selection import KFold

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)

import sasvi_jax as sj  # noqa: E402
from checks import TOLERANCE, assert_converged  # noqa: E402
from routes import CASES, gaps  # noqa: E402
from sasvi_jax.sharding import path_over_features, paths_over_responses  # noqa: E402

MESH = jax.make_mesh((4,), ("devices",))
COLLECTIVE = re.compile(
    r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)[\w-]*\("
)
rng = np.random.default_rng(0)
X = rng.normal(size=(30, 403))
Y = rng.normal(size=(6, 8)) @ X[:, ::51].T + 0.1 * rng.normal(size=(6, 30))


def assert_matches_lars(y, lambdas, coef):
    alphas, _, knots = lars_path(X, y, method="lasso")
    expected = [np.interp(-np.asarray(lambdas), -alphas * len(y), row) for row in knots]
    np.testing.assert_allclose(coef, np.transpose(expected), atol=1e-8)


def placeholder(shape, mesh, *spec, dtype=float):
    return jax.ShapeDtypeStruct(shape, dtype, sharding=NamedSharding(mesh, PartitionSpec(*spec)))


def exchanged_elements(compiled):
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(COLLECTIVE.findall(compiled.as_text())))
    return [int(np.prod([int(size) for size in shape.split(",") if size])) for shape in shapes]


def responses():
    result = paths_over_responses(X, Y, mesh=MESH)
    assert result.coef.shape == (6, 100, 403)
    assert result.converged.all()
    for y, lambdas, coef in zip(
        Y, np.asarray(result.lambdas), np.asarray(result.coef), strict=True
    ):
        assert_matches_lars(y, lambdas, coef)

    solve = jax.jit(partial(paths_over_responses, mesh=MESH))
    arguments = [placeholder((8, size), MESH, "devices") for size in (30, 5)]
    compiled = solve.lower(placeholder((30, 10), MESH), *arguments).compile()
    assert exchanged_elements(compiled) == []
    assert compiled.output_shardings.coef.shard_shape((8, 5, 10)) == (2, 5, 10)

    # Under jit and vmap, from float32 arguments that are not sharded yet.
    small, lambdas = X[:, :10].astype("float32"), np.float32([5, 1])
    nested = jax.jit(jax.vmap(lambda Y: paths_over_responses(small, Y, lambdas, mesh=MESH)))
    result = nested(Y.astype("float32").reshape(2, 3, 30))
    assert np.all(result.converged)
    assert result.coef.dtype == np.float32
    expected = sj.lasso_path(small, Y[5].astype("float32"), lambdas).coef
    np.testing.assert_allclose(np.asarray(result.coef)[1, 2], expected, atol=1e-4)

    with pytest.raises(ValueError, match="axis"):
        paths_over_responses(X, Y, mesh=MESH, axis="other")
    with pytest.raises(ValueError, match="y must be finite"):
        paths_over_responses(X, np.vstack([Y, np.full(30, np.nan)]), mesh=MESH)


def features():
    result = path_over_features(X, Y[0], mesh=MESH)
    assert result.converged.all()
    assert result.n_kept[1] < 40
    assert_matches_lars(Y[0], result.lambdas, result.coef)
    with pytest.raises(ValueError, match="X must be finite"):
        path_over_features(np.where(np.arange(403) == 400, np.nan, X), Y[0], mesh=MESH)
    with pytest.raises(TypeError, match="not differentiable"):
        jax.grad(lambda y: path_over_features(X, y, mesh=MESH).intercept.sum())(Y[0])


def models():
    weight = np.r_[np.ones(40), 0.0, np.inf]
    model = {"l1_ratio": 0.7, "fit_intercept": True, "standardize": True, "penalty_weight": weight}
    model["tol"] = 1e-12
    arguments = X[:, :42] + 3, Y[0] > 0, [3.0, 1.0, 0.3]
    mesh = Mesh(jax.devices(), ("devices",))
    result = path_over_features(*arguments, mesh=mesh, loss="logistic", **model)
    expected = sj.logistic_path(*arguments, **model)
    assert result.converged.all()
    assert result.model == expected.model
    np.testing.assert_allclose(result.coef, expected.coef, atol=1e-6)
    np.testing.assert_allclose(result.intercept, expected.intercept, atol=1e-5)


def vmap_of_sharded_lanes():
    lanes = jax.device_put(np.tile(Y[:4], (2, 1)), NamedSharding(MESH, PartitionSpec("devices")))
    solve = jax.jit(jax.vmap(lambda y: sj.lasso_path(X, y, max_nonzero=30)))
    result = solve(lanes)
    assert result.values.sharding.shard_shape((8, 100, 30)) == (2, 100, 30)
    assert exchanged_elements(solve.lower(lanes).compile()) == []
    centred = jax.jit(jax.vmap(lambda y: sj.lasso(X, y, 1.0, fit_intercept=True)))
    assert exchanged_elements(centred.lower(lanes).compile()) == []
    result = jax.device_get(result)
    assert_matches_lars(Y[1], result.lambdas[5], result.to_dense()[5])

    def loss(y):
        return sj.lasso(X[:, :20], y, 2.0, fit_intercept=True).coef.sum()

    with jax.set_mesh(MESH):
        gradients = np.asarray(jax.vmap(jax.grad(loss))(lanes))
    assert_is_gradient_of_sum(X[:, :20] - X[:, :20].mean(axis=0), Y[3] - Y[3].mean(), gradients[7])


def own_shard_map():
    """On a mesh with a second axis, along which nothing varies."""
    mesh, along = jax.make_mesh((2, 2), ("lanes", "other")), PartitionSpec("lanes")
    lanes = jax.device_put(Y[:4], NamedSharding(mesh, along))

    def fit(y):
        path = sj.lasso_path(X, y, [30.0, 5.0])
        gradient = jax.grad(lambda y: sj.lasso(X[:, :20], y, 2.0).coef.sum())(y)
        return path.coef, gradient, sj.sure_removal(X, y, path.coef[0], 30.0)

    solve = jax.shard_map(jax.vmap(fit), mesh=mesh, in_specs=along, out_specs=along)
    coef, gradients, removal = jax.device_get(jax.jit(solve)(lanes))
    assert_matches_lars(Y[3], [30.0, 5.0], coef[3])
    assert_is_gradient_of_sum(X[:, :20], Y[2], gradients[2])
    assert np.all(removal[:, coef[3, 1] != 0][3] >= 5)


def auto_axes():
    mesh = Mesh(np.array(jax.devices()), ("d",))
    rows = jax.device_put(np.tile(Y, (8, 1)), NamedSharding(mesh, PartitionSpec("d")))
    codes = jax.vmap(lambda y: sj.lasso(X, y, 2.0))(rows)
    assert_matches_lars(Y[5], [2.0], codes.coef[-1:])
    columns = jax.device_put(X[:, :400], NamedSharding(mesh, PartitionSpec(None, "d")))
    assert sj.lasso(columns, Y[0], 9.0, solver="fista").converged


def assert_is_gradient_of_sum(X, y, gradient):
    active = X[:, lars_path(X, y, method="lasso", alpha_min=2.0 / len(y))[2][:, -1] != 0]
    np.testing.assert_allclose(gradient, np.linalg.pinv(active).sum(axis=0), atol=1e-8)


def memory():
    n, p = 50, 400_000

    def compiled_for(devices):
        mesh = jax.make_mesh((devices,), ("devices",), devices=jax.devices()[:devices])
        solve = jax.jit(partial(path_over_features, mesh=mesh))

        def arguments(dtype):
            like = partial(placeholder, dtype=dtype)
            return like((n, p), mesh, None, "devices"), like((n,), mesh)

        if devices == 4:
            jax.export.export(solve, platforms=["cpu", "cuda", "tpu"])(*arguments(np.float32))
        return solve.lower(*arguments(float)).compile()

    def bytes_per_device(compiled):
        sizes = compiled.memory_analysis()
        return sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes

    two, four = compiled_for(2), compiled_for(4)
    assert bytes_per_device(four) < 0.52 * bytes_per_device(two)
    assert 0 < max(exchanged_elements(four)) <= 128 * n  # the working set's columns


def searches_of_sharded_lanes():
    """Each device goes on for as long as its own responses need."""
    tall, responses = X[:, :6], X[:, :2].sum(axis=1) + Y[:4] / 10
    responses[1] += 300 * X[:, 0]
    sharded = jax.device_put(responses, NamedSharding(MESH, PartitionSpec("devices")))
    found = jax.device_get(jax.vmap(lambda y: sj.cross_validate(tall, y, folds=KFold(3)))(sharded))
    assert found.index_min[1] > 115
    for y, lambdas, loss in zip(responses, found.lambdas, found.mean_loss, strict=True):
        peer = LassoCV(alphas=lambdas / len(y), cv=3, fit_intercept=False, tol=1e-14).fit(tall, y)
        np.testing.assert_allclose(loss, peer.mse_path_.mean(axis=1), rtol=1e-4)


def limits_and_refits_of_sharded_lanes():
    sharded = jax.device_put(Y[:4], NamedSharding(MESH, PartitionSpec("devices")))

    def fit(y):
        code = sj.lasso_until(X[:, :40], y, max_features=5)
        return code, sj.refit(X[:, :40], y, code).coef

    codes, refits = jax.device_get(jax.jit(jax.vmap(fit))(sharded))
    for y, coef, unshrunk in zip(Y, codes.coef, refits, strict=False):
        assert np.count_nonzero(coef) == 5
        np.testing.assert_allclose(unshrunk, np.linalg.pinv(X[:, :40] * (coef != 0)) @ y, atol=1e-9)


def route(name, dtype):
    case = CASES[name](dtype)
    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((2,), ("lanes",), (kind,), devices=jax.devices()[:2])
        with jax.set_mesh(mesh):
            Y = jax.device_put(case.Y, NamedSharding(mesh, PartitionSpec("lanes")))
            fit = jax.vmap(case.fit())
            # Without `jit`, the fallback is a program of its own.
            ways = (
                (jax.jit(fit), fit)
                if (name, kind) == ("outgrown", AxisType.Explicit)
                else (jax.jit(fit),)
            )
            results = [jax.device_get(way(Y)) for way in ways]
        for result in results:
            assert_converged(result)
            assert gaps(case, result.coef).max() <= TOLERANCE[dtype]
