"""Tables of word translations: GIZA++'s, fast_align's, a user's list, and our dictionary."""

import csv
import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from itg_torch.formats import tokens
from itg_torch.formats.parallel import fields
from itg_torch.formats.text import read_lines
from itg_torch.runtime.errors import InputError, at_line, name_of, quote
from itg_torch.runtime.files import PathLike

_HEADER = "source\ttarget\tp(target|source)\tp(source|target)\tcount"
_NULLS = ("<eps>", "NULL")
_ACTIVE = re.compile(
    r"""^(?=[\\=+\-@"])"""
)  # what a spreadsheet would take for a formula or a quote
_DIGITS = re.compile("[0-9]{1,18}")
Translation = tuple[str, str, float]


class Entry(NamedTuple):
    """A line of a learnt dictionary. Words are in their normalised forms."""

    source: str
    target: str
    forward: float  # p(target | source), among its links
    backward: float  # p(source | target)
    links: float  # the expected count


def as_cell(text: str) -> str:
    """Text for a tab-separated table: a backslash keeps it from being read as anything else."""
    return _ACTIVE.sub(r"\\", text)


def dictionary_lines(entries: Iterable[Entry]) -> Iterator[str]:
    yield _HEADER
    for source, target, forward, backward, links in entries:
        yield f"{as_cell(source)}\t{as_cell(target)}\t{forward:.4g}\t{backward:.4g}\t{links:.2f}"


def _columns(line: str, separator: str) -> list[str]:
    if separator in ",;":
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return tokens.split(line) if separator == " " else fields(line, separator == "|||")


def _rows(path: PathLike, encoding: str | None) -> Iterator[tuple[int, list[str]]]:
    """The first line that is not blank sets the separator."""
    separator, ours = None, False
    for number, line in enumerate(read_lines(path, encoding), 1):
        if separator is None and line.strip() == _HEADER:
            separator, ours = "\t", True
        elif line.strip():
            if separator is None:
                spaced = len(tokens.split(line)) > 1 and not re.match(r"[^ ,;]+[,;] ", line)
                marks = ("\t", "|||") if spaced else ("\t", "|||", ";", ",")
                separator = next((mark for mark in marks if mark in line), " ")
            try:
                row = [cell.strip(" \t") for cell in _columns(line, separator)]
            except csv.Error as error:
                raise at_line(path, number, f"{error}. Put one entry on each line.") from None
            while row and not row[-1]:
                row.pop()
            if row:
                yield number, [cell.removeprefix("\\") for cell in row[:3]] if ours else row


def _read_vocabulary(path: PathLike, encoding: str | None) -> dict[str, str]:
    words = {"0": _NULLS[0], "1": _NULLS[0]}  # GIZA++ keeps these for null and unknown
    for number, row in _rows(path, encoding):
        if len(row) != 3 or not _DIGITS.fullmatch(row[0]):
            raise at_line(path, number, "expected 'id word count'. Give GIZA++'s .vcb file.")
        words[row[0]] = row[1]
    return words


def read_translations(
    path: PathLike,
    encoding: str | None = None,
    vocabularies: tuple[PathLike, PathLike] | None = None,
) -> list[Translation]:
    """Source word, target word and probability, which is 1 if the table gives none.

    Args:
        path: lines of two words and maybe a number. If no number is above 0, they are logarithms.
        encoding: if not UTF-8.
        vocabularies: the source's and the target's, for a GIZA++ table of word numbers.
    """
    names = [_read_vocabulary(part, encoding) for part in vocabularies or ()]
    entries = []
    negative = 0
    for number, row in _rows(path, encoding):
        try:
            source, target, weight = row if len(row) == 3 else (*row, "1")
            value = float(weight)
            if not value < math.inf or not source or not target:
                raise ValueError
        except ValueError:
            message = "is not two words and an optional number such as 0.5. Correct or remove it."
            raise at_line(path, number, f"{quote(' '.join(row))} {message}") from None
        if names:
            if source not in names[0] or target not in names[1]:
                message = "a word number is not in its vocabulary. Give the source's file first."
                raise at_line(path, number, message)
            source, target = names[0][source], names[1][target]
        negative = negative or (number if value < 0 else 0)
        entries.append((source, target, value))
    if not entries:
        raise InputError(f"{name_of(path)} has no entries. Give lines of 'source target'.")
    if not names and all(_DIGITS.fullmatch(word) for entry in entries for word in entry[:2]):
        raise InputError(
            f"{name_of(path)} holds word numbers. Give --vocabularies SRC.vcb TGT.vcb."
        )
    if negative:
        if max(value for _, _, value in entries) > 1e-4:
            message = "the number is negative, but others are positive. Give probabilities or logs."
            raise at_line(path, negative, message)
        entries = [(source, target, math.exp(value)) for source, target, value in entries]
    return [(s, t, min(p, 1.0)) for s, t, p in entries if s not in _NULLS and t not in _NULLS]
