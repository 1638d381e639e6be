"""The tensor back end: from flat scores to a chart, and from its outside weights to marginals.

Each weight of the chart is the sum of a few scores. Tables of their places in the flat scores serve
to gather the weights, and then to scatter the marginals.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from itg_torch.chart.core import host, memory
from itg_torch.chart.core.hypergraph import passes
from itg_torch.chart.core.hypergraph.contractions import Grammar, Nonterminals, Rules
from itg_torch.chart.core.hypergraph.levels import BLOCK, Forest
from itg_torch.chart.core.hypergraph.passes import ForestWeights
from itg_torch.chart.core.scores import NEVER
from itg_torch.chart.core.semirings import Real
from itg_torch.chart.labelled import growth
from itg_torch.chart.labelled.hooks import HeadList, Heads, TargetHeads
from itg_torch.chart.labelled.scores import Problem, Scores
from itg_torch.chart.labelled.sparse_heads import SparseHeads


class Places(NamedTuple):
    """For each table of weights, the indices of the flat scores that add up to it."""

    leaf: Sequence[Tensor]
    node: Sequence[Tensor]
    root: Sequence[Tensor]
    binary: Sequence[Tensor]
    arcs: Sequence[Tensor]  # none, if the problem has none


def _leaf_places(forest: Forest, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """Return the pair and the index in the table of leaves of each row.

    A non-leaf gets the corner.
    """
    s, t, u, v = forest.cell[: forest.leaf_rows].unbind(1)
    is_leaf = (t - s < 2) & (v - u < 2)
    i = torch.where(is_leaf & (t > s), s, problem.n)
    j = torch.where(is_leaf & (v > u), u, problem.m)
    return forest.pair[: forest.leaf_rows], i, j


def _heads(scores: Scores, forest: Forest, problem: Problem) -> HeadList:
    """List each pair's heads. An LITG needs only the word pairs that have a leaf."""
    label = problem.arange(problem.labels).expand(len(scores.root), -1)
    word = problem.word_of_head()[label]
    group = None
    if problem.grammar == "litg":
        unused = scores.leaf.flatten(1) == NEVER
        unused[:, -(problem.m + 1) :] = True
        most = int(host.read((~unused).sum(1).amax()))
        label = torch.cat([unused.sort(dim=1, stable=True).indices[:, :most], label[:, -1:]], 1)
        word = word.masked_fill(unused, problem.n).gather(1, label)
        group = problem.group_of_head()[label]
    pair, i, j = _leaf_places(forest, problem)
    of_leaf = label[pair] == problem.head_of_leaf()[i, j, None]
    return HeadList(label, word, group, of_leaf, problem.n)


def _places(flat: Tensor, forest: Forest, heads: HeadList | None, problem: Problem) -> Places:
    places = problem.split(problem.arange(flat.numel()).view_as(flat))
    s, t, u, v = forest.cell.unbind(1)
    node = [places.source_spans[forest.pair, s, t], places.target_spans[forest.pair, u, v]]
    if places.cells is not None:
        node.append(places.cells[forest.pair, s, t, u, v])
    root, binary = places.root, places.binary
    if heads is not None:
        labels = problem.arange(len(flat))[:, None], heads.label
        root, binary = root[labels], binary[labels]
    leaf = [places.leaf[_leaf_places(forest, problem)]]
    if places.arcs is None:
        return Places(leaf, node, [root], [binary], [])
    roots = torch.broadcast_tensors(root[:, None], places.arcs[:, :, :1])
    return Places(leaf, node, [x.flatten(1) for x in roots], [binary], [places.arcs[:, :, 1:]])


class Chart:
    """The inside weights of balanced flat scores, with their tangents if there is a direction."""

    def __init__(
        self, semiring: Real, flat: Tensor, direction: Tensor | None, problem: Problem
    ) -> None:
        scores = problem.split(flat)
        forest = growth.build(scores, problem)
        heads = _heads(scores, forest, problem) if problem.has_heads else None
        self._flat, self._semiring, self._forest = flat, semiring, forest
        self._places = _places(flat, forest, heads, problem)

        def weigh(places: Sequence[Tensor]) -> Tensor:
            def added(values: Tensor) -> Tensor:
                return torch.stack([values.flatten()[place] for place in places]).sum(0)

            return semiring.encode(added(flat), None if direction is None else added(direction))

        self._tables = [weigh(places) for places in self._places if places]
        leaf, node, root, *rules = self._tables
        weights = ForestWeights(leaf, node, root)
        self.passes: passes.Chart | SparseHeads
        is_plain = type(semiring) is Real and not (problem.by_modifier or problem.has_arcs)
        if heads is not None and problem.grammar == "litg" and is_plain:
            self.passes = SparseHeads(forest, heads, Rules(*rules), weights, problem)
            return
        grammar: Grammar
        if heads is None:
            grammar = Nonterminals(semiring, Rules(*rules))
        elif problem.has_arcs:
            grammar = TargetHeads(semiring, Rules(*rules), heads, forest)
        else:
            grammar = Heads(semiring, Rules(*rules), heads, forest)
        numbers = 2 * ((1 + grammar.roles) * grammar.labels + grammar.joined) * len(forest.cell)
        edges = 16 * min(grammar.roles, 2) * BLOCK * len(forest.edges.parent)
        memory.require(numbers * len(root) * root.element_size() + edges, problem)
        self.passes = passes.Chart(forest, grammar, weights)

    def marginals(self) -> tuple[Tensor, Tensor]:
        """Return (batch, features) the marginals or their tangents, and (batch,) a bound for
        underflow.

        The bound is the log of the most by which a number that underflowed was later multiplied.
        """
        semiring, forest, chart = self._semiring, self._forest, self.passes
        (leaf, through, root), (binary, arcs), of_items = chart.outside()
        marginals = self._flat.new_zeros(self._flat.numel())
        by_row = chart.total[:, forest.pair]

        def scatter(places: Sequence[Tensor], weight: Tensor, total: Tensor) -> None:
            total = total[(..., *[None] * (weight.dim() - 2))]
            shares = semiring.ratio(weight, total).flatten()
            for place in places:
                marginals.index_add_(0, place.flatten(), shares)

        leaf = semiring.mul(leaf, chart.weights.leaf)
        scatter(self._places.leaf, leaf, by_row[:, : forest.leaf_rows])
        scatter(self._places.node, through, by_row)
        by_pair = zip(self._places[2:], self._tables[2:], (root, binary, arcs), strict=False)
        for places, table, outside in by_pair:
            assert outside is not None
            scatter(places, semiring.mul(table, outside), chart.total)
        largest = 2 * self._largest(chart.inside) + self._largest(of_items)
        return marginals.view_as(self._flat), largest

    def _largest(self, table: Tensor) -> Tensor:
        """Return (batch,) the log of each pair's highest weight in a table, and at least 0."""
        highest = table.new_ones(len(self._flat))
        return highest.scatter_reduce_(0, self._forest.pair, table[0].amax(1), "amax").log()
