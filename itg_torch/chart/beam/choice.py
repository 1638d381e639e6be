"""Choosing, for each source span, the k most promising target spans.

The choice goes bottom-up, as in the beam biparsing of Saers, Nivre and Wu (2009), but by source
span, which keeps the chart regular. A cell's priority is its best derivation from the cells kept so
far, times the estimate of its outside from `chart.core.pruning.ranking`.
"""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.beam import choice_kernel as beam_kernel
from itg_torch.chart.beam.choice_kernel import Ranking
from itg_torch.chart.core.canonical.balance import sinkhorn
from itg_torch.chart.core.canonical.keys import NO_CELL, key_of, spans_of
from itg_torch.chart.core.canonical.scores import Problem, Scores, by_link
from itg_torch.chart.core.memory import Footprint
from itg_torch.chart.core.method import Job, Method, Result
from itg_torch.chart.core.pruning.ranking import (
    SINKHORN_ROUNDS,
    highest,
    linked_outside,
    outside_estimate,
)
from itg_torch.chart.core.scores import NEVER, as_scores, runs
from itg_torch.chart.core.shift_reduce import ANY, INVERTED, LEAF, STRAIGHT
from itg_torch.chart.core.threads import over_pairs


class BeamChoice(Method):
    """Gives (batch, s, t, k) keys, and (batch,) whether their cells hold an alignment."""

    def __init__(self, backend: str) -> None:
        self.dtype = torch.float64 if backend == "cpu" else None

    def footprint(self, job: Job) -> Footprint:
        problem, k = job.problem, job.k
        n, m = problem.n, problem.m
        numbers = 8 * problem.leaves + 2 * (n + m + 2) ** 2 + (n + 1) ** 2 * k
        if problem.backend == "cpu":
            cells = 0 if job.scores.cells is None else 2 * problem.cell_count
            return Footprint(8 * (3 * (n + 1) ** 2 * k + cells + 4 * (m + 1) ** 2), 8 * numbers)
        numbers += 3 * (n + 1) ** 2 * k + 10 * n * (m + 1) ** 2 + 2 * (n * k) ** 2
        return Footprint(0, 8 * numbers)

    def run(self, job: Job) -> Result:
        problem, scores = job.problem, sinkhorn(job.scores, SINKHORN_ROUNDS)[0]
        nulls = runs(scores.source_null), runs(scores.target_null)
        outside = *linked_outside(scores.leaf), scores.target_null.exp()
        parts = scores.leaf, *nulls, pad(scores.rules, (1, 0)), *outside
        shape = len(scores.leaf), problem.n + 1, problem.n + 1, job.k
        kept = problem.lengths.new_full(shape, NO_CELL)
        fill = _compiled if problem.backend == "cpu" else _as_tensors
        return Result([kept, fill(parts, scores.cells, problem, kept) > NEVER])


def _compiled(
    parts: tuple[Tensor, ...], cells: Tensor | None, problem: Problem, kept: Tensor
) -> Tensor:
    """Fill `kept` with a kernel, and return (batch,) the score of the best alignment that it
    holds.
    """
    arrays = [part.contiguous().numpy() for part in parts]
    keys = kept.numpy()
    totals = np.empty(len(keys))

    def run(jobs: np.ndarray) -> None:
        for pair, n, m in jobs.tolist():
            of_cells = np.empty((0, 0, 0, 0))
            if cells is not None:
                of_cells = as_scores(cells[pair].detach(), torch.float64).contiguous().numpy()
            scores = Ranking._make([*(array[pair] for array in arrays), of_cells])
            totals[pair] = beam_kernel.choose(scores, n, m, keys[pair])

    work = 8 * (3 * keys[:1].size + (0 if cells is None else 2 * problem.cell_count))
    over_pairs(problem, 30.0 * keys.shape[3] * problem.lengths[:, 0].numpy() ** 3, work, run)
    return torch.from_numpy(totals)


def _leaves(
    leaf: Tensor, source_runs: Tensor, target_runs: Tensor, height: int
) -> Iterator[Tensor]:
    """Yield (batch, s, u, v) the best leaves of one height of source spans, for each target
    size.
    """
    _, n, m, most_rows, most_columns = leaf.shape
    rests = [
        source_runs.diagonal(height - p, 1, 2)[:, p:] for p in range(1, min(most_rows, height) + 1)
    ]
    spans = leaf[:, : n - height + 1, :, : len(rests)]
    spans = (spans + torch.stack(rests, 2)[:, :, None, :, None]).amax(3)
    tails = pad(target_runs, (0, 0, 0, most_columns), value=NEVER)
    for q in range(1, most_columns + 1):
        yield spans[..., q - 1, None] + tails[:, None, q : q + m]


