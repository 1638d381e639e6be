"""The pruned chart of one pair: only cells that pass a test and that have a derivation.

`grow` builds the cells bottom-up, finding each one's neighbours by their shared corner, so the
work is proportional to what is kept. The other functions are linear passes over that forest, in
log space. The twin is any dense chart with the same cells masked.
"""

import math
from typing import NamedTuple

import numpy as np

from itg_torch.chart.shift_reduce import ANY, INVERTED, LEAF, NOT_INVERTED, NOT_STRAIGHT, STRAIGHT
from itg_torch.jit.decorators import helper, inline, kernel

NEVER = -math.inf
TOO_LARGE = -1
# The columns of `Forest.cell`: the spans, a bit for each rule that derives it, and four lists.
S, T, U, V, RULES, SAME_SPAN, SAME_CORNER, SAME_END, SAME_START = range(9)


class Forest(NamedTuple):
    """Work space, whose sizes are the budget."""

    cell: np.ndarray  # (cells, 9)
    order: np.ndarray  # (cells,) children before parents
    edges_end: np.ndarray  # (cells + 1,) edges are grouped by their right child, in `order`
    edge: np.ndarray  # (edges, 3) parent, left child, rule
    by_rule: np.ndarray  # (cells, 3) inside score of C, A and B
    by_kind: np.ndarray  # (cells, 3) inside score of X, B + C and A + C
    flow: np.ndarray  # (cells, 3) posterior, by kind and then by rule
    choice: np.ndarray  # (cells, 3, 2) the children of the best derivation by each rule


class Grammar(NamedTuple):
    """One pair's log-scores."""

    link: np.ndarray  # (n, m); no leaf is built where it is -inf
    source_runs: np.ndarray  # [s, t]: leaving s .. t - 1 unaligned
    target_runs: np.ndarray
    straight: float
    inverted: float
    cells: np.ndarray  # [s, t, u, v], or empty; no cell is built where it is -inf


class Strips(NamedTuple):
    """Prunes a cell if its rows and columns hold more than `limit` of link mass outside it."""

    mass: np.ndarray  # (n + 1, m + 1) sums over prefixes of both sentences
    limit: float


def new_forest(cells: int, edges: int) -> Forest:
    """Reserve a forest. Only the memory that is used gets touched."""
    return Forest(
        np.empty((cells, 9), np.int32),
        np.empty(cells, np.int32),
        np.empty(cells + 1, np.int64),
        np.empty((edges, 3), np.int32),
        np.empty((cells, 3)),
        np.empty((cells, 3)),
        np.empty((cells, 3)),
        np.empty((cells, 3, 2), np.int32),
    )


