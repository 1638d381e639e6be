"""The chart for pairs of any length, pruned by given posteriors. Only a device needs torch.

Link matrices are stored flat, pair after pair. `shapes` is (pairs, 3): the index of each pair's
first entry, and its n and m.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from itg_torch.chart.core.tree import Tree, check_links
from itg_torch.chart.forest import chain, guided_kernel
from itg_torch.chart.forest.guided_kernel import COLUMNS, FIRST_WORD_PAIR


def locate(shapes: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the pair, the source word and the target word of some entries of the flat matrices."""
    pair = np.searchsorted(shapes[:, FIRST_WORD_PAIR], cells, "right") - 1
    i, j = np.divmod(cells - shapes[pair, FIRST_WORD_PAIR], shapes[pair, COLUMNS])
    return pair, i, j


def tree_within(links: Sequence[tuple[int, int]], n: int, m: int) -> Tree:
    """Build the tree of some links, or if no ITG can produce them all, of a large part of them."""
    check_links(links, n, m)
    with suppress(ValueError):
        return Tree.from_links(links, n, m)
    partner = guided_kernel.guide_within(np.unique([i * m + j for i, j in links]), n, m)
    return Tree.from_links([(i, j) for i, j in enumerate(partner.tolist()) if j >= 0], n, m)


def parse_guided(
    shapes: np.ndarray,
    posterior: np.ndarray,
    score: np.ndarray,
    search: guided_kernel.Search,
    pairs: np.ndarray | None = None,
    device: str | None = None,
    wants_marginals: bool = True,
) -> guided_kernel.Parses:
    """Find the marginals and best trees of some pairs, or all, as `guided_kernel` describes.

    Unless marginals are wanted, only the marks need be right.
    """
    cells = len(posterior)
    out = guided_kernel.Parses(
        np.zeros(cells, np.float32), np.zeros(cells, np.uint8), np.zeros(len(shapes)), np.zeros(2)
    )
    posterior, score = (np.ascontiguousarray(x, np.float32) for x in (posterior, score))
    if not np.isfinite(posterior.sum() + score.sum()):
        raise ValueError("the scores of links must be finite")
    pairs = np.arange(len(shapes)) if pairs is None else pairs
    if device is None:
        has_tree = np.zeros(len(shapes), bool)
        chain.mark_proved(pairs, shapes, posterior, score, search, out.marks, has_tree)
        pairs = pairs if wants_marginals else pairs[~has_tree[pairs]]
        if len(pairs):
            guided_kernel.parse_pairs(
                pairs, shapes, posterior, score, search, wants_marginals, has_tree, out
            )
    else:
        from itg_torch.chart.forest import guided_tensor

        guided_tensor.parse_pairs(pairs, shapes, posterior, score, search, out, device)
    return out
