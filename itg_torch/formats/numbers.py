"""A column of numbers as spreadsheets write them: decimal commas, grouped digits or percent."""

import logging
import math
import re
from collections.abc import Sequence

from itg_torch.runtime.errors import at_line, name_of, quote
from itg_torch.runtime.files import PathLike

_SPACING = re.compile("(?<=[0-9])[ \xa0\u202f\u2009'’](?=[0-9]{3}|%)")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?%?|-inf")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(?:\{mark}[0-9]{{3}})+%?") for mark in ".,"}


def _bare(cell: str) -> str:
    return _SPACING.sub("", cell.strip()).replace("−", "-")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_bare(cell)))


def _decimal_mark(cell: str) -> str | None:
    """Return the decimal mark that a number must have, or None if it could have either, as 1,234
    could.
    """
    last = max(".,", key=cell.rfind)
    if last not in cell:
        return None
    if not _GROUPED[last].fullmatch(cell):
        return last
    return ".,".replace(last, "") if cell.count(last) > 1 else None


def read_numbers(cells: Sequence[str], lines: Sequence[int], path: PathLike) -> list[float]:
    """Read cells that pass `is_number`, and that all have the same decimal mark."""
    bare = list(map(_bare, cells))
    mark = next(filter(None, map(_decimal_mark, bare)), None)
    doubtful = next((k for k, cell in enumerate(bare) if "." in cell or "," in cell), None)
    if mark is None and doubtful is not None:
        used = "." if "." in bare[doubtful] else ","
        is_fixed = all(
            used in cell for cell in bare
        )  # then either reading gives the same proportions
        mark = used if is_fixed else ".,".replace(used, "")
        if not is_fixed:
            logging.getLogger(__name__).warning(
                f"{name_of(path)}, line {lines[doubtful]:,}: {quote(cells[doubtful])} is read as"
                " thousands, as the other numbers are whole. If it is not, write a fourth decimal."
            )
    mark = mark or "."
    other = ".,".replace(mark, "")
    values = []
    for cell, line, text in zip(cells, lines, bare, strict=True):
        try:
            if other in text and not _GROUPED[other].fullmatch(text.partition(mark)[0]):
                raise ValueError
            value = float(text.replace(other, "").replace(mark, ".").removesuffix("%"))
            if value == math.inf:
                raise ValueError
        except ValueError:
            message = f"is not a number with {mark!r} before its decimals, like the others."
            raise at_line(path, line, f"{quote(cell)} {message} Correct it.") from None
        values.append(value / 100 if text.endswith("%") else value)
    return values
