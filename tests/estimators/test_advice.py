"""The warning of a fit that did not converge names the remedies that can help, and no other."""

import numpy as np
import pytest

from sasvi_jax import Status
from sasvi_jax.estimators._base import explain_failure

REMEDIES = ["increase max_iter", "pass float64", "standardize=True", "increase tol", "rescale"]


@pytest.mark.parametrize(
    ("statuses", "gap", "standardize", "expected"),
    [
        ([Status.MAX_STEPS], np.float32(0.1), False, ["increase max_iter"]),
        ([Status.STALLED], np.float32(0.1), True, ["pass float64", "increase tol"]),
        ([Status.STALLED], np.float64(0.1), False, ["standardize=True", "increase tol"]),
        ([Status.STALLED, Status.MAX_STEPS], 0.1, True, ["increase max_iter", "increase tol"]),
        ([Status.STALLED], np.float32("nan"), True, ["pass float64", "rescale"]),
        ([Status.STALLED], np.float64("inf"), False, ["standardize=True", "rescale"]),
    ],
)
def test_the_advice_fits_the_status(statuses, gap, standardize, expected):
    gaps = np.full(len(statuses), gap)
    message = explain_failure(np.array(statuses), gaps, 1e-4, standardize=standardize)
    assert [remedy for remedy in REMEDIES if remedy in message] == expected
    assert ("tol=" in message) == np.isfinite(gap)
