"""Inside, outside and Viterbi for lexicalised ITGs, with hooks (Zhang and Gildea 2006b, section 3).

The paper prints [e'e] for both straight rules; with the head on the left it is [ee']. Its hooks
are those of its Figure 2. `chart.labelled.reference` is the reference implementation.

A cell's labels are its possible heads. Heads are numbered in source order, so a cell has a run of
them. The last head, ε, belongs to the cells with no source word, and heads no other.

A *hook* is a modifier cell summed over its own heads, for one head outside it. Hooks are made when
an edge first asks for them. Their outside weights are gathered likewise, and passed on to the
modifier and the rule counts once a cell: O(n^7) in all, against O(n^8) without.
"""

import math
from typing import NamedTuple

import numpy as np

from itg_torch.chart.labelled.derivations import (
    ORIENTATION,
    START,
    STOP,
    Derivations,
    Rules,
    S,
    T,
    child_item,
    close_cell,
    edge_scale,
    leaf_of,
    log_weight,
    open_cell,
    plus,
    power,
    write_node,
)
from itg_torch.jit.decorators import helper, inline, int64
from itg_torch.jit.hash_table import ABSENT
from itg_torch.jit.signals import interruptible, stop_at


class Heads(NamedTuple):
    first: np.ndarray  # (n + 1,) the first head of each source word, and then ε
    of_leaf: np.ndarray  # (n + 1, m + 1), or ABSENT; the last row and column are for no word
    group: np.ndarray  # (heads,) rising: what a rule can tell of a modifier


class _Chart(NamedTuple):
    run: np.ndarray  # (cells, 2) its heads
    inside: np.ndarray  # (cells, heads)
    exponent: np.ndarray
    grouped: np.ndarray  # (cells, groups) its weight as a modifier
    hook: np.ndarray  # (cells, 4, heads)
    hooked: np.ndarray  # (cells, 4, 2) the heads whose hooks exist


@inline
def _role(
    forest: Derivations, run: np.ndarray, cell: int, edge: int, side: int
) -> tuple[int, int, int, int, int]:
    """Return an edge's head child, its modifier, its rule, and the range of heads that it passes
    up.
    """
    child, other = forest.edge[edge, side], forest.edge[edge, 1 - side]
    first, stop = run[child, START], min(run[child, STOP], run[cell, STOP])
    return child, other, 2 * forest.edge[edge, ORIENTATION] + side, first, stop


@inline
def _groups(heads: Heads, run: np.ndarray, cell: int) -> tuple[int, int]:
    return heads.group[run[cell, START]], heads.group[run[cell, STOP] - 1] + 1


@inline
def _by_rule(binary: np.ndarray) -> np.ndarray:
    """View the rules as (4, groups, heads), by 2 * inverted + (1 if the second child is the
    head).
    """
    return binary.reshape(4, binary.shape[2], binary.shape[3])


@helper
def _inside(forest: Derivations, heads: Heads, rules: Rules, hooks: bool, best: bool) -> _Chart:
    size = len(forest.cell)
    labels = len(rules.root)
    attach = _by_rule(rules.binary)
    run, exponent = np.empty((size, 2), np.int64), np.empty(size, np.int64)
    inside, grouped = np.zeros((size, labels)), np.zeros((size, attach.shape[1]))
    hook = np.empty((size, 4, labels))
    hooked = np.zeros((size, 4, 2), np.int32)
    for cell in range(size):
        if stop_at(cell, 4096):
            break
        s, t = forest.cell[cell, S], forest.cell[cell, T]
        run[cell, START], run[cell, STOP] = (
            (heads.first[s], heads.first[t]) if t > s else (labels - 1, labels)
        )
        i, j = leaf_of(forest, rules.leaf, cell)
        open_cell(forest, exponent, cell, i != ABSENT)
        if i != ABSENT and heads.of_leaf[i, j] != ABSENT:
            inside[cell, heads.of_leaf[i, j]] = rules.leaf[i, j, 0] * power(-exponent[cell])
        for edge in range(forest.edges_end[cell], forest.edges_end[cell + 1]):
            scale = edge_scale(forest, exponent, cell, edge)
            for side in range(2):
                child, other, rule, first, stop = _role(forest, run, cell, edge, side)
                low, high = hooked[other, rule, START], hooked[other, rule, STOP]
                if first < stop and (first < low or stop > high):
                    if low == high:
                        low = high = first
                    groups = _groups(heads, run, other)
                    for head in range(min(first, low), max(stop, high)):
                        if not low <= head < high:
                            total = 0.0
                            for z in range(groups[0], groups[1]):
                                total = plus(total, grouped[other, z] * attach[rule, z, head], best)
                            hook[other, rule, head] = total
                    if hooks:  # without them, the sum over modifiers is made anew for every edge
                        hooked[other, rule, START] = min(first, low)
                        hooked[other, rule, STOP] = max(stop, high)
                for head in range(np.uint64(first), np.uint64(stop)):
                    weight = scale * inside[child, head] * hook[other, rule, head]
                    inside[cell, head] = plus(inside[cell, head], weight, best)
        close_cell(inside, exponent, cell, run[cell, START], run[cell, STOP], rules.node[cell])
        for head in range(run[cell, START], run[cell, STOP]):
            z = heads.group[head]
            grouped[cell, z] = plus(grouped[cell, z], inside[cell, head], best)
    return _Chart(run, inside, exponent, grouped, hook, hooked)


