"""Which alignments an ITG can produce."""

from collections.abc import Collection
from enum import Enum

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from itg_torch.chart.core.tree import Tree
from itg_torch.formats.links import Link


class Verdict(Enum):
    WORDS = "an ITG over words"
    PHRASES = "an ITG with phrases as leaves"
    GAP = "none: linked words have a gap"
    ORDER = "none: inside-out order"


def judge(links: Collection[Link]) -> Verdict:
    """Tell which ITG, if any, can produce these links.

    Words that are connected by links form one leaf.
    """
    if not links:
        return Verdict.WORDS
    i, j = (np.unique(side, return_inverse=True)[1] for side in zip(*links, strict=True))
    n = i.max() + 1
    size = i.max() + j.max() + 2
    graph = coo_array((np.ones(len(i)), (i, n + j)), shape=(size, size))
    count, leaf = connected_components(graph, directed=False)
    source, target = (side[np.diff(side, prepend=-1) != 0] for side in (leaf[:n], leaf[n:]))
    if max(len(source), len(target)) > count:
        return Verdict.GAP
    try:
        Tree.from_links(enumerate(np.argsort(target)[source].tolist()), count, count)
    except ValueError:
        return Verdict.ORDER
    return Verdict.WORDS if count == len(links) else Verdict.PHRASES
