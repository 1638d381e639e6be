"""Arrays and plain values as one safetensors file or message, with a checksum and a format version.

Values are NumPy arrays, sparse CSR matrices, or anything that JSON holds. Nothing is pickled.
"""

import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
from scipy.sparse import csr_array

from itg_torch.runtime.errors import InputError, name_of, quote
from itg_torch.runtime.files import PathLike, unreadable, write_atomically

FORMAT_VERSION = 3
_DESCRIPTION = "itg-torch"
_SPARSE_PARTS = ("data", "indices", "indptr")


def _checksum(arrays: Mapping[str, np.ndarray], values: Any) -> int:
    checksum = zlib.crc32(json.dumps(values).encode())
    for name in sorted(arrays):
        checksum = zlib.crc32(arrays[name].reshape(-1).view(np.uint8).data, checksum)
    return checksum


def _arrays(kind: str, contents: Mapping[str, Any]) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    shapes, values = {}, {}
    for name, value in contents.items():
        if isinstance(value, csr_array):
            shapes[name] = [int(size) for size in value.shape]
            arrays |= {f"{name}/{key}": getattr(value, key) for key in _SPARSE_PARTS}
            if value.dtype == np.complex64:
                arrays[f"{name}/data"] = value.data.view(np.float32).reshape(-1, 2)
        elif isinstance(value, np.ndarray):
            arrays[name] = value
        else:
            values[name] = value
    arrays = {name: np.require(array, requirements="C") for name, array in arrays.items()}
    description = {"kind": kind, "version": FORMAT_VERSION, "sparse": shapes, "values": values}
    description["checksum"] = _checksum(arrays, values)
    arrays[_DESCRIPTION] = np.frombuffer(json.dumps(description).encode(), np.uint8)
    return arrays


def pack(kind: str, contents: Mapping[str, Any]) -> bytes:
    """Serialise some contents. The same contents give the same bytes."""
    return safetensors.numpy.save(_arrays(kind, contents))


def save(path: PathLike, kind: str, contents: Mapping[str, Any]) -> None:
    """Write some contents to a file, atomically."""
    with write_atomically(path, compress=False) as file:
        file.write(pack(kind, contents))


def _contents(arrays: dict[str, Any], kind: str, name: str) -> dict[str, Any]:
    description = json.loads(arrays.pop(_DESCRIPTION).tobytes())
    if description["version"] > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {description['version']}, but this itg-torch"
            f" reads up to {FORMAT_VERSION}. Upgrade itg-torch."
        )
    if description["kind"] != kind:
        found = quote(description["kind"])
        raise InputError(f"{name} is of kind {found}. Give one of kind {kind!r}.")
    if description["checksum"] != _checksum(arrays, description["values"]):
        raise ValueError("wrong checksum")
    for key, shape in description["sparse"].items():
        data, indices, rows = (arrays.pop(f"{key}/{part}") for part in _SPARSE_PARTS)
        if (np.diff(rows) < 0).any() or {indices.dtype.kind, rows.dtype.kind} != {"i"}:
            raise ValueError("rows out of order")
        if data.dtype.kind == "f" and data.shape[1:] == (2,):
            data = data.view(np.complex64)[:, 0]
        arrays[key] = csr_array((data, indices, rows), shape=tuple(shape))
        arrays[key].check_format()
    return description["values"] | arrays


def unpack(data: bytes, kind: str) -> dict[str, Any]:
    return _contents(safetensors.numpy.load(data), kind, "a message")


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[dict[str, Any]]:
    """Read a file's contents.

    Whatever the block finds missing or malformed is reported as damage.
    """
    try:
        Path(path).open("rb").close()
        yield _contents(safetensors.numpy.load_file(path), kind, name_of(path))
    except InputError:
        raise
    except OSError as error:
        raise unreadable(path, error) from None
    except (
        safetensors.SafetensorError, ValueError, LookupError, TypeError, AttributeError,
        ArithmeticError, RecursionError,
    ) as error:  # fmt: skip
        raise InputError(
            f"{name_of(path)} is not a whole itg-torch {kind}: it is cut short, damaged or another"
            " kind of file. Copy it again, or train it again."
        ) from error
