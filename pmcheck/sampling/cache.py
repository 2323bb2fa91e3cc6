"""Keeps compiled functions, in memory and on disk beside PyTensor's own cache.

A file is named by a digest of all that its code depends on, so an upgrade never finds an old one.
It appears whole or not at all, and carries a checksum. Any trouble with the folder only costs a
compilation.
"""

import contextlib
import hashlib
import os
import sys
import uuid
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from threading import RLock
from typing import Any

import pytensor

from pmcheck.compat import for_numba

MAX_FILES = 300  # of under a megabyte each; those used longest ago go first
_LIBRARIES = ("llvmlite", "numba", "numpy", "pymc", "pytensor", "scipy")
_CHECKSUM_BYTES = hashlib.sha256().digest_size

_LOADED: dict[str, for_numba.Callback] = {}
_LOCK = RLock()


def folder() -> Path:
    """Give the folder of the cache."""
    return Path(pytensor.config.base_compiledir) / "pmcheck"


@cache
def source_digest(module: str) -> str:
    """Give a digest of a module's file, so that editing it retires the code that it made."""
    return hashlib.sha256(Path(str(sys.modules[module].__file__)).read_bytes()).hexdigest()


def _environment() -> tuple[Any, ...]:
    versions = [import_module(name).__version__ for name in _LIBRARIES]
    machine = sys.version, for_numba.processor(), pytensor.config.floatX
    return versions, machine, source_digest(__name__)


def compile_once(
    key: str | None, write: Callable[[], Callable[..., int]], signature: Any
) -> for_numba.Callback:
    """Give a C function of a Numba ``signature``, calling ``write`` for its Python only if need be.

    ``key`` must settle what the function does. With None, the function is not kept.
    """
    with _LOCK:
        if key is None:
            return for_numba.compile_callback(write(), signature)[0]
        name = hashlib.sha256(repr((key, _environment())).encode()).hexdigest()
        if name not in _LOADED:
            code = _read(folder() / name)
            if code is not None:
                _LOADED[name] = for_numba.load_callback(code)
            else:
                with for_numba.unique_symbols():
                    _LOADED[name], code = for_numba.compile_callback(write(), signature)
                if code is not None:
                    _write(folder() / name, code)
        return _LOADED[name]


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    """Give a file's code, or None if it is absent, unreadable or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, code):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # marks it as lately used
    return code


def _write(path: Path, code: bytes) -> None:
    """Store code if the folder allows it. Of two processes that race, either may win."""
    draft = path.with_name(f"draft-{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(_checksum(path, code) + code)
        draft.replace(path)
        for old in sorted(path.parent.iterdir(), key=os.path.getmtime)[:-MAX_FILES]:
            old.unlink()
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
