"""Sentence pairs from the rows of a table: its separator, its header, and the two columns."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import dropwhile
from pathlib import PurePath

from itg_torch.formats import columns as naming
from itg_torch.formats import tables
from itg_torch.formats.columns import Columns, UnclearError
from itg_torch.formats.tables import BARS, TAB, Layout, Row, filled
from itg_torch.runtime.errors import InputError, at_line, name_of
from itg_torch.runtime.files import PathLike

_LINKS = re.compile(r"(?:\s*\d+[-?p]\d+(?:-[PS])?)*+(?:\s+-[0-9.e+-]+)?\s*")  # maybe with a score
_LINK_NAMES = ("links", "alignment", "alignments", "gold", "pharaoh")
_REMEDY = (
    "Write each pair as 'source ||| target' or with one tab between, the same way on every line,"
    " or give two files."
)
_log = logging.getLogger(__name__)


def _is_pair(cells: Sequence[str]) -> bool:
    return len(filled(cells)) > 1


def _text_of(head: Sequence[str]) -> list[str]:
    """Return the first lines of a head, from the first that is not blank."""
    return list(dropwhile(tables.is_blank, head))[: tables.HEAD_LINES] or [""]


def _touches(cells: Sequence[str]) -> bool:
    """Tell whether the cells touch their separators, as in a table.

    In a sentence a space follows a comma.
    """
    return not any(cell.startswith(" ") for cell in cells[1:] if cell.strip())


def _candidates(head: Sequence[str], is_csv: bool) -> list[Layout]:
    """List the layouts to try.

    Bars or tabs in the first line settle it, unless they may be quoted.
    """
    if layout := tables.declared(head):
        return [layout]
    first = _text_of(head)[0]
    if BARS in first and not (is_csv and first.count('"') > 1):
        return [Layout(BARS)]
    if TAB in first and not (is_csv and '"' in first):
        return [Layout(TAB)]
    text = "\n".join(_text_of(head))
    return [Layout(separator) for separator in tables.SEPARATORS if separator in text]


def _under_header(head: Sequence[str], layout: Layout, columns: Columns | None) -> Layout | None:
    names = [wanted for wanted in columns or () if not naming.is_number(wanted)]

    def has_names(cells: list[str]) -> bool:
        return all(naming.matches(name, cells, by_language=False) for name in names)

    def is_plain(cells: list[str]) -> bool:
        return naming.is_header(cells) and bool(names or not naming.may_be_words(cells))

    def is_data(cells: list[str]) -> bool:
        return tables.has_neighbours(cells) and (layout.separator in (BARS, TAB) or _touches(cells))

    if not names:
        return tables.with_header(head, layout, is_plain, is_data)
    by_name = tables.with_header(head, layout, has_names, lambda _: False)
    return by_name or tables.with_header(head, layout, is_plain, lambda _: False)


def _fit(head: Sequence[str], layout: Layout, is_csv: bool) -> tuple[float, int] | None:
    """Score how well the first rows agree with the very first under a layout, and count that one's
    cells.
    """
    found = [cells for _, cells in tables.first_rows(head, layout) if filled(cells)]
    if not found or len(found[0]) < 2:
        return None
    width = len(found[0])
    if layout.separator in (BARS, TAB):
        return 2 * sum(len(cells) > 1 for cells in found) / len(found), width
    is_quoted = _text_of(head[layout.above :])[0].startswith('"')
    if not (is_csv or layout.above or is_quoted or _touches(found[0])):
        return None
    return sum((len(cells) == width) * (1 + _touches(cells)) for cells in found) / len(found), width


def layout_of(head: Sequence[str], path: PathLike, columns: Columns | None) -> Layout | None:
    """Tell a file's layout from its first lines, or return None if they do not show it."""
    is_csv = ".csv" in PurePath(name_of(path).lower()).suffixes
    candidates = _candidates(head, is_csv)
    headed = list(filter(None, (_under_header(head, one, columns) for one in candidates)))
    if headed:
        return min(headed, key=lambda layout: layout.above)
    fits = [(fit, one) for one in candidates if (fit := _fit(head, one, is_csv))]
    if not fits:
        is_broken = _text_of(head)[0].startswith('"') and Layout(TAB) in candidates
        return Layout(TAB) if is_broken else None
    (_, width), layout = max(fits, key=lambda item: item[0][0])
    if layout.separator == TAB and any(len(c) == 2 for _, c in tables.first_rows(head, layout)):
        width = 2
    return layout._replace(width=width)


