"""Compiled kernels on disk, keyed on all that is compiled into them.

Numba's own cache looks at a kernel's file alone, but a kernel also compiles in helpers, constants
and tuple layouts from other files. Here the key covers the kernel's module and every module of its
package that this imports, directly or not. Each entry is one file, written atomically, so that
processes which compile at once cannot mix theirs up. It starts with a checksum, because damaged
machine code would crash the process.
"""

import hashlib
import os
import pickle
import re
import secrets
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba import config

_IMPORT = re.compile(r"^[ ]*(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).hexdigest().encode()


@cache
def _read(module: str) -> tuple[str, frozenset[str]]:
    """Return a digest of a module's source, and the names in its package that it may import.

    A module is read once, while it is imported, so the digest is that of the code which runs.
    """
    package, *path = module.split(".")
    top = Path(str(sys.modules[package].__file__))
    place = top.parent.joinpath(*path) if path else top
    try:
        source = place.with_suffix(".py").read_text("utf-8")
    except (FileNotFoundError, NotADirectoryError):  # a folder, or a name within a module
        return "", frozenset()
    imported = set()
    for parent, names in _IMPORT.findall(source):
        imported.add(parent)
        imported.update(f"{parent}.{name}".lstrip(".") for name in re.findall(r"[\w.]+", names))
    inside = frozenset(name for name in imported if name.startswith(f"{package}."))
    return _digest(source), inside


@cache
def _sources_digest(module: str) -> str:
    digests = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in digests:
            digests[name], imported = _read(name)
            waiting.extend(imported)
    return _digest(sorted(digests.items()))


class KernelFiles:
    """One kernel's files: `name.sources.variant.nbc`. A variant is a signature and a processor."""

    def __init__(self, folder: str, function: Any, serialise: Callable[[Any], bytes]) -> None:
        self._folder, self._serialise = Path(folder), serialise
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._current = f"{self._name}.{_sources_digest(function.__module__)}."

    def _path(self, key: Any) -> Path:
        compiler = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        variant = _digest(key, compiler, config.BOUNDSCHECK, int(config.OPT))
        return self._folder / f"{self._current}{variant}.nbc"

    def load(self, key: Any) -> Any:
        """Return what was saved under a key, or None if its file is missing or damaged."""
        path = self._path(key)
        try:
            checksum, _, content = path.read_bytes().partition(b"\n")
        except OSError:
            return None
        return pickle.loads(content) if checksum == _checksum(path, content) else None

    def save(self, key: Any, compiled: Any) -> None:
        """Write an entry, and remove those that were compiled from other sources."""
        path, content = self._path(key), self._serialise(compiled)
        draft = self._folder / f"{self._current}{secrets.token_hex(8)}.tmp"
        try:
            draft.write_bytes(_checksum(path, content) + b"\n" + content)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
        for other in self._folder.glob(f"{self._name}.*.nbc"):
            if not other.name.startswith(self._current):
                other.unlink(missing_ok=True)
