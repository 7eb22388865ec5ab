"""Compiled programs on disk. They are a cache: whatever goes wrong here, the caller compiles.

Loading a program runs its code, so only files are read that no other user could have written.
"""

import copyreg
import hashlib
import logging
import os
import pickle
import re
import stat
import tempfile
import threading
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

_DEFAULT_BYTES = 10**9
_PROGRAM, _DRAFT = re.compile(r"[0-9a-f]{64}\.program"), re.compile(r"[0-9a-f]{64}\.\w+\.draft")
_DRAFT_SECONDS = 3600  # after which its writer must have died
_CHECKSUM_BYTES = 32

_log, _serialising = logging.getLogger("sasvi_jax"), threading.Lock()


def folder() -> Path | None:
    """None if storing is turned off, or if the folder lies in a home that the user lacks."""
    chosen = os.environ.get("SASVI_JAX_CACHE_DIR")
    try:
        if chosen is None:
            chosen = platformdirs.user_cache_dir("sasvi-jax", appauthor=False)
        return Path(chosen).expanduser() if chosen else None
    except RuntimeError as error:
        _log.debug("There is no folder for programs: %r", error)
        return None


def load(key: str, device: Any) -> jax.stages.Compiled | None:
    """None unless the file is whole."""
    try:
        if (home := _private_folder()) is None:
            return None
        with open(path := home / f"{key}.program", "rb") as file:
            if not _is_private(path, os.fstat(file.fileno())):
                return None
            checksum, contents = file.read(_CHECKSUM_BYTES), file.read()
        if checksum != _checksum(key, contents):
            return None
        code, in_tree, out_tree = pickle.loads(contents)
        if b"lapack_" in code:  # JAX links LAPACK only when it first lowers a call of it
            traced = jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32))
            traced.lower(lowering_platforms=("cpu",))
        compiled = serialize_executable.deserialize_and_load(
            code, in_tree, out_tree, backend=device.client, execution_devices=[device]
        )
    except Exception as error:
        _log.debug("No stored program was loaded: %r", error)
        return None
    with suppress(OSError):
        os.utime(path)  # the time of its last use
    return compiled


def is_writable() -> bool:
    with suppress(OSError):
        return (home := _private_folder()) is not None and os.access(home, os.W_OK)
    return False


def save(key: str, compiled: jax.stages.Compiled) -> None:
    """Others see the whole file or none of it."""
    draft = None
    try:
        if (home := _private_folder()) is None:
            return
        contents, limit = pickle.dumps(_serialised(compiled)), _limit()
        if _CHECKSUM_BYTES + len(contents) <= limit:
            descriptor, draft = tempfile.mkstemp(".draft", f"{key}.", home)
            with open(descriptor, "wb") as file:
                file.writelines((_checksum(key, contents), contents))
            os.replace(draft, home / f"{key}.program")
        _trim(home, limit)  # afterwards, so that the last of several writers sees all their files
    except Exception as error:
        _log.debug("A program was not stored: %r", error)
    finally:
        if draft is not None:
            with suppress(OSError):
                os.unlink(draft)


def _serialised(compiled: jax.stages.Compiled) -> Any:
    """Newer JAX compares the types of arrays by identity, so loading must ask it for each.

    Otherwise a result's type would equal no other, and a loop of warm starts would keep loading.
    """
    kind = jax.core.ShapedArray

    def by_constructor(value: Any) -> Any:
        parts = value.shape, value.dtype, value.weak_type
        return (
            (kind, parts) if kind(*parts) == value else value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        )

    with _serialising:
        reducers: Any = copyreg.dispatch_table
        reducers.setdefault(kind, by_constructor)
        try:
            return serialize_executable.serialize(compiled)
        finally:
            if reducers.get(kind) is by_constructor:
                del reducers[kind]


def _checksum(key: str, contents: bytes) -> bytes:
    """With the key, so that a file under another's name counts as damaged."""
    digest = hashlib.sha256(key.encode())
    digest.update(contents)
    return digest.digest()


def _limit() -> float:
    chosen = os.environ.get("SASVI_JAX_CACHE_BYTES") or str(_DEFAULT_BYTES)
    with suppress(ValueError):
        if (limit := float(chosen)) >= 0:
            return limit
    _say_once(f"SASVI_JAX_CACHE_BYTES is no number of bytes: {chosen!r}. The default holds.")
    return _DEFAULT_BYTES


def _trim(home: Path, limit: float) -> None:
    """Removes the programs that were used least lately. Other files are not ours to remove."""
    programs = []
    for entry in os.scandir(home):
        with suppress(OSError):  # another process may be doing the same
            if _PROGRAM.fullmatch(entry.name):
                programs.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
            elif _DRAFT.fullmatch(entry.name) and _age(entry) > _DRAFT_SECONDS:
                os.unlink(entry.path)
    total = 0
    for _, size, path in sorted(programs, reverse=True):
        if (total := total + size) > limit:
            with suppress(OSError):
                os.unlink(path)


def _age(entry: os.DirEntry[str]) -> float:
    return time.time() - entry.stat().st_mtime


def _private_folder() -> Path | None:
    if (home := folder()) is None:
        return None
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    if _is_private(home, home.stat()):
        return home
    _say_once(
        f"sasvi_jax keeps no compiled programs in {home}, since another user owns it or can write "
        "to it. Set SASVI_JAX_CACHE_DIR to a folder that only you can write, or to an empty value."
    )
    return None


def _is_private(path: Path, status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows shows no owner here, but keeps a profile private
        return path.resolve().is_relative_to(Path.home().resolve())
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@cache
def _say_once(message: str) -> None:
    _log.warning(message)  # a warning of Python's could be turned into an error, and fail the fit
