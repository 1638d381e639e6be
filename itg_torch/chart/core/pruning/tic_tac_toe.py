"""Tic-tac-toe pruning (Zhang and Gildea 2005; 2006b, section 3.1), as tensor operations.

The figure of merit is Model 1's in one direction, and takes the weights of the grammar in hand.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad


def around_positions(weights: Tensor) -> tuple[Tensor, Tensor]:
    """Sum (batch, n, m) over the rows before each position, and after it: two (batch, n + 1, m)."""
    before = pad(weights.cumsum(1), (0, 0, 1, 0))
    return before, pad(weights.flip(1).cumsum(1).flip(1), (0, 0, 0, 1))


def _gains(inside: Tensor, outside: Tensor) -> Tensor:
    """Return (..., m + 1) values such that gain[v] - gain[u] is the log figure of merit of [u,
    v).
    """
    return pad((inside.clamp(min=0).log1p() - outside.log1p()).cumsum(-1), (1, 0))


def within_beam(
    odds: Tensor, source: Sequence[Tensor], target: Sequence[Tensor], beam: float
) -> Tensor:
    """Prune as `tic_tac_toe` does, among given spans. Returns (batch, source spans, target spans).

    Each side has (batch, spans) starts and stops. The beam is above 0.
    """
    before, after = around_positions(odds)
    pair = torch.arange(len(odds), device=odds.device)[:, None]
    s, t = source
    gain = _gains(before[pair, t] - before[pair, s], before[pair, s] + after[pair, t])
    u, v = (position[:, None] for position in target)
    positions = torch.arange(gain.shape[2], device=odds.device)[:, None]
    ends = (positions == v).to(gain.dtype) - (positions == u).to(gain.dtype)
    merit = torch.baddbmm(torch.where(u < v, gain.new_zeros(()), -torch.inf), gain, ends)
    return merit >= merit.amax(2, keepdim=True) + math.log(beam)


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
    before, after = around_positions(odds)
    gain = _gains(before[:, None] - before[:, :, None], before[:, :, None] + after[:, None])
    positions = torch.arange(gain.shape[3], device=odds.device)
    ends = gain.masked_fill(positions > target_lengths[:, None, None, None], -torch.inf)
    best = (ends[..., 1:] - gain.cummin(3).values[..., :-1]).amax(3, keepdim=True)
    least = gain + best + (math.log(beam) if beam else -torch.inf)
    return (ends[..., None, :] >= least[..., None]) & (positions[:, None] < positions)
