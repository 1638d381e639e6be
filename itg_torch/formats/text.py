"""The one place where text files are opened and decoded."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from itg_torch.runtime.errors import InputError, at_line, name_of, quote
from itg_torch.runtime.files import PathLike, unreadable

MAX_LINE = 1 << 24  # characters
Lines = Callable[[PathLike, str | None], Iterator[str]]  # as `read_lines`

_WIDE_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BYTE_ORDER_MARKS = _WIDE_MARKS | {codecs.BOM_UTF8: "utf-8"}
_ZIP = b"PK\x03\x04"
_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"\xfd7zXZ\x00": lzma, rb"BZh\d1AY": bz2}
_UNDECODED = "\udcff"
_SUSPECT = (_UNDECODED, "\0", "\ufeff")
_BLOCK = 1 << 15  # characters that are checked together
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


def is_plain(head: bytes) -> bool:
    """Whether a file that starts so is neither packed nor in a wide encoding."""
    is_packed = any(re.match(magic, head) for magic in (*_COMPRESSIONS, _ZIP))
    return not is_packed and not head.startswith(tuple(_WIDE_MARKS))


def _open(path: PathLike, stack: ExitStack) -> _Rewound:
    raw = _Rewound(sys.stdin.buffer if path == "-" else stack.enter_context(Path(path).open("rb")))  # noqa: SIM115
    for magic, module in _COMPRESSIONS.items():
        if re.match(magic, raw.head):
            raw = _Rewound(stack.enter_context(module.open(io.BufferedReader(raw))))
    if raw.head.startswith(_ZIP):
        raise InputError(f"{name_of(path)} is a zip or office file. Save it as plain text.")
    return raw


def read_lines(path: PathLike, encoding: str | None = None) -> Iterator[str]:
    """The lines of a file, or of standard input for "-", without their LF, CRLF or CR.

    Compression and byte-order marks are told from the content. Otherwise the text is UTF-8, unless
    an encoding is given.
    """
    with _reading(path, lambda: 0), ExitStack() as stack:
        raw = _open(path, stack)
        marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if raw.head.startswith(mark))
        stream = io.BufferedReader(raw, 1 << 16)
        yield from checked_lines(stream, next(marked, encoding or "utf-8"), path)


def checked_lines(
    stream: io.BufferedIOBase, encoding: str, path: PathLike, before: int = 0
) -> Iterator[str]:
    """The lines of a stream, which follow so many others in the file."""
    try:
        text = io.TextIOWrapper(stream, encoding, "itg-mark")  # type: ignore[type-var]
    except LookupError:
        raise InputError(
            f"{quote(encoding)} is not a text encoding. Try one such as latin-1, cp1251 or gb18030."
        ) from None
    number = before
    try:
        with _reading(path, lambda: number):
            while block := text.read(_BLOCK) + text.readline(MAX_LINE + 1):
                lines = block.split("\n")
                if lines[-1] in ("", "\x1a"):  # DOS's end of file
                    lines.pop()
                if len(block) > MAX_LINE or any(mark in block for mark in _SUSPECT):
                    yield from _checked(lines, text.encoding, path, number)
                else:
                    yield from lines
                number += len(lines)
    except UnicodeError:
        message = f"this is not {encoding}. Give the exact --encoding, such as utf-16-le."
        raise at_line(path, number + 1, message) from None


def _checked(lines: list[str], encoding: str, path: PathLike, before: int) -> Iterator[str]:
    for number, line in enumerate(lines, before + 1):
        if _UNDECODED in line or "\0" in line or len(line) > MAX_LINE:
            raise at_line(path, number, _complaint(line, encoding))
        yield line.lstrip("\ufeff")


@contextmanager
def _reading(path: PathLike, lines_read: Callable[[], int]) -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile):
        message = "the compressed data is cut short or damaged. Fetch or compress the file again."
        raise at_line(path, lines_read() + 1, message) from None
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
