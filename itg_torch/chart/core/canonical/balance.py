"""Subtracting a constant, its *level*, from each word's scores, to bring a chart into range.

Every alignment covers each word once, so the distribution stays as it is.
"""

import math

import torch
from torch import Tensor

from itg_torch.chart.core.canonical.scores import (
    Problem,
    Scores,
    by_source_word,
    by_target_word,
    phrase_sums,
)
from itg_torch.chart.core.scores import NEVER, as_scores

Balanced = tuple[Scores, Tensor]  # the new scores, and (batch,) what every alignment has lost


def total_level(source: Tensor, target: Tensor) -> Tensor:
    """Sum the levels of all words, in order, so that padding changes nothing, even in rounding."""
    return torch.cat([source, target], 1).cumsum(1)[:, -1]


def less_levels(scores: Tensor, source: Tensor, target: Tensor) -> Tensor:
    """Subtract two levels from scores, with no loss where large numbers cancel.

    In float32 the rounding error of the levels' sum is recovered by Knuth's two-sum.
    """
    if scores.dtype == torch.float64:
        return scores - source - target
    both = source + target
    of_target = both - source
    return scores - both - ((source - (both - of_target)) + (target - of_target))


def lowered(scores: Scores, source: Tensor, target: Tensor) -> Balanced:
    """Subtract (batch, n) and (batch, m) levels from the scores of the words."""
    p, q = scores.leaf.shape[3:]
    of_source = phrase_sums(source, 1, p)[:, :, None, :, None]
    leaf = less_levels(scores.leaf, of_source, phrase_sums(target, 1, q)[:, None, :, None, :])
    nulls = scores.source_null - source, scores.target_null - target
    return Scores(leaf, *nulls, *scores[3:]), total_level(source, target)


def _level(by_first_word: Tensor, null: Tensor) -> Tensor:
    """Return each word's best score: that of its null, or a leaf's divided among the leaf's words.

    Args:
        by_first_word: (batch, words, longest) the best leaf of each length from each word.
        null: (batch, words).
    """
    words, longest = by_first_word.shape[1:]
    best = null
    for size in range(1, longest + 1):
        per_word = by_first_word[..., size - 1] / size
        best = torch.maximum(best, per_word)
        for offset in range(1, min(size, words)):
            holding = torch.nn.functional.pad(per_word, (offset, -offset), value=NEVER)
            best = torch.maximum(best, holding)
    return best.nan_to_num(neginf=0.0)


def word_levels(link: Tensor, source_null: Tensor, target_null: Tensor) -> tuple[Tensor, Tensor]:
    """Choose (batch, n) and (batch, m) levels for scores without phrases, by coordinate descent."""

    def level(best_link: Tensor, null: Tensor) -> Tensor:
        return torch.maximum(best_link, null).nan_to_num(neginf=0.0)

    target = level(link.amax(1) / 2, target_null)
    source = level((link - target[:, None]).amax(2), source_null)
    return source, level((link - source[..., None]).amax(1), target_null)


def balance(scores: Scores) -> Balanced:
    """Lower the scores until each word's best leaf or null scores about 0, and none more."""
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
    """Scale until each word's leaves and null weigh about 1 in all (Sinkhorn and Knopp 1967).

    A leaf counts together with the larger rule, if that weighs more than 1. No source word's sum
    ends above 1, so no inside or outside weight does either. The scores must already be balanced.
    """
    p, q = scores.leaf.shape[3:]
    node = scores.rules.amax(1).clamp(min=0)[:, None, None, None, None]
    limit = math.log(torch.finfo(node.dtype).max) / 2
    leaf = (scores.leaf + node.clamp(max=limit)).exp()
    source_null, target_null = scores.source_null.exp(), scores.target_null.exp()
    source_null += by_source_word(leaf) + source_null == 0  # such a word keeps its level
    target_null += by_target_word(leaf) + target_null == 0

    def step(total: Tensor, null: Tensor, divisors: list[Tensor], longest: int) -> Tensor:
        """Divide the words' nulls, and return (batch, words, longest) the divisors of leaves.

        The step is damped, since every word of a leaf takes one.
        """
        divisor = (total + null).clamp(min=math.exp(-limit))
        divisors.append(divisor if longest == 1 else divisor ** (1 / longest))
        null /= divisors[-1]
        if longest == 1:
            return divisor[..., None]
        return phrase_sums(divisors[-1].log(), 1, longest).exp()

    source: list[Tensor] = []
    target: list[Tensor] = []
    for _ in range(rounds):
        leaf /= step(by_target_word(leaf), target_null, target, q)[:, None, :, None, :]
        leaf /= step(by_source_word(leaf), source_null, source, p)[:, :, None, :, None]
    source.append((by_source_word(leaf) + source_null).clamp(min=1))
    levels = (torch.stack(side).log().cumsum(0)[-1] for side in (source, target))
    return lowered(scores, *levels)


def best_cell(scores: Scores, problem: Problem) -> Tensor | float:
    """Return (batch,) the highest score of a cell, or 0 if that is more."""
    if scores.cells is None or scores.cells.dtype == torch.bool:
        return 0.0
    cells = as_scores(scores.cells, scores.leaf.dtype).masked_fill_(~problem.real_cells(), 0.0)
    return cells.flatten(1).amax(1).clamp(min=0)


def ceiling(scores: Scores, problem: Problem) -> Tensor:
    """Bound (batch,) the log of any inside or outside weight, under balanced scores."""
    words = problem.lengths.to(scores.leaf.dtype)
    word_sets = (words.sum(1) + 1).lgamma() - (words + 1).lgamma().sum(1)
    growth = (3 + math.sqrt(8)) * problem.p * problem.q  # the growth rate of Schröder's numbers
    per_leaf = scores.rules.amax(1).clamp(min=0)
    per_leaf = per_leaf + (math.log(growth) + 2 * best_cell(scores, problem))
    return word_sets + words.amin(1) * per_leaf
