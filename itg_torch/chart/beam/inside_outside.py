"""Inside, outside and Viterbi over the cells that a beam or a mask keeps, in log space.

The grammar is that of `chart.dense.reference`, and `chart.beam.circuit` is the reference
implementation. No edge is stored: each pass finds a span's edges again, from an index of right
children by their ends, so memory is O(n^2 k).

Scores may be complex. Then their imaginary parts are tiny tangents, and those of the marginals are
a Hessian-vector product: the complex step (Squire and Trapp 1998).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from itg_torch.chart.core.canonical.keys import BITS, NO_CELL
from itg_torch.chart.core.shift_reduce import ANY, INVERTED, LEAF, STRAIGHT
from itg_torch.jit.buffer import Buffer, add_row, new_buffer
from itg_torch.jit.decorators import borrowing, helper, inline, int64
from itg_torch.jit.signals import interruptible, stop_at

NEVER = -math.inf
NONE = -1
V_MASK = (1 << BITS) - 1
# A marginal that is not passed on to children, unless the nulls are as unlikely.
_NEGLIGIBLE = 1e-30
_LOST_IN_ROUNDING = 40.0  # nats by which a term is below the largest
# The parent's target span, the source split, and the children's slots.
_EDGE = np.dtype(
    [(name, np.int32) for name in ("u", "v", "rule", "k", "left", "right")], align=True
)


class BeamScores(NamedTuple):
    """One pair's log-scores. With a leading axis for the batch, they are those of all pairs."""

    leaf: np.ndarray  # (n, m, P, Q)
    source_runs: np.ndarray
    target_runs: np.ndarray
    rules: np.ndarray  # (3,) by the rule's number; a leaf's is 0
    cells: np.ndarray  # (s, t, slot)
    kept: np.ndarray  # (s, t, slot) keys


class Index(NamedTuple):
    """The kept cells of the source spans [k, t) for one t, listed for left children to find.

    For a straight rule they are listed by their start in the target, and otherwise by their end.
    """

    first: np.ndarray  # (k, rule - STRAIGHT, target position) a slot, or NONE
    following: np.ndarray  # (k, rule - STRAIGHT, slot)
    slot: np.ndarray  # (u, v) of the parent in hand, or NONE
    edges: Buffer


@helper
def new_index(n: int, m: int, slots: int) -> Index:
    first = np.empty((n, 2, m + 1), np.int32)
    following = np.empty((n, 2, slots), np.int32)
    parents = np.full((m + 1, m + 1), NONE, np.int32)
    return Index(first, following, parents, new_buffer(np.empty(1024, _EDGE)))


@borrowing
def index_span(index: Index, kept: np.ndarray, k: int, t: int) -> None:
    """List the kept cells of source span [k, t) by the ends of their target spans."""
    for position in range(index.first.shape[2]):
        index.first[k, 0, position] = index.first[k, 1, position] = NONE
    for slot in range(kept.shape[2]):
        if kept[k, t, slot] == NO_CELL:
            break
        for side, position in enumerate((kept[k, t, slot] >> BITS, kept[k, t, slot] & V_MASK)):
            index.following[k, side, slot] = index.first[k, side, position]
            index.first[k, side, position] = slot


@borrowing
def find_edges(index: Index, kept: np.ndarray, s: int, t: int, any_parent: bool) -> None:
    """List the pairs of kept cells that join on source span [s, t), under a parent with a slot."""
    first, following, parents, edges = index
    edges.size = 0
    for k in range(s + 1, t):
        for left in range(kept.shape[2]):
            key = kept[s, k, left]
            if key == NO_CELL:
                break
            for side in range(2):
                right = first[k, side, key >> BITS if side else key & V_MASK]
                while right != NONE:
                    u = kept[k, t, right] >> BITS if side else key >> BITS
                    v = key & V_MASK if side else kept[k, t, right] & V_MASK
                    if any_parent or parents[u, v] != NONE:
                        edge = edges[add_row(edges)]
                        edge.u, edge.v = u, v
                        edge.rule, edge.k = STRAIGHT + side, k
                        edge.left, edge.right = left, right
                    right = following[k, side, right]


@inline
def _count(kept: np.ndarray, s: int, t: int) -> int:
    count = 0
    while count < kept.shape[2] and kept[s, t, count] != NO_CELL:
        count += 1
    return count


