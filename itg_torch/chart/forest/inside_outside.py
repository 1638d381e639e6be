"""The pruned chart of one pair: only cells that pass a test and that have a derivation.

The grammar is that of `chart.dense.reference`, and the passes are inside-outside and Viterbi over a
hypergraph (Klein and Manning 2001). `grow` builds the cells bottom-up, finding each one's
neighbours by their shared corner, so the work is proportional to what is kept. The other functions
are linear passes over that forest, in log space. The reference implementation is any dense chart
with the same cells masked.
"""

import math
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
from itg_torch.jit.buffer import Buffer, add_row, new_buffer, view
from itg_torch.jit.decorators import helper, inline
from itg_torch.jit.signals import should_stop

NEVER = -math.inf
EDGES_PER_CELL = 8  # of a budget
_NONE = -1
_EDGES_BETWEEN_SIGNALS = 1 << 20
# `rules` has a bit for each rule that derives the cell. The last four link it into lists.
_CELL = np.dtype(
    [(name, np.int32) for name in ("s", "t", "u", "v", "rules")]
    + [(name, np.int32) for name in ("same_span", "same_corner", "same_end", "same_start")],
    align=True,
)
_STEP = np.dtype([(name, np.int32) for name in ("cell", "first_edge", "edges_end")], align=True)
_EDGE = np.dtype([(name, np.int32) for name in ("parent", "left", "rule")], align=True)


class Forest(NamedTuple):
    """The buffers of a forest, which serve one pair after another."""

    cells: Buffer
    steps: Buffer  # children before parents, each with the edges whose right child it is
    edges: Buffer


class LinkScores(NamedTuple):
    """One pair's log-scores.

    A link's is relative to leaving its words unaligned, which scores 0.
    """

    link: np.ndarray  # (n, m); no leaf is built where it is -inf
    straight: float
    inverted: float


class Strips(NamedTuple):
    """The pruning test: a cell's rows and columns may hold at most `limit` of link mass outside
    it.
    """

    mass: np.ndarray  # (n + 1, m + 1) sums over prefixes of both sentences
    limit: float


class _Inside(NamedTuple):
    total: float
    root: int  # of the best alignment, or _NONE for the empty one
    by_rule: np.ndarray  # (cells, 3) inside score of C, A and B
    by_kind: np.ndarray  # (cells, 3) inside score of X, B + C and A + C; for Viterbi, of X alone
    best_left: np.ndarray  # (cells, 2) the children of the best derivation by each binary rule
    best_right: np.ndarray


@helper
def new_forest() -> Forest:
    cells = new_buffer(np.empty(1024, _CELL))
    steps = new_buffer(np.empty(1024, _STEP))
    edges = new_buffer(np.empty(4096, _EDGE))
    return Forest(cells, steps, edges)


@helper
def grow(forest: Forest, scores: LinkScores, strips: Strips, budget: int) -> bool:
    """Build the forest. Returns False if it outgrows a budget of cells, or is interrupted."""
    cells, steps, edges = forest
    cells.size = steps.size = edges.size = 0
    if len(view(cells)) < budget:  # room that is not written takes no memory, but growing does
        room = budget + budget // 4
        cells.storage, steps.storage = np.empty(room, _CELL), np.empty(room, _STEP)
        edges.storage = np.empty(EDGES_PER_CELL * room, _EDGE)
    link = scores.link
    mass, limit = strips
    n, m = link.shape
    by_span = np.empty(n, np.int32)
    by_corner = np.full((n, m), _NONE, np.int32)
    by_end = np.full((n + 1, m + 1), _NONE, np.int32)
    by_start = np.full((n + 1, m + 1), _NONE, np.int32)

    def reach(s: int, t: int, u: int, v: int, rule: int) -> int:
        """Find or create a cell, and mark it as derived by the rule.

        Returns _NONE if it is pruned.
        """
        within = mass[t, v] - mass[s, v] - mass[t, u] + mass[s, u]
        if mass[t, m] - mass[s, m] + mass[n, v] - mass[n, u] - 2 * within > limit:
            return _NONE
        head = int(by_corner[s, u])
        if head != _NONE and cells[head].t != t:
            head = _NONE
        found = head
        while found != _NONE and cells[found].v != v:
            found = cells[found].same_corner
        if found == _NONE:
            found = add_row(cells)
            new = cells[found]
            new.s, new.t, new.u, new.v = s, t, u, v
            new.rules = 0
            new.same_corner = head
            new.same_span = by_span[s]
            by_corner[s, u] = by_span[s] = found
        cells[found].rules |= 1 << rule
        return found

    polled = 0
    for t in range(1, n + 1):
        by_span[:t] = _NONE
        for k in range(t - 1, -1, -1):
            skipped = mass[t, m] - mass[k + 1, m]
            if skipped <= limit:
                for u in range(m):
                    if link[k, u] > NEVER:
                        for v in range(u + 1, m + 1):
                            skipped = mass[n, v] - mass[n, u + 1]
                            if skipped > limit:
                                break
                            reach(k, t, u, v, LEAF)
            right = by_span[k]
            while right != _NONE:
                u, v = cells[right].u, cells[right].v
                first_edge = edges.size
                for rule in range(STRAIGHT, INVERTED + 1):
                    if cells[right].rules == 1 << rule:
                        continue
                    left = by_end[k, u] if rule == STRAIGHT else by_start[k, v]
                    while left != _NONE:
                        child = cells[left]
                        following = child.same_end if rule == STRAIGHT else child.same_start
                        parent = reach(child.s, t, min(u, child.u), max(v, child.v), rule)
                        if parent != _NONE:
                            edge = edges[add_row(edges)]
                            edge.parent, edge.left, edge.rule = parent, left, rule
                        left = following
                cells[right].same_end = by_end[t, v]
                cells[right].same_start = by_start[t, u]
                by_end[t, v] = by_start[t, u] = right
                step = steps[add_row(steps)]
                step.cell = right
                step.first_edge, step.edges_end = first_edge, edges.size
                right = cells[right].same_span
            if cells.size > budget or edges.size > EDGES_PER_CELL * budget:
                return False
            if edges.size - polled > _EDGES_BETWEEN_SIGNALS:
                polled = edges.size
                if should_stop():
                    return False
    return True


