"""Sasvi's formulas for the Lasso in NumPy, with no allowance for rounding, and the checks by them.

Dual points are θ = u/λ, and t is 1/λ less that of the feasible point.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from experiments.benchmark.problem import Problem, Solver

Table = Float[np.ndarray, "B p"]
Column = Float[np.ndarray, "B 1"]

_ESTIMATE_COLUMNS = 500
_CHECKED_RESPONSES = 16
_CACHED_ENTRIES = 2**16
_ROUNDING, _NEAR = 1e-3, 0.02  # by what share a bound may be too low, and too high


class Step(NamedTuple):
    """From an estimate at λ₁ to λ₂, for each response."""

    X: Any
    y: Float[np.ndarray, "B n"]
    coef: Table
    lam1: Float[np.ndarray, " B"]
    lam2: Float[np.ndarray, " B"]


def middle_step(problem: Problem) -> Step:
    """The step in the middle of each response's grid."""
    from sklearn.linear_model import Lasso

    X, y = problem.X, problem.y
    middle = problem.lambdas.shape[1] // 2
    lam1, lam2 = problem.lambdas[:, middle - 1], problem.lambdas[:, middle]
    coef = np.zeros((len(y), X.shape[1]), y.dtype)
    # Screening accepts any estimate, and one from the most correlated columns is quick to get.
    for index, correlations in enumerate(np.abs(y @ X)):
        columns = np.argsort(correlations)[-_ESTIMATE_COLUMNS:]
        model = Lasso(alpha=lam1[index] / X.shape[0], fit_intercept=False)
        coef[index, columns] = model.fit(X[:, columns], y[index]).coef_
    return Step(X, y, coef, lam1, lam2)


class _Dome(NamedTuple):
    """r and z as the features see them, with a = z/‖z‖."""

    xr: Table
    xz: Table
    rr: Column
    r_a: Column
    z_a: Column  # ‖z‖
    cut: Column  # ⟨a, θ⟩ is at most this
    lam1: Column
    lam2: Column


