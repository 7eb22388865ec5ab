"""Matrix products at the full precision of their dtype, in the form that suits each platform.

An accelerator must be asked for that precision. A CPU always gives it, but there the request makes
XLA choose a far slower loop. Only when a program is lowered are its platform and, after any `vmap`,
its shapes known. So a product is a primitive of its own, which then becomes a `dot_general`.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, xla
from jaxtyping import Array

from sasvi_jax._lanes.loops import varying_like

Axes = tuple[int, ...]
Dimensions = tuple[tuple[Axes, Axes], tuple[Axes, Axes]]  # as in `lax.dot_general`

PRODUCT = Primitive("product")
_FOLDS = 8


def contract(left: Array, right: Array, left_axis: int, right_axis: int, stacked: int = 0) -> Array:
    """Sums over one axis of each. The first `stacked` axes of both number separate products."""
    dtype, stack = jnp.result_type(left, right), tuple(range(stacked))
    operands = varying_like([jnp.asarray(each, dtype) for each in (left, right)])
    summed = (left_axis % left.ndim,), (right_axis % right.ndim,)
    return PRODUCT.bind(*operands, dimensions=(summed, (stack, stack)))


def dot(left: Array, right: Array) -> Array:
    """`left @ right`. If `right` is a stack of matrices, so is `left`."""
    stacked = max(right.ndim - 2, 0)
    return contract(left, right, -1, stacked, stacked)


def dot_rows(left: Array, right: Array) -> Array:
    """`left @ right.T`, without the transpose."""
    return contract(left, right, -1, 1)


def folded_dot(left: Array, right: Array) -> Array:
    """Of two vectors. Within a kernel, one running sum would wait for each of its additions."""
    terms, width = left * right, left.size // (_FOLDS * 16) * 16
    parts = [terms[fold * width : (fold + 1) * width] for fold in range(_FOLDS)]
    return sum(parts[1:], parts[0]).sum() + terms[_FOLDS * width :].sum()


def _on_accelerator(left: Array, right: Array, dimensions: Dimensions) -> Array:
    return lax.dot_general(left, right, dimensions, lax.Precision.HIGHEST)


def _on_cpu(left: Array, right: Array, dimensions: Dimensions) -> Array:
    """The precision is named, so that `jax_default_matmul_precision` has no say."""
    return lax.dot_general(left, right, dimensions, lax.Precision.DEFAULT)


def _matrix_first(left: Array, right: Array, dimensions: Dimensions) -> Array:
    """XLA hands a vector times a large matrix to a library, which first copies the matrix."""
    summed, stack = dimensions
    if left.ndim == len(summed[0] + stack[0]):  # then the result has the same axes either way
        return _on_cpu(right, left, (summed[::-1], stack[::-1]))
    return _on_cpu(left, right, dimensions)


def _abstract(left: Any, right: Any, dimensions: Dimensions) -> Any:
    unset = dict.fromkeys(("precision", "preferred_element_type", "out_sharding"))
    return lax.dot_general_p.abstract_eval(left, right, dimension_numbers=dimensions, **unset)[0]


def _batched(
    operands: Sequence[Array], lanes: Sequence[Any], dimensions: Dimensions
) -> tuple[Array, int]:
    """`lanes` has each operand's mapped axis, or None. A result has its stack, then the rest."""

    def moved(axes: Axes, lane: int | None) -> Axes:
        return tuple(axis + (lane is not None and axis >= lane) for axis in axes)

    summed, stack = (tuple(map(moved, pair, lanes)) for pair in dimensions)
    if None not in lanes:
        stack = tuple((lane, *axes) for lane, axes in zip(lanes, stack, strict=True))
        return PRODUCT.bind(*operands, dimensions=(summed, stack)), 0
    is_lane = [
        axis == lanes[side]
        for side, operand in enumerate(operands)
        for axis in range(operand.ndim)
        if axis not in summed[side] + stack[side]
    ]
    return PRODUCT.bind(*operands, dimensions=(summed, stack)), len(stack[0]) + is_lane.index(True)


def _transposed(
    side: int, cotangent: Array, left: Any, right: Any, dimensions: Dimensions
) -> Array:
    """JAX transposes its own product, also where that sums over a sharded axis."""
    cpu, default = (partial(way, dimensions=dimensions) for way in (_on_cpu, _on_accelerator))

    def linear(operand: Array) -> Array:
        operands = (left, operand) if side else (operand, right)
        return lax.platform_dependent(*operands, cpu=cpu, default=default)

    return jax.linear_transpose(linear, (left, right)[side].aval)(cotangent)[0]


PRODUCT.def_impl(partial(xla.apply_primitive, PRODUCT))
PRODUCT.def_abstract_eval(_abstract)
batching.primitive_batchers[PRODUCT] = _batched
ad.defbilinear(PRODUCT, partial(_transposed, 0), partial(_transposed, 1))
mlir.register_lowering(PRODUCT, mlir.lower_fun(_on_accelerator, multiple_results=False))
mlir.register_lowering(PRODUCT, mlir.lower_fun(_matrix_first, multiple_results=False), "cpu")
