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
from itg_torch.chart.core.pruning.ranking import (
    SINKHORN_ROUNDS,
    highest,
    linked_outside,
    outside_estimate,
)
from itg_torch.chart.core.scores import NEVER, runs, span_number
from itg_torch.chart.labelled.scores import Problem, Scores

_DETOUR = 3.0  # nats that a cell loses in rank if it only adds unaligned target words to another


def shape(batch: int, problem: Problem) -> tuple[int, int, int]:
    """Return the shape of `Problem.kept`."""
    return batch, problem.n * (problem.n + 1) // 2, problem.m * (problem.m + 1) // 2


def _unlabelled(scores: Scores, problem: Problem) -> plain.Scores:
    """Take the best label's scores, scaled by Sinkhorn's algorithm. A null pays for its node."""
    leaf = scores.leaf.amax(3)
    rules = scores.binary.transpose(1, 2).flatten(2).amax(2)
    source, target = (words[:, :-1] for words in problem.words())
    nulls = torch.where(source, leaf[:, :-1, -1], 0.0), torch.where(target, leaf[:, -1, :-1], 0.0)
    rules = rules - rules.amax(1, keepdim=True).nan_to_num(neginf=0.0)
    return sinkhorn(
        plain.Scores(leaf[:, :-1, :-1, None, None], *nulls, rules, None), SINKHORN_ROUNDS
    )[0]


def _with_unaligned(table: Tensor, null: Tensor) -> Tensor:
    """Extend each cell of (batch, s, u, v) by unaligned target words on either side, where that is
    better.
    """
    before = pad(null.clamp(min=-1e3).cumsum(1), (1, 0))
    around = (before[:, None] - before[:, :-1, None])[:, None]
    return (table - around).cummax(3).values.flip(2).cummax(2).values.flip(2) + around


def choose(scores: Scores, problem: Problem, k: int) -> Tensor:
    """Choose `Problem.kept` from balanced scores.

    The source spans of one height are ranked at once.
    """
    batch, n, m = len(scores.root), problem.n, problem.m
    _, source_spans, target_spans = shape(batch, problem)
    k = min(k, target_spans)
    numbers = 12 * n * (m + 1) ** 2 + 2 * (n * k) ** 2 + 3 * (n + 1) ** 2 * k
    memory.require(batch * (8 * numbers + 2 * source_spans * target_spans), problem)
    unlabelled = _unlabelled(scores, problem)
    source_runs = runs(unlabelled.source_null) + scores.source_spans
    target_runs = runs(unlabelled.target_null)
    before, after = linked_outside(unlabelled.leaf)
    places = m * (m + 1)  # u and v; one more takes what does not join
    place = problem.lengths.new_full((batch, n + 1, n + 1, k), places)
    inside = scores.root.new_full(place.shape, NEVER)
    kept = place.new_zeros(batch, source_spans, target_spans + 1, dtype=torch.bool)
    positions = problem.arange(n + 1)
    has_words = problem.arange(m)[:, None] < problem.arange(m + 1)
    target_scores = torch.where(has_words, scores.target_spans[:, None, :-1], NEVER)
    for height in range(1, n + 1):
        spans = n - height + 1
        s = positions[:spans, None]
        best = inside.new_full((batch, spans, places + 1), NEVER)
        table = best[..., :-1].unflatten(2, (m, m + 1))
        if height == 1:
            table.copy_(unlabelled.link[..., None] + target_runs[:, None, 1:])
        else:
            split = s + positions[1:height]
            left, right = place[:, s, split], place[:, split, s + height]
            first, second = inside[:, s, split], inside[:, split, s + height]
            left_u, left_v = left[..., None] // (m + 1), left[..., None] % (m + 1)
            right_u, right_v = right[..., None, :] // (m + 1), right[..., None, :] % (m + 1)
            both = first[..., None] + second[..., None, :]
            straight, inverted = unlabelled.rules.T[:, :, None, None, None, None]
            for parent, score in (
                (
                    torch.where(left_v == right_u, left_u * (m + 1) + right_v, places),
                    both + straight,
                ),
                (
                    torch.where(left_u == right_v, right_u * (m + 1) + left_v, places),
                    both + inverted,
                ),
                (left, first + source_runs[:, split, s + height, None]),
                (right, second + source_runs[:, s, split, None]),
            ):
                best.scatter_reduce_(
                    2, parent.flatten(2).clamp(max=places), score.flatten(2), "amax"
                )
        table.copy_(torch.maximum(table, _with_unaligned(table, unlabelled.target_null) - _DETOUR))
        table += target_scores
        table += scores.source_spans.diagonal(height, 1, 2)[..., None, None]
        best[..., -1] = NEVER
        linked = before[:, :spans] + after[:, height:]
        estimate = outside_estimate(linked, unlabelled.target_null.exp(), problem.lengths[:, 1:])
        chosen = highest((table + estimate).flatten(2), k)
        place.diagonal(height, 1, 2).copy_(chosen.mT)
        inside.diagonal(height, 1, 2).copy_(best.gather(2, chosen).mT)
        column = span_number(chosen // (m + 1), chosen % (m + 1))
        column = torch.where(chosen < places, column, target_spans)
        kept[problem.arange(batch)[:, None, None], span_number(s, s + height), column] = True
    source, target = (span_number(word, word + 1) for word in map(problem.arange, (n, m)))
    kept[:, source[:, None], target] = True  # a leaf is the start of any cell around it
    return kept[..., :-1].contiguous()
