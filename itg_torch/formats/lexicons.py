"""Tables of word translations: GIZA++'s, fast_align's, a user's list, and our dictionary."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from itg_torch.formats import columns as naming
from itg_torch.formats import tables
from itg_torch.formats.numbers import is_number, read_numbers
from itg_torch.formats.tables import Layout, Row
from itg_torch.formats.text import read_lines, split
from itg_torch.runtime.errors import InputError, at_line, name_of, quote
from itg_torch.runtime.files import PathLike

_HEADER = "source\ttarget\tp(target|source)\tp(source|target)\tcount"
_NULLS = ("<eps>", "NULL")
_ACTIVE = re.compile(
    r"""^(?=[\\=+\-@"])"""
)  # what a spreadsheet would take for a formula or a quote
_DIGITS = re.compile("[0-9]{1,18}")
_WEIGHT = re.compile(r"prob|^p\b|count|freq|score|weight|conf|^n$|wahrsch|anzahl", re.IGNORECASE)
_ROUNDING = 1e-4
Translation = tuple[str, str, float]


class Entry(NamedTuple):
    """A line of a learnt dictionary. Words are in their normalised forms, unless it is cased."""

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


def _trimmed(cells: Sequence[str]) -> list[str]:
    row = [cell.strip() or cell.strip(" \t") for cell in cells]  # U+3000 alone is a word
    while row and not row[-1]:
        row.pop()
    return row


def _is_entry(cells: Sequence[str]) -> bool:
    row = [cells[place] for place in tables.filled(cells)]
    return tables.has_neighbours(cells) and (len(row) == 2 or (len(row) == 3 and is_number(row[2])))


def _layout(head: list[str]) -> Layout:
    """That with a header, or else that under which the most rows are entries, and with numbers."""
    text = "\n".join(head)
    layouts = [Layout(mark) for mark in (*tables.SEPARATORS, tables.SPACE) if mark in text]
    layouts = list(filter(None, [tables.declared(head)])) or layouts or [Layout(tables.SPACE)]

    def fit(layout: Layout) -> tuple[int, int]:
        entries = [cells for _, cells in tables.first_rows(head, layout) if _is_entry(cells)]
        return len(entries), sum(len(tables.filled(cells)) for cells in entries)

    def under_header(layout: Layout) -> Layout | None:
        rows = [_trimmed(cells) for _, cells in tables.first_rows(head, layout)]

        def is_header(cells: list[str]) -> bool:
            has_numbers = any(len(row) == 3 and is_number(row[2]) for row in rows)
            names_numbers = has_numbers and len(_trimmed(cells)) == 3 and _WEIGHT.search(cells[2])
            return bool(names_numbers) or (
                naming.is_header(cells) and not naming.may_be_words(cells)
            )

        return tables.with_header(head, layout, is_header, _is_entry)

    if headed := list(filter(None, map(under_header, layouts))):
        return min(headed, key=lambda layout: layout.above)
    best = max(layouts, key=fit)
    return best._replace(
        width=max((len(row) for _, row in tables.first_rows(head, best)), default=2)
    )


def _places(layout: Layout, head: list[str], path: PathLike) -> list[int]:
    """Find the columns of the source word, the target word and the number."""
    if layout.header is None:
        used = (tables.filled(cells) for _, cells in tables.first_rows(head, layout))
        first = min(chain.from_iterable(used), default=0)
        return [first, first + 1, first + 2]
    names = layout.header
    weights = [k for k, name in enumerate(names) if _WEIGHT.search(name)]
    sides = naming.only_sides([name * (k not in weights) for k, name in enumerate(names)])
    if sides is None:
        message = f"it is unclear which columns hold the words. There are: {naming.listing(names)}."
        raise at_line(path, layout.above, f"{message} Name them source and target.")
    if not weights and len(names) == 3 == max(sides) + 2:
        thirds = [cells[2] for _, cells in tables.first_rows(head, layout) if _trimmed(cells)[2:]]
        weights = [2] * all(map(is_number, thirds))
    return [*sides, *weights[:1]]


def _rows(path: PathLike, encoding: str | None) -> Iterator[Row]:
    """Yield the rows that are not empty, with the source word first."""
    lines = read_lines(path, encoding)
    head = list(islice(lines, tables.HEAD_LINES))
    layout = _layout(head)
    places = _places(layout, head, path)
    is_ours = _HEADER in head
    if not is_ours:
        tables.say_skipped(path, layout)
    for number, cells in tables.rows(chain(head, lines), layout, path):
        if layout.header is not None and len(_trimmed(cells)) <= layout.width:
            cells = [cells[place] if place < len(cells) else "" for place in places]
        elif not tables.filled(cells[: places[0]]):
            cells = cells[places[0] :]
        if row := _trimmed(cells):
            yield number, [cell.removeprefix("\\") for cell in row] if is_ours else row


def _read_vocabulary(path: PathLike, encoding: str | None) -> dict[str, str]:
    words = {"0": _NULLS[0], "1": _NULLS[0]}  # GIZA++ keeps these for null and unknown
    for number, row in enumerate(map(split, read_lines(path, encoding)), 1):
        if not row:
            continue
        if len(row) != 3 or not _DIGITS.fullmatch(row[0]):
            raise at_line(path, number, "expected 'id word count'. Give GIZA++'s .vcb file.")
        words[row[0]] = row[1]
    return words


def as_probabilities(entries: Sequence[Translation]) -> list[Translation]:
    """Normalise counts by source word. The numbers are taken for counts if any is above 1."""
    if max((value for *_, value in entries), default=0) <= 1 + _ROUNDING:
        return [(source, target, min(value, 1.0)) for source, target, value in entries]
    words = [unicodedata.normalize("NFKC", source).casefold() for source, *_ in entries]
    totals: defaultdict[str, float] = defaultdict(float)
    for word, (*_, count) in zip(words, entries, strict=True):
        totals[word] += count
    return [
        (source, target, count and count / totals[word])
        for word, (source, target, count) in zip(words, entries, strict=True)
    ]


def read_translations(
    path: PathLike,
    encoding: str | None = None,
    vocabularies: tuple[PathLike, PathLike] | None = None,
) -> list[Translation]:
    """Read (source word, target word, probability). The probability is 1 if the table gives none.

    Args:
        path: lines of two words and maybe a probability, its logarithm or a count.
        encoding: if not UTF-8.
        vocabularies: the source's and the target's, for a GIZA++ table of word numbers.
    """
    names = [_read_vocabulary(part, encoding) for part in vocabularies or ()]
    lines, pairs, cells = [], [], []
    for number, row in _rows(path, encoding):
        source, target, weight, *more = (*row, "", "")[: max(len(row), 3)]
        if more or not source or not target or (weight and not is_number(weight)):
            message = "is not two words and an optional number such as 0.5. Correct or remove it."
            raise at_line(path, number, f"{quote(' '.join(row))} {message}")
        if names:
            if source not in names[0] or target not in names[1]:
                message = "a word number is not in its vocabulary. Give the source's file first."
                raise at_line(path, number, message)
            source, target = names[0][source], names[1][target]
        lines.append(number)
        pairs.append((source, target))
        cells.append(weight or "1")
    if not pairs:
        raise InputError(f"{name_of(path)} has no entries. Give lines of 'source target'.")
    if not names and all(map(_DIGITS.fullmatch, chain.from_iterable(pairs))):
        raise InputError(
            f"{name_of(path)} holds word numbers. Give --vocabularies SRC.vcb TGT.vcb."
        )
    if not names and all(is_number(target) and not is_number(source) for source, target in pairs):
        raise InputError(f"{name_of(path)} has one column of words. Give their translations too.")
    values = read_numbers(cells, lines, path)
    if min(values) < 0:
        if max(values) > _ROUNDING:
            message = "the number is negative, but others are positive. Give probabilities or logs."
            raise at_line(path, lines[[value < 0 for value in values].index(True)], message)
        values = list(map(math.exp, values))
    entries = [(*pair, value) for pair, value in zip(pairs, values, strict=True)]
    return [
        (s, t, p) for s, t, p in as_probabilities(entries) if s not in _NULLS and t not in _NULLS
    ]
