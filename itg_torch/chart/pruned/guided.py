"""The pruned chart for pairs of any length, given posteriors to prune by. Needs no torch.

Link matrices are flat, pair after pair. `shapes` is (pairs, 3): each one's first cell, n and m.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from itg_torch.chart.pruned import guided_kernel
from itg_torch.chart.pruned.guided_kernel import COLUMNS, FIRST_CELL
from itg_torch.chart.tree import Tree


def locate(shapes: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pair, source position and target position of cells."""
    pair = np.searchsorted(shapes[:, FIRST_CELL], cells, "right") - 1
    i, j = np.divmod(cells - shapes[pair, FIRST_CELL], shapes[pair, COLUMNS])
    return pair, i, j


def buckets(n: np.ndarray, m: np.ndarray, cells: int) -> Iterator[np.ndarray]:
    """Groups of pairs of like lengths, of at most `cells` once padded unless a pair is larger."""
    longer = np.maximum(n, m)
    level = np.ceil(4 * np.log2(np.maximum(longer, 4)))
    for value in np.unique(level):
        pairs = np.flatnonzero(level == value)
        step = max(1, cells // int(n[pairs].max() * m[pairs].max()))
        yield from np.split(pairs, range(step, len(pairs), step))


def tree_within(links: Sequence[tuple[int, int]], n: int, m: int) -> Tree:
    """The links' tree, or if they have none, that of a large part of them."""
    with suppress(ValueError):
        return Tree.from_links(links, n, m)
    matrix = np.zeros(n * m, np.float32)
    marks = np.zeros(n * m, np.uint8)
    matrix[[i * m + j for i, j in links]] = 1
    guided_kernel.mark_guides(np.array([[0, n, m]]), matrix, marks)
    return Tree.from_links([divmod(cell, m) for cell in np.flatnonzero(marks).tolist()], n, m)


def parse_guided(
    shapes: np.ndarray,
    posterior: np.ndarray,
    score: np.ndarray,
    search: guided_kernel.Search,
    pairs: np.ndarray | None = None,
) -> guided_kernel.Parses:
    """Marginals and best trees for some pairs, or all, as `guided_kernel` describes."""
    cells = len(posterior)
    out = guided_kernel.Parses(
        np.zeros(cells, np.float32), np.zeros(cells, np.uint8), np.zeros(len(shapes)), np.zeros(2)
    )
    posterior, score = (np.ascontiguousarray(x, np.float32) for x in (posterior, score))
    if not np.isfinite(posterior.sum() + score.sum()):
        raise ValueError("the scores of links must be finite")
    pairs = np.arange(len(shapes)) if pairs is None else pairs
    guided_kernel.parse_pairs(pairs, shapes, posterior, score, search, out)
    return out