def _as_tensors(
    parts: tuple[Tensor, ...], cells: Tensor | None, problem: Problem, kept: Tensor
) -> Tensor:
    """Do as `_compiled`, ranking all cells of one height at once in O(n m^2) memory."""
    leaf, source_runs, target_runs, rules, before, after, null = parts
    batch, n, m = leaf.shape[:3]
    k = kept.shape[3]
    places = m * (m + 1)  # u and v; one more takes what does not join
    by_kind = leaf.new_full((*kept.shape, 3), NEVER)
    starts = torch.arange(n + 1, device=leaf.device)
    source_length, target_length = problem.lengths[:, :, None].unbind(1)
    for height in range(1, n + 1):
        spans = n - height + 1
        s = starts[:spans, None]
        by_rule = leaf.new_full((3, batch, spans, places + 1), NEVER)
        table = by_rule[..., :-1].unflatten(3, (m, m + 1))
        for scores in _leaves(leaf, source_runs, target_runs, height):
            table[LEAF] = torch.maximum(table[LEAF], scores)
        if height > 1:
            left, right = (s, s + starts[1:height]), (s + starts[1:height], s + height)
            left_u, left_v = spans_of(kept[:, left[0], left[1], :, None])
            right_u, right_v = spans_of(kept[:, right[0], right[1], None, :])
            first = by_kind[:, left[0], left[1], :, None, ANY]
            for rule, joins, place in (
                (STRAIGHT, left_v == right_u, left_u * (m + 1) + right_v),
                (INVERTED, left_u == right_v, right_u * (m + 1) + left_v),
            ):
                scores = first + by_kind[:, right[0], right[1], None, :, rule]
                place = torch.where(joins, place, places)
                by_rule[rule].scatter_reduce_(2, place.flatten(2), scores.flatten(2), "amax")
            by_rule[..., -1] = NEVER
        table += rules.T[:, :, None, None, None]
        if cells is not None:
            scores = as_scores(cells.diagonal(height, 1, 2).movedim(-1, 1)[:, :, :-1], leaf.dtype)
            table += scores.nan_to_num(0.0, 0.0, NEVER)  # padding may hold anything
        linked = before[:, :spans] + after[:, height:]
        priority = table.amax(0) + outside_estimate(linked, null, target_length)
        in_padding = starts[:spans] + height > source_length
        chosen = highest(priority.flatten(2).masked_fill(in_padding[..., None], NEVER), k)
        keys = torch.where(chosen < places, key_of(chosen // (m + 1), chosen % (m + 1)), NO_CELL)
        kept.diagonal(height, 1, 2).copy_(keys.mT)
        c, a, b = by_rule.gather(3, chosen.expand(3, -1, -1, -1))
        bc, ac = torch.maximum(b, c), torch.maximum(a, c)
        kinds = torch.stack([torch.maximum(a, bc), bc, ac], 3)
        by_kind.diagonal(height, 1, 2).copy_(kinds.movedim(1, -1))
    pair = torch.arange(batch, device=leaf.device)
    u, v = spans_of(kept[pair, :, source_length[:, 0]])
    roots = by_kind[pair, :, source_length[:, 0], :, ANY] + source_runs[:, 0, :, None]
    roots = roots + target_runs[pair[:, None, None], 0, u]
    roots = roots.masked_fill(v != target_length[..., None], NEVER).flatten(1).amax(1)
    return torch.maximum(roots, source_runs[:, 0, -1] + target_runs[:, 0, -1])


def may_align(scores: Scores) -> bool:
    """Tell whether one pair may have an alignment: all words that need a link can have their
    own.
    """
    links = by_link((scores.leaf > NEVER).double())[0].numpy() > 0
    for partners, null in ((links, scores.source_null), (links.T, scores.target_null)):
        needy = partners[(null[0] == NEVER).numpy()]
        if not needy.any(1).all():
            return False
        one_to_one = scores.leaf.shape[3:] == (1, 1)
        if one_to_one and (maximum_bipartite_matching(csr_array(needy), "column") < 0).any():
            return False
    return True
