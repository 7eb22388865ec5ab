import warnings

import jax
import pytest

import sasvi_jax as sj


@pytest.fixture(autouse=True, scope="module")
def _no_rank_promotion():
    with jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _quick_compilation(request):
    """Small problems run in no time, so LLVM's optimiser is off unless a file is marked."""
    is_optimized = request.config.getoption("--optimized") or request.node.get_closest_marker(
        "optimized"
    )
    jax.config.update("jax_disable_most_optimizations", not is_optimized)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True)
def _no_unexpected_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", sj.ConvergenceWarning)
        warnings.simplefilter("error", RuntimeWarning)
        yield
