"""TOML configuration files, checked against pydantic models."""

import tomllib
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError


class ConfigError(ValueError):
    """A configuration file that cannot be used; the message names the key at fault."""


class StrictModel(BaseModel):
    """Rejects unknown keys and never coerces, so that a typo cannot change an experiment."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


Model = TypeVar("Model", bound=StrictModel)


def load_config(path: Path | str, model: type[Model]) -> Model:
    """Read the TOML file at `path` as an instance of `model`."""
    try:
        return model.model_validate(tomllib.loads(Path(path).read_text(encoding="utf-8-sig")))
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise ConfigError(f"{path} is not valid TOML: save it as UTF-8 ({error})") from error
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path} is not valid TOML: {error}") from error
    except ValidationError as error:
        raise ConfigError("\n  ".join([f"{path}:", *_describe_faults(error)])) from error


def _describe_faults(error: ValidationError) -> list[str]:
    lines = []
    for fault in error.errors():
        key = ".".join(map(str, fault["loc"])) or "top level"
        if fault["type"] == "extra_forbidden":
            lines.append(f"{key}: unknown key")
        elif isinstance(fault["input"], dict):
            lines.append(f"{key}: {fault['msg']}")
        else:
            lines.append(f"{key}: {fault['msg']}, got {fault['input']!r}")
    return lines
