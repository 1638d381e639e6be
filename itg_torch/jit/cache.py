"""Compiled kernels on disk, keyed on all that is compiled into them.

Numba's own cache looks at a kernel's file alone, but a kernel also compiles in helpers, constants
and tuple layouts from other files. Here the key covers the kernel's module and every module of its
package that this imports, directly or not. Each entry is one file, written atomically, so that
processes which compile at once cannot mix theirs up.
"""

import hashlib
import os
import pickle
import re
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, config, serialize
from numba.core.runtime import rtsys

_IMPORT = re.compile(r"^[ ]*(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


@cache
def _read(module: str) -> tuple[str, frozenset[str]]:
    """A digest of a module's source, and the names in its package that it may import as modules.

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


class _Entries:
    """One kernel's files: `name.sources.variant.nbc`. A variant is a signature and a processor."""

    def __init__(self, folder: str, name: str, sources: str) -> None:
        self._folder = Path(folder)
        self._name = name
        self._current = f"{name}.{sources}."

    def _path(self, key: Any) -> Path:
        compiler = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        variant = _digest(key, compiler, config.BOUNDSCHECK, int(config.OPT))
        return self._folder / f"{self._current}{variant}.nbc"

    def load(self, key: Any) -> Any:
        try:
            return pickle.loads(self._path(key).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save(self, key: Any, compiled: Any) -> None:
        draft = self._folder / f"{self._current}{secrets.token_hex(8)}.tmp"
        try:
            # The last field has the helpers' environments, which would import much of Numba.
            draft.write_bytes(serialize.dumps((*compiled[:-1], ())))
            os.replace(draft, self._path(key))
        finally:
            draft.unlink(missing_ok=True)
        for path in self._folder.glob(f"{self._name}.*.nbc"):
            if not path.name.startswith(self._current):
                path.unlink(missing_ok=True)


class KernelCache(caching.FunctionCache):
    """In the folder that Numba chooses. Raises RuntimeError if none is writable."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._cache_file = _Entries(self.cache_path, name, _sources_digest(function.__module__))

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import all that it can compile, which takes longer than many a job."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # a full disk only means compiling again
            super().save_overload(signature, compiled)
