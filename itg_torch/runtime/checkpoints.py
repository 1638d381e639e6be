"""Checkpoints of long work, kept in a folder so that an interrupted run can go on from them."""

import hashlib
import json
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from itg_torch.runtime import packing
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.files import PathLike, writing
from itg_torch.runtime.threads import map_all

_KIND = "step"
Contents = dict[str, Any]


def _digest(item: Any) -> bytes:
    """Hash an array, an iterator over an array's pieces, or any value that JSON can hold."""
    if not isinstance(item, np.ndarray | Iterator):
        return hashlib.sha256(json.dumps(item).encode()).digest()
    digest = hashlib.sha256()
    for piece in item if isinstance(item, Iterator) else [item]:
        digest.update(np.ascontiguousarray(piece).data)
    return digest.digest()


class Checkpoints:
    """Keeps results under a digest of all that the work was given.

    With no folder, it keeps none.
    """

    def __init__(
        self, folder: PathLike | None = None, given: Iterable[Any] = (), threads: int = 1
    ) -> None:
        self.folder = None if folder is None else Path(folder)
        digests = map_all(_digest, given if folder is not None else (), threads)
        self.digest = hashlib.sha256(b"".join(digests)).hexdigest()

    def recall(self, name: str) -> Contents | None:
        if self.folder is not None:
            path = self.folder / f"{name}.step"
            with suppress(InputError), packing.reading(path, _KIND) as contents:
                if contents.pop("digest") == self.digest:
                    logging.getLogger(__name__).info(f"Going on from {path}.")
                    return contents
        return None

    def keep(self, name: str, contents: Contents) -> None:
        if self.folder is not None:
            with writing(self.folder):
                self.folder.mkdir(exist_ok=True)
            packing.save(self.folder / f"{name}.step", _KIND, {"digest": self.digest, **contents})

    def remember(self, name: str, compute: Callable[[], Contents]) -> Contents:
        contents = self.recall(name)
        if contents is None:
            self.keep(name, contents := compute())
        return contents


def lacks(folder: PathLike | None, name: str, key: str) -> bool:
    """Tell whether a checkpoint of this name exists, from any work, and lacks a key."""
    if folder is not None:
        with suppress(InputError), packing.reading(Path(folder, f"{name}.step"), _KIND) as contents:
            return key not in contents
    return False


def folder_for(result: str | None) -> str | None:
    """Return the folder for the checkpoints of a result file, or None for a pipe or a device."""
    if result is None or result == "-" or (Path(result).exists() and not Path(result).is_file()):
        return None
    return f"{result}.steps"


def clear(folder: PathLike | None) -> None:
    """Remove the checkpoints, and the drafts that a killed run left."""
    if folder is not None:
        with suppress(OSError):
            for path in [*Path(folder).glob("*.step"), *Path(folder).glob(".*.step.*")]:
                path.unlink()
            Path(folder).rmdir()