@interruptible
def expect(
    forest: Derivations, heads: Heads, rules: Rules, enough: float, hooks: bool, counts: Rules
) -> tuple[float, float]:
    """Do as `nonterminals.expect`. Without `hooks` it takes the O(n^8) form, for comparison."""
    run, inside, exponent, grouped, hook, hooked = _inside(
        forest, heads, rules, hooks, np.bool_(False)
    )
    total = (inside[-1] * rules.root).sum()
    attach, attach_counts = _by_rule(rules.binary), _by_rule(counts.binary)
    if not total > 0:  # also if interrupted, as the last cell is then still 0
        return -math.inf, math.inf
    log_z = log_weight(total, exponent[-1])
    if log_z > enough:
        return log_z, 0.0
    highest = 0.0
    outside, as_modifier = np.zeros_like(inside), np.zeros_like(grouped)
    of_hook = np.zeros(hook.shape if hooks else (0, 0, 0))
    for head in range(len(rules.root)):
        outside[-1, head] = rules.root[head] / total
        counts.root[head] = inside[-1, head] / total
    for cell in range(len(inside) - 1, -1, -1):
        if stop_at(cell, 4096):
            break
        groups = _groups(heads, run, cell)
        reached = False
        for rule in range(4):
            for head in range(hooked[cell, rule, START], hooked[cell, rule, STOP]):
                for z in range(groups[0], groups[1]):
                    as_modifier[cell, z] += of_hook[cell, rule, head] * attach[rule, z, head]
                    attach_counts[rule, z, head] += of_hook[cell, rule, head] * grouped[cell, z]
        for head in range(run[cell, START], run[cell, STOP]):
            outside[cell, head] += as_modifier[cell, heads.group[head]]
            counts.node[cell] += outside[cell, head] * inside[cell, head]
            outside[cell, head] *= rules.node[cell]
            highest = max(highest, outside[cell, head])
            reached |= outside[cell, head] > 0
        for edge in range(forest.edges_end[cell], forest.edges_end[cell + 1] if reached else 0):
            scale = edge_scale(forest, exponent, cell, edge)
            for side in range(2):
                child, other, rule, first, stop = _role(forest, run, cell, edge, side)
                for head in range(np.uint64(first), np.uint64(stop if hooks else 0)):
                    outside[child, head] += scale * outside[cell, head] * hook[other, rule, head]
                    of_hook[other, rule, head] += scale * outside[cell, head] * inside[child, head]
                for head in range(np.uint64(first), np.uint64(0 if hooks else stop)):
                    above = scale * outside[cell, head]
                    weight = 0.0
                    groups = _groups(heads, run, other)
                    for z in range(groups[0], groups[1]):
                        weight += grouped[other, z] * attach[rule, z, head]
                        as_modifier[other, z] += above * inside[child, head] * attach[rule, z, head]
                        attach_counts[rule, z, head] += (
                            above * inside[child, head] * grouped[other, z]
                        )
                    outside[child, head] += above * weight
        i, j = leaf_of(forest, rules.leaf, cell)
        if i != ABSENT and heads.of_leaf[i, j] != ABSENT:
            counts.leaf[i, j, 0] += outside[cell, heads.of_leaf[i, j]] * power(-exponent[cell])
    return log_z, highest


@interruptible
def best_tree(
    forest: Derivations, heads: Heads, rules: Rules, nodes: np.ndarray
) -> tuple[int, float]:
    """Write the best derivation, as `nonterminals.best_tree` does."""
    attach = _by_rule(rules.binary)
    run, inside, exponent, _, _, _ = _inside(forest, heads, rules, np.bool_(True), np.bool_(True))
    whole = inside[-1] * rules.root
    stack = [(len(inside) - 1, whole.argmax(), int64(0), int64(0))]
    count = 0
    while stack and whole.max() > 0:
        item = stack.pop()
        cell, head, _, _ = item
        i, j = leaf_of(forest, rules.leaf, cell)
        is_leaf = i != ABSENT and heads.of_leaf[i, j] == head
        top = rules.leaf[i, j, 0] * power(-exponent[cell]) if is_leaf else 0.0
        choice = ABSENT
        head_side = 0
        modifier = 0
        for edge in range(forest.edges_end[cell], forest.edges_end[cell + 1]):
            for side in range(2):
                child, other, rule, _, _ = _role(forest, run, cell, edge, side)
                kept = edge_scale(forest, exponent, cell, edge) * inside[child, head]
                for label in range(run[other, START], run[other, STOP]):
                    weight = inside[other, label] * kept * attach[rule, heads.group[label], head]
                    if weight > top:
                        top, choice, head_side, modifier = weight, edge, side, label
        rule = 0 if choice == ABSENT else head_side * attach.shape[1] + heads.group[modifier]
        write_node(nodes[count], forest, item, choice, rule)
        count += 1
        for side in range(2 if choice != ABSENT else 0):
            label = head if side == head_side else modifier
            stack.append(child_item(forest, item, choice, side, label))
    return count, log_weight(whole.max(), exponent[-1])
