"""Arrays that wait for later use: in memory while they are few, and then in a temporary file.

The file has no name, so it goes with the process, however that ends. It is read and not mapped, so
the system's cache of it is no part of the process's memory.
"""

import io
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from itg_torch.runtime.errors import InputError

IN_MEMORY = 1 << 21  # bytes
_FRACTION_OF_DISK = 0.25  # that may go to arrays which could be computed again


class Kept(NamedTuple):
    """Where in scratch space an array is kept."""

    place: int
    shape: tuple[int, ...]
    dtype: np.dtype


class Scratch:
    """Stores bytes by offset.

    Threads may share it, and a failed write leaves the earlier ones whole.
    """

    def __init__(self) -> None:
        self._file: Any = io.BytesIO()
        self._lock = threading.RLock()
        self._size = 0

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except OSError as error:
            raise InputError(
                f"cannot write a temporary file: {error.strerror or error}. Free some space in"
                f" {tempfile.tempdir or 'TMPDIR'}, or set TMPDIR to a larger place."
            ) from None

    def write(self, place: int, array: np.ndarray) -> None:
        with self._writing():
            if place + array.nbytes > IN_MEMORY and isinstance(self._file, io.BytesIO):
                file = tempfile.TemporaryFile(buffering=0, prefix="itg-")  # noqa: SIM115
                weakref.finalize(self, file.close)
                _write(file, 0, memoryview(self._file.getvalue()))
                self._file = file
            _write(self._file, place, _bytes_of(np.ascontiguousarray(array)))
            self._size = max(self._size, place + array.nbytes)

    def read(self, place: int, out: np.ndarray) -> np.ndarray:
        """Fill an array, as far as anything was written."""
        with self._lock:
            self._file.seek(place)
            left = _bytes_of(out)
            while left and (count := self._file.readinto(left)):
                left = left[count:]
        return out

    def keep(self, array: np.ndarray) -> Kept:
        with self._lock:
            kept = Kept(self._size, array.shape, array.dtype)
            self.write(kept.place, array)
        return kept

    def fetch(self, kept: Kept) -> np.ndarray:
        return self.read(kept.place, np.empty(kept.shape, kept.dtype))

    def can_spare(self, size: int) -> bool:
        """Tell whether so many more bytes would still leave most of the disk's room to others."""
        if self._size + size <= IN_MEMORY:
            return True
        try:
            free = shutil.disk_usage(tempfile.gettempdir()).free
        except OSError:
            return False
        return self._size + size <= _FRACTION_OF_DISK * (self._size + free)


def _bytes_of(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def _write(file: Any, place: int, data: memoryview) -> None:
    file.seek(place)
    while data:
        data = data[file.write(data) :]
