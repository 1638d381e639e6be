"""Which source span may be translated next. Tests count the orders that each constraint admits.

Coverage is a bit for each source word, so a sentence has at most MAX_WORDS.
"""

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros

from itg_torch.jit.decorators import helper, inline, int64
from itg_torch.jit.hash_table import FULL

MAX_WORDS = 62
LIMIT, IBM, ITG, ITG_COVERAGE = range(4)  # monotone and free search are limits of 0 and MAX_WORDS


@inline
def bits(start: int, stop: int) -> int:
    return (1 << stop) - (1 << start)


@inline
def within_limit(limit: int, first_gap: int, last: int, start: int, stop: int) -> bool:
    """Moses's rule: the jump there, and the jump back to the first gap."""
    return abs(start - last) <= limit and (start == first_gap or stop - first_gap <= limit)


@inline
def beside_block(coverage: int, block_start: int, block_stop: int, start: int, stop: int) -> bool:
    """The ITG constraint: nothing covered lies between the top block of the stack and the span."""
    return not coverage & (
        bits(block_stop, start) if start >= block_stop else bits(stop, block_start)
    )


@inline
def passes_coverage_test(
    coverage: int, last_start: int, last_stop: int, start: int, stop: int
) -> bool:
    """Zens et al.'s: on the way there, never step from an uncovered word to a covered one."""
    if start >= last_stop:
        return not coverage & ~(coverage << 1) & bits(last_stop, start)
    return not coverage & ~(coverage >> 1) & bits(stop, last_start)


@inline
def is_skipped(coverage: int, skipped: int, start: int, stop: int) -> bool:
    """Whether a span is one whole skipped phrase. `skipped` has a bit at the start of each."""
    return skipped & bits(start, stop) == 1 << start and (skipped | coverage) >> stop & 1 == 1


@inline
def jumps_left(coverage: int, n: int, covered: int, last: int) -> int:
    """The words that a monotone completion would jump (Moore and Quirk 2007)."""
    open_ = ~coverage & bits(int64(0), n)
    first, stop = trailing_zeros(open_), 64 - leading_zeros(open_)
    return abs(first - last) + stop - first - (n - covered) if open_ else 0


@helper
def ways_to_skip(
    ranges: np.ndarray, start: int, stop: int, room: int, skipped: int, out: np.ndarray
) -> int:
    """Write the starts, as bits, of each cut of a stretch into phrases. Returns how many, or FULL.

    With those already skipped, there may be `room` phrases. `ranges[s, t]` holds a span's phrases.
    """
    while skipped:
        skipped, room = skipped & (skipped - 1), room - 1
    count, starts, at, end = 0, int64(0), start, start
    if start == stop:
        out[0] = 0
        return 1
    while room > 0 or starts:  # depth first; the phrase from `at` is tried with each `end`
        end += 1
        if end > stop or room <= 0:
            if not starts:
                break
            end, at, room = at, 63 - leading_zeros(starts), room + 1
            starts ^= 1 << at
        elif ranges[at, end, 0] < ranges[at, end, 1] and end < stop:
            starts, at, room = starts | 1 << at, end, room - 1
        elif ranges[at, end, 0] < ranges[at, end, 1]:
            if count == len(out):
                return FULL
            out[count], count = starts | 1 << at, count + 1
    return count
