"""The key of a stored program, which covers all that could make another program of the same call.

Values are written out in full, by type. What has no exact description has no key.
"""

import dataclasses
import hashlib
import os
import sys
from enum import Enum
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend.backend import get_compile_options
from jax.sharding import AbstractMesh, Sharding
from jax.tree_util import PyTreeDef

from sasvi_jax._runtime.devices import usable_cores
from sasvi_jax._runtime.jax_internals import processor_fingerprint, traced_settings

_VARIABLES = "XLA_FLAGS", "LIBTPU_INIT_ARGS", "NPROC", "PJRT_NPROC", "SASVI_JAX_CPU_KERNELS"
_WITHOUT_EFFECT = (
    *("jax_log_compiles", "jax_logging_level", "jax_explain_cache_misses"),
    *("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"),
)
_CONTAINERS = tuple, list, dict, type(None)


class _IndescribableError(Exception):
    pass


def fingerprint(call: Any, device: Any) -> str | None:
    """For `call` on `device`, with this source, these libraries and the settings as they are."""
    if _SOURCE is None or _stamps() != _STAMPS:  # a module may since have been read anew
        return None
    settings = {x: value for x, value in jax.config.values.items() if x not in _WITHOUT_EFFECT}
    variables = [os.environ.get(name) for name in _VARIABLES]
    parts = call, device, _SOURCE, _installation(), settings, traced_settings(), variables
    try:
        return hashlib.sha256(ascii(_described(parts)).encode()).hexdigest()
    except _IndescribableError:
        return None


def is_describable(value: Any) -> bool:
    try:
        _described(value)
    except _IndescribableError:
        return False
    return True


def _described(value: Any) -> Any:
    """Nested tuples of plain values, whose text is exact and the same in every process."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str, bytes):
        return value
    if kind in (tuple, list):
        return kind.__name__, *map(_described, value)
    if kind in (dict, frozenset):
        return kind.__name__, *sorted(map(_described, _items(value)), key=ascii)
    if isinstance(value, Enum):
        return _name(kind, of=("sasvi_jax", "jax")), value.name
    if isinstance(value, type | FunctionType):
        return "named", value.__name__ if value in _CONTAINERS else _name(value)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return _name(kind), *map(_described, value)
    if dataclasses.is_dataclass(value) and not isinstance(value, jax.core.ShapedArray):
        return _name(kind), *(_described(getattr(value, x.name)) for x in dataclasses.fields(value))
    if isinstance(value, np.generic):
        return "scalar", str(value.dtype), value.tobytes()
    if isinstance(value, np.dtype):
        return "dtype", str(value)
    return _described_of_jax(value)


def _described_of_jax(value: Any) -> Any:
    if isinstance(value, PyTreeDef):
        return "tree", _described(value.node_data()), *map(_described, value.children())
    if isinstance(value, jax.core.ShapedArray) and value.sharding.mesh.empty:
        shape, space = _described(value.shape), str(value.memory_space)
        return "array", shape, str(value.dtype), value.weak_type, space
    if isinstance(value, Sharding) and value.num_devices == 1:
        return type(value).__name__, *map(_described, value.device_set), value.memory_kind
    if isinstance(value, jax.Device):
        build = value.client.platform_version, str(getattr(value, "compute_capability", ""))
        processor = processor_fingerprint(value) if value.platform == "cpu" else None
        return "device", value.platform, value.device_kind, value.id, processor, *build
    if isinstance(value, AbstractMesh) and value.empty:
        return ("no mesh",)
    raise _IndescribableError


def _items(collection: Any) -> Any:
    return collection.items() if isinstance(collection, dict) else collection


def _name(value: Any, of: tuple[str, ...] = ("sasvi_jax",)) -> str:
    """Only code that the key covers has a name that stands for it, and a closure has none."""
    module, name = value.__module__ or "", value.__qualname__
    if isinstance(value, FunctionType):  # `functools.wraps` lends a function another's name
        module, name = value.__globals__.get("__name__", ""), value.__code__.co_qualname
    if module.partition(".")[0] not in of or "<" in name:
        raise _IndescribableError
    return f"{module}:{name}"


@cache
def _installation() -> tuple[Any, ...]:
    # XLA reads its flags once, so the variable alone may no longer show them.
    flags = get_compile_options(num_replicas=1, num_partitions=1).SerializeAsString()
    versions = jax.__version__, jaxlib.__version__, np.__version__, sys.version
    return *versions, usable_cores(), flags


def _stamps() -> list[tuple[int, int]] | None:
    try:
        return [(status.st_mtime_ns, status.st_size) for status in map(os.stat, _FILES)]
    except OSError:
        return None


def _hash_of_source() -> bytes | None:
    digest = hashlib.sha256()
    try:
        for file in _FILES:
            digest.update(hashlib.sha256(file.read_bytes()).digest() + file.name.encode())
    except OSError:
        return None
    return digest.digest() if Path(__file__) in _FILES else None


# At import, since the files may change while the process runs.
_FILES = sorted(Path(__file__).parents[1].rglob("*.py"))
_STAMPS, _SOURCE = _stamps(), _hash_of_source()
