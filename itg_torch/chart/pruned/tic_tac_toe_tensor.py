"""Tic-tac-toe pruning (Zhang and Gildea 2005; 2006b, section 3.1), as tensor operations.

The figure of merit is Model 1's in one direction, and takes the weights of the grammar in hand.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad


def tic_tac_toe(odds: Tensor, target_lengths: Tensor, beam: float) -> Tensor:
    """Keep, for each source span, the target spans that Model 1 finds nearly as good as the best.

    A cell's figure of merit is the product, over target words, of null's weight plus that of the
    source words on the same side of the cell: inside it with inside, outside with outside.

    Args:
        odds: (batch, n, m) each link's weight over that of null; 0 in the padding.
        target_lengths: (batch,).
        beam: the least ratio to the best figure of merit.

    Returns:
        (batch, n + 1, n + 1, m + 1, m + 1) a mask for `ITG`'s `cells`.
    """
    before = pad(odds.cumsum(1), (0, 0, 1, 0))
    after = pad(odds.flip(1).cumsum(1).flip(1), (0, 0, 0, 1))
    inside = (before[:, None] - before[:, :, None]).clamp(min=0)
    outside = before[:, :, None] + after[:, None]
    gain = pad((inside.log1p() - outside.log1p()).cumsum(3), (1, 0))
    fences = torch.arange(gain.shape[3], device=odds.device)
    ends = gain.masked_fill(fences > target_lengths[:, None, None, None], -torch.inf)
    best = (ends[..., 1:] - gain.cummin(3).values[..., :-1]).amax(3, keepdim=True)
    least = gain + best + (math.log(beam) if beam else -torch.inf)
    return (ends[..., None, :] >= least[..., None]) & (fences[:, None] < fences)
