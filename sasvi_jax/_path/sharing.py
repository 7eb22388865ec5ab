"""Adds to a batch the forms of a dense X that its lanes read fastest."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax.numpy as jnp

from sasvi_jax._lanes.batch import Batch
from sasvi_jax._path.sizes import fits_shared
from sasvi_jax._problem.dense import DenseDesign, as_dense
from sasvi_jax._problem.gram import gram_matrix
from sasvi_jax._problem.problem import Problem

Tree = TypeVar("Tree")

_COLUMNS_PER_LANE = 1000  # transposing this many costs what one lane spends on its gathers


def shares_gram(batch: Batch[Problem]) -> bool:
    return batch.shares(lambda problem: (problem.design, problem.loss.weight, problem.mean))


def transposing_pays(design: DenseDesign, lanes: int) -> bool:
    return lanes > 1 + design.shape[1] / _COLUMNS_PER_LANE


def share_design(
    batch: Batch[Tree],
    get: Callable[[Tree], Problem],
    put: Callable[[Tree, Problem], Tree],
    with_gram: bool,
    needs_columns: bool = False,
    must_transpose: bool = False,
) -> Batch[Tree]:
    """A Gram matrix if all lanes have the same one, and a transposed X for gathering columns."""
    problem, whole = get(batch.lane(jnp.int32(0))), get(batch.whole)
    if (design := problem.design.dense) is None:
        return batch
    gram = transposed = None
    if with_gram and shares_gram(batch.part(get)):
        is_built = design.gram is not None
        gram = design.gram if is_built else gram_matrix(design, problem.loss.metric, problem.mean)
    pays = (gram is None or needs_columns) and transposing_pays(design, batch.size)
    is_shared = batch.shares(lambda x: get(x).design)
    if is_shared and (pays or must_transpose) and fits_shared(design.entries, problem.dtype):
        transposed = design.matrix.T if design.transposed is None else design.transposed
    design = as_dense(whole.design)._replace(transposed=transposed, gram=gram)
    return batch.with_shared(put(batch.whole, replace(whole, design=design)))
