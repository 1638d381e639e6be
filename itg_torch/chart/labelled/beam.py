"""Choosing, for each source span, the k most promising target spans of a chart in Wu's form.

This is the choice of `chart.beam.choice`, on the best scores of any label. Here a tree may branch
either way, and a cell may also take unaligned words before its first link, as brackets can demand.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core import memory
from itg_torch.chart.core.canonical import scores as plain
from itg_torch.chart.core.canonical.balance import sinkhorn
from itg_torch.chart.core.canonical.keys import children, of_height
from itg_torch.chart.core.pruning.ranking import (
    SINKHORN_ROUNDS,
    estimates_of_all_spans,
    highest,
)
from itg_torch.chart.core.scores import NEVER, runs, span_number
from itg_torch.chart.core.shift_reduce import LEAF
from itg_torch.chart.labelled.scores import Problem, Scores

_DETOUR = 3.0  # nats that a cell loses in rank if it only adds unaligned target words to another
_HEAD_START = 1e4  # nats that a guide's cell gains


def shape(batch: int, problem: Problem) -> tuple[int, int, int]:
    """Return the shape of `Problem.kept`."""
    return batch, problem.n * (problem.n + 1) // 2, problem.m * (problem.m + 1) // 2


def without_labels(scores: Scores, problem: Problem) -> plain.Scores:
    """Take the best label's scores, as those of an `ITG`. Each leaf pays for the best node."""
    rules = scores.binary.transpose(1, 2).flatten(2).amax(2)
    node = rules.amax(1, keepdim=True).nan_to_num(neginf=0.0)
    leaf = scores.leaf.amax(3) + node[..., None]
    source, target = (words[:, :-1] for words in problem.words())
    nulls = torch.where(source, leaf[:, :-1, -1], 0.0), torch.where(target, leaf[:, -1, :-1], 0.0)
    return plain.Scores(leaf[:, :-1, :-1, None, None], *nulls, rules - node, None)


def cells_of(nodes: Tensor, problem: Problem) -> Tensor:
    """Mark, as in `Problem.kept`, the cells that derive a canonical tree in Wu's form.

    Besides the (batch, nodes, 5) nodes' own, those are cells that add unaligned words one side at
    a time: after a leaf's link, and before the root.
    """
    rule, s, t, u, v = nodes.unbind(2)
    is_root = (t - s == (t - s).amax(1, keepdim=True)) & (t > 0)
    first = torch.where(is_root, 0, s)
    ends = torch.where(rule == LEAF, u + 1, v)
    link_ends = torch.where(rule == LEAF, s + 1, t)
    rows = span_number(torch.cat([s, s, s, first], 1), torch.cat([link_ends, t, t, t], 1))
    columns = span_number(u.repeat(1, 4), torch.cat([ends, ends, v, v], 1))
    kept = nodes.new_zeros(shape(nodes.shape[0], problem), dtype=torch.bool)
    place = rows * kept.shape[2] + columns  # a missing node marks the first leaf, as all beams do
    return kept.flatten(1).scatter(1, place, True).view(kept.shape)


def _with_unaligned(table: Tensor, around: Tensor) -> Tensor:
    """Extend each cell of (batch, s, u, v) by unaligned target words, where that is better.

    `around` is (batch, 1, u, v) the score of leaving a whole target span unaligned.
    """
    return (table - around).cummax(3).values.flip(2).cummax(2).values.flip(2) + around


