"""Choosing, for each source span, the k most promising target spans.

The choice goes bottom-up, as in the beam biparsing of Saers, Nivre and Wu (2009), but by source
span, which keeps the chart regular. A cell's priority is its best derivation from the cells kept so
far, times the estimate of its outside from `chart.core.pruning.ranking`.
"""

import math
from functools import reduce

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.beam import choice_kernel as beam_kernel
from itg_torch.chart.beam.choice_kernel import Ranking
from itg_torch.chart.core.canonical.balance import sinkhorn
from itg_torch.chart.core.canonical.keys import (
    CLOSED,
    NO_CELL,
    children,
    key_of,
    of_height,
    spans_of,
)
from itg_torch.chart.core.canonical.scores import Problem, Scores, by_link
from itg_torch.chart.core.memory import Footprint
from itg_torch.chart.core.method import Job, Method, Result
from itg_torch.chart.core.pruning.ranking import (
    SINKHORN_ROUNDS,
    estimates_of_all_spans,
    highest,
    linked_outside,
)
from itg_torch.chart.core.scores import NEVER, as_scores, runs
from itg_torch.chart.core.shift_reduce import ANY, LEAF, STRAIGHT
from itg_torch.chart.core.threads import over_pairs


class BeamChoice(Method):
    """Gives (batch, s, t, k) keys, and (batch,) whether their cells hold an alignment.

    If the problem has a beam of width 1, its cells are kept whatever their rank, and the source
    spans that it marks as CLOSED get none.
    """

    def __init__(self, backend: str) -> None:
        self.dtype = torch.float64 if backend == "cpu" else None

    def footprint(self, job: Job) -> Footprint:
        problem, k = job.problem, job.k
        n, m = problem.n, problem.m
        numbers = 8 * problem.leaves + 2 * (n + m + 2) ** 2 + (n + 1) ** 2 * k
        if problem.backend == "cpu":
            cells = 0 if job.scores.cells is None else 2 * problem.cell_count
            return Footprint(8 * (3 * (n + 1) ** 2 * k + cells + 4 * (m + 1) ** 2), 8 * numbers)
        numbers += (n + 1) ** 2 * (12 * k + 5 * (m + 1)) + 9 * n * (m + 1) ** 2 + 2 * (n * k) ** 2
        return Footprint(0, 8 * numbers)

    def run(self, job: Job) -> Result:
        problem, scores = job.problem, sinkhorn(job.scores, SINKHORN_ROUNDS)[0]
        shape = len(scores.leaf), problem.n + 1, problem.n + 1, job.k
        kept = problem.lengths.new_full(shape, NO_CELL)
        if problem.kept is not None:
            kept[..., :1] = problem.kept
        fill = _compiled if problem.backend == "cpu" else _as_tensors
        return Result([kept, fill(scores, problem, kept) > NEVER])


def _compiled(scores: Scores, problem: Problem, kept: Tensor) -> Tensor:
    """Fill `kept` with a kernel, and return (batch,) the best score of an alignment within it."""
    nulls, cells = (runs(scores.source_null), runs(scores.target_null)), scores.cells
    outside = *linked_outside(scores.leaf), scores.target_null.exp()
    parts = scores.leaf, *nulls, pad(scores.rules, (1, 0)), *outside
    arrays = [part.contiguous().numpy() for part in parts]
    keys = kept.numpy()
    totals = np.empty(len(keys))

    def run(jobs: np.ndarray) -> None:
        for pair, n, m in jobs.tolist():
            of_cells = np.empty((0, 0, 0, 0))
            if cells is not None:
                of_cells = as_scores(cells[pair].detach(), torch.float64).contiguous().numpy()
            ranking = Ranking._make([*(array[pair] for array in arrays), of_cells])
            totals[pair] = beam_kernel.choose(ranking, n, m, keys[pair])

    work = 8 * (3 * keys[:1].size + (0 if cells is None else 2 * problem.cell_count))
    over_pairs(problem, 30.0 * keys.shape[3] * problem.lengths[:, 0].numpy() ** 3, work, run)
    return torch.from_numpy(totals)


def _best_leaves(leaf: Tensor, source_runs: Tensor, tails: Tensor, height: int) -> Tensor:
    """Score (batch, s, u, v) the cells of one height as leaves, given (batch, u, v, q) the rest."""
    sizes = range(1, min(leaf.shape[3], height) + 1)
    rests = [source_runs.diagonal(height - p, 1, 2)[:, p:, None, None] for p in sizes]
    spans = leaf[:, : leaf.shape[1] - height + 1]
    by_q = reduce(torch.maximum, (spans[:, :, :, p] + rest for p, rest in enumerate(rests)))
    each = zip(by_q.split(1, 3), tails[:, None].unbind(4), strict=True)
    return reduce(torch.maximum, (start + tail for start, tail in each))


