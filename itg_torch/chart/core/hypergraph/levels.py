"""The forests of a batch, laid out for tensor operations: a hypergraph (Klein and Manning 2001).

A *level* holds cells that do not derive each other, pair after pair. Each cell has a row, and row 0
has no weight. To apply each pair's rules in one batched product, a level is padded for a moment.

The edges of one parent and orientation fill *blocks*, which are padded with row 0. A block is
summed in place, so only its total has to be scattered.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core import host

BLOCK = 4
EDGE_BYTES = 80  # while a forest is built


class Rows(NamedTuple):
    """The row of each cell in the tables of a forest."""

    of_cell: Tensor  # (cells,)
    order: Tensor  # (cells,) by rising row
    slot: Tensor  # (rows,) its place in the padded level
    starts: list[int]  # of each level, and then the number of rows
    widths: list[int]  # of each level: the most cells of one pair


class Level(NamedTuple):
    rows: slice
    blocks: slice
    width: int


class Edges(NamedTuple):
    levels: list[Level]
    parent: Tensor  # (blocks,) rising: twice the parent's row, plus 1 if inverted
    children: Tensor  # (2, blocks, BLOCK) rows, in source order
    widest: int  # the most blocks of one cell


class Forest(NamedTuple):
    pair: Tensor  # (rows,)
    cell: Tensor  # (rows, 4) s, t, u and v
    slot: Tensor  # as in `Rows`
    edges: Edges
    leaf_rows: int  # no later row is a leaf
    roots: Tensor  # (batch, roots) rows
    may_be_empty: Tensor  # (batch,) whether deriving nothing has the weight 1


def tally(keys: Tensor, size: int) -> Tensor:
    """Count each key, as `bincount` does, but without waiting for the device."""
    return keys.new_zeros(size).index_add_(0, keys, keys.new_ones(1).expand(len(keys)))


def expand(counts: Tensor, total: int) -> tuple[Tensor, Tensor]:
    """Enumerate `total` things from the counts of their owners: each one's owner, and its index
    there.
    """
    owner = torch.repeat_interleave(counts, output_size=total)
    first = (counts.cumsum(0) - counts).index_select(0, owner)
    return owner, torch.arange(total, device=counts.device) - first


def lay_out(level: Tensor, pair: Tensor, levels: int, batch: int) -> Rows:
    """Order the cells by level and by pair. This waits for the device once."""
    key = level * batch + pair
    counts = host.read(tally(key, levels * batch)).reshape(levels, batch)
    widths = counts.max(1, keepdims=True)
    before = counts.cumsum().reshape(counts.shape) - counts
    offset = host.send((widths * np.arange(batch) - before).ravel(), key.device)
    key, order = key.sort(stable=True)
    rising = torch.arange(len(key), device=key.device)
    of_cell = torch.empty_like(rising).scatter_(0, order, rising + 1)
    starts = np.append(before[:, 0], len(key)) + 1
    slot = pad(offset[key] + rising, (1, 0))
    return Rows(of_cell, order, slot, starts.tolist(), widths[:, 0].tolist())


def by_row(rows: Rows, values: Tensor) -> Tensor:
    """Reorder a value for each cell into a value for each row."""
    return torch.cat([values.new_zeros(1, *values.shape[1:]), values[rows.order]])


def in_blocks(rows: Rows, parent: Tensor, children: Tensor) -> Edges:
    """Group edges into blocks, with one wait for the device.

    `parent` is (edges,), numbered as in `Edges`, with each parent's edges adjacent. `children` is
    (2, edges).
    """
    counts = tally(parent, 2 * rows.starts[-1])
    blocks = (counts + BLOCK - 1) // BLOCK
    ends = blocks.cumsum(0)
    before_level = ends[host.send(2 * np.array(rows.starts) - 1, ends.device)]
    widest = blocks.view(-1, 2).sum(1).amax(0, keepdim=True)
    *bounds, most = host.read(torch.cat([before_level, widest])).tolist()
    number = torch.arange(len(parent), device=parent.device)
    first = torch.zeros_like(counts).scatter_reduce_(0, parent, number, "amin", include_self=False)
    slot = (BLOCK * (ends - blocks) - first).index_select(0, parent).add_(number)
    padded = parent.new_zeros(2, bounds[-1] * BLOCK)
    padded.scatter_(1, slot.expand(2, -1), children.long())
    each = zip(pairwise(rows.starts), pairwise(bounds), rows.widths, strict=True)
    levels = [Level(slice(*cells), slice(*edges), width) for cells, edges, width in each if width]
    owner = torch.repeat_interleave(blocks, output_size=bounds[-1])
    return Edges(levels, owner, padded.view(2, bounds[-1], BLOCK), most)
