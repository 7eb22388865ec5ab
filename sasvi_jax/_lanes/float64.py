"""Does some lanes of a float32 program again in float64, whatever `jax_enable_x64` says.

Tracing under `jax.enable_x64` is not enough, since transformations and some lowering rules read
that setting again. So this work is a primitive that they cannot enter. It is traced and lowered in
one go, once the platform is known.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import mlir, xla
from jaxtyping import Array, Bool, Int

from sasvi_jax._lanes import loops
from sasvi_jax._lanes.backend import Backend, Cpu
from sasvi_jax._lanes.batch import Batch, in_waves
from sasvi_jax._lanes.scheduling import over_lanes
from sasvi_jax._runtime.jax_internals import lowered_with_x64
from sasvi_jax._runtime.tracing import tracing_context

Lane = TypeVar("Lane")
Result = TypeVar("Result")


class Platform(NamedTuple):
    has_float64: bool
    is_cpu: bool

    def wave(self, lanes: int, lane_bytes: int) -> int:
        """A CPU pays for every place of a wave, and an accelerator for every wave."""
        most, memory = (64, Cpu.memory) if self.is_cpu else (4096, Backend.memory)
        return max(min(lanes, most, memory // lane_bytes), 1)


# From the platform and the batch, to the size of a wave and a function that does one lane. That
# function is also told whether its lane is wanted, or only fills the wave.
Plan = Callable[[Platform, Batch[Lane]], tuple[int, Callable[[Lane, Bool[Array, ""]], Result]]]


def redo_if(
    is_wanted: Bool[Array, ""], plan: Plan, lane: Lane, found: Result, design: Callable[[Lane], Any]
) -> Result:
    """For one lane: `found`, or a new one if `is_wanted`. It costs nothing if no lane is.

    `plan` must take every traced value from the batch. There is no derivative.
    """

    def in_turn(platform: Platform, results: Result, batch: Batch[Lane], wanted: Array) -> Result:
        size, redo = plan(platform, batch)

        def wave(batch: Batch[Lane], places: Int[Array, " wave"], results: Result) -> Result:
            found = batch.each(redo, places < batch.size, ids=jnp.minimum(places, batch.size - 1))
            return jax.tree.map(lambda x, new: x.at[places].set(new, mode="drop"), results, found)

        return in_waves(wave, batch, wanted, size, results)

    def of_batch(batch: Batch[tuple[Lane, Array, Result]]) -> Result:
        (wanted, results), lanes = batch.each(lambda own: own[1:]), batch.part(lambda own: own[0])
        return loops.when(wanted.any(), partial(_when_lowered, in_turn), results, lanes, wanted)

    return over_lanes(of_batch, lambda own: design(own[0]))((lane, is_wanted, found))


def _when_lowered(update: Callable[..., Result], results: Result, *others: Any) -> Result:
    """`update(platform, results, *others)`, which is typed as `results`."""
    leaves, structure = jax.tree.flatten((results, *others))

    def flat(platform: Platform, *leaves: Any) -> Sequence[Any]:
        return jax.tree.leaves(update(platform, *jax.tree.unflatten(structure, leaves)))

    outputs = _IN_FLOAT64.bind(*leaves, function=flat, outputs=len(jax.tree.leaves(results)))
    return jax.tree.unflatten(jax.tree.structure(results), outputs)


def _lower(platform: Platform, context: Any, *leaves: Any, function: Any, outputs: int) -> Any:
    with tracing_context(()):
        if platform.has_float64:
            return lowered_with_x64(partial(function, platform), context, *leaves)
        return mlir.lower_fun(partial(function, platform))(context, *leaves)


_IN_FLOAT64 = Primitive("in_float64")
_IN_FLOAT64.multiple_results = True
_IN_FLOAT64.def_impl(partial(xla.apply_primitive, _IN_FLOAT64))
_IN_FLOAT64.def_abstract_eval(lambda *types, function, outputs: types[:outputs])
mlir.register_lowering(_IN_FLOAT64, partial(_lower, Platform(has_float64=False, is_cpu=False)))
for _name in "cpu", "cuda", "rocm":
    mlir.register_lowering(_IN_FLOAT64, partial(_lower, Platform(True, _name == "cpu")), _name)
