"""A* over one pair's chart (Zhang and Gildea 2006a, section 3).

An item is a cell whose first words are linked. It grows by a straight or inverted neighbour, as in
the paper's Figure 1, or by one more unaligned word at the end of either span. Every tree of an
alignment scores the same, so one item a cell is enough. Tests hold the search to the exhaustive
chart, and `search.estimates` is the reference implementation of its estimates.
"""

from typing import NamedTuple

import numpy as np

from itg_torch.chart.shift_reduce import LEAF, STRAIGHT
from itg_torch.jit.buffer import Buffer, add_row, new_buffer, put
from itg_torch.jit.decorators import helper, inline, int64
from itg_torch.jit.hash_table import ABSENT, new_table, set_default
from itg_torch.jit.heap import new_heap, pop, push, top_priority
from itg_torch.runtime.signals import interruptible, stop_at
from itg_torch.search import chains
from itg_torch.search.chains import Chains

# An item that adds an unaligned word has no right child, and keeps its child's rule. A popped item
# is listed under each corner, (t, v), (t, u), (s, u) and (s, v), and `next` goes on in each list.
_ITEM = np.dtype(
    [("inside", np.float64), ("next", np.int32, 4)]
    + [(name, np.int32) for name in ("s", "t", "u", "v", "rule", "left", "right", "popped")],
    align=True,
)


class Reduced(NamedTuple):
    """Scores less each word's dual, so that none is above 0."""

    link: np.ndarray
    source_null: np.ndarray
    target_null: np.ndarray
    straight: float
    inverted: float


class Model1(NamedTuple):
    """One direction's estimate (section 3.1): each outside word takes its best outside link.

    It may also take null, which the paper's formula leaves out. Without that it is not admissible.
    """

    before: np.ndarray  # [s, j] the best of null and the links of j with the words before s
    after: np.ndarray  # [t, j] likewise with the words from t on
    row: np.ndarray  # [s, t] its row of sums, once that is needed; or empty if unused
    sums: np.ndarray  # [row, j] over the words before j
    used: np.ndarray


@helper
def new_model1(link: np.ndarray, null: np.ndarray, floor: float, wanted: bool) -> Model1:
    n, m = link.shape if wanted else (0, 0)
    before, after = np.empty((n + 1, m)), np.empty((n + 1, m))
    for j in range(m):
        before[0, j] = after[n, j] = max(null[j], floor)
        for i in range(n):
            before[i + 1, j] = max(before[i, j], link[i, j])
            after[n - 1 - i, j] = max(after[n - i, j], link[n - 1 - i, j])
    rows = np.full((n, n + 1), ABSENT, np.int32)
    sums = np.empty((n * (n + 1) // 2, m + 1))
    return Model1(before, after, rows, sums, np.zeros(1, np.int32))


@inline
def estimate(model: Model1, s: int, t: int, u: int, v: int) -> float:
    if not model.row.size:
        return 0.0
    row = model.row[s, t]
    m = model.sums.shape[1] - 1
    if row == ABSENT:
        row = model.row[s, t] = model.used[0]
        model.used[0] += 1
        total = model.sums[row, 0] = 0.0
        for j in range(m):
            total += max(model.before[s, j], model.after[t, j])
            model.sums[row, j + 1] = total
    return model.sums[row, u] + (model.sums[row, m] - model.sums[row, v])


@interruptible
def search(
    scores: Reduced,
    directions: int,
    order: tuple[Chains, Chains],
    floor: float,
    bound: float,
    max_items: int,
    partner: np.ndarray,
) -> tuple[bool, int]:
    """Look for the best alignment with at least one link.

    Args:
        scores: of a pair with words on both sides.
        directions: of Model 1 in the estimate: 0, 1 or 2.
        order: by source and by target words. Unless they are empty, they are the estimate.
        floor: the estimate takes no score as lower.
        bound: ignore whatever cannot score this much.
        max_items: the budget. The agenda may hold twice as many.
        partner: gets the links, if any alignment beats the bound.

    Returns:
        Whether the search ended within the budget, and the number of items popped.
    """
    link, source_null, target_null, straight, inverted = scores
    n, m = link.shape
    forward = new_model1(link, target_null, floor, directions > 0)
    backward = new_model1(link.T.copy(), source_null, floor, directions > 1)
    by_source, by_target = order
    ordered = by_source.before.size > 0
    agenda = new_heap()
    table = new_table(1024)
    items = new_buffer(np.empty(1024, _ITEM))
    corner = np.full((4, n + 1, m + 1), ABSENT)

    def offer(s: int, t: int, u: int, v: int, score: float, how: tuple[int, int, int]) -> None:
        if not score > bound:
            return
        if ordered:
            priority = score + min(
                chains.estimate(by_source, s, t, u, v), chains.estimate(by_target, u, v, s, t)
            )
        else:
            priority = score + min(estimate(forward, s, t, u, v), estimate(backward, u, v, s, t))
        if not priority > bound:
            return
        number = set_default(table, (s << 48) | (t << 32) | (u << 16) | v, items.size)
        if number == items.size:
            add_row(items)
        elif items[number].popped or items[number].inside >= score:
            return
        item = items[number]
        item.s, item.t, item.u, item.v = s, t, u, v
        item.rule, item.left, item.right = how
        item.inside = score
        item.popped = False
        push(agenda, priority, number)

    for s in range(n):
        for u in range(m):
            offer(s, s + 1, u, u + 1, link[s, u], (LEAF, ABSENT, ABSENT))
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
        current_rule = int64(item.rule)
        if t == n and v == m:
            whole = inside + source_null[:s].sum() + target_null[:u].sum()
            if whole > best:
                root = current
                best = whole
        for side in range(2):
            if (t < n, v < m)[side]:
                score = inside + (target_null[v] if side else source_null[t])
                offer(s, t + 1 - side, u, v + side, score, (current_rule, current, ABSENT))
        for kind, (i, j) in enumerate(((t, v), (t, u), (s, u), (s, v))):
            rule = STRAIGHT + kind % 2
            other = corner[kind ^ 2, i, j]
            while other != ABSENT:
                left, right = (current, other) if kind < 2 else (other, current)
                if items[right].rule != rule:  # or another bracketing gives the same
                    score = inside + items[other].inside + (inverted if kind % 2 else straight)
                    first, end = min(u, items[other].u), max(v, items[other].v)
                    start, stop = int64(items[left].s), int64(items[right].t)
                    offer(start, stop, first, end, score, (rule, left, right))
                other = items[other].next[kind ^ 2]
            put(items[current].next, kind, corner[kind, i, j])
            corner[kind, i, j] = current
    _write_links(items, root, partner)
    return items.size <= max_items, popped


@helper
def _write_links(items: Buffer, root: int, partner: np.ndarray) -> None:
    stack = [root]
    while stack:
        number = stack.pop()
        if number != ABSENT:
            item = items[number]
            if item.left == ABSENT:
                partner[item.s] = item.u
            stack.append(item.left)
            stack.append(item.right)
