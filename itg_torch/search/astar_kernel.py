"""A* over one pair's chart. Tests hold it to the exhaustive chart; `search.estimates` is the twin.

An item is a cell whose first words are linked. It grows by a straight or inverted neighbour, or by
one more unaligned word at the end of either span. Every tree of an alignment scores the same, so
one item a cell is enough.
"""

from typing import NamedTuple

import numpy as np

from itg_torch.chart.shift_reduce import LEAF, STRAIGHT
from itg_torch.jit.decorators import helper, inline, kernel
from itg_torch.jit.hash_table import ABSENT, FULL, find, has_room, new_heap, new_table, pop, push
from itg_torch.runtime.signals import heed_signals
from itg_torch.search import chains
from itg_torch.search.chains import Chains

# The columns of an item. An unaligned word has no RIGHT, and keeps its child's RULE.
S, T, U, V, RULE, LEFT, RIGHT, POPPED = range(8)
# A popped item is listed under each corner: (t, v), (t, u), (s, u) and (s, v).
NEXT = 8


class Reduced(NamedTuple):
    """Scores less each word's price, so that none is above 0."""

    link: np.ndarray
    source_null: np.ndarray
    target_null: np.ndarray
    straight: float
    inverted: float


class Model1(NamedTuple):
    """One direction's estimate: each outside word takes its best outside link, or null."""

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
    rows, sums = np.full((n, n + 1), ABSENT, np.int32), np.empty((n * (n + 1) // 2, m + 1))
    return Model1(before, after, rows, sums, np.zeros(1, np.int32))


@inline
def estimate(model: Model1, s: int, t: int, u: int, v: int) -> float:
    if not model.row.size:
        return 0.0
    row, m = model.row[s, t], model.sums.shape[1] - 1
    if row == ABSENT:
        row = model.row[s, t] = model.used[0]
        model.used[0] += 1
        total = model.sums[row, 0] = 0.0
        for j in range(m):
            total += max(model.before[s, j], model.after[t, j])
            model.sums[row, j + 1] = total
    return model.sums[row, u] + (model.sums[row, m] - model.sums[row, v])


@kernel
def search(
    scores: Reduced,
    directions: int,
    order: tuple[Chains, Chains],
    floor: float,
    bound: float,
    capacity: int,
    partner: np.ndarray,
) -> tuple[int, int]:
    """Look for the best alignment with at least one link.

    Args:
        scores: of a pair with words on both sides.
        directions: of Model 1 in the estimate: 0, 1 or 2.
        order: by source and by target words. Unless they are empty, they are the estimate.
        floor: the estimate takes no score as lower.
        bound: ignore whatever cannot score this much.
        capacity: in items.
        partner: gets the links.

    Returns:
        0 if it is found, ABSENT if there is none or FULL; and the number of items popped.
    """
    link, source_null, target_null, straight, inverted = scores
    n, m = link.shape
    forward = new_model1(link, target_null, floor, directions > 0)
    backward = new_model1(link.T.copy(), source_null, floor, directions > 1)
    (by_source, by_target), ordered = order, order[0].before.size > 0
    heap, table = new_heap(2 * capacity), new_table(capacity)
    item, inside = np.empty((capacity, NEXT + 4), np.int64), np.empty(capacity)
    corner, used = np.full((4, n + 1, m + 1), ABSENT), np.zeros(1, np.int64)

    def offer(s: int, t: int, u: int, v: int, score: float, how: tuple[int, int, int]) -> None:
        if not score > bound:
            return
        if ordered:
            merit = score + min(
                chains.estimate(by_source, s, t, u, v), chains.estimate(by_target, u, v, s, t)
            )
        else:
            merit = score + min(estimate(forward, s, t, u, v), estimate(backward, u, v, s, t))
        if not merit > bound:
            return
        key = (s << 48) | (t << 32) | (u << 16) | v
        row = find(table, key)
        own = table[row, 1]
        if own != ABSENT and (item[own, POPPED] or inside[own] >= score):
            return
        if used[0] >= capacity or not has_room(heap):
            used[0] = capacity + 1
            return
        if own == ABSENT:
            table[row, 0], table[row, 1], own = key, used[0], used[0]
            used[0] += 1
        item[own, S], item[own, T], item[own, U], item[own, V], item[own, POPPED] = s, t, u, v, 0
        item[own, RULE], item[own, LEFT], item[own, RIGHT] = how
        inside[own] = score
        push(heap, merit, own)

    for s in range(n):
        for u in range(m):
            offer(s, s + 1, u, u + 1, link[s, u], (LEAF, ABSENT, ABSENT))
    popped, root, best = 0, ABSENT, bound
    while heap.size[0] and heap.priority[0] > best:
        if used[0] > capacity:
            return FULL, popped
        own = pop(heap)
        if item[own, POPPED]:
            continue
        item[own, POPPED], popped = 1, popped + 1
        heed_signals(popped, 4096)
        s, t, u, v = item[own, S], item[own, T], item[own, U], item[own, V]
        if t == n and v == m:
            whole = inside[own] + source_null[:s].sum() + target_null[:u].sum()
            if whole > best:
                root, best = own, whole
        for side in range(2):
            if (t < n, v < m)[side]:
                score = inside[own] + (target_null[v] if side else source_null[t])
                offer(s, t + 1 - side, u, v + side, score, (item[own, RULE], own, ABSENT))
        for kind, (i, j) in enumerate(((t, v), (t, u), (s, u), (s, v))):
            rule, other = STRAIGHT + kind % 2, corner[kind ^ 2, i, j]
            while other != ABSENT:
                left, right = (own, other) if kind < 2 else (other, own)
                if item[right, RULE] != rule:  # or another bracketing gives the same
                    score = inside[own] + inside[other] + (inverted if kind % 2 else straight)
                    first, end = min(u, item[other, U]), max(v, item[other, V])
                    start, stop = item[left, S], item[right, T]
                    offer(start, stop, first, end, score, (rule, left, right))
                other = item[other, NEXT + (kind ^ 2)]
            item[own, NEXT + kind], corner[kind, i, j] = corner[kind, i, j], own
    if used[0] > capacity:
        return FULL, popped
    _write_links(item, root, partner)
    return min(root, 0), popped


@helper
def _write_links(item: np.ndarray, root: int, partner: np.ndarray) -> None:
    stack = [root]
    while stack:
        own = stack.pop()
        if own != ABSENT:
            if item[own, LEFT] == ABSENT:
                partner[item[own, S]] = item[own, U]
            stack.append(item[own, LEFT])
            stack.append(item[own, RIGHT])
