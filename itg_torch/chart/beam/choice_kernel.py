"""Choosing a beam. `chart.beam.choice` explains it, and is the reference implementation."""

import math
from typing import NamedTuple

import numpy as np

from itg_torch.chart.beam.inside_outside import (
    NEVER,
    NONE,
    V_MASK,
    Index,
    find_edges,
    index_span,
    leaf_score,
    new_index,
)
from itg_torch.chart.core.canonical.keys import BITS, CLOSED, NO_CELL
from itg_torch.chart.core.shift_reduce import ANY, INVERTED, STRAIGHT
from itg_torch.jit.buffer import Buffer, add_row, new_buffer
from itg_torch.jit.decorators import borrowing, inline, int64
from itg_torch.jit.signals import interruptible, stop_at

LEAST_WEIGHT = 1e-30  # of a target word outside a cell
LEAST_CHANCE = 1e-6  # of its being linked


class Ranking(NamedTuple):
    """One pair's log-scores."""

    leaf: np.ndarray  # (n, m, P, Q)
    source_runs: np.ndarray
    target_runs: np.ndarray
    rules: np.ndarray  # (3,) by the rule's number; a leaf's is 0
    before: np.ndarray  # (n + 1, m) the weight of a target word's links to source words before s
    after: np.ndarray  # and to those from t on
    null: np.ndarray  # (m,) its weight unaligned
    cells: np.ndarray  # (s, t, u, v), or empty


@inline
def _insert(keys: np.ndarray, priorities: np.ndarray, key: int, priority: float) -> None:
    """Insert a key among the best so far, which are ordered by falling priority and then by key."""
    at = len(keys)
    while at and (
        priority > priorities[at - 1] or (priority == priorities[at - 1] and key < keys[at - 1])
    ):
        if at < len(keys):
            keys[at], priorities[at] = keys[at - 1], priorities[at - 1]
        at -= 1
    if at < len(keys) and priority > NEVER:
        keys[at], priorities[at] = key, priority


@borrowing
def _estimate(scores: Ranking, s: int, t: int, m: int, start: np.ndarray, end: np.ndarray) -> None:
    """Write the log outside estimate of a cell as start[u] + end[v].

    `_ending` has its last factor.
    """
    total = 0.0
    for j in range(m):
        start[j], end[j] = total, -total
        total += math.log(
            max(scores.before[s, j] + scores.after[t, j] + scores.null[j], LEAST_WEIGHT)
        )
    end[m] = -total


@inline
def _ending(scores: Ranking, s: int, t: int, m: int, v: int) -> float:
    """Return the log-probability that the target word after a cell is linked, as it must be."""
    if v == m:
        return 0.0
    linked = scores.before[s, v] + scores.after[t, v]
    return math.log(max(linked / max(linked + scores.null[v], LEAST_WEIGHT), LEAST_CHANCE))


@inline
def _leaf(scores: Ranking, s: int, t: int, u: int, v: int) -> float:
    best = NEVER
    for p in range(min(scores.leaf.shape[2], t - s)):
        for q in range(min(scores.leaf.shape[3], v - u)):
            best = max(best, leaf_score(scores, s, t, u, v, p, q))
    return best


class _Span(NamedTuple):
    """Work space for the source span in hand."""

    by_rule: np.ndarray  # (u, v, rule) of the candidates that have children
    candidates: Buffer  # their keys; `Index.slot` marks them too
    priorities: np.ndarray  # (slots,)
    start: np.ndarray
    end: np.ndarray


@borrowing
def _join(index: Index, span: _Span, by_kind: np.ndarray, s: int, t: int) -> None:
    """Make a candidate of each edge's parent."""
    by_rule, candidates, marks = span.by_rule, span.candidates, index.slot
    candidates.size = 0
    for number in range(index.edges.size):
        edge = index.edges[number]
        u, v = int64(edge.u), int64(edge.v)
        if marks[u, v] == NONE:
            marks[u, v] = 0
            by_rule[u, v, STRAIGHT] = by_rule[u, v, INVERTED] = NEVER
            candidates[add_row(candidates)] = u << BITS | v
        score = by_kind[s, edge.k, edge.left, ANY] + by_kind[edge.k, t, edge.right, edge.rule]
        by_rule[u, v, edge.rule] = max(by_rule[u, v, edge.rule], score)


