import jax
import numpy as np
import pytest


@pytest.fixture(autouse=True)
def default_jax_settings():
    """The estimators must give float64 to a user who never turned it on."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def regression():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 20)) * rng.uniform(0.5, 3, 20) + rng.normal(size=20)
    X[rng.random(X.shape) < 0.4] = 0
    return X, X[:, :4] @ [2, -1.5, 1, 0.5] + 3 + rng.normal(size=60)


@pytest.fixture
def classification(regression):
    X, y = regression
    noisy = y + np.random.default_rng(1).normal(scale=2, size=len(y))
    return X, (noisy > np.quantile(noisy, 0.6)).astype(int)


@pytest.fixture
def weights():
    return np.random.default_rng(2).integers(0, 4, 60).astype(float)