def _doubt_headers(head: Sequence[str], layout: Layout, path: PathLike) -> None:
    """Point out a row that is kept as a pair, and yet reads as a header."""
    for number, cells in tables.first_rows(head, layout)[:8]:
        if all(len(cell.split()) < 3 for cell in cells) and naming.is_header(cells):
            _log.warning(
                f"{name_of(path)}, line {number}: this may be a header, but is read as a pair."
                " If it is one, name its columns with --columns."
            )
            return


def _chosen(layout: Layout, first: list[str], columns: Columns | None) -> tuple[int, int]:
    """Return the indices of the source and the target.

    `first` is the first row with two cells of text.
    """
    if layout.header is not None:
        names = [
            name * (name.lower() not in _LINK_NAMES or bool(columns)) for name in layout.header
        ]
        return naming.choose(names, columns, ordered=True)
    if columns is not None:
        if not all(
            naming.is_number(wanted) and 0 < int(wanted) <= len(first) for wanted in columns
        ):
            raise UnclearError("no row names these columns, and they are not its numbers", first)
        source, target = naming.choose([""] * len(first), columns, ordered=True)
        return source, target
    texts = [k for k in filled(first) if k < 2 or not _LINKS.fullmatch(f" {first[k]}")]
    if len(texts) > 2:
        raise UnclearError("it is unclear which are the source and the target", first)
    return (texts[0], texts[1]) if len(texts) == 2 and layout.separator != BARS else (0, 1)


def _misshapen(path: PathLike, row: Row, layout: Layout) -> InputError:
    number, cells = row
    if layout.separator in (BARS, TAB) and layout.header is None:
        lacking = "no '|||'" if layout.separator == BARS else "no tab"
        found = f"{len(cells) - 1} separators, so the split is unclear" if cells[1:] else lacking
        return at_line(path, number, f"the line has {found}. {_REMEDY}")
    return at_line(
        path,
        number,
        f"the row has {len(cells)} cells, and does not fit the first. Put a cell that holds"
        f" {layout.separator!r} or a line break in quotation marks.",
    )


def no_layout(head: Sequence[str], path: PathLike) -> InputError:
    number = next(number for number, line in enumerate(head, 1) if not tables.is_blank(line))
    return at_line(path, number, f"the line has no tab. {_REMEDY} CSV may need a header row.")


def pairs(
    lines: Iterable[str],
    head: Sequence[str],
    layout: Layout,
    path: PathLike,
    columns: Columns | None,
    may_wait: bool,
) -> Iterator[tuple[str, str]]:
    """Yield a pair for each row under the header. `head` repeats the first of the `lines`."""
    sample = tables.first_rows(head, layout)
    number, first = next((row for row in sample if _is_pair(row[1])), (0, [""] * layout.width))
    try:
        source, target = sides = _chosen(layout, first, columns)
    except UnclearError as error:
        raise at_line(path, layout.above if layout.header else number or 1, str(error)) from None
    by_name = columns is not None and not all(map(naming.is_number, columns))
    tables.say_skipped(
        path, layout, logging.INFO if by_name and layout.above == 1 else logging.WARNING
    )
    if layout.header is None:
        _doubt_headers(head, layout, path)
    has_others = layout.header is not None or columns is not None
    free = layout.width if has_others else 0  # the cells that may hold anything
    if layout.header is None and columns is not None and layout.separator in (BARS, TAB):
        free = tables.MAX_RECORD
    is_usual = sides == (0, 1)
    has_said = False
    for number, cells in tables.rows(lines, layout, path, may_wait):
        if len(cells) == 2 and is_usual:
            yield cells[0], cells[1]
            continue
        others = (cell for k, cell in enumerate(cells[free:], free) if k not in sides)
        is_short = len(cells) <= max(sides) and bool(filled(cells))
        if not _LINKS.fullmatch(" ".join(others)) or (is_short and layout.header is None):
            raise _misshapen(path, (number, cells), layout)
        if is_short and not has_said:
            has_said = True
            _log.warning(
                f"{name_of(path)}, line {number:,}: a side is missing, so it has no links."
            )
        cells += [""] * (max(sides) + 1 - len(cells))
        yield cells[source], cells[target]
