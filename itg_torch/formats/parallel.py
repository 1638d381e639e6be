"""Parallel text: two files, or one with `source ||| target` or tab-separated lines."""

import os
import re
from collections.abc import Iterator
from itertools import zip_longest

from itg_torch.formats.text import Lines, read_lines
from itg_torch.runtime.errors import InputError, at_line, counted, name_of
from itg_torch.runtime.files import PathLike

_WRAPPED = re.compile(r"\s*<s snum=\"?(\d{1,18})\"?>(.*)</s>\s*", re.DOTALL)
_BARS = re.compile(r"(?<![^ \t])\|\|\|(?![^ \t])")
_QUOTED = re.compile(r'"(?:[^"]|"")*+"')
_TOUCHING = re.compile(r'"(?! ).*(?<! )"')
_LINKS = re.compile(r"(?:\s*\d+[-?p]\d+(?:-[PS])?)*+\s*")


def _unwrap(line: str) -> str:
    """Take off the `<s snum=N> ... </s>` of the Hansards."""
    match = _WRAPPED.fullmatch(line) if "<s snum" in line else None
    return match[2] if match else line


def sentence_numbers(path: PathLike, encoding: str | None = None) -> list[int]:
    """Each line's `snum`, or else its line number."""
    matches = map(_WRAPPED.fullmatch, read_lines(path, encoding))
    return [int(match[1]) if match else line for line, match in enumerate(matches, 1)]


def read_two_files(
    source: PathLike, target: PathLike, encoding: str | None = None, read: Lines = read_lines
) -> Iterator[tuple[str, str]]:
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


def fields(line: str, bars: bool) -> list[str]:
    """The columns of a joint line. Bars that touch a word count only if none stand alone."""
    if bars:
        parts = _BARS.split(line)
        return parts if len(parts) > 1 else line.split("|||")
    # Spreadsheets quote a cell that holds a quotation mark, and double the mark. Some quote all.
    parts = line.split("\t")
    every = all(_TOUCHING.fullmatch(part) for part in parts if part)
    return [
        part[1:-1].replace('""', '"')
        if (every or '""' in part[1:-1]) and _QUOTED.fullmatch(part)
        else part
        for part in parts
    ]


def read_joint(
    path: PathLike, encoding: str | None = None, read: Lines = read_lines
) -> Iterator[tuple[str, str]]:
    """Pairs from one file. Its first line sets the separator. A column of links is ignored."""
    bars = None
    if read is not read_lines:  # which may skip the first line
        bars = "|||" in next(filter(str.strip, read_lines(path, encoding)), "")
    for number, line in enumerate(read(path, encoding), 1):
        if not line.strip():
            yield "", ""
            continue
        bars = "|||" in line if bars is None else bars
        parts = fields(line, bars)
        if len(parts) < 2 or not _LINKS.fullmatch(" ".join(parts[2:])):
            separator = "'|||'" if bars else "tab"
            found = f"{len(parts) - 1} separators, so the split is unclear"
            raise at_line(
                path,
                number,
                f"the line has {found if len(parts) > 1 else f'no {separator}'}. Write each pair as"
                " 'source ||| target' or with one tab between, the same way on every line, or"
                " give two files.",
            )
        yield parts[0], parts[1]


def can_reread(*paths: PathLike) -> bool:
    """False for standard input and pipes."""
    return all(path != "-" and os.path.isfile(path) for path in paths)
