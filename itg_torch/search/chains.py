"""The outside estimate `order`, compiled for the CPU. It is in none of the papers.

`estimates.py` has the same estimate as tensor operations.

Between two neighbouring links of a tree stands one rule, which is straight if the second link goes
further right. So the words outside a cell are a chain. Each takes null or any partner outside the
cell, even one that is taken, and pays for the rule between it and the last link.
"""

import numpy as np

from itg_torch.chart.core.vector_semirings import (
    LANES,
    Tropical,
    add,
    load,
    mul,
    splat,
    store,
    zero,
)
from itg_torch.jit.decorators import borrowing, helper, int64
from itg_torch.jit.signals import interruptible, stop_at
from itg_torch.search.astar_kernel import Estimate, span_number

_ROW = 8 * LANES  # bytes: one number for each of the spans that are worked on side by side
_LAST, _OPEN, _AHEAD, _ARRIVING = range(4)  # the rows of each partner in the work space


@borrowing
def _run(
    semiring: Tropical,
    scores: np.ndarray,
    starts: np.ndarray,
    work: np.ndarray,
    mirror: bool,
    out: np.ndarray,
) -> None:
    """Run the chains of LANES spans.

    A row of `scores` holds a word's links, its null, the two rules, and the sum of earlier nulls.

    A partner is reached from the left by a straight rule, and from the right by an inverted one.
    Words sweep the partners in turns from either end, and each leaves the next its running best.
    """
    m = len(work)
    base = int64(work.ctypes.data)
    for i in range(len(scores)):
        row = int64(scores.ctypes.data) + 8 * i * (m + 4)
        null = splat(semiring, row + 8 * m, 8)
        rule = splat(semiring, row + 8 * (m + 1 + i % 2), 8)
        behind = splat(semiring, row + 8 * (m + 3), 8)
        running = zero(semiring)
        j = (m - 1) * (i % 2)
        for _ in range(m):
            at = base + 4 * _ROW * j
            last = load(semiring, at)
            arriving = add(semiring, behind, load(semiring, at + _AHEAD * _ROW))
            behind = add(semiring, behind, mul(semiring, last, rule))
            link = mul(semiring, splat(semiring, row + 8 * j, 8), load(semiring, at + _OPEN * _ROW))
            last = add(semiring, mul(semiring, last, null), mul(semiring, arriving, link))
            store(semiring, last, at)
            store(semiring, arriving, at + _ARRIVING * _ROW)
            store(semiring, running, at + _AHEAD * _ROW)
            running = add(semiring, running, mul(semiring, last, rule))
            j += 1 - 2 * (i % 2)
        for k in range(LANES):
            out[len(out) - 1 - i if mirror else i, k] = work[starts[k], _ARRIVING, k]


@helper
def _arrivals(
    semiring: Tropical, link: np.ndarray, null: np.ndarray, rules: tuple[float, float], mirror: bool
) -> np.ndarray:
    n, m = link.shape
    spans = np.zeros((2, -(-span_number(int64(0), m + 1) // LANES) * LANES), np.int64)
    for v in range(1, m + 1):
        for u in range(v):
            at = span_number(u, v)
            spans[0, at], spans[1, at] = (m - v, m - u) if mirror else (u, v)
    scores = np.zeros((n + 1, m + 4))
    for i in range(n + 1):
        row = max(n - 1 - i, 0) if mirror else min(i, n - 1)
        for j in range(m):
            scores[i, j] = link[row, m - 1 - j if mirror else j]
        scores[i, m], scores[i, m + 1], scores[i, m + 2] = null[row], rules[0], rules[1]
        scores[i, m + 3] = scores[i - 1, m + 3] + scores[i - 1, m] if i else 0.0
    out, room = np.empty((n + 1, spans.shape[1])), np.empty((4 * m + 1) * LANES)
    skipped = -int64(room.ctypes.data) % _ROW // 8  # so that no row straddles two cache lines
    work = room[skipped : skipped + 4 * m * LANES].reshape(m, 4, LANES)
    for first in range(0, spans.shape[1], LANES):
        if stop_at(first // LANES, 512):
            break
        for j in range(m):
            for k in range(LANES):
                inside = spans[0, first + k] <= j < spans[1, first + k]
                work[j, _LAST, k] = work[j, _AHEAD, k] = -np.inf
                work[j, _OPEN, k] = -np.inf if inside else 0.0
        _run(semiring, scores, spans[0, first:], work, mirror, out[:, first:])
    return out


@interruptible
def new_chains(
    semiring: Tropical, link: np.ndarray, null: np.ndarray, rules: tuple[float, float]
) -> Estimate:
    """Tabulate the estimate for one side, in O(n m^3) time and O(n m^2) memory."""
    mirror = len(link) > 0  # always True; a literal would make Numba compile the helper twice
    return Estimate(
        _arrivals(semiring, link, null, rules, not mirror),
        _arrivals(semiring, link, null, rules, mirror),
    )
