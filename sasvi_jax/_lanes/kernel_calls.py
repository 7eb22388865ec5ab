"""Arranges the program of a kernel so that XLA does not decline it.

XLA declines a kernel that seems to have work for several cores, in two cases.

- Two operations of one loop body are independent, and each names 256 KiB of buffers, however little
  of them it reads. A pivot is such a body: it reads a row here, and writes a row there. But a call
  never counts, and LLVM inlines it later. So each such operation becomes a call.
- One operation is large enough to be split, as filling the result with zeros is. So each loop of
  the first case is a kernel of its own too, and only the loops around that operation are declined.
"""

from collections.abc import Iterator
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

AS_CALL = {"inlineable": "false"}
AS_KERNEL = {"xla_cpu_small_call": "true", **AS_CALL}

_LARGE = 2**17  # bytes: half of XLA's limit, since it fuses neighbours into one operation
_LOOPS = "while", "scan"
_ACCESSES = "dynamic_slice", "dynamic_update_slice", "gather"


def with_calls(program: ClosedJaxpr, is_crowded: bool = False) -> ClosedJaxpr:
    """The same program. It is crowded if it lies in a loop with several heavy operations."""
    equations = [_arranged(program.jaxpr, equation, is_crowded) for equation in program.eqns]
    return program.replace(jaxpr=program.jaxpr.replace(eqns=equations))


def _arranged(around: Jaxpr, equation: JaxprEqn, is_crowded: bool) -> JaxprEqn:
    is_loop, is_heavy = equation.primitive.name in _LOOPS, _seems_heavy(equation)
    # Accesses to arrays of one type count once, so that those to one array stay free to fuse.
    heavy = {
        inner if inner.primitive.name in _LOOPS else inner.invars[0].aval
        for inner in filter(_seems_heavy, _within(equation))
    }

    def inside(value: Any) -> Any:
        if type(value) is tuple:  # the branches of a conditional
            return tuple(map(inside, value))
        is_program = isinstance(value, ClosedJaxpr)
        return with_calls(value, len(heavy) > 1 if is_loop else is_crowded) if is_program else value

    if heavy:
        equation = equation.replace(params={x: inside(y) for x, y in equation.params.items()})
    if is_loop and len(heavy) > 1:
        equation = _as_call(around, equation, AS_KERNEL)
    return _as_call(around, equation, AS_CALL) if is_heavy and is_crowded else equation


def _within(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    for jaxpr in core.jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            yield inner
            yield from _within(inner)


def _seems_heavy(equation: JaxprEqn) -> bool:
    if equation.primitive.name not in _LOOPS + _ACCESSES:
        return False
    arrays: Any = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    return sum(array.size * array.dtype.itemsize for array in arrays) >= _LARGE


def _as_call(around: Jaxpr, equation: JaxprEqn, attributes: dict[str, str]) -> JaxprEqn:
    inputs: Any = list(dict.fromkeys(x for x in equation.invars if isinstance(x, core.Var)))
    outputs = [x for x in equation.outvars if not isinstance(x, core.DropVar)]
    alone = around.replace(constvars=[], invars=inputs, outvars=outputs, eqns=[equation])
    function = jax.jit(core.jaxpr_as_fun(ClosedJaxpr(alone, ())))
    (call,) = jax.make_jaxpr(function)(*(x.aval for x in inputs)).eqns
    with set_xla_metadata(**attributes):
        return core.new_jaxpr_eqn(inputs, outputs, call.primitive, call.params, call.effects)
