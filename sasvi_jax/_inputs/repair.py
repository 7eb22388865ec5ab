"""The least change that turns rounded moments into ones that data can have."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from sasvi_jax._problem.numerics import epsilon

_LEEWAY = 0.02  # in a correlation: four times the most that rounding to two decimals does
_LEEWAY_OF_XY = 0.1  # of its largest entry, which in a large study may be below `_LEEWAY`
# Of the noise. A higher floor is a needless ridge, and a lower one lets a fit at a small λ blow up.
_FLOOR = 1 / 3
_SHRINK = "Shrink xx to (1 - s) * xx + s * np.diag(np.diag(xx))"


class Faults(NamedTuple):
    """What no rounding explains. The sizes are those of the moments as correlations."""

    lacks_variance: Bool[Any, " p"]
    asymmetry: Float[Any, ""]
    eigenvalue: Float[Any, ""]  # the least of those that are too negative, or 0
    is_beside_zero: Bool[Any, " responses"]  # xy is not 0 for a feature that is
    is_outside: Bool[Any, " responses"]

    @property
    def spare_xx(self) -> Bool[Any, ""]:
        return ~self.lacks_variance.any() & (self.asymmetry <= _LEEWAY) & (self.eigenvalue == 0)

    @property
    def spare_xy(self) -> Bool[Any, " responses"]:
        return ~self.is_beside_zero & ~self.is_outside


class Repair(NamedTuple):
    """With R = `root`, the repaired xx is RᵀR, and xy is Rᵀ`along`."""

    lengths: Float[Any, " p"]  # from the longest down
    axes: Float[Any, "p p"]
    scale: Float[Any, " p"]
    along: Float[Any, "responses p"]
    is_needless: Bool[Any, " p"]  # a row that holds only the rounding of the arithmetic
    faults: Faults

    @property
    def root(self) -> Float[Any, "p p"]:
        return self.lengths[:, None] * self.axes * self.scale[None]


def least_repair(
    xp: Any, eigh: Callable[[Any], Any], xx: Any, xy: Any, yy: Any, eps: float
) -> Repair:
    """`xp` is NumPy, which has float64 whatever JAX's setting, or `jax.numpy` under a trace.

    A dtype does not tell how its values were rounded, but the most negative eigenvalue does: it is
    about the norm of their errors. Eigenvalues of that size are flat, which means unknown.
    """
    squares = xp.diagonal(xx)
    is_zero = squares <= 0
    scale = xp.sqrt(xp.where(is_zero, 1, squares))
    correlations = xx / scale[:, None] / scale[None]
    asymmetry = xp.abs(correlations - correlations.T).max()
    w, V = eigh((correlations + correlations.T) / 2)
    w, V = w[::-1], V[:, ::-1]
    size = w[0] + len(xx) ** 0.5
    resolution = xp.maximum(2 * epsilon(w.dtype) * size, 4 * eps)
    noise = xp.maximum(-w[-1], resolution)
    is_flat = w <= 2 * noise

    c = xy / scale[None]
    largest = xp.abs(c).max(axis=1, keepdims=True)
    norm = xp.maximum(xp.sqrt(xp.maximum(yy, 0))[:, None], largest)  # of y
    b = c @ V
    relative = b / xp.where(norm > 0, norm, 1)
    # No data explain more than yy along the flat axes. Beyond that, xy has only errors there.
    explained = relative**2 @ (is_flat / (xp.maximum(w, 0) + noise))
    lost = xp.clip(explained - 1, 0, 1)[:, None] * is_flat[None]
    change = xp.abs((lost * b) @ V.T)
    is_near = change <= xp.minimum(_LEEWAY * norm, _LEEWAY_OF_XY * largest)

    # Independent errors move an eigenvalue by about their size times the 1-norm of its vector.
    is_far = w < -_LEEWAY * xp.abs(V).sum(axis=0)
    is_small = (xp.abs((1 - lost) * relative) <= 8 * resolution).all(axis=0)
    lengths = xp.sqrt(xp.maximum(w, _FLOOR * noise))
    return Repair(
        lengths=lengths,
        axes=V.T,
        scale=xp.where(is_zero, 0, scale),
        along=(1 - lost) * b / lengths[None],
        is_needless=is_flat & is_small & (noise <= 4 * eps * size),
        faults=Faults(
            lacks_variance=is_zero & (xx.any(axis=0) | xx.any(axis=1)),
            asymmetry=asymmetry,
            eigenvalue=xp.where(is_far, w, 0).min(),
            is_beside_zero=(is_zero[None] & (xy != 0)).any(axis=1),
            is_outside=~is_near.all(axis=1),
        ),
    )


def refuse_faults(faults: Faults, is_batch: bool) -> None:
    if faults.lacks_variance.any():
        raise ValueError(
            "no data have these moments: xx is not positive semidefinite, since the diagonal entry "
            f"of feature {faults.lacks_variance.argmax()} is negative, or is 0 in a row that is "
            "not. Leave that feature out, or give it more digits"
        )
    if faults.asymmetry > _LEEWAY:
        raise ValueError(
            f"xx must be symmetric, but as correlations its halves differ by {faults.asymmetry:.1e}"
        )
    if (low := faults.eigenvalue) < 0:
        raise ValueError(
            "no data have these moments: xx is not positive semidefinite, since as correlations it "
            f"has the eigenvalue {low:.1e}, which is too low to repair. If a feature of small "
            "variance was rounded, give it more digits. If the entries come from different rows, "
            f"as with missing values, take them from the same. Or else: {_SHRINK}, with an s above "
            f"{low / (low - 1):.2g}, which changes the fit"
        )
    if faults.spare_xy.all():
        return
    first, *_ = wrong = np.flatnonzero(~faults.spare_xy)
    where = f" for {wrong.size} responses, the first of which is {first}" if is_batch else ""
    detail = (
        "it is not 0 for a feature whose diagonal entry is. Leave that feature out"
        if faults.is_beside_zero[first]
        else "it is too large to repair. That happens if they come from different rows, as with a "
        f"reference panel. {_SHRINK}, with an s such as 0.1, which changes the fit"
    )
    raise ValueError(
        f"no data have these moments, which contradict each other{where}: xy has a part outside "
        f"the range of the singular xx, and {detail}"
    )
