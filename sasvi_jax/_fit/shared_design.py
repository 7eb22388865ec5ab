"""Prepares a plain X once for all the chunks of `batched`."""

from typing import Any

import jax
import numpy as np

from sasvi_jax._inputs.arrays import is_concrete
from sasvi_jax._inputs.limits import Until
from sasvi_jax._inputs.prepared import gram_of
from sasvi_jax._inputs.settings import Settings
from sasvi_jax._path.route import Workload, builds_gram_ahead
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.dense import DenseDesign
from sasvi_jax._runtime.memo import lanes_in_batch, once


def with_shared_design(
    data: Data, settings: Settings, length: int, until: Until | None = None
) -> Data:
    """X gains its Gram matrix if the whole batch repays that."""
    design, weight, lanes = data.design.dense, data.model.sample_weight, lanes_in_batch()
    if not (lanes and design is not None and is_concrete(design)):
        return data
    is_cpu, is_centred = settings.target.only_cpu, data.model.fit_intercept
    work = Workload(
        settings.solver, length, lanes, shares_gram=is_concrete(weight), is_cpu=is_cpu, until=until
    )
    if not builds_gram_ahead(data, work):
        return data

    def build() -> DenseDesign:
        weights: Any = np.ones(design.shape[0], design.dtype) if weight is None else weight
        with jax.core.eval_context():
            # Calls that wait for one array are all started on one thread.
            return jax.block_until_ready(gram_of(design.matrix, weights, fit_intercept=is_centred))

    prepared = once(("gram", is_centred), (design.matrix, weight), build)
    return data._replace(design=design.with_gram(prepared))