@inline
def _mark_parents(index: Index, kept: np.ndarray, s: int, t: int, count: int, on: bool) -> None:
    for slot in range(count):
        index.slot[kept[s, t, slot] >> BITS, kept[s, t, slot] & V_MASK] = slot if on else NONE


@inline
def _exp(score: Any) -> Any:
    """Exponentiate a score, whose imaginary part, if it has one, is an infinitesimal tangent."""
    return math.exp(score.real) * (1 + (score - score.real))


@inline
def _log(weight: Any) -> Any:
    return math.log(weight.real) + (weight - weight.real) * (1 / weight.real)


@inline
def _ratio(part: Any, whole: Any) -> Any:
    return _exp(part - whole) if part.real > NEVER else 0.0


@inline
def _plus(a: Any, b: Any, best: bool) -> Any:
    high, low = (a, b) if a.real >= b.real else (b, a)
    if best or not low.real > high.real - _LOST_IN_ROUNDING:
        return high
    return high + _log(1 + _exp(low - high))


@inline
def leaf_score(scores: Any, s: int, t: int, u: int, v: int, p: int, q: int) -> Any:
    """Score a leaf of p + 1 and q + 1 words, with the rest of its cell unaligned."""
    rest = scores.source_runs[s + p + 1, t] + scores.target_runs[u + q + 1, v]
    return scores.leaf[s, u, p, q] + rest


@inline
def _root(scores: BeamScores, by_kind: np.ndarray, s: int, n: int, m: int, slot: int) -> Any:
    key = scores.kept[s, n, slot]
    prefixes = scores.source_runs[0, s] + scores.target_runs[0, key >> BITS]
    return by_kind[s, n, slot, ANY] + prefixes if key & V_MASK == m else prefixes + NEVER


@inline
def _least_null(runs: np.ndarray) -> float:
    """Return the lowest finite score of one unaligned word, or 0 if that is less."""
    least = 0.0
    for word in range(len(runs) - 1):
        if runs[word, word + 1].real > NEVER:
            least = min(least, runs[word, word + 1].real)
    return least


@inline
def _children(by_kind: np.ndarray, s: int, t: int, edge: Any) -> Any:
    return by_kind[s, edge.k, edge.left, ANY] + by_kind[edge.k, t, edge.right, edge.rule]


@borrowing
def _sum_edges(
    index: Index, by_kind: np.ndarray, s: int, t: int, best: bool, out: np.ndarray, sums: np.ndarray
) -> None:
    """Fill (slot, rule) `out` from the edges: first with the largest terms, and then the sums."""
    for number in range(index.edges.size):
        edge = index.edges[number]
        slot = index.slot[edge.u, edge.v]
        out[slot, edge.rule] = max(out[slot, edge.rule].real, _children(by_kind, s, t, edge).real)
    if best:
        return
    for slot in range(len(out)):
        sums[slot, STRAIGHT] = sums[slot, INVERTED] = 0
    for number in range(index.edges.size):
        edge = index.edges[number]
        slot = index.slot[edge.u, edge.v]
        below = _children(by_kind, s, t, edge) - out[slot, edge.rule].real
        if below.real > -_LOST_IN_ROUNDING:
            sums[slot, edge.rule] += _exp(below)
    for slot in range(len(out)):
        for rule in (STRAIGHT, INVERTED):
            if sums[slot, rule].real > 0:
                out[slot, rule] += _log(sums[slot, rule])


