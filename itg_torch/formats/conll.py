"""Labelled text in CoNLL's columns: a row for each token, and a blank line after each sentence."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from itg_torch.formats.labels import LABEL
from itg_torch.formats.text import read_lines, split
from itg_torch.runtime.errors import at_line, quote
from itg_torch.runtime.files import PathLike

_DOCUMENT = "-DOCSTART-"  # CoNLL-2003 opens each so
_METADATA = re.compile(r"# *[^\s=]+(?: [^\s=]+)? =(?: |$)")  # such as "# sent_id = 1"
_MAX_ROWS = 100_000  # of a sentence
_SAMPLE = 100  # sentences within which a column of numbers must show


class Labelled(NamedTuple):
    """A sentence, and how its file is laid out."""

    line: int
    tokens: list[str]
    labels: list[str]
    separator: str
    starts_document: bool


class _Block(NamedTuple):
    line: int
    rows: list[list[str]]
    separator: str
    starts_document: bool

    @property
    def is_numbered(self) -> bool:
        return all(len(row) > 2 and row[0] == str(k) for k, row in enumerate(self.rows, 1))


def _cells(line: str) -> list[str]:
    """Cut a row. Between tabs, a token may hold spaces."""
    line = line.strip(" \t")
    return [cell.strip(" ") for cell in line.split("\t")] if "\t" in line else split(line)


def _is_row(cells: list[str]) -> bool:
    return len(cells) > 1 and bool(LABEL.fullmatch(cells[-1]))


def _rows(lines: list[tuple[int, str]], path: PathLike) -> list[tuple[int, str]]:
    """Leave a sentence's comments out. A `#` with the others' columns and a label is a token."""
    widths = {len(_cells(line)) for _, line in lines if not line.startswith("#")}
    rows = []
    for number, line in lines:
        cells = _cells(line)
        if line.startswith("#"):
            fits = _is_row(cells) and (len(cells) in widths or not widths)
            if not fits or _METADATA.match(line):
                continue
        elif not _is_row(cells):
            raise at_line(
                path,
                number,
                f"{quote(line)} is not like 'Paris NNP B-LOC'. Give the token first and its label"
                " last.",
            )
        rows.append((number, line))
    return rows


def _blocks(lines: Iterable[str], path: PathLike) -> Iterator[_Block]:
    waiting: list[tuple[int, str]] = []
    starts_document = False
    for number, line in enumerate(chain(lines, [""]), 1):
        is_start = line.startswith(_DOCUMENT)
        if line.strip(" \t") and not is_start:
            waiting.append((number, line))
            if len(waiting) > _MAX_ROWS:
                message = f"the sentence has over {_MAX_ROWS:,} rows. End each with a blank line."
                raise at_line(path, waiting[0][0], message)
            continue
        if rows := _rows(waiting, path):
            separator = "\t" if "\t" in rows[0][1].strip() else " "
            yield _Block(rows[0][0], [_cells(row) for _, row in rows], separator, starts_document)
            starts_document = False
        waiting = []
        starts_document |= is_start


def read_conll(path: PathLike, encoding: str | None = None) -> Iterator[Labelled]:
    """Read sentences whose labels are in the last column.

    The tokens are in the first column, or in the second if the first numbers them.
    """
    blocks = _blocks(read_lines(path, encoding), path)
    head: list[_Block] = []
    for block in blocks:  # a single row that starts with "1" proves nothing
        head.append(block)
        if len(block.rows) > 1 or not block.is_numbered or len(head) == _SAMPLE:
            break
    is_numbered = all(block.is_numbered for block in head)
    for line, rows, separator, starts_document in chain(head, blocks):
        tokens = [row[is_numbered and len(row) > 2] or "_" for row in rows]
        yield Labelled(line, tokens, [row[-1] for row in rows], separator, starts_document)


def format_conll(tokens: Sequence[str], labels: Sequence[str], like: Labelled) -> str:
    """Write two columns. The writer's line end then makes the blank line.

    An empty sentence gets the token `_`, so that the later ones keep their numbers.
    """
    rows = list(zip(tokens, labels, strict=True)) or [("_", "O")]
    start = f"{_DOCUMENT}{like.separator}O\n\n" if like.starts_document else ""
    return start + "".join(f"{token}{like.separator}{label}\n" for token, label in rows)
