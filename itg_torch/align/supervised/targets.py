"""Gold links as the matrices that losses take."""

from collections.abc import Sequence

import numpy as np

from itg_torch.formats.links import Links


def link_matrices(gold: Sequence[Links], n: int, m: int) -> np.ndarray:
    """Return (2, pairs, n, m) masks of the sure links and of the possible ones."""
    matrices = np.zeros((2, len(gold), n, m), bool)
    for pair, links in enumerate(gold):
        for matrix, some in zip(matrices[:, pair], links, strict=True):
            matrix[tuple(np.array(list(some), int).reshape(-1, 2).T)] = True
    return matrices
