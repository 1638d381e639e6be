"""The cells that a beam keeps, as a (batch, s, t, k) table of *keys*.

A key packs a target span [u, v) into one integer. The keys of a source span are in rising order,
and are followed by NO_CELL if there are fewer than k.
"""

from typing import Any

import torch
from torch import Tensor

from itg_torch.chart.core.scores import NEVER, as_scores

BITS = 24
NO_CELL = 1 << 2 * BITS
CLOSED = 0  # the empty span, which tells the choice of a beam to give a source span no cells


def key_of(u: Any, v: Any) -> Any:
    return u * (1 << BITS) + v


def spans_of(keys: Tensor) -> tuple[Tensor, Tensor]:
    """Unpack keys into u and v. Both are 0 for NO_CELL."""
    keys = keys % NO_CELL
    return keys // (1 << BITS), keys % (1 << BITS)


def of_height(table: Tensor, height: int) -> Tensor:
    """View the source spans of one height in (batch, s, t, ...), as (batch, s, ...)."""
    return table.diagonal(height, 1, 2).movedim(-1, 1)


def children(table: Tensor, height: int) -> tuple[Tensor, Tensor]:
    """View the left and the right children of those spans, each as (batch, s, split, ...)."""
    left = table[:, :, 1:-1].unfold(2, height - 1, 1).diagonal(0, 1, 2)
    right = table[:, 1:-1, height:].unfold(1, height - 1, 1).diagonal(0, 1, 2)
    return left.movedim((-1, -2), (1, 2)), right.movedim((-1, -2), (1, 2))


def _places(kept: Tensor) -> tuple[Tensor, ...]:
    pair, s, t = (torch.arange(size, device=kept.device) for size in kept.shape[:3])
    return pair[:, None, None, None], s[:, None, None], t[:, None], *spans_of(kept)


def kept_scores(cells: Tensor | None, kept: Tensor, like: Tensor, absent: float = NEVER) -> Tensor:
    """Gather the (batch, s, t, k) scores of the kept cells. They are 0 if `cells` is None."""
    scores = like.new_zeros(()) if cells is None else as_scores(cells[_places(kept)], like.dtype)
    return torch.where(kept == NO_CELL, absent, scores)


def among_all_cells(values: Tensor, kept: Tensor, m: int) -> Tensor:
    """Scatter (batch, s, t, k) into (batch, s, t, u, v), with 0 for the cells that are not kept."""
    out = values.new_zeros(*kept.shape[:3], m + 1, m + 1)
    out[_places(kept)] = values.masked_fill(kept == NO_CELL, 0.0)
    return out


def with_nodes(kept: Tensor, nodes: Tensor) -> Tensor:
    """Widen a beam by one, and add the cells of one tree a pair, given as (batch, nodes, 5)."""
    _, s, t, u, v = nodes.unbind(2)
    added = kept.new_full((*kept.shape[:3], 1), NO_CELL)
    pair = torch.arange(len(kept), device=kept.device)[:, None]
    added[pair, s, t, 0] = torch.where(t > 0, key_of(u, v), NO_CELL)
    added = added.masked_fill((kept == added).any(3, keepdim=True), NO_CELL)
    return torch.cat([kept, added], 3).sort(3).values
