"""The chart of `chart.dense.reference` over some kept cells, as tensor operations.

For a parent and a left child, only one right child can fit. It is looked up among the keys of its
source span, so a pair takes O(n^3 k^2) time and O(n^2 k^2) memory.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from itg_torch.chart.core.canonical import traceback
from itg_torch.chart.core.canonical.circuit import Circuit, Layer, kinds_layer
from itg_torch.chart.core.canonical.keys import (
    NO_CELL,
    among_all_cells,
    kept_scores,
    key_of,
    spans_of,
)
from itg_torch.chart.core.canonical.scores import Problem, Scores
from itg_torch.chart.core.canonical.traceback import Item
from itg_torch.chart.core.scores import NEVER
from itg_torch.chart.core.shift_reduce import ANY, INVERTED, LEAF, STRAIGHT


class BeamChart(traceback.Chart):
    """Wraps (batch, s, t, k) keys and (batch, s, t, k, kind) inside scores for a traceback."""

    def __init__(self, scores: Scores, problem: Problem, kept: Tensor, inside: Tensor) -> None:
        super().__init__(scores, problem)
        self._kept, self._inside = kept, inside

    def inside(self, item: Item) -> Tensor:
        kind, s, t, u, v, *_ = item
        matches = self._kept[self.pair, s, t] == key_of(u, v)[..., None]
        slot = matches.to(torch.int8).argmax(-1)
        return self._inside[self.pair, s, t, slot, kind].masked_fill(~matches.any(-1), NEVER)

    def splits(self, item: Item, rule: int) -> tuple[Tensor, Tensor]:
        """Return one split for each kept left child.

        A child that does not fit gets an empty sibling.
        """
        k = self.count(self.problem.n)[:, None]
        u, v = spans_of(self._kept[self.pair[..., 0], item.s[..., 0], k[:, 0]])
        if rule == STRAIGHT:
            return k, torch.where(u == item.u, v, item.v)
        return k, torch.where(v == item.v, u, item.u)


class BeamCircuit(Circuit):
    def __init__(self, problem: Problem) -> None:
        assert problem.kept is not None
        self.kept = problem.kept
        self.k = self.kept.shape[3]
        cells = problem.n + 1, problem.n + 1, self.k
        super().__init__(problem, cells)
        self.by_rule = self.table(*cells, 3)
        self.by_kind = self.table(*cells, 3)
        self.linked = self.table(1)

    def largest_layer(self) -> int:
        n, _, p, q = self.problem[3:7]
        return n * self.k * max(n * self.k // 4 + self.k, p * q, 9)

    def cell_inputs(self, cells: Tensor | None, like: Tensor, absent: float) -> Tensor:
        return kept_scores(cells, self.kept, like, absent)

    def cell_outputs(self, marginals: Tensor) -> Tensor:
        return among_all_cells(marginals, self.kept, self.problem.m)

    def layers(self) -> list[Callable[[], Layer]]:
        layers: list[Callable[[], Layer]] = []
        for height in range(1, self.problem.n + 1):
            layers.append(partial(self._leaves, height))
            for rule in (STRAIGHT, INVERTED) if height > 1 else ():
                layers.append(partial(self._binary, rule, height))
            layers.append(partial(self._kinds, height))
        return [*layers, self._linked, self._total]

    def _keys(self, height: int) -> Tensor:
        """Return the (batch, spans, k) keys of the source spans of one height."""
        return self.kept.diagonal(height, 1, 2).mT

    def _leaves(self, height: int) -> Layer:
        q = self.problem.q
        s, slot, size = self.axes(self.problem.n - height + 1, self.k, self.problem.p * q)
        u, v = spans_of(self._keys(height)[..., None])
        leaf = self.leaf(s, u, size // q, size % q)
        source = self.source_runs(s + size // q + 1, s + height)
        target = self.target_runs(u + size % q + 1, v)
        return Layer(self.by_rule(s, s + height, slot, LEAF), [leaf, source, target])

    def _binary(self, rule: int, height: int) -> Layer:
        s, split = (x[0] for x in self.axes(self.problem.n - height + 1, range(1, height)))
        u, v = spans_of(self._keys(height)[:, :, None, :, None])  # (batch, s, split, parent, left)
        left_u, left_v = spans_of(self.kept[:, s, s + split, None])
        if rule == STRAIGHT:
            wanted = torch.where(left_u == u, key_of(left_v, v), NO_CELL + 1)
        else:
            wanted = torch.where(left_v == v, key_of(u, left_u), NO_CELL + 1)
        keys = self.kept[:, s + split, s + height].contiguous()
        found = torch.searchsorted(keys, wanted.flatten(3).contiguous()).clamp(max=self.k - 1)
        found = torch.where(keys.gather(3, found) == wanted.flatten(3), found, -1)
        right_slot = found.unflatten(3, (self.k, self.k)).transpose(2, 3).flatten(3)

        s, slot, option = self.axes(len(s), self.k, (height - 1) * self.k)
        k = s + option // self.k + 1
        left = self.by_kind(s, k, option % self.k, ANY)
        right = self.by_kind(k, s + height, right_slot, rule)
        return Layer(self.by_rule(s, s + height, slot, rule), [left, right])

    def _kinds(self, height: int) -> Layer:
        s, slot, *_ = self.axes(self.problem.n - height + 1, self.k, 1, 1)
        cell = s, s + height, slot
        return kinds_layer(self, self.by_kind, self.by_rule, cell, self.cells(*cell))

    def _linked(self) -> Layer:
        first, option = self.axes(1, self.problem.n * self.k)
        s, slot = option // self.k, option % self.k
        t, end = self.problem.lengths[:, None, None].unbind(3)
        pair = torch.arange(len(t), device=t.device)[:, None, None]
        u, v = spans_of(self.kept[pair, s, t, slot])
        root = self.by_kind(s, t, torch.where(v == end, slot, -1), ANY)
        return Layer(self.linked(first), [root, self.source_runs(0, s), self.target_runs(0, u)])

    def _total(self) -> Layer:
        first, empty = self.axes(1, 2)
        source = torch.where(
            empty == 1, self.source_runs(first, self.problem.n), self.linked(first)
        )
        return Layer(self.total(first), [source, self.target_runs(first, empty * self.problem.m)])

    def chart(self, values: Tensor, scores: Scores) -> BeamChart:
        return BeamChart(scores, self.problem, self.kept, self.by_kind.of(values))
