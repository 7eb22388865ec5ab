"""Fields of a pytree that are not arrays."""

from dataclasses import field
from typing import Any


def static(**options: Any) -> Any:
    """A dataclass field that selects the program and is not an array."""
    return field(metadata={"static": True}, **options)
