"""The product behaves as `lax.dot_general` does, and asks each platform for the right precision."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from sasvi_jax._lanes.products import contract, dot, dot_rows

rng = np.random.default_rng(0)
SHAPES = [((4,), (4,)), ((4,), (4, 5)), ((3, 4), (4,)), ((3, 4), (4, 5)), ((2, 3, 4), (2, 4, 5))]


@pytest.mark.parametrize("shapes", SHAPES, ids=str)
def test_values_under_every_vmap_are_numpy_s(shapes):
    for axes in itertools.product(*([None, *range(len(shape) + 1)] for shape in shapes)):
        if axes == (None, None):
            continue
        lanes = [rng.normal(size=(6, *shape)) for shape in shapes]
        pairs = list(zip(lanes, axes, strict=True))
        given = [x[0] if axis is None else np.moveaxis(x, 0, axis) for x, axis in pairs]
        own = [[x[0 if axis is None else lane] for x, axis in pairs] for lane in range(6)]
        assert_allclose(jax.vmap(dot, axes)(*given), [a @ b for a, b in own], atol=1e-12)


def test_nested_vmaps_and_mixed_dtypes():
    left, right = np.float32(rng.normal(size=(2, 3, 4))), rng.normal(size=(3, 5, 6, 4))
    nested = jax.vmap(jax.vmap(jax.vmap(dot_rows, (None, 0))), (0, None))
    assert_allclose(jax.jit(nested)(left, right), np.einsum("abn,bckn->abck", left, right))


@pytest.mark.parametrize("shapes", SHAPES[1:], ids=str)
def test_derivatives_against_finite_differences(shapes):
    check_grads(jax.jit(dot), [jnp.asarray(rng.normal(size=shape)) for shape in shapes], order=2)


def test_it_can_be_transposed_as_in_the_rule_of_a_custom_derivative():
    X, cotangent = rng.normal(size=(4, 5)), rng.normal(size=5)
    assert_allclose(jax.linear_transpose(lambda v: dot(v, X), X[:, 0])(cotangent)[0], X @ cotangent)


@pytest.mark.parametrize(("platform", "precision"), [("cpu", ""), ("cuda", "HIGHEST")])
@pytest.mark.parametrize("setting", ["bfloat16", "highest", "BF16_BF16_F32"])
def test_the_caller_s_precision_reaches_no_product(setting, platform, precision):
    both = jax.value_and_grad(lambda v, X: dot(v, X).sum(), (0, 1))
    with jax.default_matmul_precision(setting):
        traced = jax.jit(both).trace(np.ones(4, np.float32), np.ones((4, 5), np.float32))
        lines = re.findall("dot_general.*", traced.lower(lowering_platforms=(platform,)).as_text())
    assert len(lines) == 3
    for line in lines:
        assert "algorithm" not in line
        assert set(re.findall(r"HIGH\w*", line)) == ({precision} if precision else set())


@pytest.mark.parametrize("rows", [(), (64,)], ids=["vector", "matrix"])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_cpu_multiplies_with_every_bit_of_float32(axis, rows):
    """Each sum has one term, and the last bit of either factor shows in it."""
    left = np.zeros((*rows, 1024), np.float32)
    for factors in itertools.permutations([1, 1 + 2**-23]):
        left[..., 7], right = factors[0], np.full((1024, 1024), factors[1], np.float32)
        assert np.all(contract(left, right, -1, axis) == np.float32(1 + 2**-23))
