"""One of the two processes that test_sharding.py starts: PORT RANK."""

import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from sklearn.linear_model import Lasso

from sasvi_jax.sharding import path_over_features, paths_over_responses

address, rank = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
mesh = jax.make_mesh((2,), ("devices",))

rng = np.random.default_rng(0)
X = rng.normal(size=(30, 400))
Y = rng.normal(size=(3, 8)) @ X[:, ::50].T
lambdas = np.array([20.0, 10.0, 5.0])


def expected(y):
    models = (Lasso(lam / 30, fit_intercept=False, tol=1e-14, max_iter=10**5) for lam in lambdas)
    return np.array([model.fit(X, y).coef_ for model in models])


own = slice(200 * rank, 200 * (rank + 1))
by_column = NamedSharding(mesh, PartitionSpec(None, "devices"))
sharded = jax.make_array_from_process_local_data(by_column, X[:, own])
result = path_over_features(sharded, Y[0], lambdas, mesh=mesh)
assert np.all(result.converged)
assert not result.coef.is_fully_addressable
np.testing.assert_allclose(result.coef.addressable_data(0), expected(Y[0])[:, own], atol=1e-8)

batch = paths_over_responses(X, Y, lambdas, mesh=mesh)
np.testing.assert_allclose(batch.coef, [expected(y) for y in Y], atol=1e-8)
jax.distributed.shutdown()