def _for_all(formula: Callable[..., Any], step: Step, cores: int) -> Any:
    """Three products for the batch, and then a few responses at a time on each core."""
    X, z = step.X, step.coef @ step.X.T
    r = step.y - z
    norm = np.sqrt(np.einsum("np,np->p", X, X) if isinstance(X, np.ndarray) else X.power(2).sum(0))
    rr, rz, zz = (np.einsum("bn,bn->b", *pair)[:, None] for pair in ((r, r), (r, z), (z, z)))
    length, xr, xz = np.sqrt(zz + np.finfo(zz.dtype).tiny), r @ X, z @ X
    group = max(_CACHED_ENTRIES // X.shape[1], 1)

    def of_group(first: int) -> Any:
        own = slice(first, first + group)
        cut = np.abs(step.coef[own]).sum(axis=1, keepdims=True) / length[own]
        scalars = rr[own], rz[own] / length[own], length[own], cut
        dome = _Dome(xr[own], xz[own], *scalars, step.lam1[own, None], step.lam2[own, None])
        start = 1 / np.maximum(np.abs(dome.xr).max(axis=1, keepdims=True), dome.lam1)
        with np.errstate(all="ignore"):  # of the case that `where` drops
            return formula(dome, np.asarray(norm).ravel(), start)

    with ThreadPoolExecutor(cores) as pool:
        return np.concatenate(list(pool.map(of_group, range(0, len(z), group))))


def _bound(dome: _Dome, norm: Table, start: Column, lam: Table | None = None) -> Table:
    """max(u⁺, u⁻), by default at λ₂."""
    t, y_a = 1 / (dome.lam2 if lam is None else lam) - start, dome.r_a + dome.z_a
    b_a, r_perp_squared = start * dome.z_a + t * y_a, dome.rr - dome.r_a**2
    radius = np.sqrt(b_a**2 + t**2 * r_perp_squared) / 2
    distance = np.clip(dome.cut - start * dome.r_a - b_a / 2, -radius, radius)
    centre = (start + t / 2) * dome.xr + (start + t) / 2 * dome.xz
    x_a, on_ball, limit = dome.xz / dome.z_a, radius * norm, distance / radius * norm
    along = distance * x_a
    across = np.sqrt((radius**2 - distance**2) * np.maximum(norm**2 - x_a**2, 0))
    u_plus = np.where(x_a > limit, across + along, on_ball) + centre
    return np.maximum(u_plus, np.where(-x_a > limit, across - along, on_ball) - centre)


def _removal(dome: _Dome, norm: Table, start: Column) -> Table:
    """The roots in closed form, which nothing checks."""
    y_a, gap, r_perp_squared = (
        dome.r_a + dome.z_a,
        dome.cut - start * dome.r_a,
        dome.rr - dome.r_a**2,
    )
    first = start * dome.z_a
    of_ball = y_a**2 + r_perp_squared, first * y_a, first**2
    of_rim = r_perp_squared, 2 * gap * y_a, 4 * gap * (first - gap)

    def root(room: Table, slope: Table, squares: Table, diameter: tuple[Column, ...]) -> Table:
        a, b, c = (squares * each for each in diameter)
        a, b, c = a - slope**2, b + room * slope, c - room**2
        return -c / (b + np.sqrt(b**2 - a * c))

    def for_sign(xr: Table, xz: Table) -> Table:
        x_a = xz / dome.z_a
        x_perp_squared, across = norm**2 - x_a**2, xr - x_a * dome.r_a
        room = 2 * (1 - dome.cut * x_a - start * across)
        t = root(room, across, x_perp_squared, of_rim)
        reach = room - t * across
        is_cut_off = reach * x_a > (2 * gap - first - t * y_a) * x_perp_squared
        on_ball = root(2 - start * (2 * xr + xz), xr + xz, norm**2, of_ball)
        return np.where(is_cut_off & (t >= 0) & (reach >= 0), t, on_ball)

    t = np.minimum(for_sign(dome.xr, dome.xz), for_sign(-dome.xr, -dome.xz))
    is_zero = _bound(dome, norm, start, dome.lam1) < 1
    return np.where(is_zero, np.fmin(1 / (start + t), dome.lam1), dome.lam1)


def screen(problem: Problem) -> Solver:
    step = middle_step(problem)
    return Solver(
        lambda: _for_all(lambda *dome: _bound(*dome) >= 1, step, problem.cores),
        lambda kept: check_kept(step, kept),
    )


def sure_removal(problem: Problem) -> Solver:
    step = middle_step(problem)
    return Solver(
        lambda: _for_all(_removal, step, problem.cores), lambda floor: check_removal(step, floor)
    )


def _in_float64(formula: Callable[..., Table], step: Step) -> Table:
    return _for_all(formula, Step(*(array.astype(float) for array in step)), 1)


def check_kept(step: Step, kept: Bool[np.ndarray, "B p"]) -> None:
    bound, kept = _in_float64(_bound, step), np.asarray(kept)
    if not kept[bound >= 1 + _ROUNDING].all() or kept[bound < 1 - _NEAR].any():
        raise ValueError("the survivors are not those of the formula in float64")


def check_removal(step: Step, floor: Table) -> None:
    """Against the bound alone, for a few responses."""
    for index in range(0, len(floor), max(len(floor) // _CHECKED_RESPONSES, 1)):
        own, single = np.asarray(floor[index], float), Step(step.X, *(x[[index]] for x in step[1:]))
        at, below = (_in_float64(_bound_at(share * own), single)[0] for share in (1, 1 - _NEAR))
        if np.any((at > 1 + _ROUNDING) & (own < single.lam1)) or np.any(below < 1 - _ROUNDING):
            raise ValueError("the sure-removal λ's are not where the bound in float64 reaches 1")


def _bound_at(lam: Table) -> Callable[..., Table]:
    return lambda dome, norm, start: _bound(dome, norm, start, lam)
