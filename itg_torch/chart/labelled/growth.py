"""Building the forests of a batch in Wu's form, as tensor operations on the scores' device.

`chart.labelled.derivations` defines that form. A cell's edges are found by trying each split of its
source span with each split of its target span, so brackets on both sides leave O(n m) work.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core import host, memory
from itg_torch.chart.core.hypergraph import levels
from itg_torch.chart.core.hypergraph.levels import EDGE_BYTES, Forest
from itg_torch.chart.core.pruning.tic_tac_toe import within_beam
from itg_torch.chart.core.scores import NEVER, span_number
from itg_torch.chart.labelled.scores import Problem, Scores

_CPU_TRIALS = 1 << 19  # pairs of splits that are tried at once
_DEVICE_TRIALS = 1 << 25
_TABLE_BYTES = 32  # for each source span with each target span


class Spans(NamedTuple):
    """One side's spans that are not forbidden, followed by at least one dummy that means no
    span.
    """

    start: Tensor  # (batch, spans)
    stop: Tensor
    is_real: Tensor
    number: Tensor  # (batch, words + 1, words + 1)


class Splits(NamedTuple):
    """The ways to cut each span into two spans, either of which may be empty."""

    parts: Tensor  # (batch, spans, 2, words + 1) their numbers, padded with the dummy
    counts: Tensor  # (batch, spans)


def _listed(scores: Tensor, has_positions: bool) -> Tensor:
    positions = torch.arange(scores.shape[1], device=scores.device)
    is_shared = (positions[:, None] == positions) & (positions > 0)
    return scores > NEVER if has_positions else (scores > NEVER) & ~is_shared


def _spans(listed: Tensor, size: int, has_positions: bool) -> Spans:
    positions = listed.shape[1]
    flat = pad(listed.flatten(1), (0, 1))
    order = (~flat).sort(dim=1, stable=True).indices[:, :size]
    is_real = flat.gather(1, order)
    order = order * is_real
    number = torch.where(flat, flat.cumsum(1) - 1, size - 1)[:, :-1].unflatten(
        1, (positions, positions)
    )
    if not has_positions:
        number.diagonal(0, 1, 2).copy_(number[:, :1, 0].clone())
    return Spans(order // positions, order % positions, is_real, number)


def _splits(spans: Spans) -> Splits:
    batch, size = spans.start.shape
    positions = spans.number.shape[1]
    pair = torch.arange(batch, device=spans.start.device)[:, None]
    parts = torch.stack([spans.number[pair, spans.start], spans.number.mT[pair, spans.stop]], 2)
    works = (parts < size - 1).all(2) & spans.is_real[..., None]
    order = (~works).sort(dim=2, stable=True).indices[:, :, None].expand(batch, size, 2, positions)
    return Splits(torch.where(works[:, :, None], parts, size - 1).gather(3, order), works.sum(2))


def _kept(source: Spans, target: Spans, problem: Problem) -> Tensor:
    """Return the (batch, source spans, target spans) mask of cells.

    Those with an empty side are kept.
    """
    heights, widths = source.stop - source.start, target.stop - target.start
    no_source, no_target = (heights == 0)[:, :, None], (widths == 0)[:, None]
    real = source.is_real[:, :, None] & target.is_real[:, None] & ~(no_source & no_target)
    if (problem.kept is None and problem.odds is None) or not problem.n * problem.m:
        return real
    if problem.kept is None:
        assert problem.odds is not None
        chosen = within_beam(problem.odds, source[:2], target[:2], problem.threshold)
    else:
        rows, columns = span_number(*source[:2]), span_number(*target[:2])
        chosen = problem.kept[problem.arange(len(real))[:, None], rows]
        chosen = chosen.gather(2, columns[:, None].expand_as(real))
    n, m = problem.lengths[..., None].unbind(1)
    is_whole = (heights == n)[:, :, None] & (widths == m)[:, None]
    return real & (chosen | is_whole | no_source | no_target)


def _chunks(by_width: np.ndarray, trials: int) -> Iterator[tuple[slice, int]]:
    """Cut the sorted lines into runs of about so many trials.

    Yields each run and its greatest width.
    """
    ends = by_width.cumsum()
    first = 0
    while first < ends[-1]:
        stops = np.minimum(ends, first + trials // np.maximum(np.arange(len(ends)), 1) + 1)
        width = int(stops.argmax())
        yield slice(first, int(stops[width])), width
        first = int(stops[width])


def _edges(
    table: Tensor, cells: tuple[Tensor, ...], source: Splits, target: Splits, problem: Problem
) -> tuple[Tensor, Tensor]:
    """Find every cell's edges, in the form that `levels.in_blocks` takes.

    A *line* is a cell with an orientation and a split of its source span. Lines are sorted by the
    number of splits of the target span, so that few trials are padding.

    Args:
        table: (batch, source spans, target spans) each cell's row, or 0.
        cells: their rows, pairs, source spans and target spans.
        source: its splits.
        target: likewise.
        problem: the batch.
    """
    batch, source_spans, target_spans = table.shape
    widths, order = target.counts[cells[1], cells[3]].sort(stable=True)
    row, pair, a, b = (x[order] for x in cells)
    counts = source.counts[pair, a]
    by_width = host.read(counts.new_zeros(problem.m + 2).index_add_(0, widths, 2 * counts))
    total = int(by_width.sum())
    memory.require(EDGE_BYTES * total, problem)
    kind = torch.int32 if table.numel() < 1 << 31 else torch.int64
    first_span = problem.arange(batch)[:, None, None, None] * source_spans
    of_source = ((first_span + source.parts) * target_spans).to(kind).movedim(2, 0).flatten(1)
    straight = target.parts.to(kind).movedim(2, 0)
    of_target = torch.stack([straight, straight.flip(0)], 3).flatten(1, 3)
    orientation = problem.arange(2)
    parent = (2 * row[:, None] + orientation).flatten()
    line = ((pair * source_spans + a) * source.parts.shape[3]).repeat_interleave(2)
    column = (2 * (pair * target_spans + b)[:, None] + orientation).flatten()
    owner, split = levels.expand(counts.repeat_interleave(2), total)
    parent, line, column = (x.index_select(0, owner) for x in (parent, line, column))
    line += split
    parents, children = [parent[:0]], [table.new_empty(2, 0)]
    found = 0
    for some, width in _chunks(by_width, _CPU_TRIALS if table.is_cpu else _DEVICE_TRIALS):
        places = (
            columns[:, :width].contiguous().index_select(0, column[some])
            + rows.index_select(0, line[some])[:, None]
            for rows, columns in zip(of_source, of_target, strict=True)
        )
        left, right = (table.view(-1).index_select(0, place.view(-1)) for place in places)
        (trials,) = host.places(torch.minimum(left, right).bool())
        found += len(trials)
        memory.require(EDGE_BYTES * found, problem)
        parents.append(parent[some].index_select(0, trials // width))
        children.append(torch.stack([side.index_select(0, trials) for side in (left, right)]))
    return torch.cat(parents), torch.cat(children, 1)


def build(scores: Scores, problem: Problem) -> Forest:
    """Build a batch's forests. Each level holds the cells with a given total number of words."""
    batch = len(problem.lengths)
    positions = problem.source_positions, problem.target_positions
    listed = list(map(_listed, (scores.source_spans, scores.target_spans), positions))
    sizes = (host.read(torch.stack([x.sum((1, 2)).amax() for x in listed])) + 1).tolist()
    memory.require(_TABLE_BYTES * batch * sizes[0] * sizes[1], problem)
    source, target = map(_spans, listed, sizes, positions)
    splits = _splits(source), _splits(target)
    if problem.kept is None and problem.odds is None:
        inner = (splits[0].counts - 2).clamp(min=0)  # with words in both parts
        fewest_edges = 2 * (inner.sum(1) * splits[1].counts.sum(1)).sum()
        memory.require(EDGE_BYTES * int(host.read(fewest_edges)), problem)
    kept = _kept(source, target, problem)
    pair, a, b = host.places(kept)
    s, t = source.start[pair, a], source.stop[pair, a]
    u, v = target.start[pair, b], target.stop[pair, b]
    rows = levels.lay_out(t - s + v - u, pair, max(problem.n + problem.m, 2) + 1, batch)
    table = torch.zeros_like(kept, dtype=torch.int32).index_put_((pair, a, b), rows.of_cell.int())
    cells = rows.of_cell, pair, a, b
    edges = levels.in_blocks(rows, *_edges(table, cells, *splits, problem))
    each = problem.arange(batch)
    n, m = problem.lengths.unbind(1)
    roots = table[each, source.number[each, 0, n], target.number[each, 0, m]].long()
    cell = levels.by_row(rows, torch.stack([s, t, u, v], 1))
    pair = levels.by_row(rows, pair)
    return Forest(pair, cell, rows.slot, edges, rows.starts[3], roots[:, None], n + m == 0)
