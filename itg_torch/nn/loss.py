"""The conditional random field loss for gold links."""

from typing import Literal

import torch
from torch import Tensor, nn

from itg_torch.chart.core.distribution import ChartDistribution


class ITGLoss(nn.Module):
    """Minus the log-probability of the alignments that fit the gold best.

    Those use only sure and possible links, and as many sure ones as an ITG can. So gold that the
    distribution cannot produce, because of its order, its window or its lack of `phrases`, still
    gives a finite loss, and the model is free to choose among its best parts. For sure links that
    it can produce, and no possible ones, this is `-dist.log_prob(sure)`. It is +inf only if -inf
    scores forbid every such set. A beam is first widened by the best of those alignments.

    For a reordering, the gold marks each word's places: several for tied words, and none for an
    unaligned word. The orders that fit best put the most words in a marked place. A place that is
    only possible counts half as much as a sure one.

    Args:
        reduction: "mean" or "sum" over the pairs, which is 0 if there are none; or "none".
    """

    def __init__(self, reduction: Literal["mean", "sum", "none"] = "mean") -> None:
        super().__init__()
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f"reduction is {reduction!r}, but must be mean, sum or none")
        self.reduction = reduction

    def forward(
        self, dist: ChartDistribution, sure: Tensor, possible: Tensor | None = None
    ) -> Tensor:
        """Return the loss, for (*batch, n, m) gold links as bool or as 0 and 1."""
        sure = sure != 0
        loss = -dist._log_prob_of_gold(sure, sure if possible is None else sure | (possible != 0))
        if self.reduction == "none":
            return loss
        return torch.mean(loss) if self.reduction == "mean" and loss.numel() else torch.sum(loss)
