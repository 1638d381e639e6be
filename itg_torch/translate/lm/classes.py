"""Word classes, induced from text."""

import numpy as np
from scipy.sparse import csr_array

from itg_torch.translate.lm.exchange import exchange

_PASSES = 6


def induce(tokens: np.ndarray, offsets: np.ndarray, words: int, size: int) -> np.ndarray:
    """Assign each word a class below `size`.

    The start is the order of frequency, so nothing is random.
    """
    rank = np.argsort(np.argsort(-np.bincount(tokens, minlength=words), kind="stable"))
    text = np.insert(rank[tokens], offsets, words)
    after = csr_array((np.ones(len(text) - 1), (text[:-1], text[1:])), shape=(words + 1, words + 1))
    classes = np.append(np.minimum(np.arange(words), size - 1), size)
    joint = np.zeros((size + 1, size + 1))
    np.add.at(joint, (classes[text[:-1]], classes[text[1:]]), 1)
    tables = [
        (bigrams.data, bigrams.indices, bigrams.indptr) for bigrams in (after, csr_array(after.T))
    ]
    for _ in range(_PASSES):
        if not exchange(*tables, classes, joint):
            break
    return classes[rank].astype(np.int32)
