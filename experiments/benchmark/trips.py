"""Loop trips that follow one another on an accelerator, counted on any device.

There each trip launches kernels and most wait for the host, so the count shows whether the lanes
of a batch run together or in turn.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
from jax.extend import core

Tick: TypeAlias = Callable[[], None]

_PLATFORM = "cuda"
_LOOP_BODIES = {"while": "body_jaxpr", "scan": "jaxpr"}


def with_ticks(function: Callable[..., Any], tick: Tick) -> Callable[..., Any]:
    """`function` with its accelerator branches, calling `tick` on each trip of each loop."""

    def ticking(*arguments: Any) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _evaluate(program, jax.tree.leaves(arguments), tick)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return ticking


def _evaluate(program: Any, inputs: Sequence[Any], tick: Tick) -> list[Any]:
    constants, program = getattr(program, "consts", []), getattr(program, "jaxpr", program)
    values = dict(zip(program.invars, inputs, strict=True))
    values.update(zip(program.constvars, constants, strict=True))

    def look_up(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for equation in program.eqns:
        results = _apply(equation.primitive, dict(equation.params), look_up(equation.invars), tick)
        values.update(zip(equation.outvars, results, strict=True))
    return look_up(program.outvars)


def _apply(primitive: Any, params: dict[str, Any], inputs: list[Any], tick: Tick) -> list[Any]:
    called = [value for value in params.values() if hasattr(value, "eqns")]
    if body := _LOOP_BODIES.get(primitive.name):
        params[body] = _retrace(params[body], tick, is_loop_body=True)
    elif platforms := params.get("branches_platforms"):
        suits = [names is None or _PLATFORM in names for names in platforms]
        return _evaluate(params["branches"][suits.index(True)], inputs[1:], tick)
    elif primitive.name == "deferred":  # the accelerator's branch, which is not traced yet
        return _evaluate(jax.make_jaxpr(params["function"])(*inputs), inputs, tick)
    elif "branches" in params:
        params["branches"] = tuple(_retrace(branch, tick) for branch in params["branches"])
    elif called and not primitive.name.startswith(("scatter", "reduce")):  # theirs is a scalar rule
        return _evaluate(called[0], inputs, tick)
    results = primitive.bind(*inputs, **params)
    return results if primitive.multiple_results else [results]


def _retrace(program: Any, tick: Tick, is_loop_body: bool = False) -> Any:
    def run(*inputs: Any) -> list[Any]:
        if is_loop_body:
            jax.debug.callback(tick)
        return _evaluate(program, inputs, tick)

    return jax.make_jaxpr(run)(*program.in_avals)
