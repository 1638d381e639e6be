"""A batch as the kernels of Model 1 and the HMM read it, and the arrays that they write.

A direction *generates* one sentence's words from the other's, the *given* one. Direction 0
generates the target. A word pair's *ratio* is the probability of the generated word given the
other, over its probability alone. Word pairs are flat, pair after pair, each in source-major order.
"""

from typing import NamedTuple

import numpy as np

WORD = np.dtype([("null_ratio", np.float32), ("kind", np.uint32)])  # the latter is the HMM's class


class Sentences(NamedTuple):
    """Both sides of a batch. The target's tokens and words follow the source's."""

    offsets: np.ndarray  # (2, pairs + 1) by side, where each sentence starts among the tokens
    tokens: np.ndarray  # indices into `words`
    words: np.ndarray  # of `WORD`


class WordPairs(NamedTuple):
    """Where a batch's word pairs find their ratios, as `slot_kernels` describes."""

    offsets: np.ndarray  # (pairs + 1,)
    first_slots: np.ndarray  # by source token
    places: np.ndarray  # by word pair, from its source token's first slot
    ratios: np.ndarray  # (slots, 2) in each direction


class Findings(NamedTuple):
    """A kernel's outputs. It skips any array that has no entries.

    Callers ask either for `links`, to decode, or for `sums`, to train.
    """

    links: np.ndarray  # (directions, word pairs) posteriors
    log_ratios: np.ndarray  # by pair, zeros, which get the sum over the directions
    sums: np.ndarray  # (slots, 2), which get each link's expected count and its square added
    negligible: np.float32  # a link with no higher count is not added
