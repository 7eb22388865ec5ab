"""Theorem 3 of the paper exactly as printed. It is safe only for an exact solution."""

import numpy as np
from jaxtyping import Float


def printed_bounds(
    X: Float[np.ndarray, "n p"],
    y: Float[np.ndarray, " n"],
    coef: Float[np.ndarray, " p"],
    lam1: float,
    lam2: float,
) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"]]:
    """u⁺ and u⁻ at `lam2`, taking `coef` to be the solution at `lam1`. Symbols are the paper's."""
    a = X @ coef / lam1
    theta = y / lam1 - a
    b = y / lam2 - theta
    x_theta, x_norm, b_norm = theta @ X, np.linalg.norm(X, axis=0), np.linalg.norm(b)
    on_ball_plus = x_theta + (x_norm * b_norm + b @ X) / 2
    on_ball_minus = -x_theta + (x_norm * b_norm - b @ X) / 2
    if not a.any():  # case 4
        return on_ball_plus, on_ball_minus

    x_a = a @ X
    X_perp = X - np.outer(a, x_a / (a @ a))
    y_perp = y - a * (y @ a) / (a @ a)
    half_step = (1 / lam2 - 1 / lam1) / 2
    norms, inner = np.linalg.norm(X_perp, axis=0) * np.linalg.norm(y_perp), y_perp @ X_perp
    on_cut_plus = x_theta + half_step * (norms + inner)
    on_cut_minus = -x_theta + half_step * (norms - inner)

    is_aligned = (b @ a) * x_norm <= np.abs(x_a) * b_norm  # otherwise case 1
    return (
        np.where(is_aligned & (x_a < 0), on_ball_plus, on_cut_plus),  # case 3
        np.where(is_aligned & (x_a > 0), on_ball_minus, on_cut_minus),  # case 2
    )
