"""Which source span may be translated next (Zens et al. 2004, section 3).

The paper's test for the ITG constraint (section 3.2.2, equations 1 and 2) is `itg-coverage` here.
It admits more than an ITG does: 92 orders of five blocks, not 90. `itg` keeps a shift-reduce stack
of blocks, which is exact. Tests count the orders that each constraint admits.

Coverage is a bit for each source word, so a sentence has at most MAX_WORDS.
"""

import numpy as np

from itg_torch.jit.buffer import Buffer, add_row
from itg_torch.jit.decorators import helper, inline, int64
from itg_torch.jit.simd import leading_zeros, trailing_zeros
from itg_torch.translate.phrases.phrase_pairs import START, STOP

MAX_WORDS = 62
LIMIT, IBM, ITG, ITG_COVERAGE = range(4)  # monotone and free search are limits of 0 and MAX_WORDS


@inline
def bits(start: int, stop: int) -> int:
    return (1 << stop) - (1 << start)


@inline
def within_limit(limit: int, there: int, back: int, is_first_gap: bool) -> bool:
    """Apply Moses's jump limit to the jump to a span, and to the jump back to the first gap."""
    return there <= limit and (is_first_gap or back <= limit)


@inline
def beside_block(coverage: int, block_start: int, block_stop: int, start: int, stop: int) -> bool:
    """Test the ITG constraint: nothing covered lies between the stack's top block and the span."""
    return not coverage & (
        bits(block_stop, start) if start >= block_stop else bits(stop, block_start)
    )


@inline
def passes_coverage_test(
    coverage: int, last_start: int, last_stop: int, start: int, stop: int
) -> bool:
    """Apply Zens et al.'s test: the way to the span never steps from an uncovered word to a covered
    one.
    """
    if start >= last_stop:
        return not coverage & ~(coverage << 1) & bits(last_stop, start)
    return not coverage & ~(coverage >> 1) & bits(stop, last_start)


@inline
def is_skipped(coverage: int, skipped: int, start: int, stop: int) -> bool:
    """Tell whether a span is one whole skipped phrase. `skipped` has a bit at the start of each."""
    return skipped & bits(start, stop) == 1 << start and (skipped | coverage) >> stop & 1 == 1


@inline
def jumps_left(coverage: int, n: int, covered: int, last: int) -> int:
    """Count the words that a monotone completion would jump (Moore and Quirk 2007)."""
    open_ = ~coverage & bits(int64(0), n)
    first, stop = trailing_zeros(open_), 64 - leading_zeros(open_)
    return abs(first - last) + stop - first - (n - covered) if open_ else 0


@helper
def ways_to_skip(
    ranges: np.ndarray, start: int, stop: int, skips: int, skipped: int, ways: Buffer
) -> None:
    """List the starts, as bits, of each cut of a stretch into phrases (section 3.1).

    With those already skipped, there may be `skips` phrases. `ranges[s, t]` holds a span's phrases.
    """
    room = skips
    while skipped:
        skipped &= skipped - 1
        room -= 1
    if start == stop:
        ways[add_row(ways)] = 0
        return
    starts = int64(0)
    at = end = start
    while room > 0 or starts:  # depth first; the phrase from `at` is tried with each `end`
        end += 1
        if end > stop or room <= 0:
            if not starts:
                break
            end = at
            at = 63 - leading_zeros(starts)
            starts ^= 1 << at
            room += 1
        elif ranges[at, end, START] < ranges[at, end, STOP] and end < stop:
            starts |= 1 << at
            at = end
            room -= 1
        elif ranges[at, end, START] < ranges[at, end, STOP]:
            ways[add_row(ways)] = starts | 1 << at
