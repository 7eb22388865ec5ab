"""Turns the status of a concrete result into an error or a warning."""

import warnings
from typing import Any

import jax
import numpy as np

from sasvi_jax._fit.grid_ends import falls_beyond
from sasvi_jax._fit.result import Status
from sasvi_jax._fit.stalls import UNSETTLED, blame_unpenalised, rounding_remedy
from sasvi_jax._inputs.arrays import is_concrete
from sasvi_jax._inputs.data import check_design_values
from sasvi_jax._inputs.settings import Settings
from sasvi_jax._problem.data import Data


class ConvergenceWarning(UserWarning):
    """A result outside a trace holds a solution that is not certified to `tol`."""


def check_outcome(data: Data, invalid: Any) -> None:
    """Reads X only if the fit found something wrong, or cannot say yet."""
    if not is_concrete(invalid):
        check_design_values(data.design)
    elif np.any(invalid):
        check_design_values(data.design)
        cause = (
            f"X or y is too large or too small for {data.y.dtype}: λ, a coefficient or the squares "
            "of a column overflow or vanish"
        )
        if data.design.gram is not None:
            cause += ". Or the arrays of X were changed after gram_design made it"
        raise ValueError(cause)


def report_status(
    data: Data, status: Any, gap: Any, settings: Settings, stacklevel: int, n_kept: Any = None
) -> None:
    invalid, tol = Status.INVALID_INPUT.value, settings.tol
    if not is_concrete((status, gap, tol)):
        return check_outcome(data, status if not is_concrete(status) else status == invalid)
    status, gap = np.asarray(status), np.asarray(gap)
    check_outcome(data, status == invalid)
    remedies = _remedies(gap.dtype)
    if np.any(is_stalled := status == Status.STALLED):
        worst = float(gap[is_stalled].max())
        remedies[Status.STALLED] = blame_unpenalised(data) or (
            UNSETTLED if worst <= tol else rounding_remedy(gap.dtype, worst)
        )
    for cause, remedy in remedies.items():
        remedy = remedy.replace("max_steps", "fixed_steps") if settings.fixed_steps else remedy
        if np.any(affected := status == cause):
            if cause == Status.MAX_STEPS and settings.max_kept is not None:
                remedy = _with_max_kept(
                    remedy, np.asarray(n_kept)[affected].max(), settings.max_kept
                )
            message = (
                f"{affected.sum()} of {status.size} solutions did not converge (worst gap "
                f"{gap[affected].max():.1e}, tol {float(tol):.1e}): {remedy}"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)
    return None


def _with_max_kept(remedy: str, n_kept: int, max_kept: int) -> str:
    if n_kept <= max_kept:
        return remedy
    return (
        f"up to {n_kept} features survived the rule, and max_kept is {max_kept}; raise it, or "
        "fixed_steps, since fewer survive from a better solution"
    )


def report_batch(outputs: Any, stacklevel: int) -> None:
    """One warning for all the fits among `outputs`, whose first axis is the batch's."""

    def is_fit(node: Any) -> bool:
        is_ours = type(node).__module__.startswith("sasvi_jax.")
        return is_ours and getattr(node, "converged", None) is not None

    fits = list(filter(is_fit, jax.tree.leaves(outputs, is_fit)))
    if not is_concrete(fits):
        return
    for search in (fit for fit in fits if hasattr(fit, "mean_loss")):
        if (is_short := falls_beyond(np.asarray(search.lambdas), search.mean_loss)).any():
            message = (
                f"for {is_short.sum()} of {is_short.size} problems the held-out loss is still "
                "falling at the grid's least λ. Pass a longer grid, such as that of "
                'lambda_grid(X, y, min_ratio=1e-3, spacing="log")'
            )
            warnings.warn(message, stacklevel=stacklevel + 1)
    if all(np.asarray(fit.converged).all() for fit in fits):
        return
    failed: dict[str, Any] = {}
    for fit in fits:
        causes = {"a solution was not reached": ~np.asarray(fit.converged)}
        if hasattr(fit, "status"):
            status, remedies = np.asarray(fit.status), _remedies(fit.gap.dtype)
            remedies[Status.MAX_STEPS] += ", or fixed_steps and max_kept if they are given"
            causes = {remedy: status == cause.value for cause, remedy in remedies.items()}
        for remedy, affected in causes.items():
            failed[remedy] = failed.get(remedy, False) | affected.any(
                tuple(range(1, affected.ndim))
            )
    if (lanes := np.any(list(failed.values()), axis=0)).any():
        reasons = (f"For {own.sum()}, {remedy}." for remedy, own in failed.items() if own.any())
        message = f"{lanes.sum()} of {lanes.size} problems did not converge. {' '.join(reasons)}"
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)


def report_refit(data: Data, status: Any, before: Any, stacklevel: int) -> None:
    """A row that had failed before was reported then."""
    if not is_concrete((status, before)):
        return check_outcome(data, status)
    status = np.where(np.asarray(before) == Status.CONVERGED, status, Status.CONVERGED)
    check_outcome(data, status == Status.INVALID_INPUT)
    unbounded = "supports have no unpenalised fit: its coefficients grow without bound"
    report_failures(status != Status.UNBOUNDED, unbounded, stacklevel + 1)
    is_settled = np.isin(status, (Status.CONVERGED, Status.UNBOUNDED))
    return report_failures(is_settled, "unpenalised fits did not converge", stacklevel + 1)


def report_failures(succeeded: Any, what: str, stacklevel: int) -> None:
    if is_concrete(succeeded) and (failed := np.sum(~np.asarray(succeeded))):
        message = f"{failed} of {np.size(succeeded)} {what}"
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)


def _remedies(dtype: Any) -> dict[Status, str]:
    return {
        Status.MAX_STEPS: "max_steps ran out; raise it",
        Status.STALLED: (
            f"{rounding_remedy(dtype)}; with unpenalised columns, solve one alone to learn more"
        ),
        Status.OVERFLOW: "the support exceeds max_nonzero; raise it",
        Status.UNFINISHED: "the fallback is needed; pass fallback=True",
        Status.UNBOUNDED: "no unpenalised fit exists",
        Status.UNREACHED: "no fit has so small a residual_norm, so the path ran to its end",
        Status.INVALID_INPUT: "the input is invalid; solve one alone to learn why",
    }