@inline
def _by_rule(
    scores: Ranking, index: Index, span: _Span, s: int, t: int, key: int
) -> tuple[float, float, float]:
    """Return the best scores of a cell as a leaf, a straight node and an inverted node."""
    u, v = key >> BITS, key & V_MASK
    cell = scores.cells[s, t, u, v] if scores.cells.size else 0.0
    a = b = NEVER
    if index.slot[u, v] != NONE:
        a = span.by_rule[u, v, STRAIGHT] + scores.rules[STRAIGHT]
        b = span.by_rule[u, v, INVERTED] + scores.rules[INVERTED]
    return _leaf(scores, s, t, u, v) + cell, a + cell, b + cell


@borrowing
def _rank(
    scores: Ranking, index: Index, span: _Span, s: int, t: int, m: int, keys: np.ndarray
) -> None:
    """Put the best candidates and leaves into `keys`, after any key that is there.

    Most leaves are ruled out by a bound.
    """
    _, candidates, priorities, start, end = span
    _estimate(scores, s, t, m, start, end)
    for slot in range(len(priorities)):
        priorities[slot] = NEVER
    given = keys[0]
    if given != NO_CELL:
        priorities[0] = math.inf
    for number in range(candidates.size):
        key = candidates[number]
        u, v = key >> BITS, key & V_MASK
        bound = max(_by_rule(scores, index, span, s, t, key)) + start[u] + end[v]
        if bound >= priorities[-1] and key != given:
            _insert(keys, priorities, key, bound + _ending(scores, s, t, m, v))
    for u in range(m):
        for v in range(u + 1, m + 1):
            bound = _leaf(scores, s, t, u, v) + start[u] + end[v]
            if scores.cells.size:
                bound += scores.cells[s, t, u, v]
            if bound > NEVER and bound >= priorities[-1]:
                if index.slot[u, v] == NONE and u << BITS | v != given:
                    _insert(keys, priorities, u << BITS | v, bound + _ending(scores, s, t, m, v))
            elif v - u >= scores.leaf.shape[3] and not scores.cells.size:
                break  # a further null has no more weight than the word would have outside


@interruptible
def choose(scores: Ranking, n: int, m: int, kept: np.ndarray) -> float:
    """Write a pair's keys into `kept`, and return the best score of an alignment within them."""
    slots = kept.shape[2]
    index = new_index(n, m, slots)
    marks = index.slot
    by_kind = np.empty((n + 1, n + 1, slots, 3))
    candidates = new_buffer(np.empty(1024, np.int64))
    span = _Span(
        np.empty((m + 1, m + 1, 3)), candidates, np.empty(slots), np.empty(m), np.empty(m + 1)
    )
    total = scores.source_runs[0, n] + scores.target_runs[0, m]
    for t in range(1, n + 1):
        if stop_at(t, 8):
            return NEVER
        for s in range(t - 1, -1, -1):
            keys = kept[s, t]
            if keys[0] == CLOSED:
                keys[0] = NO_CELL
                index_span(index, kept, s, t)
                continue
            find_edges(index, kept, s, t, np.bool_(True))
            _join(index, span, by_kind, s, t)
            _rank(scores, index, span, s, t, m, keys)
            _sort(keys)
            for slot in range(slots):
                if keys[slot] == NO_CELL:
                    break
                c, a, b = _by_rule(scores, index, span, s, t, keys[slot])
                by_kind[s, t, slot, STRAIGHT], by_kind[s, t, slot, INVERTED] = max(b, c), max(a, c)
                by_kind[s, t, slot, ANY] = max(a, b, c)
                if t == n and keys[slot] & V_MASK == m:
                    prefixes = scores.source_runs[0, s] + scores.target_runs[0, keys[slot] >> BITS]
                    total = max(total, max(a, b, c) + prefixes)
            for number in range(candidates.size):
                marks[candidates[number] >> BITS, candidates[number] & V_MASK] = NONE
            index_span(index, kept, s, t)
    return total


@inline
def _sort(keys: np.ndarray) -> None:
    """Sort a few keys by insertion."""
    for done in range(1, len(keys)):
        key = keys[done]
        at = done
        while at and keys[at - 1] > key:
            keys[at] = keys[at - 1]
            at -= 1
        keys[at] = key
