"""Parallel text: two files, or one of any format, which is told from its content."""

import re
from collections.abc import Iterator
from itertools import chain, zip_longest

from itg_torch.formats import joint, memories, records, tables
from itg_torch.formats.columns import Columns
from itg_torch.formats.tables import Layout
from itg_torch.formats.text import Lines, is_pipe, line_blocks, read_lines, read_text
from itg_torch.formats.tokens import without_placeholder
from itg_torch.runtime.errors import InputError, counted, name_of
from itg_torch.runtime.files import PathLike

Pairs = Iterator[tuple[str, str]]
_WRAPPED = re.compile(r"\s*<s snum=\"?(\d{1,18})\"?>(.*)</s>\s*", re.DOTALL)
_START = 200  # characters that tell whether a file is XML


def _unwrap(line: str) -> str:
    """Take off the `<s snum=N> ... </s>` of the Hansards."""
    if "<" not in line:
        return line
    match = _WRAPPED.fullmatch(line)
    return match[2] if match else without_placeholder(line)


def sentence_numbers(path: PathLike, encoding: str | None = None) -> list[int]:
    """Each line's `snum`, or else its line number."""
    matches = map(_WRAPPED.fullmatch, read_lines(path, encoding))
    return [int(match[1]) if match else line for line, match in enumerate(matches, 1)]


def read_two_files(
    source: PathLike, target: PathLike, encoding: str | None = None, read: Lines = read_lines
) -> Pairs:
    """Line N of one file with line N of the other. Unequal lengths raise at the end."""
    if source == target == "-":
        raise InputError("only one file can be standard input. For joint lines, use -i -.")
    pairs = zip_longest(read(source, encoding), read(target, encoding))
    for shared, (left, right) in enumerate(pairs):
        if left is None or right is None:
            extra = 1
            blank = not (left or right or "").strip()
            for rest in pairs:
                extra = extra + 1
                blank = blank and not (rest[0] or rest[1] or "").strip()
            sizes = (shared, shared + extra) if left is None else (shared + extra, shared)
            raise InputError(
                f"{name_of(source)} has {counted(sizes[0], 'line')} but {name_of(target)} has"
                f" {sizes[1]:,}. Parallel files need one sentence a line, in the same order."
                + (" The extra lines at the end are blank: remove them." if blank else "")
            )
        yield _unwrap(left), _unwrap(right)


def _started(pieces: Iterator[str]) -> tuple[str, Iterator[str]]:
    """The start of a text, and all of it."""
    start = ""
    for piece in pieces:
        start += piece
        if len(start) >= _START or "\n" in start:
            break
    return start.lstrip("\ufeff"), chain([start], pieces)


def _pairs(path: PathLike, encoding: str | None, columns: Columns | None) -> Pairs:
    """A pipe's layout is told from as many lines as have come, so that none waits for the next."""
    start, pieces = _started(read_text(path, encoding))
    if memories.is_xml(start):
        yield from memories.xml_pairs(
            chain([next(pieces).lstrip("\ufeff \t\r\n")], pieces), path, columns
        )
        return
    blocks = line_blocks(pieces, path)
    may_wait = not is_pipe(path)
    head: list[str] = []
    answered = 0  # blank lines at the start of a pipe
    layout = None
    for block in chain(blocks, [[]]):
        head += block
        first = next(filter(str.strip, head), "")
        if not first:
            if not may_wait or not block:
                yield from [("", "")] * (len(head) - answered)
                answered = len(head)
            continue
        if records.is_json(first, path):
            lines = chain(head[answered:], chain.from_iterable(blocks))
            yield from records.json_pairs(lines, path, columns, answered)
            return
        is_all = not block or len(head) >= tables.MAX_ROW_LINES
        if is_all or not may_wait or len(head) >= tables.HEAD_LINES:
            if layout := joint.layout_of(head, path, columns):
                break
            if is_all:
                raise joint.no_layout(head, path)
    if layout is not None:
        layout = layout._replace(above=max(layout.above, answered))
        lines = chain(head, chain.from_iterable(blocks))
        yield from joint.pairs(lines, head, layout, path, columns, may_wait)


def _head(path: PathLike, encoding: str | None) -> list[str]:
    head: list[str] = []
    for block in line_blocks(read_text(path, encoding), path):
        head += block
        if len(head) >= tables.HEAD_LINES and any(map(str.strip, head)):
            break
    return head


def plain_layout(path: PathLike, encoding: str | None, columns: Columns | None) -> Layout | None:
    """That of a file with bars or tabs and no header, whose lines can be read apart."""
    if memories.is_xml(_started(read_text(path, encoding))[0]):
        return None
    head = _head(path, encoding)
    if records.is_json(next(filter(str.strip, head), ""), path):
        return None
    layout = joint.layout_of(head, path, columns)
    is_plain = layout and layout.separator in (tables.BARS, tables.TAB) and not layout.above
    return layout if is_plain else None


def read_joint(
    path: PathLike,
    encoding: str | None = None,
    read: Lines = read_lines,
    columns: Columns | None = None,
) -> Pairs:
    """Pairs from one file. Only one with a `plain_layout` may be read by another reader."""
    if read is not read_lines and (layout := plain_layout(path, encoding, columns)):
        head = _head(path, encoding)
        pairs = joint.pairs(read(path, encoding), head, layout, path, columns, may_wait=False)
    else:
        pairs = _pairs(path, encoding, columns)
    for source, target in pairs:
        if "<" in source or "<" in target:
            yield without_placeholder(source), without_placeholder(target)
        else:
            yield source, target
