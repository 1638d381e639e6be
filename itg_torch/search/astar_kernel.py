"""A* over one pair's chart (Zhang and Gildea 2006a, section 3).

An item is a cell whose first words are linked. It grows by a straight or inverted neighbour, as in
the paper's Figure 1, or by one more unaligned word at the end of either span. Every tree of an
alignment scores the same, so one item a cell is enough, and it is combined only in the ways that
a canonical tree allows. Tests hold the search to the exhaustive chart.
"""

from typing import NamedTuple

import numpy as np

from itg_torch.jit.buffer import Buffer, add_row, new_buffer
from itg_torch.jit.decorators import helper, inline, int64
from itg_torch.jit.hash_table import ABSENT, new_table, set_default
from itg_torch.jit.heap import new_heap, pop, push, top_priority
from itg_torch.jit.signals import interruptible, stop_at

# An item meets a neighbour at a corner: as the first child of a straight node at (t, v), and of an
# inverted one at (t, u); as the second child at (s, u) and (s, v). Those are its roles 0 to 3.
_ANY_ROLE = 0b1111
# These masks leave the roles that a canonical tree allows: a node is not the second child of a node
# of its own orientation, and unaligned last words attach as high as they can.
_NOT_SECOND = 0b1011, 0b0111  # by the node's orientation
_NOT_LAST = 0b0011, 0b1001  # by the side of the unaligned word
# An item that adds an unaligned word has no other child.
_ITEM = np.dtype(
    [("inside", np.float64), ("child", np.int32), ("other_child", np.int32)]
    + [(name, np.int16) for name in ("s", "t", "u", "v", "roles", "popped")],
    align=True,
)
# A popped item in one role, with its opposite corner. `next` goes on in the corner's list.
_NEIGHBOUR = np.dtype(
    [
        ("inside", np.float64),
        ("item", np.int32),
        ("next", np.int32),
        ("i", np.int16),
        ("j", np.int16),
    ],
    align=True,
)


class Reduced(NamedTuple):
    """Scores minus each word's dual, so that none is above 0."""

    link: np.ndarray
    source_null: np.ndarray
    target_null: np.ndarray
    straight: float
    inverted: float


class Estimate(NamedTuple):
    """A bound on the words of one side that are outside a cell, by the other side's span.

    Spans are numbered as in `span_number`. Empty tables stand for the bound 0.
    """

    before: np.ndarray  # [s, span] the words before s
    after: np.ndarray  # [t, span] the words from t on


NO_ESTIMATE = Estimate(np.empty((0, 0)), np.empty((0, 0)))


@inline
def span_number(u: int, v: int) -> int:
    return v * (v - 1) // 2 + u


@inline
def _outside(estimate: Estimate, s: int, t: int, u: int, v: int) -> float:
    if not estimate.before.size:
        return 0.0
    span = span_number(u, v)
    return estimate.before[s, span] + estimate.after[t, span]


@interruptible
def search(
    scores: Reduced,
    by_source: Estimate,
    by_target: Estimate,
    bound: float,
    greed: float,
    max_items: int,
    partner: np.ndarray,
) -> tuple[bool, int]:
    """Look for the best alignment with at least one link.

    Args:
        scores: of a pair with words on both sides.
        by_source: the outside estimate is the lower of this and the next.
        by_target: with the sides exchanged.
        bound: ignore whatever cannot score this much.
        greed: a bonus for each word of a cell. Above 0 the search is quick, and not exact.
        max_items: the budget. The agenda may hold twice as many.
        partner: gets the links, if any alignment beats the bound.

    Returns:
        Whether the search ended within the budget, and the number of items popped.
    """
    link, source_null, target_null, straight, inverted = scores
    n, m = link.shape
    agenda = new_heap()
    table = new_table(1024)
    items = new_buffer(np.empty(1024, _ITEM))
    neighbours = new_buffer(np.empty(1024, _NEIGHBOUR))
    corner = np.full((4, n + 1, m + 1), ABSENT)

    def relax(s: int, t: int, u: int, v: int, score: float, how: tuple[int, int, int]) -> None:
        priority = score + _outside(by_source, s, t, u, v)
        if not priority > bound:
            return
        priority = min(priority, score + _outside(by_target, u, v, s, t))
        if not priority > bound:
            return
        number = set_default(table, (s << 48) | (t << 32) | (u << 16) | v, items.size)
        if number == items.size:
            add_row(items)
        elif items[number].popped or items[number].inside >= score:
            return
        item = items[number]
        item.s, item.t, item.u, item.v = s, t, u, v
        item.roles, item.child, item.other_child = how
        item.inside = score
        item.popped = False
        push(agenda, priority + greed * (t - s + v - u - n - m), number)

    for s in range(n):
        for u in range(m):
            relax(s, s + 1, u, u + 1, link[s, u], (_ANY_ROLE, ABSENT, ABSENT))
    popped = 0
    root = ABSENT
    best = bound
    while agenda.size and top_priority(agenda) > best:
        if items.size > max_items or agenda.size > 2 * max_items:
            return False, popped
        current = pop(agenda)
        item = items[current]
        if item.popped:
            continue
        item.popped = True
        popped += 1
        if stop_at(popped, 4096):
            return False, popped
        s, t, u, v = int64(item.s), int64(item.t), int64(item.u), int64(item.v)
        inside = item.inside
        roles = int64(item.roles)
        if t == n and v == m:
            whole = inside + source_null[:s].sum() + target_null[:u].sum()
            if whole > best:
                root = current
                best = whole
        for side in range(2):
            if (t < n, v < m)[side]:
                score = inside + (target_null[v] if side else source_null[t])
                how = roles & _NOT_LAST[side], current, ABSENT
                relax(s, t + 1 - side, u, v + side, score, how)
        corners = (t, v), (t, u), (s, u), (s, v)
        for role in range(4):
            if not roles >> role & 1:
                continue
            i, j = corners[role]
            far_i, far_j = corners[role ^ 2]
            with_rule = inside + (inverted if role % 2 else straight)
            at = corner[role ^ 2, i, j]
            while at != ABSENT:
                other = neighbours[at]
                start, stop = min(far_i, other.i), max(far_i, other.i)
                first, end = min(far_j, other.j), max(far_j, other.j)
                how = _NOT_SECOND[role % 2], current, int64(other.item)
                relax(start, stop, first, end, with_rule + other.inside, how)
                at = other.next
            at = add_row(neighbours)
            listed = neighbours[at]
            listed.inside, listed.item, listed.next = inside, current, corner[role, i, j]
            listed.i, listed.j = far_i, far_j
            corner[role, i, j] = at
    _write_links(items, root, partner)
    return items.size <= max_items, popped


@helper
def _write_links(items: Buffer, root: int, partner: np.ndarray) -> None:
    stack = [root]
    while stack:
        number = stack.pop()
        if number != ABSENT:
            item = items[number]
            if item.child == ABSENT:
                partner[item.s] = item.u
            stack.append(item.child)
            stack.append(item.other_child)
