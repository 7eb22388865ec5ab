"""Runs the scan over the lanes of a batch."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from sasvi_jax._lanes.backend import Backend
from sasvi_jax._lanes.batch import Batch
from sasvi_jax._lanes.scheduling import map_in_groups
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.scan.pooled_scan import pooled_scan
from sasvi_jax._path.scan.screened_scan import Minimise, screened_scan
from sasvi_jax._path.scan.sizes import pool_size, scan_lanes
from sasvi_jax._path.solution import Solution, unless_invalid


def scan_path(inputs: PathInputs, minimise: Minimise) -> Solution:
    return _in_callers_order(inputs, screened_scan(inputs, minimise))


def scan_paths(
    batch: Batch[PathInputs], is_shared: bool, backend: Backend, minimise: Callable
) -> Solution:
    # Lanes with pools read X seldom, and each at its own λ's, so they take turns.
    first = batch.lane(jnp.int32(0))
    size = pool_size(first, batch.size if is_shared else 1, backend)
    lanes = 1 if size else scan_lanes(first, batch.size, is_shared, backend)
    backend = backend.for_lanes(lanes)

    def scan(index: Array) -> Solution:
        inputs = batch.lane(index)
        if size is None:
            return scan_path(inputs, partial(minimise, inputs, backend))
        return _in_callers_order(inputs, pooled_scan(inputs, size, backend))

    if lanes == 1:
        return lax.map(scan, jnp.arange(batch.size, dtype=jnp.int32))
    return map_in_groups(scan, batch.size, lanes)


def _in_callers_order(inputs: PathInputs, rows: Solution) -> Solution:
    places = jnp.argsort(inputs.order)
    return unless_invalid(inputs.valid, jax.tree.map(lambda field: field[places], rows))
