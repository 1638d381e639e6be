"""The one place where text files are opened and decoded."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from itg_torch.runtime.errors import InputError, at_line, name_of, quote
from itg_torch.runtime.files import PathLike, unreadable

MAX_LINE = 1 << 24  # characters

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"\xfd7zXZ\x00": lzma, rb"BZh\d1AY": bz2}
_UNDECODED = "\udcff"
codecs.register_error("itg-mark", lambda error: (_UNDECODED, error.end))


class _Rewound(io.RawIOBase):
    """A stream whose first bytes can be looked at, even if it is a pipe."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.head = self._unread = stream.read(8)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread[: len(buffer)] or self._stream.read1(len(buffer))
        self._unread = self._unread[len(data) :]
        buffer[: len(data)] = data
        return len(data)


def _open_text(path: PathLike, encoding: str, stack: ExitStack) -> io.TextIOWrapper:
    raw = _Rewound(sys.stdin.buffer if path == "-" else stack.enter_context(Path(path).open("rb")))  # noqa: SIM115
    for magic, module in _COMPRESSIONS.items():
        if re.match(magic, raw.head):
            raw = _Rewound(stack.enter_context(module.open(io.BufferedReader(raw))))
    if raw.head.startswith(b"PK\x03\x04"):
        raise InputError(f"{name_of(path)} is a zip or office file. Save it as plain text.")
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if raw.head.startswith(mark))
    try:
        return io.TextIOWrapper(io.BufferedReader(raw, 1 << 16), next(marked, encoding), "itg-mark")
    except LookupError:
        raise InputError(
            f"{quote(encoding)} is not a text encoding. Try one such as latin-1, cp1251 or gb18030."
        ) from None


def read_lines(path: PathLike, encoding: str | None = None) -> Iterator[str]:
    """The lines of a file, or of standard input for "-", without their LF, CRLF or CR.

    Compression and byte-order marks are told from the content. Otherwise the text is UTF-8, unless
    an encoding is given.
    """
    number = 0
    try:
        with ExitStack() as stack:
            text = _open_text(path, encoding or "utf-8", stack)
            while (line := text.readline(MAX_LINE + 1)) and line != "\x1a":  # DOS's end of file
                number += 1
                if _UNDECODED in line or "\0" in line or len(line) > MAX_LINE:
                    raise at_line(path, number, _complaint(line, text.encoding))
                yield line.rstrip("\n").lstrip("\ufeff")
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile):
        message = "the compressed data is cut short or damaged. Fetch or compress the file again."
        raise at_line(path, number + 1, message) from None
    except UnicodeError:
        message = f"this is not {encoding}. Give the exact --encoding, such as utf-16-le."
        raise at_line(path, number + 1, message) from None
    except OSError as error:
        raise unreadable(path, error) from None


def _complaint(line: str, encoding: str) -> str:
    if "\0" in line:
        return (
            "this holds NUL bytes, so it is not text, or is UTF-16 with no byte-order mark."
            " For that, give --encoding utf-16-le or utf-16-be."
        )
    if _UNDECODED in line:
        return (
            f"character {line.index(_UNDECODED) + 1} is not valid {encoding}. Give the file's"
            " encoding with --encoding, such as latin-1, cp1251, gb18030 or shift_jis."
        )
    return f"the line has more than {MAX_LINE:,} characters. Put one sentence on each line."
