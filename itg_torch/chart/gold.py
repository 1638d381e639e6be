"""The total weight of the alignments that fit gold links best.

Each sure link that an alignment misses costs it so much that only those that miss fewest keep any
weight. So the count of links needs no place in the chart.
"""

import math

import torch
from torch import Tensor

from itg_torch.chart import operators
from itg_torch.chart.scores import NEVER, Problem, Scores, leaf_sums, phrase_sums

_MASKED = -1e8  # scores below this stand for -inf
NEGLIGIBLE = 40.0  # nats


def _misses(sure: Tensor, scores: Scores, problem: Problem) -> Tensor:
    """(batch, features) how many fewer sure links each has than its source words could have."""
    source, target = problem.words()
    sure = (sure & source[:, :, None] & target[:, None, :]).to(scores.leaf.dtype)
    possible = sure.sum(2).clamp(max=problem.q)
    leaf = phrase_sums(possible, 1, problem.p)[:, :, None, :, None]
    leaf = leaf - leaf_sums(sure, problem.p, problem.q)
    rest = [x if x is None else torch.zeros_like(x) for x in scores[2:]]
    return Scores(leaf, possible, *rest).flat()  # type: ignore[arg-type]


def sizes(scores: Tensor) -> Tensor:
    """Their absolute values, with 0 for what is forbidden."""
    return torch.where(scores > _MASKED, scores.abs(), 0.0)


def _penalty(scores: Scores, problem: Problem) -> Tensor:
    """(batch,) more than any alignment's score exceeds another's, plus the log of their number."""

    n, m = problem.lengths.to(scores.leaf.dtype).unbind(1)
    per_leaf = sizes(scores.rules).amax(1)
    if scores.cells is not None and scores.cells.dtype != torch.bool:
        cells = torch.where(problem.real_cells(), sizes(scores.cells), 0.0)
        per_leaf = per_leaf + 2 * cells.flatten(1).amax(1).to(n.dtype)
    source = torch.maximum(sizes(scores.leaf).flatten(2).amax(2), sizes(scores.source_null))
    largest = source.ceil().sum(1) + sizes(scores.target_null).ceil().sum(1)
    largest = largest + torch.minimum(n, m) * per_leaf
    per_word = 2 + torch.full_like(n, problem.p * problem.q).log() / 2 + math.log(2)
    return (2 * largest + (n + m) * per_word + NEGLIGIBLE).ceil()


def log_weight(
    flat: Tensor, problem: Problem, sure: Tensor, allowed: Tensor
) -> tuple[Tensor, Problem]:
    """Of the alignments within the `allowed` links that have most `sure` ones: (batch, n, m) bool.

    Returns:
        (batch,) the log of their weight, and the problem of which they are part. A beam is widened
        by the best of them, as it may hold none.
    """
    scores = problem.split(flat)
    barred = leaf_sums((~allowed).to(flat.dtype), problem.p, problem.q) > 0
    within = scores._replace(leaf=scores.leaf.masked_fill(barred, NEVER)).flat()
    misses = _misses(sure, scores, problem)
    penalty = _penalty(problem.scores(within.detach()), problem)
    within = within - penalty[:, None] * misses
    gold = problem._replace(penalised=True)
    if problem.kept is not None:
        fixed = within.detach()
        kept = operators.choose_beam(fixed, problem.kept.shape[3], *gold._replace(kept=None))
        best = operators.k_best(fixed, 1, *gold._replace(kept=kept))
        problem = problem._replace(kept=operators.with_alignment(best, *problem))
        gold = gold._replace(kept=problem.kept)
    log_z, marginals = operators.derivatives.moments(within, gold)
    missed = (marginals.detach() * misses).sum(1).round()
    return log_z + penalty * missed, problem
