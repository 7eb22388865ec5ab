"""The screened scan with a fixed number of steps, and what an accelerator is given."""

from functools import partial

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from numpy.testing import assert_allclose, assert_array_equal

import problems
import reference
import sasvi_jax as sj
from checks import assert_certified, lane
from experiments.benchmark.trips import with_ticks
from problems import P


def primitives(jaxpr):
    inner = (primitives(part) for each in jaxpr.eqns for part in jaxprs_in_params(each.params))
    return {each.primitive.name for each in jaxpr.eqns}.union(*inner)


@pytest.mark.parametrize(
    "model",
    [
        {},
        problems.model_options(problems.OPTIONS),
        {"groups": np.arange(P) // 3, "group_sparsity": 0.5},
    ],
    ids=["plain", "options", "groups"],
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


def test_fixed_steps_have_the_derivative_of_the_solution():
    X, y, lambdas = problems.regression()

    def total(y):
        result = sj.lasso(X, y, lambdas[6], solver="fista", fixed_steps=2000)
        return result.coef.sum(), result

    gradient, result = jax.grad(total, has_aux=True)(y)
    assert_certified(result, X, y)
    assert_allclose(gradient, np.linalg.pinv(X[:, result.coef != 0]).sum(axis=0), atol=1e-7)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"solver": "auto"}, "solver"),
        ({"rule": "strong"}, "strong"),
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
