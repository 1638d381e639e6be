"""The one place where text files are opened, decoded and cut into lines."""

import codecs
import io
import logging
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any

from itg_torch.runtime import compression
from itg_torch.runtime.errors import InputError, at_line, name_of, quote
from itg_torch.runtime.files import PathLike, unreadable

MAX_LINE = 1 << 24  # characters
Lines = Callable[[PathLike, str | None], Iterator[str]]  # as `read_lines`

_WIDE_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    b"<\0?\0": "utf-16-le",  # XML needs no mark
    b"\0<\0?": "utf-16-be",
}
_BYTE_ORDER_MARKS = _WIDE_MARKS | {codecs.BOM_UTF8: "utf-8"}
_DECLARED = re.compile(rb"""<\?xml [^>]*?encoding\s*=\s*["'](?!utf-?(?:16|32))([\w.-]+)""", re.I)
_CHARSET = re.compile(  # in the header of a gettext catalogue
    rb'(?:\s*+#[^\n]*+)*+\s*+msgid ""\s*+msgstr (?:"[^\n]*+\s*+)*?"[^\n]*?'
    rb"charset=(?!CHARSET)([\w.-]+)"
)
_NOT_TEXT = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a zip or office file. Unpack it, or save it as CSV or text",
    rb"mmap lm http|Q?blmt [0-9]": "a binary language model. Give the ARPA file that it came from",
    rb"PAR1\x15|ARROW1\0": "a Parquet or Arrow file. Save it as JSON Lines or CSV",
}
_UNDECODED = "\udcff"
_HEAD = 8  # bytes that tell a file's kind
_BLOCK = 1 << 15  # bytes that are decoded together
codecs.register_error("itg-mark", lambda error: (_UNDECODED, error.end))


class _Rewound(io.RawIOBase):
    """A stream whose first bytes can be looked at. It waits only for a pipe's first line."""

    def __init__(self, stream: Any) -> None:
        self._read = getattr(stream, "read1", stream.read)
        self.head = b""
        while len(self.head) < _HEAD and b"\n" not in self.head and (more := self._read(_BLOCK)):
            self.head += more
        self._unread = self.head

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread[: len(buffer)] or self._read(len(buffer))
        self._unread = self._unread[len(data) :]
        buffer[: len(data)] = data
        return len(data)


def is_plain(head: bytes) -> bool:
    """Tell whether a file with these first bytes is uncompressed, and not in UTF-16 or UTF-32."""
    is_packed = compression.by_content(head) or any(re.match(magic, head) for magic in _NOT_TEXT)
    return not is_packed and not head.startswith(tuple(_WIDE_MARKS))


def is_pipe(path: PathLike) -> bool:
    """Tell whether reading a file may have to wait for a writer."""
    if path != "-":
        return os.path.exists(path) and not os.path.isfile(path)
    try:
        return not sys.stdin.buffer.seekable() or sys.stdin.isatty()
    except (AttributeError, ValueError):
        return False


def can_reread(*paths: PathLike) -> bool:
    """Tell whether all these files can be read twice, which standard input and pipes cannot."""
    return all(path != "-" and os.path.isfile(path) for path in paths)


def _open(path: PathLike, stack: ExitStack) -> _Rewound:
    """Open and decompress a file.

    It is unbuffered, so a thread that waits on a pipe holds no lock.
    """
    if path != "-":
        raw = _Rewound(stack.enter_context(Path(path).open("rb", buffering=0)))  # noqa: SIM115
    elif sys.stdin is None:
        raise InputError("standard input is closed. Give a file.")
    else:
        raw = _Rewound(getattr(sys.stdin.buffer, "raw", sys.stdin.buffer))
    for _ in range(2):  # a download is sometimes compressed again
        if kind := compression.by_content(raw.head):
            raw = _Rewound(stack.enter_context(kind.reader(io.BufferedReader(raw))))
    for magic, what in _NOT_TEXT.items():
        if re.match(magic, raw.head):
            raise InputError(f"{name_of(path)} is {what}.")
    return raw


def _encoding_of(head: bytes, given: str | None) -> str:
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark))
    declared = _DECLARED.match(head) or _CHARSET.match(head)
    return next(marked, given or (declared[1].decode() if declared else "utf-8"))


def read_text(
    path: PathLike, encoding: str | None = None, note: Callable[[str], None] | None = None
) -> Iterator[str]:
    """Yield the text of a file, or of standard input for "-", in pieces as it arrives.

    Compression, byte-order marks and a document's own encoding are told from the content. Otherwise
    the text is UTF-8, unless an encoding is given. `note` is told which it is. A byte-order mark
    stays in the text.
    """
    line = 1
    try:
        with ExitStack() as stack:
            raw = _open(path, stack)
            blocks = iter(lambda: raw.read(_BLOCK) or b"", b"")
            encoding = _encoding_of(raw.head, encoding)
            if note is not None:
                note(encoding)
            for piece in decoded(blocks, encoding, path):
                line += piece.count("\n")
                yield piece
    except InputError:
        raise
    except Exception as error:
        if compression.is_damage(error):
            message = "the compressed data is cut short or damaged. Fetch or compress it again."
            raise at_line(path, line, message) from None
        if isinstance(error, OSError):
            raise unreadable(path, error) from None
        raise


