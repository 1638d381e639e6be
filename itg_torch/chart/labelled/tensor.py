"""Forests with nonterminals or heads, as batched tensor operations on any device.

Cells of one size are summed together, for the whole batch. Autograd is the outside pass.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart.labelled.parsing import Labelled

_NOTHING = -1e9  # the log-scale of a cell of no weight


def _stack(arrays: Sequence[np.ndarray], device: str, fill: float = 0) -> Tensor:
    """Pad every axis at its end."""
    out = np.full((len(arrays), *np.max([a.shape for a in arrays], 0)), fill, arrays[0].dtype)
    for row, array in zip(out, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return torch.tensor(out, device=device)


def _level(problem: Labelled, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells with this many words; their edges as (parent among them, children, inverted); and
    their leaves as (is one, i, j)."""
    cell, ends, edge = problem.forest
    n, m = cell[:, 1] - cell[:, 0], cell[:, 3] - cell[:, 2]
    own = np.flatnonzero(n + m == size)
    counts = np.diff(ends)[own]
    parent = np.repeat(np.arange(len(own)), counts)
    edges = edge[np.arange(len(parent)) + (ends[own] - counts.cumsum() + counts)[parent]]
    i, j = np.where(n, cell[:, 0], n[-1]), np.where(m, cell[:, 2], m[-1])
    return own, np.column_stack([parent, edges]), np.column_stack([np.maximum(n, m) < 2, i, j])[own]


def _inside(problems: Sequence[Labelled], rules: Any, device: str) -> Tensor:
    """(batch,) log Z. Index -1 is a spare cell of no weight, which takes the padding."""
    batch, labels = rules.root.shape
    pair = torch.arange(batch, device=device)[:, None]
    cells = max(len(problem.forest.cell) for problem in problems) + 1
    inside, scale = (
        rules.root.new_zeros(batch, cells, labels),
        rules.root.new_full((batch, cells), _NOTHING),
    )
    tables = [problem.heads for problem in problems if problem.heads is not None]
    leaf = rules.leaf
    if tables:
        head = torch.arange(labels, device=device)
        leaf = leaf[..., None] * (
            _stack([t.of_leaf for t in tables], device, -1)[..., None] == head
        )
        grouping = _stack([t.group for t in tables], device, -1)[..., None] == torch.arange(
            rules.attach.shape[2], device=device
        )
        attach = torch.einsum("bm,bmz,brzh->bmrh", rules.pick, grouping.double(), rules.attach)
        is_epsilon = (
            torch.tensor([len(t.group) - 1 for t in tables], device=device)[:, None] == head
        )
        has_source = _stack([p.forest.cell[:, 1] > 0 for p in problems], device)
        hooks = inside.new_zeros(batch, cells, 4, labels)
    for size in range(1, max(problem.forest.cell[-1].sum() for problem in problems) + 1):
        own, edges, leaves = (
            _stack(x, device, -1) for x in zip(*(_level(p, size) for p in problems), strict=True)
        )
        if not own.shape[1]:
            continue
        parent, left, right, turn = (
            edges[..., 0].clamp(min=0),
            edges[..., 1],
            edges[..., 2],
            edges[..., 3].clamp(min=0),
        )
        is_leaf, below = leaves[..., 0] > 0, scale[pair, left] + scale[pair, right]
        top = (
            scale.new_full(own.shape, _NOTHING)
            .masked_fill(is_leaf, 0)
            .scatter_reduce(1, parent, below, "amax")
        )
        factor = ((below - top.gather(1, parent)).exp() * (left >= 0))[..., None]
        total = (
            leaf[pair, leaves[..., 1], leaves[..., 2]]
            * torch.where(is_leaf, (-top).exp(), 0)[..., None]
        )
        if tables:
            terms = inside[pair, left] * hooks[pair, right, 2 * turn]
            terms = terms + inside[pair, right] * hooks[pair, left, 2 * turn + 1]
            total = total.index_put((pair, parent), terms * factor, accumulate=True)
            total = total * ~(has_source[pair, own, None] & is_epsilon[:, None])
        else:
            terms = (factor * inside[pair, left])[..., None] * inside[pair, right][..., None, :]
            children = total.new_zeros(*own.shape, 2, labels, labels).index_put(
                (pair, parent, turn), terms, accumulate=True
            )
            total = total + torch.einsum("bcoyz,bxoyz->bcx", children, rules.binary)
        highest = total.detach().amax(2)
        total = total / highest.clamp(min=1e-290)[..., None]
        inside[pair, own], scale[pair, own] = total, (top + highest.log()).clamp(min=_NOTHING)
        if tables:
            hooks[pair, own] = torch.einsum("bcm,bmrh->bcrh", total, attach)
    last = torch.tensor([len(problem.forest.cell) - 1 for problem in problems], device=device)
    return (inside[pair[:, 0], last] * rules.root).sum(1).log() + scale[pair[:, 0], last]


@torch.inference_mode(False)
@torch.enable_grad()
def expect(problems: Sequence[Labelled], device: str) -> list[tuple[float, Any]]:
    """As `chart.labelled.parsing.expect`, for each problem of one kind of grammar."""
    parts = zip(*(problem.rules for problem in problems), strict=True)
    rules = problems[0].rules._make(_stack(part, device).requires_grad_() for part in parts)
    log_z = _inside(problems, rules, device)
    slopes = torch.autograd.grad(log_z.sum(), rules, materialize_grads=True)
    counts = [
        (slope * rule.detach()).nan_to_num(0, 0, 0).cpu().numpy()
        for slope, rule in zip(slopes, rules, strict=True)
    ]
    return [
        (
            total,
            own._make(
                part[row][tuple(map(slice, like.shape))]
                for part, like in zip(counts, own, strict=True)
            ),
        )
        for row, (total, (_, own, _)) in enumerate(zip(log_z.tolist(), problems, strict=True))
    ]
