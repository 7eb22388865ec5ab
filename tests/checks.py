"""Assertions on results that several test files share."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reference
import sasvi_jax as sj
from experiments.benchmark.trips import with_ticks

TOLERANCE = {"float64": 1e-8, "float32": 1e-4}  # the default `tol`

on_a_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="it is about the CPU")


def slow(*values):
    """Parameters of a test that `make test` leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow)


def on_accelerator(function):
    """Runs, on the CPU, the branches that a GPU would take."""
    return jax.jit(with_ticks(function, lambda: None))


def assert_converged(result, tol=None):
    assert_array_equal(result.status, sj.Status.CONVERGED)
    assert np.all(result.converged)
    assert np.max(result.gap) <= (tol or TOLERANCE[result.gap.dtype.name])


def assert_certified(result, X, y, gaps=reference.lasso_gaps, tol=None):
    """The result says that it met `tol`, and NumPy's gap over all features agrees."""
    tol = tol or TOLERANCE[result.gap.dtype.name]
    assert_converged(result, tol)
    assert gaps(X, y, result.lambdas, result.coef).max() <= tol


def assert_optimal(result, model):
    """The result is as good as cvxpy's solution, to within the gap that it reports."""
    assert_converged(result)
    result = jax.device_get(result)
    coef, intercept = model.solve(result.lambdas)
    excess = model.objectives(result.lambdas, result.coef, result.intercept)
    excess = (excess - model.objectives(result.lambdas, coef, intercept)) / model.null_objective()
    assert np.all(np.abs(excess) <= result.gap + 50 * np.finfo(result.gap.dtype).eps)
    assert not result.coef[:, ~model.allowed].any()
    assert not model.positive or result.coef.min() >= 0
    assert model.fit_intercept or not result.intercept.any()
    assert np.all(result.n_kept >= np.count_nonzero(coef[:, model.l1 > 0], axis=1))
    return coef, intercept


def assert_same_solutions(result, expected, atol=1e-6):
    assert_converged(result)
    assert_allclose(result.lambdas, expected.lambdas, rtol=1e-12)
    assert_allclose(result.coef, expected.coef, atol=atol)
    assert_allclose(result.intercept, expected.intercept, atol=atol)


def assert_highest_precision(program):
    """Accelerators multiply float32 at reduced precision unless told otherwise."""
    products = re.findall(r"stablehlo.dot_general.*", program)
    assert products
    assert all("HIGHEST" in line for line in products)


def lane(batch, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], batch)


def temporary_bytes(function, *arguments):
    """The scratch memory of the compiled program, which is never run."""
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


def float64_of_shape(*shape):
    return jax.ShapeDtypeStruct(shape, np.float64)
