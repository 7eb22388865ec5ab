"""What one lane of a batch will cost, found from a trace that leaves the solvers out.

In that trace a fit is one primitive, which holds its cost and has the types of its result. So the
trace takes a few milliseconds, and it also sees the fits within the function's own `jit`s, loops
and `vmap`s. The primitive cannot be run.

As under `vmap`, what does not depend on the lane is computed at once. So the function may read such
a value, or keep it for later.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend.core import Jaxpr, Primitive, jaxprs_in_params
from jax.interpreters import batching

from sasvi_jax._runtime.jax_internals import Axes, has_axis, no_compile_time_eval

# The name of an axis marks that trace. `jit` tells its traces apart by such names, so one that is
# made here never serves a real call.
_PLANNING = "sasvi_jax_planning"


class LaneCost(NamedTuple):
    seconds: float = 0  # a guess, for one core. It is 0 if nothing is known.
    fit_bytes: int = 0  # of the fits' results
    result_bytes: int = 0  # of what the function returns

    def times(self, number: int) -> "LaneCost":
        return LaneCost(number * self.seconds, number * self.fit_bytes)


def cost_of_lane(function: Callable[..., Any], *types: jax.ShapeDtypeStruct) -> LaneCost:
    def of_lane(*lane: Any) -> Any:
        with jax.ensure_compile_time_eval():
            return function(*lane)

    try:
        traced = jax.make_jaxpr(of_lane, axis_env=[(_PLANNING, 1)])(*types)
    except Exception:  # if `vmap` cannot take the function either, a chunk raises that error
        return LaneCost()
    fits = list(_fits_in(traced.jaxpr))
    outputs: Any = traced.out_avals
    return LaneCost(
        seconds=sum(fit.seconds for fit in fits),
        fit_bytes=sum(fit.fit_bytes for fit in fits),
        result_bytes=sum(x.size * x.dtype.itemsize for x in outputs),
    )


def is_planning(arguments: Any) -> bool:
    """If so, a fit of these returns `planned_fit`, and does not trace its solver."""
    return has_axis(_PLANNING) and bool(_tracers(arguments))


@contextmanager
def as_in_a_chunk(arguments: Any) -> Iterator[None]:
    """While planning, a program of known values is run as in a chunk, and others are traced."""
    with ExitStack() as contexts:
        if has_axis(_PLANNING):
            contexts.enter_context(no_compile_time_eval())
            if not _tracers(arguments):
                contexts.enter_context(jax.core.eval_context())
        yield


def planned_fit(cost: LaneCost, result: Any, arguments: Any) -> Any:
    """Stands for a fit of `arguments`. The leaves of `result` need only a shape and a dtype."""
    leaves, structure = jax.tree.flatten(result)
    types = tuple(jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in leaves)
    outputs = _PLANNED_FIT.bind(*lax.stop_gradient(_tracers(arguments)), cost=cost, types=types)
    return jax.tree.unflatten(structure, outputs)


def _tracers(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]


def _fits_in(jaxpr: Jaxpr) -> Iterator[LaneCost]:
    for equation in jaxpr.eqns:
        if equation.primitive is _PLANNED_FIT:
            yield equation.params["cost"]
        for inner in jaxprs_in_params(equation.params):
            trips = equation.params.get("length", 1)  # of a scan, whose fits take turns
            yield from (fit._replace(seconds=trips * fit.seconds) for fit in _fits_in(inner))


def _batched(arguments: Sequence[Any], axes: Axes, cost: LaneCost, types: Any) -> tuple[Any, Axes]:
    size = next(x.shape[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)
    types = tuple(jax.core.ShapedArray((size, *each.shape), each.dtype) for each in types)
    return _PLANNED_FIT.bind(*arguments, cost=cost.times(size), types=types), (0,) * len(types)


_PLANNED_FIT = Primitive("planned_fit")
_PLANNED_FIT.multiple_results = True
_PLANNED_FIT.def_abstract_eval(lambda *_arguments, cost, types: types)
batching.primitive_batchers[_PLANNED_FIT] = _batched
