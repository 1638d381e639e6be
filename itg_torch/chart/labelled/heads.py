"""Inside, outside and Viterbi for lexicalised ITGs, with hooks. `chart.labelled.tensor` is the twin.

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
    Derivations,
    close_cell,
    edge_scale,
    leaf_of,
    open_cell,
    plus,
    power,
    write_node,
)
from itg_torch.jit.decorators import helper, inline, int64, kernel
from itg_torch.jit.hash_table import ABSENT
from itg_torch.runtime.signals import heed_signals


class Heads(NamedTuple):
    first: np.ndarray  # (n + 1,) the first head of each source word, and then ε
    of_leaf: np.ndarray  # (n + 1, m + 1), or ABSENT; the last row and column are for no word
    group: np.ndarray  # (heads,) rising: what a rule can tell of a modifier


class Rules(NamedTuple):
    """Weights, or their expected counts."""

    leaf: np.ndarray  # (n + 1, m + 1)
    pick: np.ndarray  # (heads,) of being a modifier
    attach: np.ndarray  # (4, groups, heads) by 2 * inverted + (1 if the head is the second child)
    root: np.ndarray  # (heads,)


class _Chart(NamedTuple):
    run: np.ndarray  # (cells, 2) its heads
    inside: np.ndarray  # (cells, heads)
    exponent: np.ndarray
    grouped: np.ndarray  # (cells, groups) its weight as a modifier
    hook: np.ndarray  # (cells, 4, heads)
    hooked: np.ndarray  # (cells, 4, 2) the heads whose hooks exist


@inline
def _role(
    forest: Derivations, run: np.ndarray, own: int, edge: int, side: int
) -> tuple[int, int, int, int, int]:
    """The head child, the modifier, their rule, and the heads that the child can pass up."""
    child, other = forest.edge[edge, side], forest.edge[edge, 1 - side]
    first, stop = run[child, 0], min(run[child, 1], run[own, 1])
    return child, other, 2 * forest.edge[edge, 2] + side, first, stop


@inline
def _groups(heads: Heads, run: np.ndarray, own: int) -> tuple[int, int]:
    return heads.group[run[own, 0]], heads.group[run[own, 1] - 1] + 1


@helper
def _inside(forest: Derivations, heads: Heads, rules: Rules, hooks: bool, best: bool) -> _Chart:
    size, labels, attach = len(forest.cell), len(rules.root), rules.attach
    run, exponent = np.empty((size, 2), np.int64), np.empty(size, np.int64)
    inside, grouped = np.zeros((size, labels)), np.zeros((size, attach.shape[1]))
    hook, hooked = np.empty((size, 4, labels)), np.zeros((size, 4, 2), np.int32)
    for own in range(size):
        heed_signals(own, 4096)
        s, t = forest.cell[own, 0], forest.cell[own, 1]
        run[own, 0], run[own, 1] = (
            (heads.first[s], heads.first[t]) if t > s else (labels - 1, labels)
        )
        open_cell(forest, exponent, own)
        i, j = leaf_of(forest, own)
        if i != ABSENT and heads.of_leaf[i, j] != ABSENT:
            inside[own, heads.of_leaf[i, j]] = rules.leaf[i, j] * power(-exponent[own])
        for edge in range(forest.edges_end[own], forest.edges_end[own + 1]):
            scale = edge_scale(forest, exponent, own, edge)
            for side in range(2):
                child, other, rule, first, stop = _role(forest, run, own, edge, side)
                low, high = hooked[other, rule, 0], hooked[other, rule, 1]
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
                        hooked[other, rule, 0], hooked[other, rule, 1] = (
                            min(first, low),
                            max(stop, high),
                        )
                for head in range(np.uint64(first), np.uint64(stop)):
                    weight = scale * inside[child, head] * hook[other, rule, head]
                    inside[own, head] = plus(inside[own, head], weight, best)
        close_cell(inside, exponent, own, run[own, 0], run[own, 1])
        for head in range(run[own, 0], run[own, 1]):
            z = heads.group[head]
            grouped[own, z] = plus(grouped[own, z], inside[own, head] * rules.pick[head], best)
    return _Chart(run, inside, exponent, grouped, hook, hooked)


@kernel
def expect(forest: Derivations, heads: Heads, rules: Rules, hooks: bool, counts: Rules) -> float:
    """Turn zeroed `counts` into the gradient of log Z. Returns that; -inf if no parse."""
    run, inside, exponent, grouped, hook, hooked = _inside(
        forest, heads, rules, hooks, np.bool_(False)
    )
    total, attach, slopes = (inside[-1] * rules.root).sum(), rules.attach, counts.attach
    if not total > 0:
        return -math.inf
    outside, as_modifier = np.zeros_like(inside), np.zeros_like(grouped)
    of_hook = np.zeros(hook.shape if hooks else (0, 0, 0))
    for head in range(len(rules.root)):
        outside[-1, head], counts.root[head] = rules.root[head] / total, inside[-1, head] / total
    for own in range(len(inside) - 1, -1, -1):
        heed_signals(own, 4096)
        groups, reached = _groups(heads, run, own), False
        for rule in range(4):
            for head in range(hooked[own, rule, 0], hooked[own, rule, 1]):
                for z in range(groups[0], groups[1]):
                    as_modifier[own, z] += of_hook[own, rule, head] * attach[rule, z, head]
                    slopes[rule, z, head] += of_hook[own, rule, head] * grouped[own, z]
        for head in range(run[own, 0], run[own, 1]):
            outside[own, head] += as_modifier[own, heads.group[head]] * rules.pick[head]
            counts.pick[head] += as_modifier[own, heads.group[head]] * inside[own, head]
            reached |= outside[own, head] > 0
        for edge in range(forest.edges_end[own], forest.edges_end[own + 1] if reached else 0):
            scale = edge_scale(forest, exponent, own, edge)
            for side in range(2):
                child, other, rule, first, stop = _role(forest, run, own, edge, side)
                for head in range(np.uint64(first), np.uint64(stop if hooks else 0)):
                    outside[child, head] += scale * outside[own, head] * hook[other, rule, head]
                    of_hook[other, rule, head] += scale * outside[own, head] * inside[child, head]
                for head in range(np.uint64(first), np.uint64(0 if hooks else stop)):
                    above, weight = scale * outside[own, head], 0.0
                    groups = _groups(heads, run, other)
                    for z in range(groups[0], groups[1]):
                        weight += grouped[other, z] * attach[rule, z, head]
                        as_modifier[other, z] += above * inside[child, head] * attach[rule, z, head]
                        slopes[rule, z, head] += above * inside[child, head] * grouped[other, z]
                    outside[child, head] += above * weight
        i, j = leaf_of(forest, own)
        if i != ABSENT and heads.of_leaf[i, j] != ABSENT:
            counts.leaf[i, j] = outside[own, heads.of_leaf[i, j]] * power(-exponent[own])
    return math.log(total) + exponent[-1] * math.log(2)


@kernel
def best_tree(forest: Derivations, heads: Heads, rules: Rules, nodes: np.ndarray) -> int:
    """Write the nodes, marked with their head child, in reverse post-order; count them."""
    run, inside, exponent, _, _, _ = _inside(forest, heads, rules, np.bool_(True), np.bool_(True))
    whole = inside[-1] * rules.root
    stack, count = [(len(inside) - 1, whole.argmax())], 0
    while stack and whole.max() > 0:
        own, head = stack.pop()
        i, j = leaf_of(forest, own)
        is_leaf = i != ABSENT and heads.of_leaf[i, j] == head
        top = rules.leaf[i, j] * power(-exponent[own]) if is_leaf else 0.0
        choice, head_side, modifier = ABSENT, 0, 0
        for edge in range(forest.edges_end[own], forest.edges_end[own + 1]):
            for side in range(2):
                child, other, rule, _, _ = _role(forest, run, own, edge, side)
                kept = edge_scale(forest, exponent, own, edge) * inside[child, head]
                for label in range(run[other, 0], run[other, 1]):
                    weight = inside[other, label] * rules.pick[label]
                    weight *= kept * rules.attach[rule, heads.group[label], head]
                    if weight > top:
                        top, choice, head_side, modifier = weight, edge, side, label
        write_node(nodes, count, forest, own, choice, head_side)
        count += 1
        for side in range(2 if choice != ABSENT else 0):
            stack.append(
                (int64(forest.edge[choice, side]), head if side == head_side else modifier)
            )
    return count
