"""The X of `from_moments`, whose type says that its rows are no observations.

Both types are pytrees, so the mark passes through `jit`, and a refusal costs a program nothing. It
stays on copies, slices, stacks and elementwise results. All else is plain, as it may be real data.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import export

_JOINS = (np.concatenate, np.stack, np.vstack, np.hstack, np.column_stack)
_REARRANGEMENTS = (np.copy, np.take, np.delete, np.pad, *_JOINS)


def is_stand_in(X: Any) -> bool:
    return getattr(X, "_is_stand_in", False) is True  # a DataFrame may have such a column


def require_observations(X: Any, subject: str, remedy: str = "Pass the original rows") -> None:
    if is_stand_in(X):
        raise ValueError(
            f"{subject} needs real observations, but X comes from from_moments, and its rows only "
            f"stand in for summary statistics. {remedy}"
        )


def marked(array: Any) -> Any:
    """A row or a column is no design, and stays plain."""
    if np.ndim(array) < 2:
        return array
    return array.view(StandInArray) if isinstance(array, np.ndarray) else JaxStandIn(array)


def unmarked(value: Any) -> Any:
    if isinstance(value, JaxStandIn):
        return value._array
    return np.asarray(value) if isinstance(value, StandInArray) else value


def _marked_if_like(result: Any, operands: tuple[Any, ...]) -> Any:
    """For the result of an elementwise operation. One that broadcasts X has other rows."""
    is_like = isinstance(result, np.ndarray | jax.Array) and any(
        is_stand_in(x) and (x.shape, x.dtype.kind) == (result.shape, result.dtype.kind)
        for x in operands
    )
    return marked(result) if is_like else result


class StandInArray(np.ndarray):
    """A NumPy array from `from_moments`."""

    _is_stand_in = True
    __array_priority__ = -1.0  # or `other.dot(X)` would get this type

    def __getitem__(self, index: Any) -> Any:
        return marked(unmarked(self)[index])

    @property
    def T(self) -> Any:
        return unmarked(self).T

    def __array_ufunc__(self, ufunc: Any, method: Any, /, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            options["out"] = tuple(map(unmarked, options["out"]))
        if "where" in options:
            options["where"] = unmarked(options["where"])
        result = getattr(ufunc, method)(*map(unmarked, inputs), **options)
        is_elementwise = method == "__call__" and ufunc.signature is None
        return _marked_if_like(result, inputs) if is_elementwise else result

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        result = unmarked(super().__array_function__(function, types, args, kwargs))
        return marked(result) if function in _REARRANGEMENTS else result

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else unmarked(array)

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (vars(self).get("placeholder", unmarked(self)),), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Any:
        (leaf,) = leaves
        if isinstance(leaf, np.ndarray):
            return leaf.view(cls)
        if isinstance(leaf, jax.Array):
            return JaxStandIn(leaf)
        # JAX describes a compiled function's arguments by a tree of other objects, of this type.
        holder = cls(0)
        vars(holder)["placeholder"] = leaf
        return holder


class JaxStandIn:
    """A JAX array or tracer from `from_moments`. `jnp.asarray` gives the plain one."""

    _is_stand_in = True
    __array_priority__ = 100  # as a JAX array's, so that NumPy's operators leave the work to it

    def __init__(self, array: Any) -> None:
        self._array = array

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._array, name)

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self._array)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._array, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self._array)

    def __iter__(self) -> Iterator[Any]:
        return map(marked, self._array)

    def __getitem__(self, index: Any) -> Any:
        return marked(self._array[index])

    def __repr__(self) -> str:
        return f"JaxStandIn({self._array!r})"

    def astype(self, *args: Any, **options: Any) -> Any:
        return marked(self._array.astype(*args, **options))

    def copy(self) -> Any:
        return marked(self._array.copy())

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self._array,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Any:
        return cls(*leaves)


def _forwarded(operation: Callable[..., Any], order: int = 1) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        result = operation(*map(unmarked, operands[::order]))
        return result if operation is operator.matmul else _marked_if_like(result, operands)

    return method


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"):
    setattr(JaxStandIn, f"__r{_name}__", _forwarded(getattr(operator, _name), order=-1))
    setattr(JaxStandIn, f"__{_name}__", _forwarded(getattr(operator, _name)))
for _name in ("neg", "pos", "abs", "eq", "ne", "lt", "le", "gt", "ge"):
    setattr(JaxStandIn, f"__{_name}__", _forwarded(getattr(operator, _name)))

for _type in (StandInArray, JaxStandIn):
    jax.tree_util.register_pytree_node_class(_type)
    export.register_pytree_node_serialization(
        _type,
        serialized_name=f"sasvi_jax.{_type.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: None,
    )
