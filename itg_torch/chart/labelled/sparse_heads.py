"""An LITG's inside and outside passes in plain probabilities, over only the heads within each cell.

A cell holds few of a pair's word pairs, so vectors over all of them, as in `chart.labelled.hooks`,
are mostly 0. Here heads are grouped in tiles, and an *item* is a cell with one tile that it reaches
into. An LITG's rule does not see its modifier's head, so a hook is the modifier's total times the
head's rule. Each item therefore stores its weights times each of their four rules. An edge adds
those of one child, times the other child's total, to its parent. Each such product is a *term*.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core import host, memory
from itg_torch.chart.core.hypergraph.contractions import Rules
from itg_torch.chart.core.hypergraph.levels import Forest, Level, expand
from itg_torch.chart.core.hypergraph.passes import ForestWeights
from itg_torch.chart.core.semirings import Real, rows_of
from itg_torch.chart.labelled.hooks import HeadList
from itg_torch.chart.labelled.scores import Problem

_TILE = 16
_CPU_TERMS = 1 << 12  # that are added at once; more fall out of the cache
_DEVICE_TERMS = 1 << 21
_TILES_OF_ITEM = 12  # in memory at once
_Terms = tuple[Tensor, Tensor, Tensor]  # their items, their with_rules and their modifiers


def _at(values: Tensor, index: Tensor) -> Tensor:
    """Compute `values[index]`, faster than indexing does."""
    return rows_of(values[None], index)[0]


def _tiled(values: Tensor) -> Tensor:
    """Reshape (components, batch, heads, ...) to (components, batch * tiles, ..., _TILE)."""
    padded = pad(values.movedim(2, -1), (0, -values.shape[2] % _TILE))
    return padded.unflatten(-1, (-1, _TILE)).movedim(-2, 2).flatten(1, 2)


def _untiled(values: Tensor, like: Tensor) -> Tensor:
    by_head = values.unflatten(1, (like.shape[1], -1)).movedim(-1, 3).flatten(2, 3)
    return by_head[:, :, : like.shape[2]].reshape(like.shape)


class SparseHeads:
    """Has the interface of `passes.Chart`, but a cell's `inside` is summed over its heads."""

    def __init__(
        self,
        forest: Forest,
        heads: HeadList,
        rules: Rules,
        weights: ForestWeights,
        problem: Problem,
    ) -> None:
        self.forest, self.weights = forest, weights
        self._semiring = semiring = Real()
        self._binary = rules.binary
        self._rules = _tiled(rules.binary.flatten(3))
        self._lay_out(heads, problem)
        row = self._row[: self._starts[forest.leaf_rows]]
        tiles = len(self._rules[0]) // len(heads.word)
        self._is_leaf = _tiled(heads.of_leaf[None])[0, row * tiles + self._tile[: len(row)] % tiles]
        self._items = semiring.zeros(weights.root, len(self._row), _TILE)
        self._items[:, : len(row)] = semiring.where(self._is_leaf, rows_of(weights.leaf, row))
        self._with_rules = semiring.zeros(weights.root, 4 * len(self._row), _TILE)
        self.inside = semiring.zeros(weights.root, len(forest.cell), 1)
        self._terms_of = [list(self._each(level)) for level in forest.edges.levels]
        for level, terms in zip(forest.edges.levels, self._terms_of, strict=True):
            self._fill(level, terms)
        at_roots = semiring.where(self._is_in_root, rows_of(self._items, self._roots))
        self._at_roots = _untiled(at_roots, weights.root)
        total = semiring.sum(semiring.mul(self._at_roots, weights.root), -1)
        self.total = semiring.add(total, semiring.encode_mask(forest.may_be_empty, total))

    def _lay_out(self, heads: HeadList, problem: Problem) -> None:
        """Number the items by row and tile, with one wait for the device.

        Row 0 has one, in no term.
        """
        forest = self.forest
        last = heads.word.shape[1] - 1
        first = (heads.word[:, None] < problem.arange(problem.n + 1)[:, None]).sum(2)
        s, t, _, _ = forest.cell.unbind(1)
        has_words = t > s
        start = torch.where(has_words, first[forest.pair, s], last)
        stop = torch.where(has_words, first[forest.pair, t], last + 1)
        self._lowest = start // _TILE
        self._sizes = (stop + _TILE - 1) // _TILE - self._lowest
        starts = pad(self._sizes.cumsum(0), (1, 0))
        self._first = starts[:-1]
        self._children = forest.edges.children.transpose(0, 1).contiguous()
        # Each child's number of terms. The head ε heads no other.
        passes_on_empty = ~_at(has_words, forest.edges.parent >> 1)[:, None, None]
        self._passed_up = _at(self._sizes * has_words, self._children)
        self._passed_up += passes_on_empty & (self._children > 0)
        terms = pad(self._passed_up.sum((1, 2)).cumsum(0), (1, 0))
        self._starts, self._terms = np.split(host.read(torch.cat([starts, terms])), [len(starts)])
        items = int(self._starts[-1])
        numbers = _TILE * _TILES_OF_ITEM * len(self._binary) * items + 3 * int(self._terms[-1])
        memory.require(8 * numbers, problem)
        self._row, number = expand(self._sizes, items)
        tiles = last // _TILE + 1
        self._tile = (forest.pair * tiles + self._lowest).index_select(0, self._row) + number
        number = problem.arange(tiles) - self._lowest[forest.roots]
        is_in_root = (number >= 0) & (number < self._sizes[forest.roots])
        self._roots = ((self._first[forest.roots] + number) * is_in_root).flatten()
        self._is_in_root = is_in_root.view(-1, 1)

    def _each(self, level: Level) -> Iterator[_Terms]:
        """Yield a level's terms, a few at a time."""
        parent = self.forest.edges.parent[level.blocks, None, None]
        child, sizes = self._children[level.blocks], self._passed_up[level.blocks]
        before = sizes.flatten().cumsum(0).view_as(sizes) - sizes
        rule = 2 * (parent & 1) + torch.arange(2, device=parent.device)[:, None]
        head = 4 * (_at(self._first, child) - before) + rule
        item = _at(self._first, parent >> 1) - _at(self._lowest, parent >> 1)
        item = item + _at(self._lowest, child) - before
        modifier = child.flip(1)
        terms = self._terms[level.blocks.start : level.blocks.stop + 1]
        terms = terms - terms[0]
        step = _CPU_TERMS if parent.is_cpu else _DEVICE_TERMS
        cuts = np.searchsorted(terms, np.append(np.arange(0, terms[-1], step), terms[-1]))
        for start, stop in pairwise(np.unique(cuts).tolist()):
            term = torch.arange(terms[start], terms[stop], device=parent.device)
            owner = torch.repeat_interleave(sizes[start:stop].flatten(), output_size=len(term))
            items, with_rules, modifiers = (
                x[start:stop].flatten().index_select(0, owner) for x in (item, head, modifier)
            )
            yield items.add_(term), with_rules.add_(term, alpha=4), modifiers

    def _of(self, level: Level) -> slice:
        return slice(self._starts[level.rows.start], self._starts[level.rows.stop])

    def _by_cell(self, table: Tensor, row: Tensor) -> Tensor:
        """Gather (components, cells) at some rows, which gives (components, rows, 1)."""
        return rows_of(table, row)[..., None]

    def _fill(self, level: Level, terms: list[_Terms]) -> None:
        semiring = self._semiring
        totals = self.inside[..., 0]
        for item, head, modifier in terms:
            term = semiring.mul(rows_of(self._with_rules, head), self._by_cell(totals, modifier))
            semiring.add_rows(self._items, item, term)
        some = self._of(level)
        row = self._row[some]
        inside = semiring.mul(self._items[:, some], self._by_cell(self.weights.node, row))
        self._items[:, some] = inside
        with_rules = semiring.mul(rows_of(self._rules, self._tile[some]), inside[:, :, None])
        self._with_rules.unflatten(1, (-1, 4))[:, some] = with_rules
        semiring.add_rows(totals, row, semiring.sum(inside, -1))

    def outside(self) -> tuple[ForestWeights, Rules, Tensor]:
        semiring = self._semiring
        totals = self.inside[..., 0]
        outside, of_with_rules, of_rules, of_totals, through, of_cells = (
            semiring.zeros(x, *x.shape[1:])
            for x in (self._items, self._with_rules, self._rules, totals, totals, totals)
        )
        semiring.add_rows(outside, self._roots, _tiled(self.weights.root) * self._is_in_root)
        for level, terms in zip(self.forest.edges.levels[::-1], self._terms_of[::-1], strict=True):
            some = self._of(level)
            row, tile, inside = self._row[some], self._tile[some], self._items[:, some]
            by_rule = of_with_rules.unflatten(1, (-1, 4))[:, some]
            semiring.add_rows(
                of_rules.flatten(2), tile, semiring.mul(by_rule, inside[:, :, None]).flatten(2)
            )
            as_head = semiring.sum(semiring.mul(by_rule, rows_of(self._rules, tile)), -2)
            total = outside[:, some] + as_head + self._by_cell(of_totals, row)
            semiring.add_rows(through, row, semiring.sum(semiring.mul(total, inside), -1))
            outside[:, some] = semiring.mul(total, self._by_cell(self.weights.node, row))
            for item, head, modifier in terms:
                above = rows_of(outside, item)
                as_modifier = semiring.sum(semiring.mul(above, rows_of(self._with_rules, head)), -1)
                semiring.add_rows(of_totals, modifier, as_modifier)
                semiring.add_rows(
                    of_with_rules, head, semiring.mul(above, self._by_cell(totals, modifier))
                )
        semiring.add_rows(of_cells, self._row, semiring.sum(outside, -1))
        leaves = len(self._is_leaf)
        leaf = semiring.zeros(totals, self.forest.leaf_rows)
        of_leaves = semiring.sum(semiring.where(self._is_leaf, outside[:, :leaves]), -1)
        semiring.add_rows(leaf, self._row[:leaves], of_leaves)
        weights = ForestWeights(leaf[..., None], through, self._at_roots)
        return weights, Rules(_untiled(of_rules, self._binary)), of_cells[..., None]