@helper
def _inside(
    scores: BeamScores,
    index: Index,
    n: int,
    m: int,
    best: bool,
    by_rule: np.ndarray,
    by_kind: np.ndarray,
) -> Any:
    """Fill (s, t, slot, 3) scores of C, A and B, and of X, B + C and A + C. Returns the total."""
    kept = scores.kept
    most_rows, most_columns = scores.leaf.shape[2:]
    sums = np.empty((kept.shape[2], 3), by_rule.dtype)
    total = scores.source_runs[0, n] + scores.target_runs[0, m]
    for t in range(1, n + 1):
        if stop_at(t, 16):
            return total + NEVER
        for s in range(t - 1, -1, -1):
            count = _count(kept, s, t)
            for slot in range(count):
                u, v = kept[s, t, slot] >> BITS, kept[s, t, slot] & V_MASK
                by_rule[s, t, slot, STRAIGHT] = by_rule[s, t, slot, INVERTED] = NEVER
                c = by_rule[s, t, slot, STRAIGHT]
                for p in range(min(most_rows, t - s)):
                    for q in range(min(most_columns, v - u)):
                        c = _plus(c, leaf_score(scores, s, t, u, v, p, q), best)
                by_rule[s, t, slot, LEAF] = c
            if count:
                _mark_parents(index, kept, s, t, count, np.bool_(True))
                find_edges(index, kept, s, t, np.bool_(False))
                _sum_edges(index, by_kind, s, t, best, by_rule[s, t, :count], sums)
                _mark_parents(index, kept, s, t, count, np.bool_(False))
            for slot in range(count):
                cell = scores.cells[s, t, slot]
                a = by_rule[s, t, slot, STRAIGHT] + scores.rules[STRAIGHT] + cell
                b = by_rule[s, t, slot, INVERTED] + scores.rules[INVERTED] + cell
                c = by_rule[s, t, slot, LEAF] + cell
                by_kind[s, t, slot, STRAIGHT] = _plus(b, c, best)
                by_kind[s, t, slot, INVERTED] = _plus(a, c, best)
                by_kind[s, t, slot, ANY] = _plus(a, by_kind[s, t, slot, STRAIGHT], best)
                if t == n:
                    total = _plus(total, _root(scores, by_kind, s, n, m, slot), best)
            index_span(index, kept, s, t)
    return total


@helper
def _outside(
    scores: BeamScores,
    index: Index,
    n: int,
    m: int,
    total: Any,
    by_rule: np.ndarray,
    by_kind: np.ndarray,
    out: BeamScores,
) -> None:
    """Add the marginal of each score to the same field of `out`."""
    kept = scores.kept
    empty = _ratio(scores.source_runs[0, n] + scores.target_runs[0, m], total)
    out.source_runs[0, n] += empty
    out.target_runs[0, m] += empty
    least_null = min(_least_null(scores.source_runs), _least_null(scores.target_runs))
    negligible = _NEGLIGIBLE * math.exp(2 * least_null)
    most_rows, most_columns = scores.leaf.shape[2:]
    of_kind = np.zeros(by_kind.shape, by_kind.dtype)
    of_rule = np.empty((kept.shape[2], 3), by_kind.dtype)
    for t in range(n, 0, -1):
        if stop_at(t, 16):
            return
        for k in range(1, t):
            index_span(index, kept, k, t)
        for s in range(t):
            count = _count(kept, s, t)
            has_children = False
            for slot in range(count):
                u, v = kept[s, t, slot] >> BITS, kept[s, t, slot] & V_MASK
                if t == n:
                    as_root = _ratio(_root(scores, by_kind, s, n, m, slot), total)
                    of_kind[s, t, slot, ANY] += as_root
                    out.source_runs[0, s] += as_root
                    out.target_runs[0, u] += as_root
                for rule in range(3):
                    score = (
                        by_rule[s, t, slot, rule] + scores.rules[rule] + scores.cells[s, t, slot]
                    )
                    of_rule[slot, rule] = 0
                    for kind in range(3):
                        if (kind == ANY or kind != rule) and of_kind[s, t, slot, kind].real > 0:
                            fraction = _ratio(score, by_kind[s, t, slot, kind])
                            of_rule[slot, rule] += of_kind[s, t, slot, kind] * fraction
                    out.rules[rule] += of_rule[slot, rule]
                    out.cells[s, t, slot] += of_rule[slot, rule]
                    has_children |= rule != LEAF and of_rule[slot, rule].real > negligible
                for p in range(min(most_rows, t - s) if of_rule[slot, LEAF].real > 0 else 0):
                    for q in range(min(most_columns, v - u)):
                        score = leaf_score(scores, s, t, u, v, p, q)
                        marginal = of_rule[slot, LEAF] * _ratio(score, by_rule[s, t, slot, LEAF])
                        out.leaf[s, u, p, q] += marginal
                        out.source_runs[s + p + 1, t] += marginal
                        out.target_runs[u + q + 1, v] += marginal
            if not has_children:
                continue
            _mark_parents(index, kept, s, t, count, np.bool_(True))
            find_edges(index, kept, s, t, np.bool_(False))
            for number in range(index.edges.size):
                edge = index.edges[number]
                slot = index.slot[edge.u, edge.v]
                if of_rule[slot, edge.rule].real > negligible:
                    part = _ratio(_children(by_kind, s, t, edge), by_rule[s, t, slot, edge.rule])
                    marginal = of_rule[slot, edge.rule] * part
                    of_kind[s, edge.k, edge.left, ANY] += marginal
                    of_kind[edge.k, t, edge.right, edge.rule] += marginal
            _mark_parents(index, kept, s, t, count, np.bool_(False))


