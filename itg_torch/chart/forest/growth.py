"""Growing the forests of `chart.forest.inside_outside` for a batch, as tensor operations.

Each cell is listed under the two corners at which it can be a second child, by a key that starts
with its height. So the list stays sorted as it grows, and every cell finds its neighbours of the
height that is wanted by binary search.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from itg_torch.chart.core import host
from itg_torch.chart.core.hypergraph import levels
from itg_torch.chart.core.hypergraph.levels import Forest
from itg_torch.chart.core.scores import NEVER
from itg_torch.chart.core.shift_reduce import LEAF, STRAIGHT
from itg_torch.chart.forest.inside_outside import EDGES_PER_CELL


class Candidates(NamedTuple):
    """A batch's candidate links, among only the words that have one."""

    link: Tensor  # (batch, n, m) scores; -inf for the other links
    mass: Tensor  # (batch, n + 1, m + 1) the guide's, summed over prefixes of both sentences
    lengths: Tensor  # (batch, 2)


class _Growth:
    """A batch's forests as they grow. A cell is a column (pair, s, t, u, v), numbered by height."""

    def __init__(self, candidates: Candidates, limit: float, budget: Tensor) -> None:
        self._mass, self._lengths = candidates.mass, candidates.lengths
        self._limit, self._budget = limit, budget
        self._links = host.places(candidates.link > NEVER)
        self._orientation = torch.arange(2, device=budget.device)[:, None]
        self._keys, self._owners = budget.new_empty(2, 0)
        self._sizes = budget.new_zeros(2, len(budget))  # of each pair: its cells, and its edges
        self.cells = budget.new_empty(5, 0)
        self.is_leaf = [budget.new_empty(0, dtype=torch.bool)]
        self.edges = [budget.new_empty(3, 0)]  # twice the parent plus the orientation; children

    @property
    def fits(self) -> Tensor:
        return (self._sizes[0] <= self._budget) & (self._sizes[1] <= EDGES_PER_CELL * self._budget)

    def _passes(self, pair: Tensor, s: Tensor, t: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """Tell which cells pass the test of `inside_outside.Strips`, in a pair that still fits."""
        mass = self._mass
        within = mass[pair, t, v] - mass[pair, s, v] - mass[pair, t, u] + mass[pair, s, u]
        strips = mass[pair, t, -1] - mass[pair, s, -1] + mass[pair, -1, v] - mass[pair, -1, u]
        return (strips - 2 * within <= self._limit) & self.fits[pair]

    def _corner(self, height: Tensor | int, pair: Tensor, s: Tensor, position: Tensor) -> Tensor:
        """Return (2, cells) the keys of cells' corners, by orientation."""
        batch, rows, columns = self._mass.shape
        return (((2 * height + self._orientation) * batch + pair) * rows + s) * columns + position

    def _leaves(self, height: int) -> Tensor:
        """Find (5, cells) the leaves of one height whose unaligned words hold little of the
        guide.
        """
        mass = self._mass
        pair, s, u = self._links
        t = (s + height).clamp(max=mass.shape[1] - 1)
        n, m = self._lengths[pair].unbind(1)
        is_short = (s + height <= n) & (mass[pair, t, -1] - mass[pair, s + 1, -1] <= self._limit)
        v = torch.arange(mass.shape[2], device=mass.device)
        is_narrow = mass[pair, -1] - mass[pair, -1, u + 1, None] <= self._limit
        link, v = host.places(is_short[:, None] & is_narrow & (u[:, None] < v) & (v <= m[:, None]))
        return torch.stack([pair[link], s[link], t[link], u[link], v])

    def _joins(self, height: int) -> tuple[Tensor, Tensor]:
        """Find the edges of one height: (5, edges) their parents, and (3, edges) orientations and
        children.
        """
        pair, s, t, u, v = self.cells
        wanted = self._corner(height - (t - s), pair, t, torch.stack([v, u])).flatten()
        first = torch.searchsorted(self._keys, wanted)
        counts = torch.searchsorted(self._keys, wanted, right=True) - first
        counts *= self.fits[pair].repeat(2)
        query, number = levels.expand(counts, int(host.read(counts.sum())))
        inverted = (query >= len(pair)).long()
        left, right = query - inverted * len(pair), self._owners[first[query] + number]
        starts, stops = torch.minimum(u[left], u[right]), torch.maximum(v[left], v[right])
        parents = torch.stack([pair[left], s[left], t[right], starts, stops])
        return parents, torch.stack([inverted, left, right])

    def add(self, height: int) -> None:
        """Add the cells of one height, once those of all lower heights are there."""
        _, rows, columns = self._mass.shape
        leaves = self._leaves(height)
        parents, joins = self._joins(height)
        found = torch.cat([parents, leaves], 1)
        rule = torch.cat([STRAIGHT + joins[0], torch.full_like(leaves[0], LEAF)])
        pair, s, _, u, v = found
        is_kept = self._passes(*found)
        key = (((pair * rows + s) * columns + u) * columns + v) * 3 + rule
        key, order = torch.where(is_kept, key, -1).sort(stable=True)
        is_new = (key // 3).diff(prepend=key.new_full((1,), -1)) > 0
        is_edge = (key >= 0) & (key % 3 != LEAF)
        sizes = host.read(torch.stack([is_new.sum(), is_edge.sum()])).tolist()
        new, edges = (
            torch.nonzero_static(mask, size=size)[:, 0]
            for mask, size in zip((is_new, is_edge), sizes, strict=True)
        )
        cells = found[:, order[new]]
        number = is_new.cumsum(0) - 1
        by_rule = key.new_zeros(3 * len(new) + 1, dtype=torch.bool)
        by_rule = by_rule.index_fill_(
            0, torch.where(key >= 0, 3 * number + key % 3, 3 * len(new)), True
        )
        by_rule = by_rule[:-1].view(len(new), 3).T
        inverted, left, right = joins[:, order[edges]]
        known = self.cells.shape[1]
        self.edges.append(torch.stack([2 * (known + number[edges]) + inverted, left, right]))
        self.is_leaf.append(by_rule[LEAF])
        self.cells = torch.cat([self.cells, cells], 1)
        for size, pairs in zip(self._sizes, (cells[0], pair[order[edges]]), strict=True):
            size.index_add_(0, pairs, torch.ones_like(pairs))
        # A cell that only one rule derives is no second child of that rule. No cell ends at 0.
        pair, s, _, u, v = cells
        may_follow = by_rule[LEAF] | by_rule[STRAIGHT:].flip(0)
        keys, order = (
            self._corner(height, pair, s * may_follow, torch.stack([u, v]))
            .flatten()
            .sort(stable=True)
        )
        self._keys = torch.cat([self._keys, keys])
        self._owners = torch.cat([self._owners, known + order % max(len(new), 1)])


def grow(candidates: Candidates, limit: float, budget: Tensor) -> tuple[Forest, Tensor, Tensor]:
    """Return the forests, (rows,) which cells are leaves, and (batch,) which fit their budgets of
    cells.

    It waits for the device three times for each word of the longest source.
    """
    batch = len(budget)
    growth = _Growth(candidates, limit, budget)
    heights = int(host.read(candidates.lengths[:, 0].amax()))
    for height in range(1, heights + 1):
        growth.add(height)
    pair, s, t, u, v = growth.cells
    rows = levels.lay_out(t - s, pair, heights + 1, batch)
    edges = torch.cat(growth.edges, 1)
    parent = 2 * rows.of_cell[edges[0] // 2] + edges[0] % 2
    blocks = levels.in_blocks(rows, parent, rows.of_cell[edges[1:]])
    _, n, m = candidates.link.shape
    is_root = (torch.stack([t, v], 1) == candidates.lengths[pair]).all(1)
    roots = pair.new_zeros(batch, n * m).index_put_((pair, s * m + u), rows.of_cell * is_root, True)
    most = max(int(host.read(roots.count_nonzero(1).amax())), 1)
    pair, cell = levels.by_row(rows, pair), levels.by_row(rows, growth.cells[1:].T)
    everywhere = torch.ones_like(growth.fits)
    whole = Forest(
        pair, cell, rows.slot, blocks, rows.starts[-1], roots.topk(most).values, everywhere
    )
    return whole, levels.by_row(rows, torch.cat(growth.is_leaf)), growth.fits
