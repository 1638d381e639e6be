"""Inside, outside and Viterbi for an ITG with K nonterminals. `chart.labelled.tensor` is the twin.

A cell costs K^3 and an edge K^2, because children are summed in pairs before any rule applies.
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
from itg_torch.jit.decorators import helper, int64, kernel
from itg_torch.jit.hash_table import ABSENT
from itg_torch.runtime.signals import heed_signals


class Rules(NamedTuple):
    """Weights, or their expected counts."""

    leaf: np.ndarray  # (n + 1, m + 1, K); the last row and column are for no word
    binary: np.ndarray  # (K, 2, K, K) parent, inverted, first and second child in the source
    root: np.ndarray  # (K,)


@helper
def _inside(forest: Derivations, rules: Rules, best: bool) -> tuple[np.ndarray, np.ndarray]:
    size, labels = len(forest.cell), len(rules.root)
    inside, exponent = np.zeros((size, labels)), np.empty(size, np.int64)
    pairs, binary = np.empty((2, labels, labels)), rules.binary.reshape(labels, -1)
    flat = pairs.reshape(-1)
    for own in range(size):
        heed_signals(own, 4096)
        open_cell(forest, exponent, own)
        flat[:] = 0.0
        for edge in range(forest.edges_end[own], forest.edges_end[own + 1]):
            left, right, turn = forest.edge[edge, 0], forest.edge[edge, 1], forest.edge[edge, 2]
            scale = edge_scale(forest, exponent, own, edge)
            for b in range(labels):
                weight = scale * inside[left, b]
                for c in range(labels):
                    pairs[turn, b, c] = plus(pairs[turn, b, c], weight * inside[right, c], best)
        i, j = leaf_of(forest, own)
        for a in range(labels):
            total = rules.leaf[i, j, a] * power(-exponent[own]) if i != ABSENT else 0.0
            for at in range(len(flat)):
                total = plus(total, binary[a, at] * flat[at], best)
            inside[own, a] = total
        close_cell(inside, exponent, own, 0, labels)
    return inside, exponent


@kernel
def expect(forest: Derivations, rules: Rules, counts: Rules) -> float:
    """Turn zeroed `counts` into the gradient of log Z. Returns that; -inf if no parse."""
    inside, exponent = _inside(forest, rules, np.bool_(False))
    size, labels = inside.shape
    total = (inside[-1] * rules.root).sum()
    if not total > 0:
        return -math.inf
    outside = np.zeros_like(inside)
    for a in range(labels):
        outside[-1, a], counts.root[a] = rules.root[a] / total, inside[-1, a] / total
    both = np.empty((2, 2, labels, labels))
    pairs, above, flat = both[0], both[1], both.reshape(2, -1)
    binary, slopes = rules.binary.reshape(labels, -1), counts.binary.reshape(labels, -1)
    for own in range(size - 1, -1, -1):
        heed_signals(own, 4096)
        if not outside[own].max() > 1e-30:
            continue
        flat[:] = 0.0
        for a in range(labels):
            for at in range(flat.shape[1]):
                flat[1, at] += outside[own, a] * binary[a, at]
        for edge in range(forest.edges_end[own], forest.edges_end[own + 1]):
            left, right, turn = forest.edge[edge, 0], forest.edge[edge, 1], forest.edge[edge, 2]
            scale = edge_scale(forest, exponent, own, edge)
            for b in range(labels):
                weight, across = scale * inside[left, b], 0.0
                for c in range(labels):
                    pairs[turn, b, c] += weight * inside[right, c]
                    outside[right, c] += weight * above[turn, b, c]
                    across += above[turn, b, c] * inside[right, c]
                outside[left, b] += scale * across
        i, j = leaf_of(forest, own)
        for a in range(labels):
            for at in range(flat.shape[1]):
                slopes[a, at] += outside[own, a] * flat[0, at]
            if i != ABSENT:
                counts.leaf[i, j, a] = outside[own, a] * power(-exponent[own])
    return math.log(total) + exponent[-1] * math.log(2)


@kernel
def best_tree(forest: Derivations, rules: Rules, nodes: np.ndarray) -> int:
    """Write the nodes, marked with their nonterminal, in reverse post-order; count them."""
    inside, exponent = _inside(forest, rules, np.bool_(True))
    whole = inside[-1] * rules.root
    stack, count = [(len(inside) - 1, whole.argmax())], 0
    while stack and whole.max() > 0:
        own, a = stack.pop()
        i, j = leaf_of(forest, own)
        top = rules.leaf[i, j, a] * power(-exponent[own]) if i != ABSENT else 0.0
        choice, first, second = ABSENT, 0, 0
        for edge in range(forest.edges_end[own], forest.edges_end[own + 1]):
            left, right, turn = forest.edge[edge, 0], forest.edge[edge, 1], forest.edge[edge, 2]
            scale = edge_scale(forest, exponent, own, edge)
            for b in range(len(whole)):
                for c in range(len(whole)):
                    weight = (
                        scale * inside[left, b] * inside[right, c] * rules.binary[a, turn, b, c]
                    )
                    if weight > top:
                        top, choice, first, second = weight, edge, b, c
        write_node(nodes, count, forest, own, choice, a)
        count += 1
        if choice != ABSENT:
            stack.append((int64(forest.edge[choice, 0]), first))
            stack.append((int64(forest.edge[choice, 1]), second))
    return count
