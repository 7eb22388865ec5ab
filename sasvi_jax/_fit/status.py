"""Why a solve ended."""

from enum import IntEnum


class Status(IntEnum):
    """The values of a result's `status`.

    Attributes:
        CONVERGED: the gap is at most `tol`, and the default solver has reached the solution.
        MAX_STEPS: the steps ran out, so raise `max_steps`.
        STALLED: rounding stops the solver, so raise `tol` or use float64.
        INVALID_INPUT: the coefficients are NaN. The same call outside a trace names the cause.
        OVERFLOW: the solution has more nonzeros than `max_nonzero`.
        STOPPED: the path ended at `max_features`, and this row holds its last solution, or zeros.
        UNBOUNDED: `refit` found that no unpenalised fit exists.
        UNFINISHED: with `fallback=False`, this problem needed the fallback.
        UNREACHED: no fit has so small a `residual_norm`, and this is the end of the path.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    INVALID_INPUT = 3
    OVERFLOW = 4
    STOPPED = 5
    UNBOUNDED = 6
    UNFINISHED = 7
    UNREACHED = 8