def decoded(
    blocks: Iterable[bytes], encoding: str, path: PathLike, before: int = 0
) -> Iterator[str]:
    """Decode blocks of bytes.

    `before` is the number of the file's lines before them, for messages.
    """
    try:
        "a".encode(encoding)  # which refuses a codec that is not for text
        decoder = codecs.getincrementaldecoder(encoding)("itg-mark")
    except (LookupError, ValueError):
        raise InputError(
            f"{quote(encoding)} is not a text encoding. Try one such as latin-1, cp1251 or gb18030."
        ) from None
    column = 0
    for block in chain(blocks, [b""]):
        try:
            text = decoder.decode(block, not block)
        except UnicodeError:
            message = f"this is not {encoding}. Give the exact --encoding, such as utf-16-le."
            raise at_line(path, before + 1, message) from None
        if _UNDECODED in text or "\0" in text:
            fault = min(at for at in map(text.find, (_UNDECODED, "\0")) if at >= 0)
            end = "\n" if before or "\n" in text else "\r"
            start = text.rfind(end, 0, fault) + 1
            yield text[:start]
            complaint = _complaint(text[start:], fault - start + (0 if start else column), encoding)
            raise at_line(path, before + text.count(end, 0, start) + 1, complaint)
        before += text.count("\n")
        column = len(text) - text.rfind("\n") - 1 + (0 if "\n" in text else column)
        yield text


def _complaint(rest: str, column: int, encoding: str) -> str:
    if "\0" in rest.partition("\n")[0]:
        return (
            "this holds NUL bytes, so it is not text, or is UTF-16 with no byte-order mark."
            " For that, give --encoding utf-16-le or utf-16-be."
        )
    return (
        f"character {column + 1} is not valid {encoding}. Give the file's"
        " encoding with --encoding, such as latin-1, cp1251, gb18030 or shift_jis."
    )


def line_blocks(pieces: Iterable[str], path: PathLike, before: int = 0) -> Iterator[list[str]]:
    """Yield the lines that each piece of text completes. They end at LF, with any CRs before it.

    Another CR is a space, unless the text has no LF. Its first MAX_LINE characters tell that.
    """
    end = ""  # until it is known
    waiting: list[str] = []
    size = 0
    for piece in pieces:
        if not end and "\n" in piece:
            end = "\n"
        elif not end and size + len(piece) > MAX_LINE:
            end, piece, waiting, size = "\r", "".join([*waiting, piece]), [], 0
        cut = piece.rfind(end) + 1 if end else 0
        if size + (piece.find(end) if cut else len(piece)) > MAX_LINE:
            message = f"the line has more than {MAX_LINE:,} characters."
            raise at_line(path, before + 1, f"{message} Put one sentence on each line.")
        if cut:
            lines = _cut("".join([*waiting, piece[:cut]]), end, path, before)
            before += len(lines)
            waiting, size = [], 0
            yield lines
        waiting.append(piece[cut:])
        size += len(piece) - cut
    rest = "".join(waiting).removesuffix("\x1a")  # DOS's end of file
    if rest.strip("\ufeff"):
        end = end or "\r"
        yield _cut(rest.removesuffix(end) + end, end, path, before)


def _cut(text: str, end: str, path: PathLike, before: int) -> list[str]:
    if end == "\r" and "\n" in text:
        line = before + text.count("\r", 0, text.index("\n")) + 1
        raise at_line(path, line, "this has an LF, but the lines before end at CR. Use one kind.")
    if end == "\n" and "\r" in text:
        text = "\n".join([line.rstrip("\r") for line in text.split("\n")])
        if not before and text.count("\r", 0, text.index("\n")) > 2:
            logging.getLogger(__name__).warning(
                f"{name_of(path)}, line 1: its CRs are read as spaces, as the file also has an LF."
                " If they end lines, change them to LF."
            )
        text = text.replace("\r", " ")
    lines = text.split(end)[:-1]
    return [line.lstrip("\ufeff") for line in lines] if "\ufeff" in text else lines


def read_lines(path: PathLike, encoding: str | None = None) -> Iterator[str]:
    """Yield the lines of a file, without their ends."""
    return chain.from_iterable(line_blocks(read_text(path, encoding), path))


def split(line: str) -> list[str]:
    """Cut a line at ASCII spaces and tabs alone.

    Other white space, such as U+3000, can be a token.
    """
    line = line.replace("\t", " ").strip(" ")
    return line.split(" ") if line and "  " not in line else list(filter(None, line.split(" ")))
