"""The kinds of compression: told from a file's first bytes to read it, and its name to write it."""

import bz2
import gzip
import lzma
import re
import sys
import zlib
from collections.abc import Callable
from importlib import import_module
from pathlib import PurePath
from typing import IO, Any, NamedTuple


def _zstd() -> Any:
    return import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")


def _read_zstd(file: IO[bytes]) -> Any:
    """Open Zstandard data, with windows of up to 2 GB as `zstd --long=31` makes."""
    return _zstd().open(file, options={_zstd().DecompressionParameter.window_log_max: 31})


def _write_zstd(file: IO[bytes]) -> Any:
    packed = _zstd().open(file, "wb", options={_zstd().CompressionParameter.checksum_flag: 1})
    packed.write(b"")  # or an empty file would have no frame
    return packed


class Compression(NamedTuple):
    suffixes: tuple[str, ...]
    magic: bytes  # a pattern
    reader: Callable[[IO[bytes]], Any]
    writer: Callable[[IO[bytes]], Any]


_KINDS = (
    Compression((".gz",), rb"\x1f\x8b", gzip.open, lambda f: gzip.GzipFile("", "wb", 6, f, 0)),
    Compression((".xz",), rb"\xfd7zXZ\x00", lzma.open, lambda f: lzma.LZMAFile(f, "wb")),  # noqa: SIM115
    Compression((".bz2",), rb"BZh\d(1AY|\x17rE)", bz2.open, lambda f: bz2.BZ2File(f, "wb")),
    Compression((".zst", ".zstd"), rb"\x28\xb5\x2f\xfd|[P-_]\*M\x18", _read_zstd, _write_zstd),
)
UNWRITTEN = (".zip", ".7z", ".rar", ".tar", ".tgz", ".lz4", ".lzma", ".lz", ".xlsx", ".parquet")


def by_content(head: bytes) -> Compression | None:
    return next((kind for kind in _KINDS if re.match(kind.magic, head)), None)


def by_name(name: str) -> Compression | None:
    return next((kind for kind in _KINDS if PurePath(name).suffix.lower() in kind.suffixes), None)


def is_damage(error: Exception) -> bool:
    """Tell whether a reader raised an error because of its data.

    That of bzip2 is a bare OSError.
    """
    if isinstance(error, OSError):
        return error.errno is None
    return isinstance(error, (EOFError, zlib.error, lzma.LZMAError, _zstd().ZstdError))
