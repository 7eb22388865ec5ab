"""Lets a TPU compute a value in another way, and refuses float64 there.

A program may be exported from any machine, so only its lowering knows whether it is for a TPU.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, xla
from jaxtyping import Array, Float

from sasvi_jax._runtime.jax_internals import Axes

CORRECTED = Primitive("corrected_on_tpu")


def corrected_on_tpu(
    better: Callable[..., Array], value: Float[Array, "*shape"], *arguments: Any
) -> Float[Array, "*shape"]:
    """`value`, or on a TPU `better(value, *arguments)` where that is finite.

    `value` must be a function of the `arguments`. The derivative is always that of `value`.
    """
    if not isinstance(value, jax.Array):  # the host has computed it
        return value
    return CORRECTED.bind(value, *arguments, better=better, vmaps=())


def _on_tpu(
    value: Array, *arguments: Array, better: Callable[..., Array], vmaps: tuple[Axes, ...]
) -> Array:
    if value.dtype == jnp.float64:
        raise ValueError(
            "a TPU emulates float64 with less precision than a certificate needs; pass float32 "
            'data, or run on a CPU, as in `with jax.default_device(jax.devices("cpu")[0]):`'
        )
    for axes in vmaps:
        better = jax.vmap(better, axes, axes[0])
    found = better(value, *arguments)
    return jnp.where(jnp.isfinite(found), found, value)


def _batched(
    operands: Sequence[Any], lanes: Axes, better: Callable[..., Array], vmaps: tuple[Axes, ...]
) -> tuple[Array, int | None]:
    """The axes are only noted, so that no other platform pays for aligning them."""
    return CORRECTED.bind(*operands, better=better, vmaps=(*vmaps, tuple(lanes))), lanes[0]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **options: Any) -> tuple[Array, Any]:
    return CORRECTED.bind(*primals, **options), tangents[0]


CORRECTED.def_impl(partial(xla.apply_primitive, CORRECTED))
CORRECTED.def_abstract_eval(lambda value, *_arguments, **_options: value)
batching.primitive_batchers[CORRECTED] = _batched
ad.primitive_jvps[CORRECTED] = _jvp
ad.primitive_transposes[CORRECTED] = lambda cotangent, *operands, **_options: [
    cotangent,
    *[None] * (len(operands) - 1),
]
mlir.register_lowering(CORRECTED, lambda _context, value, *_arguments, **_options: [value])
mlir.register_lowering(CORRECTED, mlir.lower_fun(_on_tpu, multiple_results=False), "tpu")
