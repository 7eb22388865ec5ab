"""Finds out why a fit has stalled. It runs on the host, and only for a warning."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._inputs.arrays import is_concrete
from sasvi_jax._problem.build import build_problem
from sasvi_jax._problem.certificate.column_sets import SET_SIZES, largest_set
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.dense import DenseDesign
from sasvi_jax._problem.penalty import L1Penalty
from sasvi_jax._runtime.program import program

_MOST_NAMED = 12
_MOST_ENTRIES = 2**20  # of the linear program that looks for a separation
_USEFUL_GAP = 0.01  # a tolerance above this certifies next to nothing

UNSETTLED = (
    "the gap is small, but rounding leaves the coefficients in doubt; use float64 on a CPU or a "
    "GPU, raise λ, or drop columns that are nearly dependent"
)

Columns = Float[np.ndarray, "n k"]


def rounding_remedy(dtype: Any, gap: float | None = None) -> str:
    """For a stall that no unpenalised column is to blame for."""
    remedy = "raise tol" if gap is None else f"raise tol to {2 * gap:.0e}"
    if gap is not None and not gap < _USEFUL_GAP:
        cause = f"λ is so small beside the columns of X that rounding in {dtype} hides it"
        remedy = f"{cause}; raise λ, or set standardize=True if the columns differ in scale"
    elif dtype == np.float32:
        remedy = f"float32 cannot certify more; {remedy}"
    else:
        remedy = f"rounding in float64 keeps the gap from falling; {remedy}"
    return remedy + ", or use float64 (jax.enable_x64)" * (dtype == np.float32)


def blame_unpenalised(data: Data) -> str | None:
    """What is wrong with the unpenalised columns and how to mend it, if anything is."""
    model, (rows, _) = data.model, data.design.shape
    if not (model.may_have_unpenalised and is_concrete(data)):
        return None
    is_free = np.asarray(model.penalty_weight) == 0
    free = np.flatnonzero(is_free if model.groups is None else is_free[model.groups.labels])
    if free.size == 0:
        return None
    if free.size > max(
        most := largest_set(data.design.shape[1], rows, data.design.entries), SET_SIZES[1]
    ):
        return (
            f"the certificate can take {most} unpenalised columns of this X, and there are "
            f"{free.size}; give some of them a penalty"
        )

    columns = _columns(data, free)
    own = replace(model, penalty_weight=np.zeros(free.size, columns.dtype), penalty=L1Penalty())  # type: ignore[arg-type]
    is_needed, saturates = jax.device_get(_describe(Data(DenseDesign(columns), data.y, own)))  # type: ignore[arg-type]
    weight = np.ones(rows) if model.sample_weight is None else np.asarray(model.sample_weight)
    if not is_needed.any():
        return None
    names, unit = free[is_needed], _unit(columns[:, is_needed], weight, model.fit_intercept)
    if cause := _dependence(names, unit, columns.dtype):
        return cause
    if model.loss.is_quadratic:
        return None
    signs = np.where(np.asarray(data.y) > 0, 1, -1) * saturates
    used = columns[weight > 0].astype(float)
    return _separation(free, used, signs[weight > 0], model.fit_intercept, model.positive)


def _columns(data: Data, indices: Int[np.ndarray, " k"]) -> Columns:
    if (design := data.design).dense is not None:
        return np.asarray(design.dense.matrix[:, indices])
    return np.asarray(jax.device_put(design).columns(jax.numpy.asarray(indices, np.int32))).T


@program
def _describe(data: Data) -> tuple[Bool[Array, " k"], Any]:
    problem = build_problem(data)[0]
    assert problem.dependence is not None
    is_needed = (problem.norm > 0) & ~problem.dependence.is_implied  # by the certificate
    return is_needed[:: problem.loss.tasks], jax.numpy.asarray(problem.loss.may_saturate)


def _unit(columns: Columns, weight: Float[np.ndarray, " n"], is_centred: bool) -> Columns:
    columns = columns.astype(float) / np.abs(columns).max(axis=0)
    if is_centred:
        columns -= np.average(columns, axis=0, weights=weight)
    columns *= np.sqrt(weight)[:, None]
    return columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)


def _dependence(names: Int[np.ndarray, " k"], unit: Columns, dtype: Any) -> str | None:
    """The error of the certificate grows as the least singular value falls."""
    from scipy import linalg

    eps = float(np.finfo(dtype).eps)
    _, values, directions = np.linalg.svd(np.linalg.qr(unit, mode="r"))
    values = np.pad(values, (0, len(directions) - len(values)))  # there may be few rows
    if not len(flat := directions[values < eps**0.25]):
        return None
    share = np.linalg.norm(flat, axis=0)
    # Pivots from the right leave the first of the columns in the model.
    spare = linalg.qr(flat[:, ::-1].round(6), mode="r", pivoting=True)[1][: len(flat)]
    is_exact = values.min() < 1000 * eps
    return (
        f"the unpenalised {_listed(names[share > share.max() / 100])} are "
        f"{'' if is_exact else 'almost '}linearly dependent; drop "
        f"{'one of them' if len(flat) == 1 else f'{len(flat)} of them'}, such as "
        f"{_listed(np.sort(names[::-1][spare]))}"
    ) + ", or use float64" * (dtype == np.float32 and not is_exact)


def _separation(
    names: Int[np.ndarray, " k"],
    columns: Columns,
    signs: Float[np.ndarray, " n"],
    has_intercept: bool,
    positive: bool,
) -> str | None:
    """Looks for a direction that moves no row but by its sign, and so lowers the loss for ever."""
    from scipy import optimize

    if columns.size > _MOST_ENTRIES or not signs.any():
        return None
    scaled = columns / np.maximum(np.abs(columns).max(axis=0), np.finfo(float).tiny)
    scaled = np.column_stack([scaled, np.full(len(signs), float(has_intercept))])
    # The direction is a difference of two parts. It has the least ℓ₁ norm, and so few columns.
    both = np.column_stack([scaled, -scaled])
    gains, fixed = (signs[:, None] * both)[signs != 0], both[signs == 0]
    limits = [(0, None)] * scaled.shape[1] + [(0, 0 if positive else None)] * names.size
    found = optimize.linprog(
        np.tile(np.append(np.ones(names.size), 0), 2),
        -np.vstack([gains, gains.sum(axis=0)]),
        np.append(np.zeros(len(gains)), -1),
        fixed,
        np.zeros(len(fixed)),
        bounds=[*limits, (0, None)],
    )
    if not found.success:
        return None
    size = found.x.reshape(2, -1).sum(axis=0)[:-1]
    if not (is_used := size > size.max() / 1000).any():
        return None
    return (
        f"no finite solution exists, since the unpenalised {_listed(names[is_used])} can fit some "
        "rows ever better; add a penalty there, or leave those rows out"
    )


def _listed(columns: Int[np.ndarray, " k"]) -> str:
    words = [str(column) for column in columns[:_MOST_NAMED]]
    if len(columns) > _MOST_NAMED:
        words.append(f"{len(columns) - _MOST_NAMED} more")
    if len(words) == 1:
        return f"column {words[0]}"
    return f"columns {', '.join(words[:-1])} and {words[-1]}"
