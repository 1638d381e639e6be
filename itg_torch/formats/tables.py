"""Rows of cells: lines with `|||` or tabs, and CSV and TSV as spreadsheets save them (RFC 4180)."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import dropwhile, islice, pairwise
from typing import NamedTuple

from itg_torch.formats.text import split
from itg_torch.runtime.errors import InputError, at_line, counted, name_of, quote
from itg_torch.runtime.files import PathLike

MAX_RECORD = 1 << 20  # characters of a row that runs over several lines, or of a unit of XML
MAX_ROW_LINES = 1000
HEAD_LINES = 30  # among which a header is looked for
BARS, TAB, SPACE = "|||", "\t", " "
SEPARATORS = (BARS, TAB, ";", ",", "|")  # from the least likely to be part of a sentence
Row = tuple[int, list[str]]  # its first line, and its cells
_BARS = re.compile(r"(?<![^ \t])\|\|\|(?![^ \t])")
_BLANK = re.compile(r'(?:\s*+\|\|\|)*+\s*+|(?:"")?(?:[,;](?:"")?)++')
_QUOTED = re.compile(r'"(?:[^"]|"")*+"')
_TOUCHING = re.compile(r'"(?! ).*(?<! )"')
_DECLARED = re.compile(r'"?sep=([^\w"])"?[,;\t]*')  # Excel's
_log = logging.getLogger(__name__)


def fields(line: str, bars: bool) -> list[str]:
    """Cut a line at bars or at tabs. Its quotation marks may well be text.

    Bars that touch a word count only if none stand alone.
    """
    if bars:
        parts = _BARS.split(line)
        return parts if len(parts) > 1 else line.split(BARS)
    parts = line.split(TAB)
    if '"' not in line:
        return parts
    # Spreadsheets quote a cell that holds a quotation mark, and double the mark. Some quote all.
    every = all(_TOUCHING.fullmatch(part) for part in parts if part and not part.isdigit())
    return [
        part[1:-1].replace('""', '"')
        if (every or '""' in part[1:-1]) and _QUOTED.fullmatch(part)
        else part
        for part in parts
    ]


def is_blank(line: str) -> bool:
    """Tell whether a line holds nothing but white space and the separators of empty cells."""
    return bool(_BLANK.fullmatch(line))


def _between_bars(line: str) -> list[str]:
    """Cut a line at its bars, and drop the one space on each side of them."""
    if " ||| " in line and line.count(BARS) == 1:
        return line.split(" ||| ")
    cells = fields(line, True)
    cells[:-1] = [cell.removesuffix(" ") for cell in cells[:-1]]
    return cells[:1] + [cell.removeprefix(" ") for cell in cells[1:]]


@cache
def _cell(separator: str) -> re.Pattern[str]:
    """Compile the pattern of a cell and its separator. The cell is quoted, left open, or bare."""
    mark = re.escape(separator)
    return re.compile(rf'(?: *"((?:[^"]|"")*+)(?:" *|(\Z))|([^{mark}\n]*+))({mark}|\Z)')


def _unquoted(text: str, separator: str) -> list[str] | None:
    """Parse a row as CSV.

    Returns None if a quote is left open, and [] if a bare cell has a line break.
    """
    if '"' not in text:
        return text.split(separator)
    cells = []
    place = 0
    while match := _cell(separator).match(text, place):
        quoted, left_open, bare, more = match.groups()
        if left_open is not None:
            return None
        cells.append(bare if quoted is None else quoted.replace('""', '"').replace("\n", " "))
        if not more:
            return cells
        place = match.end()
    return []


class Layout(NamedTuple):
    separator: str
    header: list[str] | None = None
    above: int = 0  # the lines before the first row of data
    width: int = 2  # the cells that a row is expected to have


class _Lines:
    """Numbered lines, which can be put back."""

    def __init__(self, lines: Iterable[str], first: int) -> None:
        self._lines = enumerate(lines, first)
        self._returned: list[tuple[int, str]] = []

    def __iter__(self) -> "_Lines":
        return self

    def __next__(self) -> tuple[int, str]:
        return self._returned.pop() if self._returned else next(self._lines)

    def put_back(self, taken: Sequence[tuple[int, str]]) -> None:
        self._returned += reversed(taken)


def _continued(line: str, lines: _Lines, layout: Layout) -> list[str]:
    """Parse a row whose quote goes on in later lines.

    If it is not closed, put those back and return [].

    Between tabs a quotation mark is often text, so lines that are whole rows are not joined there.
    """
    taken = []
    tabs = layout.width - 1 if layout.separator == TAB else MAX_RECORD
    is_whole = line.count(TAB) >= tabs
    size = len(line)
    for number, more in islice(lines, MAX_ROW_LINES - 1):
        taken.append((number, more))
        size += 1 + len(more)
        if size > MAX_RECORD or (is_whole and more.count(TAB) >= tabs):
            break
        # Each line starts inside a quote, so it alone tells whether the row ends with it.
        if '"' in more and _unquoted(f'"{more}', layout.separator) is not None:
            cells = _unquoted("\n".join([line, *(text for _, text in taken)]), layout.separator)
            if cells and (layout.separator != TAB or len(cells) == layout.width):
                return cells
            break
    lines.put_back(taken)
    return []


def _tabbed(line: str, lines: _Lines, layout: Layout, may_wait: bool) -> list[str]:
    """Cut a tabbed line that has a quotation mark, which may be a spreadsheet's or part of the
    text.
    """
    cells = fields(line, False)
    is_whole = len(cells) == layout.width
    strict = _unquoted(line, TAB)
    if strict is None:
        looks_ahead = may_wait or layout.header or not is_whole
        return (_continued(line, lines, layout) if looks_ahead else []) or cells
    if len(strict) != layout.width:
        return cells
    if not is_whole:
        return strict
    if layout.header is None:
        return cells
    parts = zip(line.split(TAB), strict, cells, strict=True)
    return [bare if _TOUCHING.fullmatch(part) else cell for part, bare, cell in parts]


def rows(
    lines: Iterable[str], layout: Layout, path: PathLike, may_wait: bool = True
) -> Iterator[Row]:
    """Yield the rows under the header. A line break in a cell becomes a space.

    Unless it `may_wait`, this reads no further than a whole row of a bare tabbed file.
    """
    separator = layout.separator
    lines = islice(lines, layout.above, None)
    if separator == BARS:
        yield from enumerate(map(_between_bars, lines), layout.above + 1)
        return
    if separator == SPACE:
        yield from enumerate(map(split, lines), layout.above + 1)
        return
    numbered = _Lines(lines, layout.above + 1)
    for number, line in numbered:
        if '"' not in line:
            yield number, line.split(separator)
        elif separator == TAB:
            yield number, _tabbed(line, numbered, layout, may_wait)
        elif cells := _unquoted(line, separator) or _continued(line, numbered, layout):
            yield number, cells
        else:
            raise at_line(
                path,
                number,
                f"a quoted cell is not closed within {MAX_ROW_LINES:,} lines and {MAX_RECORD:,}"
                ' characters. Close it, and write a quotation mark inside it as "".',
            )


def filled(cells: Sequence[str]) -> list[int]:
    return [place for place, cell in enumerate(cells) if cell.strip()]


def has_neighbours(cells: Sequence[str]) -> bool:
    """Tell whether two cells side by side are filled, which they are not in a row of titles."""
    return any(a.strip() and b.strip() for a, b in pairwise(cells))


def first_rows(head: Sequence[str], layout: Layout) -> list[Row]:
    """Return the first rows that can be read from a file's head, after any empty ones."""
    found = []
    try:
        for row in islice(
            dropwhile(lambda row: not filled(row[1]), rows(head, layout, "")), HEAD_LINES
        ):
            found.append(row)
    except InputError:
        pass
    return found


def declared(head: Sequence[str]) -> Layout | None:
    match = _DECLARED.fullmatch(head[0]) if head else None
    return Layout(match[1], above=1) if match else None


def with_header(
    head: Sequence[str],
    layout: Layout,
    is_header: Callable[[list[str]], bool],
    is_data: Callable[[list[str]], bool],
) -> Layout | None:
    """Return the layout under the first row that is a header, or None if a row of data comes
    first.
    """
    found = first_rows(head, layout)
    for number, cells in found:
        if len(filled(cells)) > 1 and is_header(cells):
            later = (start for start, _ in found if start > number)
            unbroken = head[number - 1].count('"') % 2 == 0
            above = number if unbroken else next(later, len(head) + 1) - 1
            return Layout(layout.separator, [cell.strip() for cell in cells], above, len(cells))
        if is_data(cells):
            break
    return None


def say_skipped(path: PathLike, layout: Layout, level: int = logging.WARNING) -> None:
    if layout.header is not None:
        names = ", ".join(quote(name, 20) for name in filter(None, layout.header[:6]))
        above = f", and {counted(layout.above - 1, 'line')} above it" if layout.above > 1 else ""
        _log.log(level, f"{name_of(path)}: skipped the header ({names}){above}.")