def _joining(m: int, device: torch.device) -> Tensor:
    """Tabulate how cells join, by their place u (m + 1) + v, and one more place for no cell.

    Returns:
        (place, side, 2, rule): for a left and a right child, the target position at which it meets
        its sibling, and its term in the parent's place. Inverted parents come after straight ones.
    """
    place = torch.arange(m * (m + 1) + 1, device=device)
    u, v = place // (m + 1), place % (m + 1)
    left = [v, u, u * (m + 1), v + len(place)]
    right = [u, v, v, u * (m + 1)]
    table = torch.stack(left + right, 1).view(-1, 2, 2, 2)
    table[-1, 0, 0] = -1  # no cell meets none
    table[-1, 1, 0] = -2
    return table


def _as_tensors(scores: Scores, problem: Problem, kept: Tensor) -> Tensor:
    """Do as `_compiled`, ranking all cells of one height at once in O(n m (n + m)) memory."""
    leaf, n, m, batch, k = scores.leaf, problem.n, problem.m, len(kept), kept.shape[3]
    source_runs, target_runs = runs(scores.source_null), runs(scores.target_null)
    tails = pad(target_runs, (0, 0, 0, problem.q), value=NEVER)[:, 1:].unfold(1, problem.q, 1)[
        :, :m
    ]
    by_u, by_v = estimates_of_all_spans(scores, problem.lengths)
    nowhere = m * (m + 1)  # the place that takes what does not join
    joining, rules = _joining(m, leaf.device), scores.rules[:, None, :, None]
    u, v = spans_of(kept[..., :1])
    given = torch.where(v > 0, u * (m + 1) + v, nowhere)
    is_closed = kept[..., :1] == CLOSED
    places = torch.full_like(kept, nowhere)
    joins = joining[places]
    by_kind = leaf.new_full((*kept.shape, 3), NEVER)
    for height in range(1, n + 1):
        by_rule = leaf.new_full((batch, n - height + 1, 3, nowhere + 1), NEVER)
        table = by_rule[..., :-1].unflatten(3, (m, m + 1))
        table[:, :, LEAF] = _best_leaves(leaf, source_runs, tails, height)
        if height > 1:
            left, right = children(joins, height)
            left, right = left[:, :, :, :, None, 0], right[:, :, :, None, :, 1]
            adjoin = left[..., 0, :] == right[..., 0, :]
            parents = torch.where(adjoin, left[..., 1, :] + right[..., 1, :], nowhere)
            first, second = children(by_kind, height)
            both = first[..., None, :STRAIGHT] + second[:, :, :, None, :, STRAIGHT:]
            nodes = by_rule[:, :, STRAIGHT:]
            nodes.flatten(2).scatter_reduce_(2, parents.flatten(2), both.flatten(2), "amax")
            nodes += rules
            by_rule[..., -1] = NEVER
        if scores.cells is not None:
            cells = as_scores(of_height(scores.cells, height)[:, :, None, :-1], leaf.dtype)
            table += cells.nan_to_num(0.0, 0.0, NEVER)  # padding may hold anything
        priority = by_rule.amax(2).masked_fill_(of_height(is_closed, height), NEVER)
        ranked = priority[..., :-1].unflatten(2, (m, m + 1))
        ranked.add_(of_height(by_u, height)[..., :-1, None]).add_(
            of_height(by_v, height)[:, :, None]
        )
        chosen = highest(priority.scatter_(2, of_height(given, height), math.inf)[..., :-1], k)
        of_height(places, height).copy_(chosen)
        of_height(joins, height).copy_(joining[chosen])
        c, a, b = by_rule.gather(3, chosen[:, :, None].expand(-1, -1, 3, -1)).unbind(2)
        bc, ac = torch.maximum(b, c), torch.maximum(a, c)
        of_height(by_kind, height).copy_(torch.stack([torch.maximum(a, bc), bc, ac], 3))
    kept.copy_(torch.where(places < nowhere, key_of(places // (m + 1), places % (m + 1)), NO_CELL))
    pair, (source_length, target_length) = (
        torch.arange(batch, device=leaf.device),
        problem.lengths.T,
    )
    u, v = spans_of(kept[pair, :, source_length])
    roots = by_kind[pair, :, source_length, :, ANY] + source_runs[:, 0, :, None]
    roots = roots + target_runs[pair[:, None, None], 0, u]
    roots = roots.masked_fill(v != target_length[:, None, None], NEVER).flatten(1).amax(1)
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
