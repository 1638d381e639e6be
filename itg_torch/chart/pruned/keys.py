"""The cells that a pruned chart keeps: (batch, s, t, k) keys of target spans.

A source span's keys rise, and end with NO_CELL where it has fewer than k.
"""

from typing import Any

import torch
from torch import Tensor

from itg_torch.chart.scores import NEVER, cell_scores

BITS = 24
NO_CELL = 1 << 2 * BITS


def key_of(u: Any, v: Any) -> Any:
    return u * (1 << BITS) + v


def spans_of(keys: Tensor) -> tuple[Tensor, Tensor]:
    """The u and v of each key. Both are 0 for NO_CELL."""
    keys = keys % NO_CELL
    return keys // (1 << BITS), keys % (1 << BITS)


def _places(kept: Tensor) -> tuple[Tensor, ...]:
    pair, s, t = (torch.arange(size, device=kept.device) for size in kept.shape[:3])
    return pair[:, None, None, None], s[:, None, None], t[:, None], *spans_of(kept)


def kept_scores(cells: Tensor | None, kept: Tensor, like: Tensor, absent: float = NEVER) -> Tensor:
    """(batch, s, t, k) from the scores or the mask of all cells; 0 if there are none."""
    scores = like.new_zeros(()) if cells is None else cell_scores(cells[_places(kept)], like.dtype)
    return torch.where(kept == NO_CELL, absent, scores)


def among_all_cells(values: Tensor, kept: Tensor, m: int) -> Tensor:
    """(batch, s, t, u, v) from (batch, s, t, k), with 0 for the cells that are not kept."""
    out = values.new_zeros(*kept.shape[:3], m + 1, m + 1)
    out[_places(kept)] = values.masked_fill(kept == NO_CELL, 0.0)
    return out


def with_nodes(kept: Tensor, nodes: Tensor) -> Tensor:
    """With room for one more cell a source span, and in it those of (batch, nodes, 5) one tree."""
    _, s, t, u, v = nodes.unbind(2)
    added = kept.new_full((*kept.shape[:3], 1), NO_CELL)
    pair = torch.arange(len(kept), device=kept.device)[:, None]
    added[pair, s, t, 0] = torch.where(t > 0, key_of(u, v), NO_CELL)
    added = added.masked_fill((kept == added).any(3, keepdim=True), NO_CELL)
    return torch.cat([kept, added], 3).sort(3).values
