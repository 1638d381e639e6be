"""Model 1's posteriors and expected counts (Brown et al. 1993, section 4.1), in both directions.

`align.statistical.batch_arrays` has the terms, and `align.statistical.directional_tensor` is the
reference implementation.
"""

import math

import numpy as np

from itg_torch.align.statistical.batch_arrays import Findings, Sentences, WordPairs
from itg_torch.jit.decorators import borrowing_kernel


@borrowing_kernel
def _model1(
    sides: tuple[Sentences, Sentences],
    word_pairs: WordPairs,
    null: float,
    totals: np.ndarray,
    out: Findings,
) -> None:
    """Do the work of `model1`. `totals` is (2, longest) work space, by direction and word."""
    _, first_slots, places, ratios = word_pairs
    links, sums = out.links, out.sums
    one = np.float32(1)
    for pair in range(len(word_pairs.offsets) - 1):
        starts = sides[0].offsets[pair], sides[1].offsets[pair]
        lengths = sides[0].offsets[pair + 1] - starts[0], sides[1].offsets[pair + 1] - starts[1]
        n, m = np.uint64(lengths[0]), np.uint64(lengths[1])
        first = np.uint64(word_pairs.offsets[pair])
        for side in range(2):
            odds = np.float32(lengths[1 - side] * null / (1 - null))
            for j in range(lengths[side]):
                word = sides[side].tokens[starts[side] + j]
                totals[1 - side, j] = sides[side].null_ratios[word] * odds
        for i in range(n):
            first_slot, total = first_slots[np.uint64(starts[0]) + i], np.float32(0)
            for j in range(m):
                slot = np.uint64(first_slot + places[first + i * m + j])
                totals[0, j] += ratios[slot, 0]
                total += ratios[slot, 1]
            totals[1, i] += total
        for direction in range(2):
            for j in range(lengths[1 - direction]):
                if len(out.log_ratios) and direction < len(links):
                    mean = totals[direction, j] * (1 - null) / lengths[direction]
                    out.log_ratios[pair] += math.log(mean)
                totals[direction, j] = one / totals[direction, j]
        for i in range(n):
            first_slot, scale = first_slots[np.uint64(starts[0]) + i], totals[1, i]
            for j in range(m):
                slot = np.uint64(first_slot + places[first + i * m + j])
                forward = ratios[slot, 0] * totals[0, j]
                backward = ratios[slot, 1] * scale if len(links) == 2 else one
                if links.shape[1]:
                    links[len(links) - 1, first + i * m + j] = backward
                    links[0, first + i * m + j] = forward
                if len(sums):
                    count = forward * backward
                    count *= np.float32(count > out.negligible)
                    sums[slot, 0] += count
                    sums[slot, 1] += count * count


def model1(
    sides: tuple[Sentences, Sentences], word_pairs: WordPairs, null: float, out: Findings
) -> None:
    """Run Model 1 in as many directions as `out.links` has rows, even if those are empty."""
    longest = max(np.diff(side.offsets).max(initial=0) for side in sides)
    _model1(sides, word_pairs, null, np.empty((2, longest), np.float32), out)
