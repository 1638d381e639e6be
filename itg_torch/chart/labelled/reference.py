"""The charts with labels in plain tensor operations, in log space.

Autograd is their outside pass.

This is the recursion of Wu (1997, section 4) over all cells, with positions, and with pruned ones
masked. `chart[height, width]` is (batch, s, u, labels). The labels of a grammar with heads are
(copies, heads), as in `chart.labelled.hooks`.
"""

from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core.pruning.tic_tac_toe import within_beam
from itg_torch.chart.core.scores import NEVER, span_number
from itg_torch.chart.core.semirings import Log
from itg_torch.chart.labelled.scores import Problem, Scores

_total = Log().sum


def pair_bytes(flat: Tensor, problem: Problem, with_graph: bool) -> int:
    """Estimate the most memory that a pair takes."""
    n, m = problem.n + 2, problem.m + 2
    labels = problem.labels * (m if problem.has_arcs else 1)
    per_edge = labels if problem.has_heads else labels**2
    per_cell = 4 * labels * max(problem.choices) * (problem.labels if not problem.has_heads else 2)
    if not with_graph:
        return 8 * (n * m) ** 2 * (per_edge + 2 * labels) + 8 * n * m * per_cell
    return 3 * (n * m) ** 3 * per_edge + 8 * (n * m) ** 2 * per_cell


def _cell_scores(scores: Scores, problem: Problem) -> Tensor:
    """Score (batch, s, t, u, v) each cell by its two spans, with -inf for those that are pruned."""
    sides = []
    for spans, has_positions in (
        (scores.source_spans, problem.source_positions),
        (scores.target_spans, problem.target_positions),
    ):
        positions = problem.arange(spans.shape[1])
        is_empty = positions[:, None] == positions
        sides.append(spans if has_positions else torch.where(is_empty, spans[:, :1, :1], spans))
    cells = sides[0][..., None, None] + sides[1][:, None, None]
    if scores.cells is not None:
        cells = cells + scores.cells
    if (problem.kept is None and problem.odds is None) or not problem.n * problem.m:
        return cells
    bounds = []
    for spans in sides:
        place = problem.arange(spans.shape[1] ** 2)
        allowed = spans.flatten(1) > NEVER
        bounds.append((place // spans.shape[1] * allowed, place % spans.shape[1] * allowed))
    (s, t), (u, v) = bounds
    if problem.kept is None:
        assert problem.odds is not None
        kept = within_beam(problem.odds, (s, t), (u, v), problem.threshold)
    else:
        pair = problem.arange(len(cells))[:, None, None]
        kept = problem.kept[pair, span_number(s, t)[..., None], span_number(u, v)[:, None]]
    height, width = (t - s)[..., None], (v - u)[:, None]
    is_whole = height + width == problem.lengths.sum(1)[:, None, None]
    kept = kept | is_whole | (height == 0) | (width == 0)
    return torch.where(kept.reshape(cells.shape), cells, NEVER)


def _leaves(scores: Scores, problem: Problem, height: int, width: int) -> Tensor:
    rows = problem.arange(problem.n) if height else problem.arange(problem.n + 1) * 0 + problem.n
    columns = problem.arange(problem.m) if width else problem.arange(problem.m + 1) * 0 + problem.m
    leaf = scores.leaf[:, rows[:, None], columns]
    if not problem.has_heads:
        return leaf
    head = problem.head_of_leaf()[rows[:, None], columns, None]
    leaf = torch.where(head == problem.arange(problem.labels), leaf, NEVER)[..., None, :]
    if scores.arcs is None:
        return leaf
    is_copy = (columns[:, None] == problem.arange(problem.m)) | (columns[:, None] == problem.m)
    return torch.where(is_copy[..., None], leaf, NEVER)


def _hooks(inside: Tensor, scores: Scores, problem: Problem, width: int) -> Tensor:
    """Weigh cells as modifiers: (batch, s, u, orientation, head child, copies, heads)."""
    groups = problem.choices[1]
    grouped = _total(inside.unflatten(-1, (groups, -1)))
    if scores.arcs is not None and width:
        attached = _total(
            grouped.mT[..., None, :, :] + scores.arcs[:, None, None, :, 1:].mT[..., None, :]
        )
        offset = problem.arange(problem.m) - problem.arange(inside.shape[2])[:, None]
        grouped = torch.where(((offset >= 0) & (offset < width))[..., None], grouped, attached)
    rules = scores.binary.movedim(1, 3)[:, None, None, :, :, None]
    return _total(grouped[:, :, :, None, None, :, None] + rules)


def log_partition(flat: Tensor, problem: Problem) -> Tensor:
    """Compute (batch,) log Z, differentiable to any order."""
    scores = problem.split(flat)
    n, m = problem.n, problem.m
    cells = _cell_scores(scores, problem)
    root = scores.root[:, None] if problem.has_heads else scores.root
    if scores.arcs is not None:
        root = root + scores.arcs[:, :, :1]
    chart: dict[tuple[int, int], Tensor] = {}
    hooks: dict[tuple[int, int], Tensor] = {}
    totals = [torch.where(problem.lengths[:, 0] < 0, flat[:, 0], 0.0)]  # which has a graph
    for height, width in list(product(range(n + 1), range(m + 1)))[1:]:
        rows, columns = n + 1 - height, m + 1 - width
        terms = [_leaves(scores, problem, height, width)] if max(height, width) == 1 else []
        for inverted in range(2):
            splits = []
            for a, b in list(product(range(height + 1), range(width + 1)))[1:-1]:
                shapes = (a, b), (height - a, width - b)
                corners = ((0, width - b), (a, 0)) if inverted else ((0, 0), (a, b))
                parts = [
                    (slice(None), slice(s, s + rows), slice(u, u + columns)) for s, u in corners
                ]
                first, second = (
                    chart[shape][part] for shape, part in zip(shapes, parts, strict=True)
                )
                if not problem.has_heads:
                    splits.append(first[..., :, None] + second[..., None, :])
                    continue
                terms.append(first + hooks[shapes[1]][parts[1]][:, :, :, inverted, 0])
                terms.append(second + hooks[shapes[0]][parts[0]][:, :, :, inverted, 1])
            if splits:
                children = _total(torch.stack(splits, -1)).flatten(3)[..., None, :]
                terms.append(
                    _total(children + scores.binary[:, None, None, :, inverted].flatten(4))
                )
        inside = _total(torch.stack(terms, -1))
        node = cells.diagonal(height, 1, 2).diagonal(width, 1, 2)[..., None]
        if problem.has_heads:
            if height:
                inside = pad(inside[..., :-1], (0, 1), value=NEVER)  # ε heads no other
            if scores.arcs is not None and width:
                offset = problem.arange(m) - problem.arange(columns)[:, None]
                inside = torch.where(((offset >= 0) & (offset < width))[..., None], inside, NEVER)
            inside = inside + node[..., None]
            hooks[height, width] = _hooks(inside, scores, problem, width)
        else:
            inside = inside + node
        chart[height, width] = inside
        totals.append(_total((inside[:, 0, 0] + root).flatten(1)))
    place = problem.lengths[:, :1] * (m + 1) + problem.lengths[:, 1:]
    return torch.stack(totals, 1).gather(1, place)[:, 0]
