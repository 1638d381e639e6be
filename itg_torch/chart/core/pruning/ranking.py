"""Ranking the cells of a source span by an estimate of their outside weight.

The scores are first scaled as in Sinkhorn's algorithm. A target word outside a cell then weighs as
much as its null and its links to source words outside the cell. A cell ends where a link begins, so
the next target word has only those links.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core.canonical.scores import Scores, by_link
from itg_torch.chart.core.pruning.tic_tac_toe import around_positions
from itg_torch.chart.core.scores import NEVER

SINKHORN_ROUNDS = 4
LEAST_WEIGHT = 1e-30  # of a target word outside a cell
LEAST_CHANCE = 1e-6  # that such a word is linked


def linked_outside(leaf: Tensor) -> tuple[Tensor, Tensor]:
    """Sum (batch, n + 1, m) each target word's links to the words before a position, and after
    it.
    """
    return around_positions(by_link(leaf.exp()))


def estimates_of_all_spans(scores: Scores, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate the log outside weights of cells, up to a constant for each source span.

    Returns:
        Two (batch, s, t, m + 1) terms, by a cell's u and by its v, whose sum is the estimate. That
        is -inf in the padding.
    """
    before, after = linked_outside(scores.leaf)
    linked = before[:, :, None] + after[:, None]
    n, m = lengths[:, :, None, None, None].unbind(1)
    t, v = (torch.arange(size, device=n.device) for size in (before.shape[1], before.shape[2] + 1))
    outside = (linked + scores.target_null.exp()[:, None, None]).clamp_(min=LEAST_WEIGHT)
    ending = pad(linked.div_(outside).clamp_(min=LEAST_CHANCE).log_(), (0, 1))
    ending.masked_fill_(v == m, 0.0).masked_fill_((v > m) | (t[:, None] > n), NEVER)
    prefix = pad(outside.log_().cumsum_(3), (1, 0))
    return prefix, ending.sub_(prefix)


def highest(priority: Tensor, k: int) -> Tensor:
    """Return the indices of the k highest priorities, in rising order. Ties go to the first.

    Where fewer than k are finite, the rest of the indices are one past the end.
    """
    size = priority.shape[-1]
    least = priority.topk(min(k, size)).values[..., -1:]
    better = priority > least
    tied = (priority == least) & (priority > NEVER)
    chosen = better | (tied & (tied.cumsum(-1) <= k - better.sum(-1, keepdim=True)))
    places = torch.where(chosen, torch.arange(size, dtype=torch.int32, device=chosen.device), size)
    places = places.topk(min(k, size), largest=False).values
    return pad(places.long(), (0, max(k - size, 0)), value=size)
