"""Derivations as arrays: a row for each node, in reverse post-order, and then rows of NO_NODE."""

import torch
from torch import Tensor

from itg_torch.chart.core.scores import NEVER
from itg_torch.chart.core.shift_reduce import CHOICE, LABEL, LEAF, NO_NODE, RULE, STRAIGHT
from itg_torch.chart.core.tree import Tree
from itg_torch.chart.labelled.scores import Problem


def _leaf_place(nodes: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    s, t, u, v = nodes[..., RULE + 1 : LABEL].unbind(-1)
    return torch.where(t > s, s, problem.n), torch.where(v > u, u, problem.m)


def links_of(nodes: Tensor, problem: Problem) -> Tensor:
    """Convert (..., nodes, columns) derivations to (..., n, m) bool links."""
    n, m = problem.n, problem.m
    i, j = _leaf_place(nodes, problem)
    size = (n + 1) * (m + 1)
    place = torch.where(nodes[..., RULE] == LEAF, i * (m + 1) + j, size - 1)
    table = place.new_zeros(*place.shape[:-1], size, dtype=torch.bool).scatter(-1, place, True)
    return table.unflatten(-1, (n + 1, m + 1))[..., :n, :m]


def score_of(nodes: Tensor, flat: Tensor, problem: Problem) -> Tensor:
    """Score (batch, paths, nodes, columns) derivations. A missing one gets -inf."""
    scores = problem.split(flat)
    pair = problem.arange(flat.shape[0])[:, None, None]
    rule, s, t, u, v, label, choice = nodes.clamp(min=0).unbind(-1)
    i, j = _leaf_place(nodes, problem)
    leaf = scores.leaf[pair, i, j, label * int(not problem.has_heads)]
    binary = scores.binary.flatten(3)[pair, label, (rule - STRAIGHT).clamp(min=0), choice]
    spans = scores.source_spans[pair, s, t] + scores.target_spans[pair, u, v]
    by_node = torch.where(rule == LEAF, leaf, binary) + spans
    exists = nodes[..., RULE] >= 0
    total = torch.where(exists, by_node, 0.0).sum(2) + scores.root[pair[..., 0], label[..., 0]]
    is_empty = (problem.lengths.sum(1, True) == 0) & (nodes[..., 0, RULE] == NO_NODE)
    return torch.where(exists[..., 0], total, torch.where(is_empty, total.new_zeros(()), NEVER))


def marked(nodes: Tensor, problem: Problem) -> Tensor:
    """Keep six columns of each node.

    The last is its nonterminal, or which of its children is the head.
    """
    mark = nodes[..., CHOICE] // problem.choices[1] if problem.has_heads else nodes[..., LABEL]
    return torch.cat([nodes[..., :LABEL], mark[..., None]], -1)


def trees_of(nodes: Tensor, problem: Problem) -> list[Tree]:
    """Build a `Tree` for each derivation of (batch, nodes, columns)."""
    trees = []
    for rows, (n, m) in zip(marked(nodes, problem).cpu(), problem.lengths.tolist(), strict=True):
        rows = rows[rows[:, RULE] >= 0].flip(0).numpy()
        tree = Tree.from_derivation(rows, labelled=True) if len(rows) else Tree((), n, m, True)
        trees.append(tree)
    return trees
