"""Prepares a plain X once for all the chunks of `batched`."""

from typing import Any

import jax
import numpy as np

from sasvi_jax._inputs.arrays import is_concrete
from sasvi_jax._inputs.prepared import gram_of
from sasvi_jax._inputs.settings import Settings
from sasvi_jax._path.route import Workload, builds_gram_ahead
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.dense import DenseDesign
from sasvi_jax._runtime.memo import lanes_in_batch, once


def with_shared_design(data: Data, settings: Settings, length: int) -> Data:
    """X gains its Gram matrix if the whole batch repays that."""
    design, model, lanes = data.design, data.model, lanes_in_batch()
    if not (lanes and is_concrete(design)):
        return data
    shares_gram, is_cpu = is_concrete(model.sample_weight), settings.target.only_cpu
    if not builds_gram_ahead(
        data, Workload(settings.solver, length, lanes, shares_gram, is_cpu=is_cpu)
    ):
        return data
    assert isinstance(design, DenseDesign)
    matrix, weight = design.matrix, model.sample_weight

    def build() -> DenseDesign:
        weights: Any = np.ones(len(matrix), design.dtype) if weight is None else weight
        with jax.core.eval_context():
            # Calls that wait for one array are all started on one thread.
            return jax.block_until_ready(
                gram_of(matrix, weights, fit_intercept=model.fit_intercept)
            )

    prepared = once(("gram", model.fit_intercept), (matrix, weight), build)
    return data._replace(design=prepared._replace(matrix=matrix))
