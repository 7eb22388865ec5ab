"""Prepares a plain X once for all the chunks of `batched`."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from sasvi_jax._inputs.arrays import is_concrete
from sasvi_jax._inputs.cost import announce_fit
from sasvi_jax._inputs.prepared import gram_of
from sasvi_jax._inputs.settings import Settings
from sasvi_jax._path.route import Workload, builds_gram_ahead
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.dense import DenseDesign
from sasvi_jax._runtime.reuse import lanes_in_batch, reused
from sasvi_jax._runtime.transfer import aligned


def with_shared_design(data: Data, settings: Settings, length: int) -> Data:
    """X is moved to the device once, and gains its Gram matrix if the whole batch repays that."""
    announce_fit(data, length, settings)
    design, model, lanes = data.design, data.model, lanes_in_batch()
    if not (lanes and isinstance(design, DenseDesign) and is_concrete(design)):
        return data
    if isinstance(matrix := design.matrix, np.ndarray):
        matrix = reused("X", (matrix,), lambda: _moved(design.matrix))
    data = data._replace(design=design._replace(matrix=matrix))
    work = Workload(settings.solver, length, lanes, shares_gram=is_concrete(model.sample_weight))
    if not builds_gram_ahead(data, work._replace(is_cpu=settings.only_cpu)):
        return data

    def build() -> DenseDesign:
        weight: Any = (
            np.ones(len(matrix), design.dtype)
            if model.sample_weight is None
            else model.sample_weight
        )
        with jax.core.eval_context():
            # Calls that wait for one array are all started on one thread.
            return jax.block_until_ready(gram_of(matrix, weight, fit_intercept=model.fit_intercept))

    return with_gram(data, reused(model.fit_intercept, (matrix, model.sample_weight), build))


def with_gram(data: Data, prepared: DenseDesign) -> Data:
    assert isinstance(data.design, DenseDesign)
    return data._replace(design=prepared._replace(matrix=data.design.matrix))


def _moved(matrix: Float[Array, "n p"]) -> Float[Array, "n p"]:
    with jax.core.eval_context():  # a tracer must not outlive its chunk
        return jax.device_put(aligned(matrix)).block_until_ready()
