"""Prepares a plain X once for all the chunks of `batched`."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array, Float

from sasvi_jax._execution.program import program
from sasvi_jax._execution.reuse import lanes_in_batch, reused
from sasvi_jax._execution.transfer import aligned
from sasvi_jax._inputs.arrays import is_concrete
from sasvi_jax._inputs.settings import Settings
from sasvi_jax._path.layout import gram_pays_for
from sasvi_jax._problem.build import build_problem
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.dense import DenseDesign
from sasvi_jax._problem.gram import gram_matrix


def with_shared_design(data: Data, settings: Settings, length: int) -> Data:
    """X is moved to the device once, and gains its Gram matrix if the whole batch repays that."""
    design, model, lanes = data.design, data.model, lanes_in_batch()
    if not (lanes and isinstance(design, DenseDesign) and is_concrete(design)):
        return data
    if isinstance(matrix := design.matrix, np.ndarray):
        matrix = reused("X", (matrix,), lambda: _moved(design.matrix))
    data = data._replace(design=design._replace(matrix=matrix))
    is_plain = model.loss == "squared" and model.groups is None and settings.solver == "auto"
    if design.gram is not None or not (is_plain and is_concrete(model.sample_weight)):
        return data
    if not gram_pays_for(design.shape, design.dtype, length, lanes):
        return data
    bare = replace(model, penalty_weight=None, l1_ratio=None, may_have_unpenalised=False)
    shared = Data(data.design, np.zeros(len(matrix), design.dtype), bare)  # type: ignore[arg-type]
    gram = reused(model.fit_intercept, (matrix, model.sample_weight), lambda: _gram_now(shared))
    return with_gram(data, gram)


def with_gram(data: Data, gram: Float[Array, "p p"]) -> Data:
    assert isinstance(data.design, DenseDesign)
    return data._replace(design=data.design._replace(gram=gram))


def gram_may_suffice(data: Data, settings: Settings, length: int) -> bool:
    """In a chunk, whether to try without the general solver. Paths in float32 often need it."""
    design = data.design
    if not (lanes_in_batch() and settings.only_cpu and settings.solver == "auto"):
        return False
    if getattr(design, "gram", None) is None or not is_concrete(design):
        return False
    is_likely = length == 1 or design.dtype == np.float64
    return is_likely and gram_pays_for(design.shape, design.dtype, length, 1, is_built=True)


def _moved(matrix: Float[Array, "n p"]) -> Float[Array, "n p"]:
    with jax.core.eval_context():  # a tracer must not outlive its chunk
        return jax.device_put(aligned(matrix))


def _gram_now(data: Data) -> Float[Array, "p p"]:
    with jax.core.eval_context():
        return gram_of(data)


@program
def gram_of(data: Data) -> Float[Array, "p p"]:
    problem = build_problem(data)[0]
    return gram_matrix(problem.design.matrix, problem.loss.metric, problem.mean)
