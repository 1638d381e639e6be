"""Forests with nonterminals or heads, as batched tensor operations on any device.

The recursions and their sources are in `chart.labelled.nonterminals` and `chart.labelled.heads`.

Cells of one size are summed together, for the whole batch. Autograd is the outside pass.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart.labelled.derivations import Derivations, T
from itg_torch.chart.labelled.parsing import Labelled
from itg_torch.formats.corpus import runs

_NOTHING = -1e9  # the log-scale of a cell of no weight


def _stack(arrays: Sequence[np.ndarray], device: str, fill: float = 0) -> Tensor:
    """Pad every axis at its end."""
    out = np.full((len(arrays), *np.max([a.shape for a in arrays], 0)), fill, arrays[0].dtype)
    for row, array in zip(out, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return torch.tensor(out, device=device)


class _Level(NamedTuple):
    """The cells that have a given number of words."""

    cell: Any
    is_leaf: Any  # by cell
    i: Any  # a leaf's place in the table of leaves
    j: Any
    parent: Any  # by edge: its place among these cells
    left: Any
    right: Any
    orientation: Any


def _level(forest: Derivations, size: int) -> _Level:
    s, t, u, v = forest.cell.T
    n, m = t - s, v - u
    cell = np.flatnonzero(n + m == size)
    edge, parent = runs(forest.edges_end[cell], forest.edges_end[cell + 1])
    is_leaf = (np.maximum(n, m) < 2).astype(np.int64)
    i, j = np.where(n, s, n[-1]), np.where(m, u, m[-1])
    return _Level(cell, is_leaf[cell], i[cell], j[cell], parent, *forest.edge[edge].T.astype(int))


def _inside(problems: Sequence[Labelled], rules: Any, device: str) -> Tensor:
    """(batch,) log Z. Index -1 is a spare cell of no weight, which takes the padding."""
    batch, labels = rules.root.shape
    pair = torch.arange(batch, device=device)[:, None]
    cells = max(len(problem.forest.cell) for problem in problems) + 1
    inside = rules.root.new_zeros(batch, cells, labels)
    log_scale = rules.root.new_full((batch, cells), _NOTHING)
    tables = [problem.heads for problem in problems if problem.heads is not None]
    leaf = rules.leaf
    if tables:
        head = torch.arange(labels, device=device)
        head_of_leaf = _stack([table.of_leaf for table in tables], device, -1)
        leaf = leaf[..., None] * (head_of_leaf[..., None] == head)
        group = _stack([table.group for table in tables], device, -1)
        grouping = group[..., None] == torch.arange(rules.attach.shape[2], device=device)
        attach = torch.einsum("bm,bmz,brzh->bmrh", rules.pick, grouping.double(), rules.attach)
        epsilon = torch.tensor([len(table.group) - 1 for table in tables], device=device)
        is_epsilon = epsilon[:, None] == head
        has_source = _stack([problem.forest.cell[:, T] > 0 for problem in problems], device)
        hooks = inside.new_zeros(batch, cells, 4, labels)
    for size in range(1, max(problem.forest.cell[-1].sum() for problem in problems) + 1):
        levels = [_level(problem.forest, size) for problem in problems]
        level = _Level._make(_stack(part, device, -1) for part in zip(*levels, strict=True))
        cell, left, right = level.cell, level.left, level.right
        if not cell.shape[1]:
            continue
        parent = level.parent.clamp(min=0)
        orientation = level.orientation.clamp(min=0)
        is_leaf = level.is_leaf > 0
        below = log_scale[pair, left] + log_scale[pair, right]
        top = log_scale.new_full(cell.shape, _NOTHING).masked_fill(is_leaf, 0)
        top = top.scatter_reduce(1, parent, below, "amax")
        factor = ((below - top.gather(1, parent)).exp() * (left >= 0))[..., None]
        total = leaf[pair, level.i, level.j] * torch.where(is_leaf, (-top).exp(), 0)[..., None]
        if tables:
            terms = inside[pair, left] * hooks[pair, right, 2 * orientation]
            terms = terms + inside[pair, right] * hooks[pair, left, 2 * orientation + 1]
            total = total.index_put((pair, parent), terms * factor, accumulate=True)
            total = total * ~(has_source[pair, cell, None] & is_epsilon[:, None])
        else:
            terms = (factor * inside[pair, left])[..., None] * inside[pair, right][..., None, :]
            children = total.new_zeros(*cell.shape, 2, labels, labels)
            children = children.index_put((pair, parent, orientation), terms, accumulate=True)
            total = total + torch.einsum("bcoyz,bxoyz->bcx", children, rules.binary)
        highest = total.detach().amax(2)
        total = total / highest.clamp(min=1e-290)[..., None]
        inside[pair, cell] = total
        log_scale[pair, cell] = (top + highest.log()).clamp(min=_NOTHING)
        if tables:
            hooks[pair, cell] = torch.einsum("bcm,bmrh->bcrh", total, attach)
    last = torch.tensor([len(problem.forest.cell) - 1 for problem in problems], device=device)
    root = pair[:, 0], last
    return (inside[root] * rules.root).sum(1).log() + log_scale[root]


@torch.inference_mode(False)
@torch.enable_grad()
def expect(problems: Sequence[Labelled], device: str) -> list[tuple[float, Any]]:
    """As `chart.labelled.parsing.expect`, for each problem of one kind of grammar."""
    parts = zip(*(problem.rules for problem in problems), strict=True)
    rules = problems[0].rules._make(_stack(part, device).requires_grad_() for part in parts)
    log_z = _inside(problems, rules, device)
    gradients = torch.autograd.grad(log_z.sum(), rules, materialize_grads=True)
    counts = [
        (gradient * rule.detach()).nan_to_num(0, 0, 0).cpu().numpy()
        for gradient, rule in zip(gradients, rules, strict=True)
    ]

    def unpadded(row: int, like: Any) -> Any:
        tables = zip(counts, like, strict=True)
        return like._make(table[row][tuple(map(slice, rule.shape))] for table, rule in tables)

    return [(total, unpadded(row, problems[row].rules)) for row, total in enumerate(log_z.tolist())]
