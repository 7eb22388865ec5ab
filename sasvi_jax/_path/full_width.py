"""A round for a support that has outgrown every working set: one λ, by FISTA on all features."""

from functools import partial

import jax
import jax.numpy as jnp

from sasvi_jax._execution.backend import Backend
from sasvi_jax._execution.indexing import entry
from sasvi_jax._path.inputs import PathInputs
from sasvi_jax._path.solution import Entries, describe
from sasvi_jax._path.state import Outcome, PathState, advance, budget, is_unfinished, rows_to_write
from sasvi_jax._problem.duality import relative_gap
from sasvi_jax._problem.iterate import evaluate
from sasvi_jax._solver.ista import proximal_descent


def full_width_round(
    inputs: PathInputs, state: PathState, backend: Backend
) -> tuple[PathState, Entries]:
    problem, tol, lam = inputs.problem, inputs.settings.tol, entry(inputs.lambdas, state.done)
    descend = backend.each_lane(backend.fuse(partial(proximal_descent, accelerated=True)))
    limit = jnp.where(is_unfinished(inputs, state), budget(inputs, state), 0)
    coef, steps = descend(problem, state.anchor.coef, lam, tol, limit)

    point, n_kept = evaluate(problem, coef), jnp.int32(problem.width * problem.shards.size)
    gap = relative_gap(problem, point, lam, tol)
    outcome = Outcome(
        point, lam, (gap <= tol).astype(jnp.int32), gap[None], n_kept[None], steps[None]
    )
    following, outcome = advance(inputs, state, outcome, can_damp=False)
    row = jax.tree.map(
        lambda leaf: leaf[None], describe(inputs, point, gap, n_kept, outcome.steps[0])
    )
    return following, Entries(rows_to_write(inputs, state, outcome), row)
