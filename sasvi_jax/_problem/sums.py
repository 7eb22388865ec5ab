"""Sums over the rows whose worst rounding error is small, and that worst case.

However it is ordered, a sum of k terms errs by at most k·u times the sum of their sizes, where u is
the unit roundoff. So rows are summed in short blocks, and the blocks in a tree. The barriers keep
XLA from merging the stages into one long sum.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from sasvi_jax._lanes.products import contract, dot
from sasvi_jax._problem.column_strips import products_in_strips
from sasvi_jax._problem.elementary import divide
from sasvi_jax._problem.numerics import epsilon, safe_divide

# The most rows that float32 sums at once. Longer blocks are quicker, and allow more error.
TIGHT, FOR_GRAM, ROUGH = 48, 64, 4096
# For a point that only screens. Its correlations decide the feasible level, and so matter more than
# those that only tilt the cut. Up to ROUGH rows go into equal blocks, of about this many at most.
FOR_STRICT_LEVEL, FOR_LEVEL, FOR_CUT = _FOR_RULES = 32, 128, 512
_SHORT_BLOCK = 32
_DOUBLE_AT_ONCE, _DOUBLE_BLOCK = 8192, 1024

_FAN_IN = 8
_OTHER_ROUNDINGS = 12  # of the weights, the shifts and the products, and of a compensated sum
_PLAIN_TRIPS = 2 * (_FAN_IN - 1)
_CACHED_ENTRIES, SMALL_MATRIX = 2**18, 2**15


def block_rows(dtype: Any, rows: int, at_once: int = TIGHT, is_small: bool = False) -> int:
    """float64 can afford long blocks. On a small matrix, short ones cost next to nothing."""
    if jnp.finfo(dtype).bits == 64 and not (is_small and at_once == TIGHT):
        return rows if rows <= _DOUBLE_AT_ONCE else _DOUBLE_BLOCK
    if at_once in _FOR_RULES and rows <= ROUGH:
        return rows if 4 * rows <= 5 * at_once else math.ceil(rows / math.ceil(rows / at_once))
    return rows if rows <= at_once else FOR_GRAM if at_once == FOR_GRAM else _SHORT_BLOCK


def rounding(dtype: Any, rows: int, at_once: int = TIGHT, columns: int | None = None) -> float:
    """γ: an inner product over this many rows errs by at most γ times the two norms."""
    block = block_rows(dtype, rows, at_once, columns is not None and _is_small(rows, columns))
    levels = math.ceil(math.log(-(-rows // block), _FAN_IN) - 1e-9)
    return rounding_of(dtype, block + (_FAN_IN - 1) * levels)


def _is_small(rows: int, columns: int) -> bool:
    return 2 * rows * columns <= SMALL_MATRIX  # a working set is padded to at most twice as many


def rounding_of(dtype: Any, additions: int) -> float:
    """γ for a sum in which no term passes through more additions than these."""
    return epsilon(dtype) / 2 * (additions + _OTHER_ROUNDINGS)


def row_sum(terms: Float[Array, "n ..."], columns: int = 0) -> Float[Array, "..."]:
    """Within the γ of any X, or, which is quicker, only that of an X with so many `columns`."""
    is_small = _is_small(len(terms), columns)
    return _tree_sum(terms, block_rows(terms.dtype, len(terms), is_small=is_small))


def _tree_sum(terms: Float[Array, "n ..."], width: int) -> Float[Array, "..."]:
    while len(terms) > width:
        padded = jnp.pad(terms, [(0, -len(terms) % width)] + [(0, 0)] * (terms.ndim - 1))
        blocks = lax.optimization_barrier(padded).reshape(-1, width, *terms.shape[1:])
        # XLA's CPU backend is far quicker at this product than at the sum.
        sums = (
            _product(blocks, jnp.ones(width, terms.dtype), 0)
            if terms.ndim == 1
            else blocks.sum(axis=1)
        )
        terms = lax.optimization_barrier(sums)
        width = _FAN_IN
    return terms.sum(axis=0)


def row_dot(left: Float[Array, " n"], right: Float[Array, " n"]) -> Float[Array, ""]:
    if block_rows(left.dtype, left.size, is_small=True) == left.size:
        return _product(left, right, 0)
    return row_sum(left * right)


def row_mean(values: Float[Array, " n"], weight: Float[Array, " n"]) -> Float[Array, ""]:
    return safe_divide(row_dot(weight, values), row_sum(weight))


def centred_rows(
    features: Float[Array, "k n"], weight: Float[Array, " n"], for_proof: bool = False
) -> Float[Array, "k n"]:
    """Each feature less its weighted mean, which errs by at most γ only `for_proof`."""
    if not for_proof:
        return features - dot(features, weight / weight.sum())[:, None]
    return features - row_products(divide(weight, row_sum(weight)), features, 1, TIGHT)[:, None]


def split_products(left: Array, right: Array, size: Array) -> tuple[Array, Array, Array]:
    """left·right as parts whose sum is exact, as a small rest, and as the size of the rest's terms.

    The leading halves of two numbers have an exact product. Rounded to one grid, which is coarse
    enough for their total `size`, those products also have an exact sum, in any order.
    """
    limits: Any = jnp.finfo(left.dtype)
    leading_left, leading_right = (leading_bits(x, limits.nmant // 2) for x in (left, right))
    products, grid = leading_left * leading_right, 8 * leading_bits(size, 1)
    high = lax.optimization_barrier(products + grid) - grid
    parts = products - high, leading_left * (right - leading_right), (left - leading_left) * right
    sizes = [jnp.abs(part) for part in parts]
    return high, parts[0] + parts[1] + parts[2], sizes[0] + sizes[1] + sizes[2]


def leading_bits(values: Array, bits: int) -> Array:
    """The values, cut off after so many significant bits."""
    limits: Any = jnp.finfo(values.dtype)
    raw, dropped = lax.bitcast_convert_type(values, f"int{limits.bits}"), limits.nmant + 1 - bits
    return lax.bitcast_convert_type(raw >> dropped << dropped, values.dtype)


def accumulate(part: Callable[[Array], Array], trips: int, compensated: bool) -> Array:
    """Σ part(trip). If `compensated`, by Kahan's method, whose error does not grow with `trips`."""

    part = jax.jit(part)

    def add(state: tuple[Array, Any], trip: Array) -> tuple[tuple[Array, Any], None]:
        total, excess = state
        if excess is None:
            return (total + part(trip), None), None
        term = part(trip) - excess
        return (total + term, (total + term - total) - term), None

    # Zeros that are made from a part are sharded as it is. XLA drops the part itself.
    zeros = jnp.where(False, part(jnp.int32(0)), 0)
    start = zeros, zeros if compensated else None
    return lax.scan(add, start, jnp.arange(trips, dtype=jnp.int32))[0][0]


