import warnings

import jax
import pytest

import sasvi_jax as sj


@pytest.fixture(autouse=True, scope="module")
def _no_rank_promotion():
    with jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True)
def _no_unexpected_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", sj.ConvergenceWarning)
        warnings.simplefilter("error", RuntimeWarning)
        yield