@inline
def _combine(a: float, b: float, best: bool) -> float:
    high, low = max(a, b), min(a, b)
    if best or not low > high - 37.0:
        return high
    return high + math.log(1.0 + math.exp(low - high))


@inline
def _ratio(part: float, whole: float) -> float:
    if part == NEVER:
        return 0.0
    return 1.0 if part == whole else math.exp(part - whole)


@helper
def _inside(forest: Forest, scores: LinkScores, best: bool) -> _Inside:
    cells, steps, edges = view(forest.cells), view(forest.steps), view(forest.edges)
    link, straight, inverted = scores
    size = forest.cells.size
    n, m = link.shape
    by_rule = np.full((size, 3), NEVER)
    by_kind = np.empty((size, 1 if best else 3))
    best_left, best_right = np.empty((2, size if best else 0, 2), np.int32)
    total = 0.0
    root = _NONE
    for position in range(size):
        step = steps[position]
        cell = step.cell
        s, t, u, v = cells[cell].s, cells[cell].t, cells[cell].u, cells[cell].v
        a, b = by_rule[cell, STRAIGHT], by_rule[cell, INVERTED]
        c = NEVER
        if cells[cell].rules & (1 << LEAF):
            c = link[s, u]
        by_rule[cell, LEAF] = c
        bc, ac = _combine(b, c, best), _combine(a, c, best)
        x = ac if b == NEVER else _combine(a, bc, best)
        by_kind[cell, ANY] = x
        if not best:
            by_kind[cell, NOT_STRAIGHT], by_kind[cell, NOT_INVERTED] = bc, ac
        for e in range(step.first_edge, step.edges_end):
            parent, left, rule = edges[e].parent, edges[e].left, edges[e].rule
            score = by_kind[left, ANY] + (bc + straight if rule == STRAIGHT else ac + inverted)
            if best and score > by_rule[parent, rule]:
                best_left[parent, rule - STRAIGHT], best_right[parent, rule - STRAIGHT] = left, cell
            by_rule[parent, rule] = _combine(by_rule[parent, rule], score, best)
        if t == n and v == m:
            if x > total:
                root = cell
            total = _combine(total, x, best)
    return _Inside(total, root, by_rule, by_kind, best_left, best_right)


@helper
def marginals(forest: Forest, scores: LinkScores, links: np.ndarray, rules: np.ndarray) -> float:
    """Add the marginals of links and of both rules. Returns log Z."""
    total, _, by_rule, by_kind, _, _ = _inside(forest, scores, np.bool_(False))
    cells, steps, edges = view(forest.cells), view(forest.steps), view(forest.edges)
    n, m = scores.link.shape
    marginal = np.zeros(by_rule.shape)  # by kind, and once the cell is done by rule
    for position in range(len(marginal) - 1, -1, -1):
        step = steps[position]
        cell = step.cell
        s, t, u, v = cells[cell].s, cells[cell].t, cells[cell].u, cells[cell].v
        if t == n and v == m:
            marginal[cell, ANY] += _ratio(by_kind[cell, ANY], total)
        for e in range(step.first_edge, step.edges_end):
            parent, left, rule = edges[e].parent, edges[e].left, edges[e].rule
            if marginal[parent, rule] > 1e-18:
                score = by_kind[cell, rule]
                score += scores.straight if rule == STRAIGHT else scores.inverted
                score += by_kind[left, ANY]
                part = marginal[parent, rule] * _ratio(score, by_rule[parent, rule])
                marginal[left, ANY] += part
                marginal[cell, rule] += part
                rules[rule - STRAIGHT] += part
        # A parent comes later in the order than both children, so this cell's sums are complete.
        of_kind = marginal[cell, ANY], marginal[cell, NOT_STRAIGHT], marginal[cell, NOT_INVERTED]
        for rule in range(3):
            part = 0.0
            for kind in range(3):
                if of_kind[kind] > 0.0 and (kind == ANY or kind != rule):
                    part += of_kind[kind] * _ratio(by_rule[cell, rule], by_kind[cell, kind])
            marginal[cell, rule] = part
        links[s, u] += marginal[cell, LEAF]
    return total


@helper
def best_alignment(forest: Forest, scores: LinkScores, partner: np.ndarray) -> None:
    """Write each linked source word's partner."""
    inside = _inside(forest, scores, np.bool_(True))
    waiting, kinds = np.empty((2, len(partner) + 1), np.int64)  # a stack
    waiting[0], kinds[0] = inside.root, ANY
    depth = 0 if inside.root == _NONE else 1
    while depth:
        depth -= 1
        cell, kind = waiting[depth], kinds[depth]
        rule = LEAF
        for other in range(STRAIGHT, INVERTED + 1):
            if other != kind and inside.by_rule[cell, other] > inside.by_rule[cell, rule]:
                rule = other
        if rule == LEAF:
            partner[forest.cells[cell].s] = forest.cells[cell].u
        else:
            waiting[depth], kinds[depth] = inside.best_left[cell, rule - STRAIGHT], ANY
            waiting[depth + 1], kinds[depth + 1] = inside.best_right[cell, rule - STRAIGHT], rule
            depth += 2
