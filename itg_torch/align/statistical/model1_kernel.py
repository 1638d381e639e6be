"""Model 1's posteriors and expected counts (Brown et al. 1993, section 4.1), in both directions.

`align.statistical.batch_arrays` has the terms, and `align.statistical.directional_tensor` is the
reference implementation.
"""

import math

import numpy as np

from itg_torch.align.statistical.batch_arrays import Findings, Sentences, WordPairs
from itg_torch.align.statistical.trellis import by_lengths
from itg_torch.jit.decorators import borrowing_kernel


@borrowing_kernel
def _model1(
    sentences: Sentences,
    word_pairs: WordPairs,
    null: float,
    order: np.ndarray,
    totals: np.ndarray,
    out: Findings,
) -> None:
    """Do the work of `model1`. `totals` is work space with a number for each token."""
    offsets, tokens, words = sentences
    first_word_pairs, first_slots, places, ratios = word_pairs
    links, log_ratios, sums, negligible = out
    one = np.float32(1)
    for place in range(len(order)):
        pair = np.uint64(order[place])
        after = pair + np.uint64(1)
        source = range(np.uint64(offsets[0, pair]), np.uint64(offsets[0, after]))
        target = range(np.uint64(offsets[1, pair]), np.uint64(offsets[1, after]))
        for side in range(2):
            others = offsets[1 - side, after] - offsets[1 - side, pair]
            for token in range(offsets[side, pair], offsets[side, after]):
                totals[token] = words[tokens[token]].null_ratio * np.float32(
                    others * null / (1 - null)
                )
        word_pair = np.uint64(first_word_pairs[pair])
        for i in source:
            first_slot, total = first_slots[i], np.float32(0)
            for j in target:
                slot = np.uint64(first_slot + places[word_pair])
                totals[j] += ratios[slot, 0]
                total += ratios[slot, 1]
                word_pair += np.uint64(1)
            totals[i] += total
        for side in range(2):
            others = offsets[1 - side, after] - offsets[1 - side, pair]
            for token in range(offsets[side, pair], offsets[side, after]):
                if len(log_ratios) and side + len(links) > 1:
                    log_ratios[pair] += math.log(totals[token] * (1 - null) / others)
                totals[token] = one / totals[token]
        word_pair = np.uint64(first_word_pairs[pair])
        for i in source:
            first_slot, scale = first_slots[i], totals[i]
            for j in target:
                slot = np.uint64(first_slot + places[word_pair])
                forward = ratios[slot, 0] * totals[j]
                backward = ratios[slot, 1] * scale if len(links) == 2 else one
                if len(sums):
                    count = forward * backward
                    count *= np.float32(count > negligible)
                    sums[slot, 0] += count
                    sums[slot, 1] += count * count
                else:
                    links[len(links) - 1, word_pair] = backward
                    links[0, word_pair] = forward
                word_pair += np.uint64(1)


def model1(sentences: Sentences, word_pairs: WordPairs, null: float, out: Findings) -> None:
    """Run Model 1 in as many directions as `out.links` has rows, even if those are empty."""
    order = by_lengths(*np.diff(sentences.offsets))  # in which their slots were numbered
    _model1(sentences, word_pairs, null, order, np.empty(len(sentences.tokens), np.float32), out)
