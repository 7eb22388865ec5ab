"""A base for dataclasses that JAX must tell apart."""

from dataclasses import dataclass

from jax.tree import static


@dataclass(frozen=True)
class OwnType:
    """JAX takes two dataclasses with the same fields for one type, and may then reuse a trace."""

    type_name: str = static(default="", kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "type_name", type(self).__qualname__)
