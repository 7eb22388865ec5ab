"""Fields of a pytree that are not arrays."""

from dataclasses import dataclass, field
from typing import Any


def static(**options: Any) -> Any:
    """A dataclass field that selects the program and is not an array."""
    return field(metadata={"static": True}, **options)


@dataclass(frozen=True)
class OwnType:
    """JAX takes two dataclasses with the same fields for one type, and may then reuse a trace."""

    type_name: str = field(default="", kw_only=True, metadata={"static": True})

    def __post_init__(self) -> None:
        object.__setattr__(self, "type_name", type(self).__qualname__)
