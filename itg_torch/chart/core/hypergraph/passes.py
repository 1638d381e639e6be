"""Inside, outside and traceback over the forests of a batch, a level at a time (Goodman 1999)."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from itg_torch.chart.core.hypergraph.contractions import Cells, Grammar, Rules
from itg_torch.chart.core.hypergraph.levels import BLOCK, Forest, Level
from itg_torch.chart.core.scores import NEVER
from itg_torch.chart.core.semirings import rows_of
from itg_torch.chart.core.shift_reduce import COLUMNS, LEAF, NO_NODE, STRAIGHT
from itg_torch.chart.core.traceback import Choose, Stack, Walkable, unless_ended

_CPU_NUMBERS = 1 << 16  # of the edges that are joined at once; more fall out of the cache
_DEVICE_NUMBERS = 1 << 25


class ForestWeights(NamedTuple):
    """The weights of leaves, cells and roots in a semiring, or their outside weights."""

    leaf: Tensor  # (components, leaf rows, ...) as the grammar takes them
    node: Tensor  # (components, rows) a factor for any derivation of the cell
    root: Tensor  # (components, batch, labels)


class Chart:
    """The inside weights of a forest."""

    def __init__(self, forest: Forest, grammar: Grammar, weights: ForestWeights) -> None:
        self.forest, self.grammar, self.weights = forest, grammar, weights
        semiring = grammar.semiring
        rows = len(forest.cell)
        self.inside = semiring.zeros(weights.root, rows, grammar.labels)
        self.inside[:, : forest.leaf_rows] = grammar.leaves(weights.leaf)
        self._children = semiring.zeros(weights.root, rows * grammar.roles, grammar.labels)
        self._roles = grammar.role(forest.edges.children, forest.edges.parent)
        for level in forest.edges.levels:
            self._fill(level)
        self._at_roots = semiring.sum(rows_of(self.inside, forest.roots), -2)
        total = semiring.sum(semiring.mul(self._at_roots, weights.root), -1)
        self.total = semiring.add(total, semiring.encode_mask(forest.may_be_empty, total))

    def _cells(self, level: Level) -> Cells:
        pair, slot = self.forest.pair[level.rows], self.forest.slot[level.rows]
        return Cells(self.grammar.semiring, level.rows, pair, slot, level.width)

    def _by_role(self, table: Tensor, level: Level) -> Tensor:
        return table.unflatten(1, (-1, self.grammar.roles))[:, level.rows]

    def _blocks(self, level: Level) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """Yield a level's blocks a few at a time: their parents, their roles and both children's
        vectors.
        """
        parent = self.forest.edges.parent[level.blocks] - 2 * level.rows.start
        roles = self._roles[:, level.blocks]
        numbers = _CPU_NUMBERS if parent.is_cpu else _DEVICE_NUMBERS
        step = max(1, numbers // (BLOCK * self.grammar.labels))
        for first in range(0, len(parent), step):
            role = roles[:, first : first + step]
            children = rows_of(self._children, role[0]), rows_of(self._children, role[1])
            yield parent[first : first + step], role, *children

    def _fill(self, level: Level) -> None:
        grammar = self.grammar
        semiring = grammar.semiring
        inside = self.inside[:, level.rows]
        cells = self._cells(level)
        sums = semiring.zeros(inside, 2 * inside.shape[1], grammar.joined)
        for parent, _, first, second in self._blocks(level):
            semiring.add_rows(sums, parent, grammar.join(first, second))
        total = grammar.close(sums.unflatten(1, (-1, 2)), cells)
        if level.rows.start < self.forest.leaf_rows:
            total = semiring.add(total, inside)
        total = semiring.mul(total, self.weights.node[:, level.rows, None])
        inside.copy_(semiring.normalised(total, always=True))
        self._by_role(self._children, level).copy_(grammar.as_child(inside, cells))

    def outside(self) -> tuple[ForestWeights, Rules, Tensor]:
        """Return the outside weights of the `ForestWeights`, of the rules and of the items.

        For a node, the result is already multiplied by the node's own weight.
        """
        forest, grammar = self.forest, self.grammar
        semiring = grammar.semiring
        outside = semiring.zeros(self.inside, *self.inside.shape[1:])
        outside[:, forest.roots] = self.weights.root[:, :, None]
        of_children = semiring.zeros(self._children, *self._children.shape[1:])
        through = semiring.zeros(outside, len(forest.cell))
        for level in reversed(forest.edges.levels):
            inside, above = self.inside[:, level.rows], outside[:, level.rows]
            cells = self._cells(level)
            total = grammar.as_child_outside(self._by_role(of_children, level), inside, cells)
            total = semiring.add(total, above)
            through[:, level.rows] = semiring.sum(semiring.mul(total, inside), -1)
            total = semiring.mul(total, self.weights.node[:, level.rows, None])
            above.copy_(semiring.normalised(total, always=True))
            of_sums = grammar.close_outside(above, cells).flatten(1, 2)
            for parent, roles, first, second in self._blocks(level):
                of_both = grammar.join_outside(rows_of(of_sums, parent), first, second)
                for role, of_child in zip(roles, of_both, strict=True):
                    semiring.add_rows(of_children, role.flatten(), of_child.flatten(1, 2))
        leaf = grammar.leaves_outside(outside[:, : forest.leaf_rows])
        return ForestWeights(leaf, through, self._at_roots), grammar.rules_outside(), outside


class Traceback(Walkable):
    """Walks down a forest.

    A path is a derivation's rows of nodes in reverse post-order, flattened.
    """

    def __init__(self, chart: Chart, lengths: Tensor, decisions: int) -> None:
        self.lengths, self.decisions = lengths, decisions
        self._forest, self._grammar = chart.forest, chart.grammar
        log = chart.grammar.semiring.log
        self._inside = log(chart.inside)
        self._leaves = log(chart.grammar.leaves(chart.weights.leaf))
        self._root = log(chart.weights.root)
        self.dtype = self._inside.dtype
        self.options = BLOCK * (chart.forest.edges.widest + 1) * chart.grammar.joined

    def _edges(self, row: Tensor) -> tuple[Tensor, Tensor]:
        """Return the orientations (paths, batch, edges) of some rows' edges, and (2, ...) their
        children.
        """
        edges = self._forest.edges
        if not edges.widest:
            return row.new_zeros(*row.shape, 1), row.new_zeros(2, *row.shape, 1)
        first = torch.searchsorted(edges.parent, 2 * row)[..., None]
        block = first + torch.arange(edges.widest, device=row.device)
        exists = block < len(edges.parent)
        block = block * exists
        parent = edges.parent[block]
        exists &= parent // 2 == row[..., None]
        children = (edges.children[:, block] * exists[..., None]).flatten(3)
        return (parent & 1).repeat_interleave(BLOCK, 2), children

    def walk(self, paths: int, choose: Choose) -> Tensor:
        forest, grammar = self._forest, self._grammar
        stack = Stack(self.lengths, paths, self.decisions // 2 + 2, 4)
        roots = (self._inside[forest.roots] + self._root[:, None]).flatten(1)
        nothing = torch.where(forest.may_be_empty, roots.new_zeros(()), NEVER)[:, None]
        index = choose(0, torch.cat([nothing, roots], 1).expand(paths, -1, -1)) - 1
        row = forest.roots.T.gather(0, index.clamp(min=0) // grammar.labels)
        s, _, u, _ = forest.cell[row].unbind(2)
        stack.push((row, index % grammar.labels, s, u), index >= 0)
        nodes = row.new_full((*row.shape, self.decisions, COLUMNS), NO_NODE)
        for step in range(1, self.decisions):
            (row, label, s, u), active = stack.pop()
            if row.is_cpu and not active.any():  # where it costs nothing to see that all have ended
                break
            orientation, children = self._edges(row)
            splits = grammar.choices(label, orientation, *self._inside[children]).flatten(3)
            leaf = self._leaves[row * (row < forest.leaf_rows), label]
            options = torch.cat([leaf[..., None], splits.flatten(2)], 2)
            index = choose(step, unless_ended(options, active)) - 1
            is_binary = index >= 0
            index = index.clamp(min=0)
            edge = (index // splits.shape[3])[..., None]
            inverted = orientation.gather(2, edge)[..., 0]
            first, second = children.gather(3, edge.expand(2, -1, -1, -1))[..., 0]
            *labels, label, choice = grammar.chosen(label, index % splits.shape[3])
            # An empty span may have no position in the forest, so only sizes are read from it.
            cells = forest.cell[torch.stack([row, first])]
            heights, widths = (cells[..., 1::2] - cells[..., ::2]).unbind(3)
            rule = torch.where(is_binary, STRAIGHT + inverted, LEAF)
            node = [rule, s, s + heights[0], u, u + widths[0], label, choice * is_binary]
            nodes[:, :, step - 1] = torch.where(active[..., None], torch.stack(node, 2), NO_NODE)
            stack.push((first, labels[0], s, u + inverted * (widths[0] - widths[1])), is_binary)
            stack.push(
                (second, labels[1], s + heights[1], u + (1 - inverted) * widths[1]), is_binary
            )
        return nodes.flatten(2)
