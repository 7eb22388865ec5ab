"""A host array is read one device's part at a time, whatever its order and dtype."""

import tracemalloc

import jax
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from numpy.testing import assert_array_equal

from sasvi_jax import sharding
from sasvi_jax._lanes.collectives import Shards


@pytest.mark.parametrize(("order", "dtype"), [("F", np.float64), ("C", np.int16)])
def test_one_of_many_devices_reads_only_its_columns(order, dtype, tmp_path, monkeypatch):
    X = np.memmap(tmp_path / "X", dtype, "w+", shape=(100, 9990), order=order)
    X[:] = np.arange(9990)
    last_part = (slice(None), slice(9900, 10_000))
    monkeypatch.setattr(jax, "make_array_from_callback", lambda _shape, _, read: read(last_part))
    mesh, by_column = jax.make_mesh((1,), ("devices",)), PartitionSpec(None, "devices")

    tracemalloc.start()
    data = sharding._check_without_reading(X, np.ones(100), {}, "squared")
    shards = Shards("devices", 100)
    part = sharding._spread(data.design.matrix, mesh, by_column, shards, "constant", data.y.dtype)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert peak < X.nbytes / 4
    assert part.dtype == np.float64
    assert_array_equal(part, np.pad(X[:, 9900:], [(0, 0), (0, 10)]))
