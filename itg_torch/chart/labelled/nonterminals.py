"""Inside, outside and Viterbi for an ITG with K nonterminals (Sánchez and Benedí 2006, section 3).

The paper's inverted recursion repeats the straight one's indices; here its target spans are
swapped. A cell costs K^3 and an edge K^2, because children are summed in pairs before any rule
applies. `chart.labelled.reference` is the reference implementation.
"""

import math

import numpy as np

from itg_torch.chart.labelled.derivations import (
    LEFT,
    ORIENTATION,
    RIGHT,
    Derivations,
    Rules,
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
from itg_torch.jit.decorators import helper, int64
from itg_torch.jit.hash_table import ABSENT
from itg_torch.jit.signals import interruptible, stop_at


@helper
def _inside(forest: Derivations, rules: Rules, best: bool) -> tuple[np.ndarray, np.ndarray]:
    size, labels = len(forest.cell), len(rules.root)
    inside = np.zeros((size, labels))
    exponent = np.empty(size, np.int64)
    pairs = np.empty((2, labels, labels))
    binary = rules.binary.reshape(labels, -1)
    flat = pairs.reshape(-1)
    for cell in range(size):
        if stop_at(cell, 4096):
            break
        i, j = leaf_of(forest, rules.leaf, cell)
        open_cell(forest, exponent, cell, i != ABSENT)
        flat[:] = 0.0
        for edge in range(forest.edges_end[cell], forest.edges_end[cell + 1]):
            left = forest.edge[edge, LEFT]
            right = forest.edge[edge, RIGHT]
            orientation = forest.edge[edge, ORIENTATION]
            scale = edge_scale(forest, exponent, cell, edge)
            for b in range(labels):
                weight = scale * inside[left, b]
                for c in range(labels):
                    pairs[orientation, b, c] = plus(
                        pairs[orientation, b, c], weight * inside[right, c], best
                    )
        for a in range(labels):
            total = rules.leaf[i, j, a] * power(-exponent[cell]) if i != ABSENT else 0.0
            for at in range(len(flat)):
                total = plus(total, binary[a, at] * flat[at], best)
            inside[cell, a] = total
        close_cell(inside, exponent, cell, 0, labels, rules.node[cell])
    return inside, exponent


@interruptible
def expect(forest: Derivations, rules: Rules, enough: float, counts: Rules) -> tuple[float, float]:
    """Turn zeroed `counts` into the gradient of log Z, unless log Z is above `enough`.

    Returns:
        Log Z, and the highest outside weight of an item, times its cell's scale and over Z.
    """
    inside, exponent = _inside(forest, rules, np.bool_(False))
    size, labels = inside.shape
    total = (inside[-1] * rules.root).sum()
    if not total > 0:  # also if interrupted, as the last cell is then still 0
        return -math.inf, math.inf
    log_z = log_weight(total, exponent[-1])
    if log_z > enough:
        return log_z, 0.0
    outside = np.zeros_like(inside)
    for a in range(labels):
        outside[-1, a] = rules.root[a] / total
        counts.root[a] = inside[-1, a] / total
    both = np.empty((2, 2, labels, labels))
    pairs = both[0]
    above = both[1]
    flat = both.reshape(2, -1)
    binary, binary_counts = rules.binary.reshape(labels, -1), counts.binary.reshape(labels, -1)
    for cell in range(size - 1, -1, -1):
        if stop_at(cell, 4096):
            break
        if not outside[cell].max() > 1e-150:
            continue
        flat[:] = 0.0
        for a in range(labels):
            counts.node[cell] += outside[cell, a] * inside[cell, a]
            outside[cell, a] *= rules.node[cell]
            for at in range(flat.shape[1]):
                flat[1, at] += outside[cell, a] * binary[a, at]
        for edge in range(forest.edges_end[cell], forest.edges_end[cell + 1]):
            left = forest.edge[edge, LEFT]
            right = forest.edge[edge, RIGHT]
            orientation = forest.edge[edge, ORIENTATION]
            scale = edge_scale(forest, exponent, cell, edge)
            for b in range(labels):
                weight = scale * inside[left, b]
                across = 0.0
                for c in range(labels):
                    pairs[orientation, b, c] += weight * inside[right, c]
                    outside[right, c] += weight * above[orientation, b, c]
                    across += above[orientation, b, c] * inside[right, c]
                outside[left, b] += scale * across
        i, j = leaf_of(forest, rules.leaf, cell)
        for a in range(labels):
            for at in range(flat.shape[1]):
                binary_counts[a, at] += outside[cell, a] * flat[0, at]
            if i != ABSENT:
                counts.leaf[i, j, a] += outside[cell, a] * power(-exponent[cell])
    return log_z, outside.max()


@interruptible
def best_tree(forest: Derivations, rules: Rules, nodes: np.ndarray) -> tuple[int, float]:
    """Write the nodes in reverse post-order. Returns their number, and the tree's score."""
    inside, exponent = _inside(forest, rules, np.bool_(True))
    whole = inside[-1] * rules.root
    stack = [(len(inside) - 1, whole.argmax(), int64(0), int64(0))]
    count = 0
    while stack and whole.max() > 0:
        item = stack.pop()
        cell, a, _, _ = item
        i, j = leaf_of(forest, rules.leaf, cell)
        top = rules.leaf[i, j, a] * power(-exponent[cell]) if i != ABSENT else 0.0
        choice = ABSENT
        first = 0
        second = 0
        for edge in range(forest.edges_end[cell], forest.edges_end[cell + 1]):
            left = forest.edge[edge, LEFT]
            right = forest.edge[edge, RIGHT]
            orientation = forest.edge[edge, ORIENTATION]
            scale = edge_scale(forest, exponent, cell, edge)
            for b in range(len(whole)):
                for c in range(len(whole)):
                    weight = (
                        scale
                        * inside[left, b]
                        * inside[right, c]
                        * rules.binary[a, orientation, b, c]
                    )
                    if weight > top:
                        top, choice, first, second = weight, edge, b, c
        write_node(nodes[count], forest, item, choice, first * len(whole) + second)
        count += 1
        for side in range(2 if choice != ABSENT else 0):
            stack.append(child_item(forest, item, choice, side, second if side else first))
    return count, log_weight(whole.max(), exponent[-1])
