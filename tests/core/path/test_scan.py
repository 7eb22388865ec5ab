"""The screened scan with fixed steps or a rule of the user's, and what an accelerator is given."""

from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.extend.core import jaxprs_in_params
from numpy.testing import assert_allclose, assert_array_equal

import problems
import reference
import sasvi_jax as sj
from checks import assert_certified, assert_converged, assert_same_solutions, lane
from experiments.benchmark.trips import with_ticks
from problems import P


def parts_of(equation):
    if equation.primitive.name != "deferred":
        return jaxprs_in_params(equation.params)
    return [jax.make_jaxpr(equation.params["function"])(*(x.aval for x in equation.invars)).jaxpr]


def primitives(jaxpr):
    inner = (primitives(part) for each in jaxpr.eqns for part in parts_of(each))
    return {each.primitive.name for each in jaxpr.eqns}.union(*inner)


@pytest.mark.parametrize(
    "model",
    [
        {},
        problems.model_options(problems.OPTIONS),
        {"groups": np.arange(P) // 3, "group_sparsity": 0.5},
        problems.model_options(problems.OPTIONS) | {"max_kept": 20},
    ],
    ids=["plain", "options", "groups", "max_kept"],
)
def test_fixed_steps_leave_no_while_loop(model):
    X, y, lambdas = problems.as_dtype("float32", *problems.regression(n=100))
    model = model | ({"sample_weight": np.ones(100)} if "sample_weight" in model else {})
    paths = jax.vmap(lambda y: sj.lasso_path(X, y, lambdas, solver="ista", fixed_steps=9, **model))
    found = primitives(jax.make_jaxpr(paths)(np.stack([y, -y])).jaxpr)
    assert "scan" in found
    assert "while" not in found


def test_fixed_steps_report_the_true_gap():
    X, y, lambdas = problems.regression()
    paths = jax.vmap(lambda y: sj.lasso_path(X, y, lambdas, solver="fista", fixed_steps=60))
    batch = jax.device_get(paths(np.stack([y, np.nan * y])))
    path = lane(batch, 0)
    assert_array_equal(path.n_steps, 60)
    assert_allclose(path.gap, reference.lasso_gaps(X, y, lambdas, path.coef), rtol=1e-5, atol=1e-11)
    assert_array_equal(path.status, np.where(path.gap <= 1e-8, 0, sj.Status.MAX_STEPS))
    assert 0 < path.converged.sum() < len(lambdas)
    assert_array_equal(batch.status[1], sj.Status.INVALID_INPUT)


@pytest.mark.slow
@pytest.mark.parametrize("max_kept", [None, 60])
def test_fixed_steps_have_the_derivative_of_the_solution(max_kept):
    X, y, lambdas = problems.regression()

    def total(y):
        result = sj.lasso(X, y, lambdas[6], solver="fista", fixed_steps=2000, max_kept=max_kept)
        return result.coef.sum(), result

    gradient, result = jax.grad(total, has_aux=True)(y)
    assert_certified(result, X, y)
    assert_allclose(gradient, np.linalg.pinv(X[:, result.coef != 0]).sum(axis=0), atol=1e-7)


def test_a_width_that_is_too_small_shows_in_the_gap_and_is_named():
    X, y, lambdas = problems.regression()
    with pytest.warns(sj.ConvergenceWarning, match="survived the rule, and max_kept is 6"):
        path = sj.lasso_path(X, y, lambdas, solver="fista", fixed_steps=1000, max_kept=6)
    path = jax.device_get(path)
    assert_allclose(path.gap, reference.lasso_gaps(X, y, lambdas, path.coef), rtol=1e-5, atol=1e-11)
    needed = np.count_nonzero(reference.lars_solutions(X, y, lambdas), axis=1)
    assert np.all(path.n_kept >= needed)
    assert np.count_nonzero(path.coef, axis=1).max() == 6 < needed.max()
    assert not path.converged[needed > 6].any()
    assert path.converged[path.n_kept <= 6].all()
    assert path.coef[path.converged].any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sparse logistic", "groups", "tasks"])
def test_max_kept_serves_other_models_with_no_while_loop(name):
    X, y, _ = problems.regression()
    X = np.where(np.abs(X) > 0.5, X, 0)
    fit, loss, design, y, model = {
        "sparse logistic": (sj.logistic_path, "logistic", scipy.sparse.csc_array(X), y > 0, {}),
        "groups": (sj.lasso_path, "squared", X, y, {"groups": np.arange(P) % 70}),
        "tasks": (sj.multitask_lasso_path, "multitask", X, np.column_stack([y, X[:, 0]]), {}),
    }[name]
    lambdas = float(sj.lambda_max(X, y, loss=loss, **model)) * np.linspace(0.95, 0.3, 14)
    options = {"solver": "fista", "fixed_steps": 1500, "max_kept": 70} | model
    traced = jax.jit(lambda y: fit(design, y, lambdas, **options)).trace(y)
    assert "while" not in primitives(traced.jaxpr.jaxpr)
    path = traced.lower().compile()(y)
    assert_converged(path)
    gap = jax.vmap(lambda *row: sj.duality_gap(X, y, *row, loss=loss, **model))
    assert gap(path.coef, lambdas).max() <= 1e-8


def test_the_mistakes_of_a_rule_of_the_users_are_repaired():
    """It sees the caller's units, and keeps only the largest correlation."""
    X, y, lambdas = problems.regression()
    X, y, lambdas, seen = 1000 * X, y / 64, lambdas * 1000 / 64, []

    def rule(point, lam):
        jax.debug.callback(lambda *all: seen.append(all), point.coef, point.correlation, lam)
        return abs(point.correlation) == abs(point.correlation).max()

    assert_certified(sj.lasso_path(X, y, lambdas, solver="fista", rule=rule), X, y)
    jax.effects_barrier()
    coef, correlation, asked = map(np.array, zip(*seen, strict=True))
    assert_allclose(correlation, (y - coef @ X.T) @ X, atol=1e-9)
    assert_array_equal(np.unique(asked), lambdas[::-1])


@pytest.mark.slow
def test_sasvi_as_a_rule_of_the_users_is_sasvi():
    X, y, lambdas = problems.regression()
    paths = [
        sj.lasso_path(X, y, lambdas, solver="fista", rule=rule)
        for rule in ("sasvi", lambda point, lam: point.keep(lam))
    ]
    assert_same_solutions(*paths, atol=1e-12)
    assert_array_equal(paths[0].n_kept, paths[1].n_kept)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_kept": 5}, "max_kept needs fixed_steps"),
        ({"max_kept": 0, "fixed_steps": 5}, "max_kept must be at least 1"),
        ({"rule": lambda point, _: point.keep(), "solver": "auto"}, "as the rule needs solver"),
        ({"rule": lambda point, _: point.correlation}, r"boolean mask of shape \(300,\).*float64"),
        ({"rule": lambda *_: None}, "boolean mask.*NoneType"),
    ],
)
def test_a_bad_width_or_rule_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        sj.lasso_path(*problems.regression(), **{"solver": "fista"} | options)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"solver": "auto"}, "solver"),
        ({"rule": "strong"}, "strong"),
        ({"rule": lambda point, lam: point.keep(lam)}, "a function as the rule"),
        ({"fit_intercept": True}, "fit_intercept"),
        ({"penalty_weight": np.arange(P)}, "needs lambdas"),
        ({"fixed_steps": 0}, "at least 1"),
    ],
)
def test_what_fixed_steps_cannot_offer_is_named(options, name):
    X, labels, _ = problems.classification()
    with pytest.raises(ValueError, match=f"fixed_steps.*{name}"):
        sj.logistic_path(X, labels, **{"solver": "ista", "fixed_steps": 5} | options)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "fista"])
def test_an_accelerator_keeps_to_its_memory_budget(solver):
    n, p, lanes = 250, 10_000, 4096
    paths = jax.vmap(partial(sj.lasso_path, solver=solver, max_nonzero=16), (None, 0))
    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((n, p), (lanes, n)))
    compiled = jax.jit(with_ticks(paths, lambda: None)).lower(*shapes).compile()
    budget = 2 * 2**30 + 4 * p * (n + p) * (solver == "auto")  # with a Gram matrix and X transposed
    assert compiled.memory_analysis().temp_size_in_bytes <= budget
