"""Data that stand for summary statistics: an X and a y with a given XᵀX, Xᵀy and yᵀy."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from sasvi_jax._inputs.arrays import is_concrete, real_array, require, require_finite, working_dtype
from sasvi_jax._inputs.repair import least_repair, refuse_faults
from sasvi_jax._inputs.stand_in import marked
from sasvi_jax._problem.numerics import epsilon
from sasvi_jax._runtime.memory import require_memory
from sasvi_jax._runtime.program import program

_product = partial(jnp.matmul, precision="highest")


def from_moments(xx: Any, xy: Any, yy: Any) -> tuple[Float[Any, "m p"], Float[Any, "*responses m"]]:
    """Data of at most p + 1 rows whose XᵀX, Xᵀy and yᵀy are the given ones, to within rounding.

    The squared loss depends on nothing else, so a fit to these data is the fit to the original
    ones. Moments that were rounded, as far as two decimals or half precision, get the least repair.
    Those that are far from any data raise `ValueError`, and under a trace they give NaN.

    The rows are no observations, so centre, scale and weight before you take the moments. X has a
    type that says so, and whatever needs real rows refuses it.

    Args:
        xx: XᵀX, of shape (p, p). It may be singular.
        xy: Xᵀy, of shape (p,), or (responses, p).
        yy: yᵀy, a number, or one for each response. If xx and xy explain more, it is raised.

    Returns:
        X of shape (m, p), and y of shape (m,) or (responses, m). Outside a trace they are NumPy
        arrays, and m is about the rank of the repaired xx plus 1. Under a trace m is p + 1, and X
        wraps a JAX array.

    Examples:
        >>> import sasvi_jax as sj
        >>> X, y = sj.from_moments([[1.0, 0.0], [0.0, 1.0]], [3.0, 1.0], 14.0)
        >>> sj.lasso(X, y, 0.5).coef.round(3).tolist()
        [2.5, 0.5]
    """
    is_number = isinstance(yy, int | float) and not isinstance(yy, np.generic)  # it has no dtype
    xx, xy, yy = real_array("xx", xx), real_array("xy", xy), real_array("yy", yy)
    _check_shapes(xx.shape, xy.shape, yy.shape)
    if is_concrete((xx, xy, yy)):  # before their values are checked, which takes memory too
        require_memory(
            32 * xx.size + 16 * xy.size,
            f"xx of shape {xx.shape}, with xy of shape {xy.shape},",
            "pass fewer responses, or uncorrelated blocks of features one at a time",
            on_host=True,
        )
    for name, value in {"xx": xx, "xy": xy, "yy": yy}.items():
        require_finite(name, value)
    require("yy", yy, lambda squares: squares >= 0, "not be negative")
    dtypes = [
        x.dtype for x in (xx, xy, yy)[: 3 - is_number] if jnp.issubdtype(x.dtype, jnp.floating)
    ]
    eps = epsilon(np.float32 if any(dtype.itemsize < 8 for dtype in dtypes) else np.float64)

    if not is_concrete((xx, xy, yy)):
        dtype = working_dtype(*dtypes)
        xx, xy, yy = (x.astype(dtype) for x in (xx, xy, yy))
        X, y = _traced_data(xx, xy, yy, eps=max(eps, epsilon(dtype)))
        return marked(X), y

    xx, xy, yy = (np.asarray(x, np.float64) for x in (xx, xy, yy))
    X, y = _data(np, *(_by_cholesky(xx, xy, yy, eps) or _by_eigenvalues(xx, xy, yy, eps)), yy)
    if max((dtype.itemsize for dtype in dtypes), default=8) <= 4:
        X, y = X.astype(np.float32), y.astype(np.float32)
    return marked(X), y


def _check_shapes(xx: tuple[int, ...], xy: tuple[int, ...], yy: tuple[int, ...]) -> None:
    if len(xx) != 2 or xx[0] != xx[1] or xx[0] == 0:
        raise ValueError(f"xx must be a square matrix that is not empty, but has shape {xx}")
    if len(xy) not in (1, 2) or xy[-1] != xx[0]:
        raise ValueError(f"xy must have shape ({xx[0]},) or (responses, {xx[0]}), not {xy}")
    if yy not in ((), xy[:-1]):
        raise ValueError(f"yy must be a number or have one for each response, but has shape {yy}")


def _by_cholesky(xx: Any, xy: Any, yy: Any, eps: float) -> tuple[Any, Any] | None:
    """R with RᵀR = xx, and R⁻ᵀxy. It is the quick way, and gives up on any doubt."""
    from scipy.linalg import solve_triangular  # it takes long to import

    try:
        root = np.linalg.cholesky(xx, upper=True)
    except np.linalg.LinAlgError:
        return None
    scale = np.sqrt(np.diagonal(xx))
    along = solve_triangular(root, xy.T, trans="T", check_finite=False).T
    is_symmetric = np.all(np.abs(xx - xx.T) <= 8 * eps * np.outer(scale, scale))
    return (root, along) if is_symmetric and np.all(np.sum(along**2, axis=-1) <= yy) else None


def _by_eigenvalues(xx: Any, xy: Any, yy: Any, eps: float) -> tuple[Any, Any]:
    repair = least_repair(np, np.linalg.eigh, xx, np.atleast_2d(xy), yy.reshape(-1), eps)
    refuse_faults(repair.faults, is_batch=xy.ndim == 2)
    used = ~repair.is_needless
    return repair.root[used], repair.along.reshape(xy.shape)[..., used]


def _data(xp: Any, root: Any, along: Any, yy: Any) -> tuple[Any, Any]:
    """The last row is 0 in X, and holds the part of y that X cannot explain."""
    rest = yy - xp.sum(along**2, axis=-1)
    last = xp.where(rest > 0, xp.sqrt(xp.where(rest > 0, rest, 1)), 0)
    return xp.pad(root, [(0, 1), (0, 0)]), xp.concatenate([along, last[..., None]], axis=-1)


@partial(program, static=("eps",))
def _traced_data(xx: Any, xy: Any, yy: Any, eps: float) -> tuple[Any, Any]:
    """The moments of the data have the derivatives of the given ones: the repair is held fixed."""
    fixed_xx, fixed_xy, fixed_yy = lax.stop_gradient((xx, xy, yy))
    with jax.default_matmul_precision("highest"):
        # LAPACK's batched calls wait for XLA's threads, and two at once can block them all.
        eigh = sequential_vmap(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
        repair = least_repair(
            jnp, eigh, fixed_xx, jnp.atleast_2d(fixed_xy), fixed_yy.reshape(-1), eps
        )
    scale = jnp.where(repair.scale > 0, repair.scale, jnp.inf)
    inverse = repair.axes / repair.lengths[:, None] / scale[None]  # of the root's transpose
    # Eigenvectors have no derivative where eigenvalues tie. This factor is I, and has one.
    factor, undo = _cholesky_at_identity(_product(_product(inverse, xx - fixed_xx), inverse.T))
    along = repair.along.reshape(xy.shape) + _product(xy - fixed_xy, inverse.T)
    X, y = _data(jnp, _product(factor.T, repair.root), _product(along, undo.T), yy)
    is_valid = repair.faults.spare_xx & jnp.isfinite(xx).all()
    is_possible = is_valid & repair.faults.spare_xy.reshape(xy.shape[:-1]) & (yy >= 0)
    return jnp.where(is_valid, X, jnp.nan), jnp.where(is_possible[..., None], y, jnp.nan)


@jax.custom_jvp
def _cholesky_at_identity(zero: Float[Array, "p p"]) -> tuple[Array, Array]:
    """The Cholesky factor of I + `zero` and its inverse, with derivatives of every order."""
    identity = jnp.eye(len(zero), dtype=zero.dtype)
    return identity, identity


@_cholesky_at_identity.defjvp
def _cholesky_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (factor, inverse), (change,) = _cholesky_at_identity(*primals), tangents
    whole = _product(_product(inverse, (change + change.T) / 2), inverse.T)
    lower = (jnp.tril(whole) + jnp.tril(whole, -1)) / 2
    return (factor, inverse), (_product(factor, lower), -_product(lower, inverse))