@kernel
def grow(forest: Forest, grammar: Grammar, strips: Strips) -> int:
    """Build the forest. Returns the number of cells, or TOO_LARGE."""
    cell, edge, link, mask = forest.cell, forest.edge, grammar.link, grammar.cells
    mass, limit = strips
    n, m = link.shape
    by_span = np.empty(n, np.int32)
    by_corner = np.full((n, m), -1, np.int32)
    by_end, by_start = np.full((n + 1, m + 1), -1, np.int32), np.full((n + 1, m + 1), -1, np.int32)
    used = np.zeros(2, np.int64)  # cells, edges

    def reach(s: int, t: int, u: int, v: int, rule: int) -> int:
        """The cell, created if need be and marked as derived by the rule; -1 if it is pruned."""
        within = mass[t, v] - mass[s, v] - mass[t, u] + mass[s, u]
        if mass[t, m] - mass[s, m] + mass[n, v] - mass[n, u] - 2 * within > limit:
            return -1
        if mask.size and mask[s, t, u, v] == NEVER:
            return -1
        head = int(by_corner[s, u])
        if head >= 0 and cell[head, T] != t:
            head = -1
        found = head
        while found >= 0 and cell[found, V] != v:
            found = cell[found, SAME_CORNER]
        if found < 0:
            found = min(used[0], len(cell) - 1)
            used[0] += 1
            if used[0] > len(cell):
                return -1
            cell[found, S], cell[found, T], cell[found, U], cell[found, V] = s, t, u, v
            cell[found, RULES] = 0
            cell[found, SAME_CORNER], by_corner[s, u] = head, found
            cell[found, SAME_SPAN], by_span[s] = by_span[s], found
        cell[found, RULES] |= 1 << rule
        return found

    done = forest.edges_end[0] = 0
    for t in range(1, n + 1):
        by_span[:t] = -1
        for k in range(t - 1, -1, -1):
            skipped = mass[t, m] - mass[k + 1, m]
            if skipped <= limit and grammar.source_runs[k + 1, t] > NEVER:
                for u in range(m):
                    if link[k, u] > NEVER:
                        for v in range(u + 1, m + 1):
                            skipped = mass[n, v] - mass[n, u + 1]
                            if skipped > limit or grammar.target_runs[u + 1, v] == NEVER:
                                break
                            reach(k, t, u, v, LEAF)
            right = by_span[k]
            while right >= 0:
                u, v = cell[right, U], cell[right, V]
                for rule in range(STRAIGHT, INVERTED + 1):
                    if cell[right, RULES] == 1 << rule:
                        continue
                    left = by_end[k, u] if rule == STRAIGHT else by_start[k, v]
                    while left >= 0:
                        first, end = min(u, cell[left, U]), max(v, cell[left, V])
                        parent = reach(cell[left, S], t, first, end, rule)
                        if parent >= 0:
                            at = used[1]
                            if at == len(edge):
                                return TOO_LARGE
                            edge[at, 0], edge[at, 1], edge[at, 2] = parent, left, rule
                            used[1] = at + 1
                        left = cell[left, SAME_END if rule == STRAIGHT else SAME_START]
                cell[right, SAME_END], by_end[t, v] = by_end[t, v], right
                cell[right, SAME_START], by_start[t, u] = by_start[t, u], right
                forest.order[done] = right
                done += 1
                forest.edges_end[done] = used[1]
                right = cell[right, SAME_SPAN]
            if used[0] > len(cell):
                return TOO_LARGE
    return done


@inline
def _combine(a: float, b: float, best: bool) -> float:
    high, low = max(a, b), min(a, b)
    if best or not low > high - 37.0:
        return high
    return high + math.log(1.0 + math.exp(low - high))


@inline
def _share(part: float, whole: float) -> float:
    if part == NEVER:
        return 0.0
    return 1.0 if part == whole else math.exp(part - whole)


@helper
def _inside(forest: Forest, size: int, grammar: Grammar, best: bool) -> tuple[float, int]:
    """The total or best score, and the root of the best alignment (-1 for the empty one)."""
    cell, edge, by_rule, by_kind = forest.cell, forest.edge, forest.by_rule, forest.by_kind
    link, source_runs, target_runs, straight, inverted, cells = grammar
    n, m = link.shape
    by_rule[:size] = NEVER
    total, root = source_runs[0, n] + target_runs[0, m], -1
    for position in range(size):
        own = forest.order[position]
        s, t, u, v = cell[own, S], cell[own, T], cell[own, U], cell[own, V]
        weight = cells[s, t, u, v] if cells.size else 0.0
        a, b, c = by_rule[own, STRAIGHT] + weight, by_rule[own, INVERTED] + weight, NEVER
        if cell[own, RULES] & (1 << LEAF):
            c = link[s, u] + source_runs[s + 1, t] + target_runs[u + 1, v] + weight
        by_rule[own, LEAF], by_rule[own, STRAIGHT], by_rule[own, INVERTED] = c, a, b
        bc, ac = _combine(b, c, best), _combine(a, c, best)
        x = ac if b == NEVER else _combine(a, bc, best)
        by_kind[own, ANY], by_kind[own, NOT_STRAIGHT], by_kind[own, NOT_INVERTED] = x, bc, ac
        for e in range(forest.edges_end[position], forest.edges_end[position + 1]):
            parent, left, rule = edge[e, 0], edge[e, 1], edge[e, 2]
            score = by_kind[left, ANY] + (bc + straight if rule == STRAIGHT else ac + inverted)
            if best and score > by_rule[parent, rule]:
                forest.choice[parent, rule, 0], forest.choice[parent, rule, 1] = left, own
            by_rule[parent, rule] = _combine(by_rule[parent, rule], score, best)
        if t == n and v == m:
            score = x + source_runs[0, s] + target_runs[0, u]
            if score > total:
                root = own
            total = _combine(total, score, best)
    return total, root