def _join(
    best: Tensor,
    place: Tensor,
    inside: Tensor,
    source_runs: Tensor,
    rules: Tensor,
    height: int,
    m: int,
) -> None:
    """Raise (batch, s, place) to the best node of two kept cells, or of one and unaligned words."""
    nowhere = m * (m + 1)
    (left, right), (first, second) = children(place, height), children(inside, height)
    left_u, left_v = left[..., None] // (m + 1), left[..., None] % (m + 1)
    right_u, right_v = right[..., None, :] // (m + 1), right[..., None, :] % (m + 1)
    both = first[..., None] + second[..., None, :]
    straight, inverted = rules.T[:, :, None, None, None, None]
    before, after = children(source_runs[..., None], height)
    for parent, score in (
        (
            torch.where(left_v == right_u, right_v.add(left_u, alpha=m + 1), nowhere),
            both + straight,
        ),
        (
            torch.where(left_u == right_v, left_v.add(right_u, alpha=m + 1), nowhere),
            both + inverted,
        ),
        (left, first + after),
        (right, second + before),
    ):
        best.scatter_reduce_(2, parent.clamp(max=nowhere).flatten(2), score.flatten(2), "amax")


def choose(scores: Scores, problem: Problem, k: int) -> Tensor:
    """Choose `Problem.kept` from balanced scores.

    The cells that the problem already keeps rank first. The source spans of one height are ranked
    at once.
    """
    batch, n, m = len(scores.root), problem.n, problem.m
    _, source_spans, target_spans = shape(batch, problem)
    k = min(k, target_spans)
    numbers = 12 * n * (m + 1) ** 2 + 2 * (n * k) ** 2 + (n + 1) ** 2 * (8 * k + 5 * (m + 1))
    memory.require(batch * (8 * numbers + 2 * source_spans * target_spans), problem)
    unlabelled = sinkhorn(without_labels(scores, problem), SINKHORN_ROUNDS)[0]
    source_runs = runs(unlabelled.source_null) + scores.source_spans
    unaligned = pad(unlabelled.target_null.clamp(min=-1e3).cumsum(1), (1, 0))
    around = (unaligned[:, None] - unaligned[:, :-1, None])[:, None]
    by_u, by_v = estimates_of_all_spans(unlabelled, problem.lengths)
    nowhere = m * (m + 1)  # a cell's place is u (m + 1) + v, and this takes what does not join
    place = problem.lengths.new_full((batch, n + 1, n + 1, k), nowhere)
    inside = scores.root.new_full(place.shape, NEVER)
    s, u = problem.arange(n + 1)[:, None], problem.arange(m)[:, None]
    source_span, target_span = span_number(s, s.T), span_number(u, problem.arange(m + 1))
    target_scores = torch.where(u < problem.arange(m + 1), scores.target_spans[:, None, :-1], NEVER)
    for height in range(1, n + 1):
        best = inside.new_full((batch, n - height + 1, nowhere + 1), NEVER)
        table = best[..., :-1].unflatten(2, (m, m + 1))
        if height == 1:
            table.copy_(unlabelled.link[..., None] + runs(unlabelled.target_null)[:, None, 1:])
        else:
            _join(best, place, inside, source_runs, unlabelled.rules, height, m)
        table.clamp_(min=_with_unaligned(table, around) - _DETOUR)
        table += target_scores
        table += of_height(scores.source_spans, height)[..., None, None]
        best[..., -1] = NEVER
        priority = table + of_height(by_u, height)[..., :-1, None]
        priority += of_height(by_v, height)[:, :, None]
        if problem.kept is not None:
            given = problem.kept[:, source_span.diagonal(height)][:, :, target_span]
            priority.add_(given, alpha=_HEAD_START)
        chosen = highest(priority.flatten(2), k)
        of_height(place, height).copy_(chosen)
        of_height(inside, height).copy_(best.gather(2, chosen))
    kept = place.new_zeros(batch, source_spans, target_spans + 1, dtype=torch.bool)
    column = pad(target_span.flatten(), (0, 1), value=target_spans)[place]
    kept[problem.arange(batch)[:, None, None, None], source_span[..., None], column] = True
    kept[:, source_span.diagonal(1)[:, None], target_span.diagonal(1)] = True  # the leaves
    return kept[..., :-1].contiguous() if problem.kept is None else kept[..., :-1] | problem.kept
