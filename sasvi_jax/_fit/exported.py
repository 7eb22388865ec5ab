"""How the static part of a result is written in a `jax.export` file."""

import json
from dataclasses import asdict
from typing import Any

from sasvi_jax._inputs.fitted import FittedModel


class _AnyModel:
    """A program of version 0.4 or earlier knew no models, so it takes a result of any.

    Only the program's signature holds this. In a result it would let `jit` reuse a wrong trace.
    """

    def __eq__(self, other: object) -> bool:
        return True

    def __hash__(self) -> int:
        return 0


ANY_MODEL: Any = _AnyModel()


def written(model: FittedModel | None, **rest: Any) -> bytes:
    if model is not ANY_MODEL:
        rest["model"] = model and asdict(model)
    return json.dumps(rest).encode()


def read(text: bytes) -> dict[str, Any]:
    """The static fields. Older files hold the names of a path's arrays, or a compact width."""
    fields = json.loads(text)
    if not isinstance(fields, dict):
        fields = {"n_features": fields} if isinstance(fields, int) else {}
    if "model" not in fields:
        return fields | {"model": ANY_MODEL}
    model = fields["model"]
    return fields | {"model": model and FittedModel(**model | {"arrays": tuple(model["arrays"])})}