def new_entries(vectors: Array, trip: Array, span: int) -> tuple[Array, Array]:
    """Where a trip starts, and its entries. The last overlaps the one before, with zeros there."""
    first = jnp.minimum(trip * span, vectors.shape[-1] - span)
    own = lax.dynamic_slice_in_dim(vectors, first, span, -1)
    is_new = lax.broadcasted_iota(jnp.int32, own.shape, own.ndim - 1) >= trip * span - first
    return first, jnp.where(is_new, own, 0)


def row_products(
    vectors: Float[Array, "... n"], matrix: Float[Array, "a b"], axis: int, at_once: int
) -> Float[Array, "... k"]:
    """The inner products of `vectors` with `matrix` along its `axis`."""
    rows = vectors.shape[-1]
    block = block_rows(matrix.dtype, rows, at_once, matrix.size <= SMALL_MATRIX)
    if block < rows:
        in_strips = at_once in _FOR_RULES and rows <= ROUGH and axis == 0
        return _in_blocks(vectors, matrix, axis, block, in_strips)
    # Without the barrier a CPU's library takes in the scale that follows, as a whole array.
    product = _product(vectors, matrix, axis)
    return lax.optimization_barrier(product) if at_once in _FOR_RULES else product


def _product(vectors: Array, matrix: Array, axis: int) -> Array:
    return contract(vectors, matrix, -1, axis)


@partial(jax.custom_jvp, nondiff_argnums=(2, 3, 4))
def _in_blocks(vectors: Array, matrix: Array, axis: int, block: int, in_strips: bool) -> Array:
    """A trip takes as many blocks as stay in the cache. A working set takes one trip."""
    if in_strips:
        return products_in_strips(vectors, matrix, block)
    rows, width = matrix.shape[axis], matrix.shape[1 - axis]
    if axis == 1 and matrix.size <= _CACHED_ENTRIES * 4 and vectors.ndim == 1:
        padded = (
            jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -rows % block)]) for x in (vectors, matrix)
        )
        return _by_blocks(next(padded), next(padded), axis, block)
    blocks = (
        min(max(_CACHED_ENTRIES // (block * width), 1), rows // block) if rows > 32 * block else 1
    )
    span = blocks * block

    def part(trip: Array) -> Array:
        first, own = new_entries(vectors, trip, span)
        others = lax.dynamic_slice_in_dim(matrix, first, span, axis)
        if blocks == 1:
            return lax.optimization_barrier(_product(own, others, axis))
        return _by_blocks(own, others, axis, block)

    trips = -(-rows // span)
    return accumulate(part, trips, compensated=blocks > 1 or trips > _PLAIN_TRIPS)


def _by_blocks(vectors: Array, matrix: Array, axis: int, block: int) -> Array:
    vectors = vectors.reshape(*vectors.shape[:-1], -1, block)
    matrix = matrix.reshape((-1, block, matrix.shape[1]) if axis == 0 else (len(matrix), -1, block))
    by_block = jax.vmap(partial(_product, axis=axis), (-2, axis))(vectors, matrix)
    return _tree_sum(lax.optimization_barrier(by_block), _FAN_IN)


@partial(_in_blocks.defjvp, symbolic_zeros=True)
def _in_blocks_jvp(
    axis: int, block: int, in_strips: bool, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    """No proof rests on a derivative, so plain products will do."""
    pairs = (tangents[0], primals[1]), (primals[0], tangents[1])
    parts = [_product(*x, axis) for x in pairs if not any(isinstance(y, SymbolicZero) for y in x)]
    value = _in_blocks(*primals, axis, block, in_strips)
    return value, sum(parts[1:], parts[0]) if parts else jnp.zeros_like(value)
