"""The step size of ISTA and FISTA."""

import numpy as np
import pytest

import problems
import sasvi_jax as sj
from checks import assert_certified


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["ista", "fista"])
def test_columns_that_never_move_cost_no_steps(solver):
    """Copies of one direction raise the Lipschitz constant of X, but take no part in the solve."""
    X, y, lambdas = problems.regression()
    idle = np.random.default_rng(0).normal(size=len(y))
    wide = np.column_stack([X, np.tile(1e-3 * idle[:, None], 2000)])

    plain, padded = (sj.lasso_path(A, y, lambdas, solver=solver, rule="none") for A in (X, wide))

    assert_certified(padded, wide, y)
    assert not np.any(padded.coef[:, X.shape[1] :])
    assert int(padded.n_steps.sum()) == pytest.approx(int(plain.n_steps.sum()), rel=0.1)
