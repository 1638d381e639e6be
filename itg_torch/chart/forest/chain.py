"""Finding the guided chart's best tree without the chart, where it can be proved to be the best.

A tree of k links has k - 1 nodes, one between each two links that are neighbours in the source. It
is inverted if the second link's target word comes first. So a tree's score is that of a first-order
chain over its links, and the best chain takes one Viterbi pass over the candidates. A chain may use
a target word twice. That is removed by branch and bound (Land and Doig 1960): one of the two links
is barred in each branch. If the best one-to-one chain is a tree that is not pruned, no tree is
better. This is in none of the papers. `guided_kernel` is the reference implementation.
"""

from typing import NamedTuple

import numpy as np

from itg_torch.chart.core.shift_reduce import LEAF, NO_TREE, RULE, UNALIGNED, S, T, U, V, parse
from itg_torch.chart.forest.guided_kernel import IN_TREE, MAX_WORDS, Search, budget_of, choose_guide
from itg_torch.chart.forest.inside_outside import NEVER
from itg_torch.jit.decorators import borrowing, helper, kernel

_NONE = -1
_TIE = 1e-9  # scores so close are left to the chart, which has its own order and rounding
_MOST_CHAINS = 64
_MOST_LINKS = 1000
# Chains know nothing of the chart's budget, so they are tried only where it is all but sure to do.
_ROOMY = 4  # cells of the budget for each one of the link matrix
# `best` is the score of the best chain that ends with the link, and `rival` that of the next best.
# `reach` is the best score of a chain that ends with it or before it. `mass` is its posterior.
_LINK = np.dtype(
    [(name, np.float64) for name in ("score", "mass", "best", "rival", "reach")]
    + [(name, np.int64) for name in ("i", "j", "before", "barred")],
    align=True,
)


class _Chain(NamedTuple):
    score: float
    rival: float
    last: int


