"""Combining two directions' links (Koehn, Och and Marcu 2003, section 4.5), as atools does."""

from collections.abc import Iterable

from itg_torch.formats.links import Link
from itg_torch.runtime.errors import InputError, quote

METHODS = ("intersect", "union", "grow-diag", "grow-diag-final", "grow-diag-final-and")
_NEIGHBOURS = [(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1) if a or b]


def symmetrize(
    forward: Iterable[Link], backward: Iterable[Link], method: str = "grow-diag-final-and"
) -> list[Link]:
    """Combine two sets of a pair's links, both given as (source position, target position)."""
    if method not in METHODS:
        raise InputError(f"there is no method {quote(method)}. Give one of: {', '.join(METHODS)}.")
    one, other = set(forward), set(backward)
    links = one | other if method == "union" else one & other
    rows, columns = {i for i, _ in links}, {j for _, j in links}

    def add(i: int, j: int) -> None:
        links.add((i, j))
        rows.add(i)
        columns.add(j)

    size = -1
    candidates = sorted(one ^ other)
    while method.startswith("grow") and size < len(links):
        size = len(links)
        for i, j in candidates:
            free = i not in rows or j not in columns
            if free and any((i + a, j + b) in links for a, b in _NEIGHBOURS):
                add(i, j)
    enough = all if method.endswith("-and") else any
    for i, j in sorted(one) + sorted(other) if "final" in method else ():
        if enough((i not in rows, j not in columns)):
            add(i, j)
    return sorted(links)
