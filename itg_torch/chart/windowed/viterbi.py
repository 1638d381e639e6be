"""The best alignment, from a windowed Viterbi chart. `chart.core.traceback` is the reference."""

from typing import NamedTuple

import numpy as np

from itg_torch.chart.core.shift_reduce import (
    ANY,
    INVERTED,
    LEAF,
    NOT_INVERTED,
    NOT_STRAIGHT,
    STRAIGHT,
)
from itg_torch.jit.decorators import helper, int64, kernel


class Viterbi(NamedTuple):
    """One pair's scores and chart."""

    leaf: np.ndarray  # (n, m, P, Q)
    source_null: np.ndarray
    target_null: np.ndarray
    straight: float
    inverted: float
    blocks: np.ndarray  # (s, height - 1, width - 1, kind, u)
    before: np.ndarray  # (n + 1, m + 1)
    linked: np.ndarray


@helper
def _last_piece(chart: Viterbi, t: int, v: int) -> tuple[int, int]:
    """Find where the last piece before t and v starts, searching back until the chart's score is
    met.
    """
    window = chart.blocks.shape[1]
    enough = chart.linked[t, v] - 1e-13 * (1 + abs(chart.linked[t, v]))
    best = -np.inf
    start = t - 1, v - 1
    source_rest = 0.0
    for s in range(t - 1, -1, -1):
        source_rest += chart.source_null[s + window] if s + window < t else 0.0
        rest = source_rest
        for u in range(v - 1, -1, -1):
            rest += chart.target_null[u + window] if u + window < v else 0.0
            piece = chart.blocks[s, min(t - s, window) - 1, min(v - u, window) - 1, NOT_STRAIGHT, u]
            if chart.before[s, u] + piece + rest > best:
                best = chart.before[s, u] + piece + rest
                start = s, u
        if best >= enough:
            break
    return start


@helper
def _best_rule(chart: Viterbi, kind: int, s: int, u: int, h: int, w: int) -> tuple[int, int, int]:
    """Find the best rule of a block of h x w words, and the sizes of its first part or of its
    leaf.
    """
    best = -np.inf
    choice = LEAF, 1, 1
    for p in range(1, min(chart.leaf.shape[2], h) + 1):
        for q in range(1, min(chart.leaf.shape[3], w) + 1):
            score = chart.leaf[s, u, p - 1, q - 1]
            score += chart.source_null[s + p : s + h].sum() + chart.target_null[u + q : u + w].sum()
            if score > best:
                best = score
                choice = LEAF, p, q
    blocks = chart.blocks
    for rule in range(STRAIGHT, INVERTED + 1):
        for k in range(1, h if rule != kind else 0):
            for j in range(1, w):
                if rule == STRAIGHT:
                    score = chart.straight + blocks[s, k - 1, j - 1, ANY, u]
                    score += blocks[s + k, h - k - 1, w - j - 1, NOT_STRAIGHT, u + j]
                else:
                    score = chart.inverted + blocks[s, k - 1, w - j - 1, ANY, u + j]
                    score += blocks[s + k, h - k - 1, j - 1, NOT_INVERTED, u]
                if score > best:
                    best = score
                    choice = rule, k, j
    return choice


@kernel
def trace(chart: Viterbi, n: int, m: int, leaves: np.ndarray) -> None:
    """Write the leaves of a pair of n and m words, as `chart.core.canonical.leaves` numbers
    them.
    """
    window = chart.blocks.shape[1]
    most_rows, most_columns = chart.leaf.shape[2:]
    stack = [(int64(ANY), n, m, n, m)]
    stack.pop()
    t, v = n, m
    join = 0.0
    while chart.linked[t, v] + join > chart.source_null[:t].sum() + chart.target_null[:v].sum():
        s, u = _last_piece(chart, t, v)
        stack.append((NOT_STRAIGHT, s, u, min(t - s, window), min(v - u, window)))
        t, v = s, u
        join = chart.straight
    while stack:
        kind, s, u, h, w = stack.pop()
        rule, k, j = _best_rule(chart, kind, s, u, h, w)
        if rule == LEAF:
            leaves[s] = (u * most_rows + k - 1) * most_columns + j - 1
        elif rule == STRAIGHT:
            stack.append((ANY, s, u, k, j))
            stack.append((NOT_STRAIGHT, s + k, u + j, h - k, w - j))
        else:
            stack.append((ANY, s, u + j, k, w - j))
            stack.append((NOT_INVERTED, s + k, u, h - k, j))