@borrowing
def _candidates(
    posterior: np.ndarray, score: np.ndarray, m: int, floor: float, links: np.ndarray
) -> int:
    """Write a pair's links that are above the floor. Returns their number, or _NONE if too many."""
    count = 0
    for i in range(len(posterior) // m):
        for j in range(m):
            link = links[np.uint64(count)]
            link.i, link.j = i, j
            count += posterior[np.uint64(i * m + j)] > floor
        if count > _MOST_LINKS:
            return _NONE
    for k in range(count):
        link = links[k]
        link.score = score[link.i * m + link.j]
        link.mass = posterior[link.i * m + link.j]
        link.barred = False
    return count


@borrowing
def _best_chain(links: np.ndarray, straight: float, inverted: float) -> _Chain:
    """Run Viterbi over links in source order.

    Neighbours share no word, and the chain may be empty.
    """
    top, top_rival, last = 0.0, NEVER, _NONE
    ceiling = max(straight, inverted)
    for k in range(len(links)):
        link = links[k]
        best, rival, before = 0.0, NEVER, _NONE
        for other in range(k - 1, -1, -1):
            earlier = links[other]
            if earlier.reach + ceiling < best - _TIE:
                break
            if earlier.i != link.i and earlier.j != link.j:
                rule = straight if earlier.j < link.j else inverted
                rival = max(rival, max(min(best, earlier.best + rule), earlier.rival + rule))
                if earlier.best + rule > best:
                    best, before = earlier.best + rule, other
        score = NEVER if link.barred else link.score
        link.best = best + score
        link.rival = rival + score
        link.before = before
        top_rival = max(top_rival, max(min(top, link.best), link.rival))
        if link.best > top:
            top, last = link.best, k
        link.reach = top
    return _Chain(top, top_rival, last)


@borrowing
def _clash(links: np.ndarray, last: int, user: np.ndarray) -> tuple[int, int]:
    """Find two links of a chain that share a target word, or _NONE.

    `user` is work space by word.
    """
    for j in range(len(user)):
        user[j] = _NONE
    while last != _NONE:
        if user[links[last].j] != _NONE:
            return last, user[links[last].j]
        user[links[last].j] = last
        last = links[last].before
    return _NONE, _NONE


@borrowing
def _write(links: np.ndarray, last: int, partner: np.ndarray) -> bool:
    """Put a chain in `partner`. Returns whether that changed it."""
    changed = False
    for i in range(len(partner) - 1, -1, -1):
        j = UNALIGNED
        if last != _NONE and links[last].i == i:
            j = links[last].j
            last = links[last].before
        changed |= partner[i] != j
        partner[i] = j
    return changed


@helper
def _best_matching(links: np.ndarray, m: int, search: Search, partner: np.ndarray) -> bool:
    """Write the best one-to-one chain. Returns False if it has a tie, or was not found soon."""
    user = np.empty(m, np.int64)
    barred = np.empty(_MOST_CHAINS, np.int64)  # by depth: the link that this branch bars
    waiting = np.empty(_MOST_CHAINS, np.int64)  # and the one that the other branch will
    depth = 0
    best = rival = NEVER
    for _ in range(_MOST_CHAINS):
        chain = _best_chain(links, search.straight, search.inverted)
        if chain.score > best - _TIE:
            first, second = _clash(links, chain.last, user)
            if first != _NONE:
                barred[depth], waiting[depth] = first, second
                links[first].barred = True
                depth += 1
                continue
            if _write(links, chain.last, partner):  # two branches may find the same
                rival = max(rival, min(best, chain.score))
            rival = max(rival, chain.rival)
            best = max(best, chain.score)
        while depth and waiting[depth - 1] == _NONE:
            depth -= 1
            links[barred[depth]].barred = False
        if not depth:
            return rival < best - _TIE
        links[barred[depth - 1]].barred = False
        barred[depth - 1], waiting[depth - 1] = waiting[depth - 1], _NONE
        links[barred[depth - 1]].barred = True
    return False


@borrowing
def _strays(links: np.ndarray, partner: np.ndarray) -> int:
    """Move the links that are not in the tree to the front, and count them."""
    count = 0
    for k in range(len(links)):
        link, stray = links[k], links[count]
        if partner[link.i] != link.j:
            stray.i, stray.j, stray.mass = link.i, link.j, link.mass
            count += 1
    return count


@borrowing
def _is_kept(nodes: np.ndarray, strays: np.ndarray, limit: float) -> bool:
    """Tell whether pruning spares a tree: no node cuts, and no leaf skips, more mass than the
    limit.
    """
    for node in range(len(nodes)):
        s, t, u, v = nodes[node, S], nodes[node, T], nodes[node, U], nodes[node, V]
        is_leaf = nodes[node, RULE] == LEAF
        mass = 0.0
        for k in range(len(strays)):
            stray = strays[k]
            in_rows = (s <= stray.i) & (stray.i < t)
            in_columns = (u <= stray.j) & (stray.j < v)
            mass += stray.mass * ((in_rows != in_columns) | (in_rows & is_leaf))
        if mass > limit - _TIE:
            return False
    return True


@kernel
def mark_proved(
    pairs: np.ndarray,
    shapes: np.ndarray,
    posterior: np.ndarray,
    score: np.ndarray,
    search: Search,
    marks: np.ndarray,
    has_tree: np.ndarray,
) -> None:
    """Mark the best trees of some of these pairs of a batch, and say which in `has_tree`."""
    room = np.empty(_MOST_LINKS + MAX_WORDS + 1, _LINK)
    nodes = np.empty((2 * MAX_WORDS, 5), np.int64)
    for pair in pairs:
        first, n, m = shapes[pair]
        if _ROOMY * n * m > budget_of(n, m, search):
            continue
        stop = first + n * m
        count = _candidates(posterior[first:stop], score[first:stop], m, search.floor, room)
        links = room[:count]
        partner = np.empty(n, np.int64)
        if count == _NONE or not _best_matching(links, m, search, partner):
            continue
        size = parse(partner, m, nodes)
        if size == NO_TREE:
            continue
        # No node cuts its own tree. Most would be kept even if all other links were the guide.
        strays = links[: _strays(links, partner)]
        has_tree[pair] = _is_kept(nodes[:size], strays, search.strips)
        if not has_tree[pair]:
            guide = choose_guide(posterior[first:stop].reshape(n, m), search.floor)
            for k in range(len(strays)):
                strays[k].mass *= guide[strays[k].i] == strays[k].j
            has_tree[pair] = _is_kept(nodes[:size], strays, search.strips)
        for i in range(n if has_tree[pair] else 0):
            if partner[i] != UNALIGNED:
                marks[first + i * m + partner[i]] = IN_TREE
