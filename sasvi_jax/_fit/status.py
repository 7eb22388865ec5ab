"""Why a solve ended."""

from enum import IntEnum


class Status(IntEnum):
    """The values of a result's `status`."""

    CONVERGED = 0
    MAX_STEPS = 1  # raise `max_steps`
    STALLED = 2  # rounding stops the gap from falling: raise `tol`, or use float64
    INVALID_INPUT = 3  # the coefficients are NaN; the same call outside a trace names the cause
    OVERFLOW = 4  # the solution has more nonzeros than `max_nonzero`
    STOPPED = 5  # the path ended at `max_features`, and this row holds its last solution
    UNBOUNDED = 6  # from `refit`: no unpenalised fit exists