@kernel
def marginals(
    forest: Forest,
    size: int,
    grammar: Grammar,
    links: np.ndarray,
    rules: np.ndarray,
    cells: np.ndarray,
) -> float:
    """Add the posteriors of links, of both rules and (unless empty) of cells. Returns log Z."""
    total = _inside(forest, size, grammar, np.bool_(False))[0]
    cell, edge, by_rule, by_kind = forest.cell, forest.edge, forest.by_rule, forest.by_kind
    flow = forest.flow
    n, m = grammar.link.shape
    flow[:size] = 0.0
    for position in range(size - 1, -1, -1):
        own = forest.order[position]
        s, t, u, v = cell[own, S], cell[own, T], cell[own, U], cell[own, V]
        if t == n and v == m:
            prefix = grammar.source_runs[0, s] + grammar.target_runs[0, u]
            flow[own, ANY] += _share(by_kind[own, ANY] + prefix, total)
        for e in range(forest.edges_end[position], forest.edges_end[position + 1]):
            parent, left, rule = edge[e, 0], edge[e, 1], edge[e, 2]
            if flow[parent, rule] > 1e-18:
                score = by_kind[own, rule]
                score += grammar.straight if rule == STRAIGHT else grammar.inverted
                score += by_kind[left, ANY]
                if grammar.cells.size:
                    score += grammar.cells[cell[parent, S], t, cell[parent, U], cell[parent, V]]
                share = flow[parent, rule] * _share(score, by_rule[parent, rule])
                flow[left, ANY] += share
                flow[own, rule] += share
                rules[rule - STRAIGHT] += share
        # A parent comes later in the order than both children, so this cell's flow is complete.
        by_kinds = (flow[own, ANY], flow[own, NOT_STRAIGHT], flow[own, NOT_INVERTED])
        for rule in range(3):
            share = 0.0
            for kind in range(3):
                if by_kinds[kind] > 0.0 and (kind == ANY or kind != rule):
                    share += by_kinds[kind] * _share(by_rule[own, rule], by_kind[own, kind])
            flow[own, rule] = share
        links[s, u] += flow[own, LEAF]
        if cells.size:
            cells[s, t, u, v] += by_kinds[0] + by_kinds[1] + by_kinds[2]
    return total


@kernel
def best_alignment(forest: Forest, size: int, grammar: Grammar, partner: np.ndarray) -> float:
    """Write each linked source word's partner. Returns the best score."""
    total, root = _inside(forest, size, grammar, np.bool_(True))
    stack = np.empty((len(grammar.link) + 1, 2), np.int64)
    stack[0, 0], stack[0, 1] = root, ANY
    depth = 1 if root >= 0 else 0
    while depth:
        depth -= 1
        own, kind = stack[depth, 0], stack[depth, 1]
        rule = LEAF
        for other in range(STRAIGHT, INVERTED + 1):
            if other != kind and forest.by_rule[own, other] > forest.by_rule[own, rule]:
                rule = other
        if rule == LEAF:
            partner[forest.cell[own, S]] = forest.cell[own, U]
        else:
            stack[depth, 0], stack[depth, 1] = forest.choice[own, rule, 0], ANY
            stack[depth + 1, 0], stack[depth + 1, 1] = forest.choice[own, rule, 1], rule
            depth += 2
    return total
