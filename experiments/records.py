"""What every stored measurement has, and how it is written and read."""

from pathlib import Path
from typing import Any, Literal, Self, TypeAlias, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from experiments.config import ConfigError
from experiments.data import DataError, MissingDataError

Status: TypeAlias = Literal[
    "ok", "not converged", "inaccurate", "time limit", "missing", "bad data", "failed"
]
Stored = TypeVar("Stored", bound=BaseModel)


class Measurement(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="strings")

    status: Status
    message: str = ""
    shape: tuple[int, int] | None = None
    gap: float | None = None  # the worst, computed in NumPy

    @classmethod
    def without_data(cls, error: DataError, **fields: Any) -> Self:
        status: Status = "missing" if isinstance(error, MissingDataError) else "bad data"
        return cls(status=status, message=str(error), **fields)

    @property
    def summary(self) -> str:
        """For the line of progress."""
        return ", ".join(filter(None, [*self._facts(), self.message]))

    def _facts(self) -> list[str]:
        return [self.status]


Measured = TypeVar("Measured", bound=Measurement)


def write_atomically(record: BaseModel, path: Path) -> None:
    """Store `record` so that an interruption leaves either the old file or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".partial")
    draft.write_text(record.model_dump_json(indent=1), encoding="utf-8")
    draft.replace(path)


def read_stored(path: Path, layout: type[Stored], kind: str) -> Stored:
    try:
        return layout.model_validate_json(path.read_bytes())
    except ValidationError as error:
        raise ConfigError(f"{path} is no {kind}: delete it, or choose another --out") from error
