"""A greedy alignment that an ITG can produce, found in a fixed number of tensor operations."""

from collections.abc import Callable

import torch
from torch import Tensor

from itg_torch.chart.core.shift_reduce import UNALIGNED

_CORRECTIONS = 1


def greedy_partners(gain: Tensor) -> Tensor:
    """Link the words that are each other's best, and drop the weakest links that no ITG allows.

    A link is *safe* if it clashes with no three stronger ones. That is too strict where one of
    those is dropped itself. So links that clash with safe ones go first, and the rest are tried
    again. Repeating this would end in the alignment that takes the links one by one.

    Args:
        gain: (batch, n, m) by how much each link beats leaving its words unaligned.

    Returns:
        (batch, n) each source word's partner, or UNALIGNED.
    """
    _, n, m = gain.shape
    best, partner = gain.max(2)
    is_mutual = gain.argmax(1).gather(1, partner) == torch.arange(n, device=gain.device)
    alive = is_mutual & (best > 0)
    rank = best.argsort(dim=1, descending=True, stable=True).argsort(dim=1)
    clashes = _clash_finder(torch.where(alive, partner, UNALIGNED), rank, max(n, m))
    for _ in range(_CORRECTIONS):
        alive = alive & ~clashes(alive & ~clashes(alive))
    return torch.where(alive & ~clashes(alive), partner, UNALIGNED)


def _clash_finder(partner: Tensor, rank: Tensor, size: int) -> Callable[[Tensor], Tensor]:
    """Make a test of (batch, n) which links form 2413 or 3142 with three stronger, given ones.

    Those are the orders that no ITG can produce (Wu 1997, section 4). In one of the eight rotations
    and reflections of the link matrix, the link in question is then the 2 of 2413.
    """
    place = torch.arange(size + 1, device=partner.device)
    word = place[: partner.shape[1]].expand_as(partner)
    rows = torch.stack([word, partner])
    columns = rows.flip(0)
    rows = torch.cat([rows, size - 1 - rows]).repeat(2, 1, 1)
    mirrored = size - 1 - columns
    columns = torch.cat([columns, columns, mirrored, mirrored]).int()
    rows = torch.where(partner >= 0, rows, size)  # a spare row takes the words with no link
    word_of_row = rows.new_zeros(*rows.shape[:2], size + 1).scatter_(2, rows, word.expand_as(rows))
    has_link = (rows.gather(2, word_of_row) == place) & (place < size)
    column, ranks = columns.gather(2, word_of_row)[:, :, None], rank.expand_as(rows)
    rivals = (place > rows[..., None]) & (
        ranks.gather(2, word_of_row)[:, :, None] < rank[..., None]
    )
    is_above = column > columns[..., None]
    rivals_above, rivals_below = rivals & is_above, rivals & ~is_above

    def clashes(among: Tensor) -> Tensor:
        counts = (among.expand_as(rows).gather(2, word_of_row) & has_link)[:, :, None]
        above = rivals_above & counts
        four = torch.where(above, column, 0).cummax(3).values
        three = torch.where(above, column, size).flip(3).cummin(3).values.flip(3)
        return (rivals_below & counts & (four > three)).any((0, 3))

    return clashes
