"""What the proofs ask of the arithmetic of a GPU or a TPU."""

import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import sasvi_jax as sj
from sasvi_jax._problem.units import reciprocal

pytestmark = pytest.mark.optimized

HERE, f = Path(__file__).parent, np.float32


@pytest.mark.slow
@pytest.mark.parametrize("arguments", ["gpu logistic", "tpu logistic poisson"])
def test_gaps_hold_under_the_documented_errors(arguments):
    paths = os.pathsep.join(map(str, HERE.parents[1:3]))
    variables = {"PYTHONPATH": paths, "SASVI_JAX_CACHE_DIR": ""}
    command = [sys.executable, HERE / "rough_device.py", *arguments.split()]
    done = subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_reciprocal_of_any_scale_is_exact(dtype):
    most = np.finfo(dtype).maxexp - 2
    powers = np.ldexp(1.0, np.arange(-most, most + 1)).astype(dtype)
    np.testing.assert_array_equal(jax.jit(reciprocal)(powers), 1 / powers)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fit",
    [
        lambda X, y: jax.grad(lambda y: sj.lasso_path(X, y).coef.sum())(y),
        partial(sj.poisson, lam=1.0, fit_intercept=True, solver="fista", max_nonzero=5),
        partial(sj.lasso, lam=1.0, groups=np.arange(12) // 3, group_sparsity=0.5),
    ],
)
def test_a_float32_fit_holds_no_float64_operation(fit):
    """With x64 on, a number in the source is a float64 constant, which is cast at once."""
    traced = jax.jit(fit).trace(np.eye(20, 12, dtype=f), np.ones(20, f))
    text = traced.lower(lowering_platforms=("tpu",)).as_text()
    assert set(re.findall(r"stablehlo\.(\w+).*f64", text)) <= {"constant", "convert"}
    assert not re.search(r"stablehlo\.convert.*-> tensor<\S*f64>", text)