@inline
def _of_pair(batch: BeamScores, pair: int) -> BeamScores:
    leaf, source_runs, target_runs, rules, cells, kept = batch
    return BeamScores(
        leaf[pair], source_runs[pair], target_runs[pair], rules[pair], cells[pair], kept[pair]
    )


@interruptible
def sum_alignments(
    batch: BeamScores,
    best: bool,
    outside: bool,
    totals: np.ndarray,
    by_kind: np.ndarray,
    marginals: BeamScores,
    jobs: np.ndarray,
) -> None:
    """For rows of (pair, n, m), write the total, the chart, and if `outside` the marginals."""
    for job in range(len(jobs)):
        pair, n, m = jobs[job]
        scores = _of_pair(batch, pair)
        index = new_index(n, m, scores.kept.shape[2])
        by_rule = np.empty_like(by_kind[pair])
        total = totals[pair] = _inside(scores, index, n, m, best, by_rule, by_kind[pair])
        if outside and total.real > NEVER:
            _outside(scores, index, n, m, total, by_rule, by_kind[pair], _of_pair(marginals, pair))
        if stop_at(job, 8):
            return


@helper
def _best_rule(scores: BeamScores, by_kind: np.ndarray, item: tuple[int, int, int, int]) -> Any:
    """Return an item's best rule, split and children's slots. For a leaf: LEAF, its sizes and 0."""
    kind, s, t, slot = item
    kept = scores.kept
    u, v = kept[s, t, slot] >> BITS, kept[s, t, slot] & V_MASK
    best = NEVER
    choice = LEAF, 0, 0, 0
    for p in range(min(scores.leaf.shape[2], t - s)):
        for q in range(min(scores.leaf.shape[3], v - u)):
            if leaf_score(scores, s, t, u, v, p, q) > best:
                best = leaf_score(scores, s, t, u, v, p, q)
                choice = LEAF, p, q, 0
    for k in range(s + 1, t):
        for left in range(_count(kept, s, k)):
            left_u, left_v = kept[s, k, left] >> BITS, kept[s, k, left] & V_MASK
            rule = STRAIGHT if left_u == u else INVERTED
            wanted = left_v << BITS | v if rule == STRAIGHT else u << BITS | left_u
            for right in range(
                kept.shape[2] if rule != kind and (left_u == u or left_v == v) else 0
            ):
                if kept[k, t, right] == wanted:
                    score = (
                        by_kind[s, k, left, ANY] + by_kind[k, t, right, rule] + scores.rules[rule]
                    )
                    if score > best:
                        best = score
                        choice = rule, k, left, right
    return choice


@interruptible
def trace(batch: BeamScores, charts: np.ndarray, leaves: np.ndarray, jobs: np.ndarray) -> None:
    """For rows of (pair, n, m), write the best alignment's leaves, from its Viterbi chart."""
    for job in range(len(jobs)):
        pair, n, m = jobs[job]
        scores = _of_pair(batch, pair)
        by_kind = charts[pair]
        best = scores.source_runs[0, n] + scores.target_runs[0, m]
        stack = [(int64(ANY), n, n, int64(NONE))]
        for s in range(n):
            for slot in range(_count(scores.kept, s, n)):
                if _root(scores, by_kind, s, n, m, slot) > best:
                    best = _root(scores, by_kind, s, n, m, slot)
                    stack[0] = ANY, s, n, slot
        while stack and stack[0][1] < n:
            item = stack.pop()
            _, s, t, slot = item
            rule, k, left, right = _best_rule(scores, by_kind, item)
            if rule == LEAF:
                u = scores.kept[s, t, slot] >> BITS
                leaves[pair, s] = (u * scores.leaf.shape[2] + k) * scores.leaf.shape[3] + left
            else:
                stack.append((ANY, s, k, left))
                stack.append((rule, k, t, right))
        if stop_at(job, 8):
            return
