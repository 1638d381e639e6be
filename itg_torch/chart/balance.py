"""Taking a constant from each word's scores, to bring a chart's numbers into range.

Every alignment covers each word once, so the distribution stays as it is.
"""

import math

import torch
from torch import Tensor

from itg_torch.chart.scores import (
    NEVER,
    Problem,
    Scores,
    by_source_word,
    by_target_word,
    cell_scores,
    phrase_sums,
)

Balanced = tuple[Scores, Tensor]  # the new scores, and (batch,) what every alignment has lost


def total_level(source: Tensor, target: Tensor) -> Tensor:
    """Summed in order, so that padding makes no difference, even in rounding."""
    return torch.cat([source, target], 1).cumsum(1)[:, -1]


def lowered(scores: Scores, source: Tensor, target: Tensor) -> Balanced:
    """Take (batch, n) and (batch, m) constants from the words."""
    p, q = scores.leaf.shape[3:]
    leaf = scores.leaf - phrase_sums(source, 1, p)[:, :, None, :, None]
    leaf = leaf - phrase_sums(target, 1, q)[:, None, :, None, :]
    nulls = scores.source_null - source, scores.target_null - target
    return Scores(leaf, *nulls, *scores[3:]), total_level(source, target)


def _level(by_first_word: Tensor, null: Tensor) -> Tensor:
    """The best of each word's null and of its even share of any leaf that holds it.

    Args:
        by_first_word: (batch, words, longest) the best leaf of each length from each word.
        null: (batch, words).
    """
    words, longest = by_first_word.shape[1:]
    best = null
    for size in range(1, longest + 1):
        share = by_first_word[..., size - 1] / size
        best = torch.maximum(best, share)
        for offset in range(1, min(size, words)):
            holding = torch.nn.functional.pad(share, (offset, -offset), value=NEVER)
            best = torch.maximum(best, holding)
    return best.nan_to_num(neginf=0.0)


def word_levels(link: Tensor, source_null: Tensor, target_null: Tensor) -> tuple[Tensor, Tensor]:
    """(batch, n) and (batch, m) what `balance` takes from the words, if there are no phrases."""

    def level(best_link: Tensor, null: Tensor) -> Tensor:
        return torch.maximum(best_link, null).nan_to_num_(neginf=0.0)

    target = level(link.amax(1) / 2, target_null)
    source = level((link - target[:, None]).amax(2), source_null)
    return source, level((link - source[..., None]).amax(1), target_null)


def balance(scores: Scores) -> Balanced:
    """So that each word's best leaf or null scores about 0, and none more."""
    leaf, source_null, target_null, *_ = scores
    p, q = leaf.shape[3:]
    if p == q == 1:
        return lowered(scores, *word_levels(scores.link, source_null, target_null))
    target = _level(leaf.amax((1, 3)) / 2, target_null)
    rest = leaf - phrase_sums(target, 1, q)[:, None, :, None, :]
    source = _level(rest.amax((2, 4)), source_null)
    rest = leaf - phrase_sums(source, 1, p)[:, :, None, :, None]
    return lowered(scores, source, _level(rest.amax((1, 3)), target_null))


def sinkhorn(scores: Scores, rounds: int) -> Balanced:
    """So that the weights of each word's leaves and null sum to about 1 (Sinkhorn and Knopp 1967).

    A leaf counts with the larger rule, if that is above 1. No source word's sum is above 1, so no
    inside or outside weight is either. The scores must be `balance`d, and their padding stays so.
    """
    p, q = scores.leaf.shape[3:]
    node = scores.rules.amax(1).clamp(min=0)[:, None, None, None, None]
    limit = math.log(torch.finfo(node.dtype).max) / 2
    leaf = (scores.leaf + node.clamp(max=limit)).exp()
    source_null, target_null = scores.source_null.exp(), scores.target_null.exp()
    source, target = torch.zeros_like(source_null), torch.zeros_like(target_null)

    def step(total: Tensor, longest: int) -> Tensor:
        """Damped, as each word of a leaf takes one. A word that can do nothing stays as it is."""
        return torch.where(total > 0, total, 1.0).log().clamp(min=-limit) / longest

    for _ in range(rounds):
        change = step(by_target_word(leaf) + target_null, q)
        leaf = leaf * (-phrase_sums(change, 1, q)).exp()[:, None, :, None, :]
        target_null = target_null * (-change).exp()
        target = target + change
        change = step(by_source_word(leaf) + source_null, p)
        leaf = leaf * (-phrase_sums(change, 1, p)).exp()[:, :, None, :, None]
        source_null = source_null * (-change).exp()
        source = source + change
    source = source + step(by_source_word(leaf) + source_null, 1).clamp(min=0)
    return lowered(scores, source, target)


def best_cell(scores: Scores, problem: Problem) -> Tensor | float:
    """(batch,) the highest score of a cell, or 0 if that is more."""
    if scores.cells is None or scores.cells.dtype == torch.bool:
        return 0.0
    cells = cell_scores(scores.cells, scores.leaf.dtype).masked_fill_(~problem.real_cells(), 0.0)
    return cells.flatten(1).amax(1).clamp(min=0)


def ceiling(scores: Scores, problem: Problem) -> Tensor:
    """(batch,) a bound on the log of any inside or outside weight under `balance`d scores."""
    words = problem.lengths.to(scores.leaf.dtype)
    word_sets = (words.sum(1) + 1).lgamma() - (words + 1).lgamma().sum(1)
    growth = (3 + math.sqrt(8)) * problem.p * problem.q  # Schröder's
    per_leaf = scores.rules.amax(1).clamp(min=0)
    per_leaf = per_leaf + (math.log(growth) + 2 * best_cell(scores, problem))
    return word_sets + words.amin(1) * per_leaf
