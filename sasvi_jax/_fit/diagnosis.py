"""Turns the status of a concrete result into an error or a warning."""

import warnings
from typing import Any

import jax
import numpy as np

from sasvi_jax._fit.result import Status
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
        if getattr(data.design, "gram", None) is not None:
            cause += ". Or the arrays of X were changed after gram_design made it"
        raise ValueError(cause)


def report_status(data: Data, status: Any, gap: Any, settings: Settings, stacklevel: int) -> None:
    invalid, tol = Status.INVALID_INPUT.value, settings.tol
    if not is_concrete((status, gap, tol)):
        return check_outcome(data, status if not is_concrete(status) else status == invalid)
    status, gap = np.asarray(status), np.asarray(gap)
    check_outcome(data, status == invalid)
    for cause, remedy in _remedies(gap.dtype).items():
        remedy = remedy.replace("max_steps", "fixed_steps") if settings.fixed_steps else remedy
        if np.any(affected := status == cause):
            message = (
                f"{affected.sum()} of {status.size} solutions did not converge (worst gap "
                f"{gap[affected].max():.1e}, tol {float(tol):.1e}): {remedy}"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)
    return None


def report_batch(outputs: Any, stacklevel: int) -> None:
    """One warning for all the fits among `outputs`, whose first axis is the batch's."""

    def is_fit(node: Any) -> bool:
        return type(node).__module__.startswith("sasvi_jax.") and hasattr(node, "converged")

    fits = list(filter(is_fit, jax.tree.leaves(outputs, is_fit)))
    if not is_concrete(fits) or all(np.asarray(fit.converged).all() for fit in fits):
        return
    failed: dict[str, Any] = {}
    for fit in fits:
        causes = {"a gap is above tol": ~np.asarray(fit.converged)}
        if hasattr(fit, "status"):
            status, remedies = np.asarray(fit.status), _remedies(fit.gap.dtype)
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
            "float32 cannot certify more; raise tol, or use float64 (jax.enable_x64)"
            if dtype == np.float32
            else "rounding in float64 keeps the gap from falling; raise tol"
        ),
        Status.OVERFLOW: "the support exceeds max_nonzero; raise it",
        Status.UNBOUNDED: "no unpenalised fit exists",
        Status.INVALID_INPUT: "the input is invalid; solve one alone to learn why",
    }
