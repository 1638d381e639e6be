"""A window together with scores or marginals of cells, as tensor operations, for short pairs.

A cell ends where the next link begins, which may be far beyond the window. So this chart has every
cell, once for each pair of *limits*: how many of its words on each side an inverted node above it
lets its links take. That is O(n^2 m^2 W^2) memory.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from itg_torch.chart.core.canonical import traceback
from itg_torch.chart.core.canonical.circuit import ZERO, Circuit, Layer
from itg_torch.chart.core.canonical.scores import Problem, Scores
from itg_torch.chart.core.canonical.traceback import UNLIMITED, Item, children
from itg_torch.chart.core.scores import as_scores
from itg_torch.chart.core.shift_reduce import ANY, INVERTED, LEAF, STRAIGHT


class WindowWithCells(Circuit):
    """The limits h and w have the number (h - 1) W + w - 1. The number W^2 means no limit."""

    def __init__(self, problem: Problem, has_cells: bool) -> None:
        cells = problem.n + 1, problem.n + 1, problem.m + 1, problem.m + 1
        super().__init__(problem, cells)
        self.free = problem.window**2
        self.by_rule = self.table(self.free + 1, *cells, 3)
        self.by_kind = self.table(self.free + 1, *cells, 3)

    def largest_layer(self) -> int:
        n, m, p, q, window = self.problem[3:8]
        return n * m * m * max(window * max(window**2, p * q, 9), n * m // 4 + m)

    def cell_inputs(self, cells: Tensor | None, like: Tensor, absent: float) -> Tensor:
        if cells is None:
            return like.new_zeros(len(like), *self.cells.shape)
        return torch.where(self.problem.real_cells(), as_scores(cells, like.dtype), absent)

    def node(self, item: Item) -> Tensor:
        kind, s, t, u, v, source_limit, target_limit = item
        h, w = source_limit - s, target_limit - u
        limits = torch.where((h > 0) & (w > 0), (h - 1) * self.problem.window + w - 1, -1)
        return self.by_kind(
            torch.where(source_limit < UNLIMITED, limits, self.free), s, t, u, v, kind
        )

    def layers(self) -> list[Callable[[], Layer]]:
        window = self.problem.window
        groups = [range(first, first + window) for first in range(0, self.free, window)]
        layers: list[Callable[[], Layer]] = []
        for height in range(1, self.problem.n + 1):
            for limits in (*groups, range(self.free, self.free + 1)):
                layers.append(partial(self._leaves, height, limits))
                for rule in (STRAIGHT, INVERTED) if height > 1 else ():
                    layers.append(partial(self._binary, rule, height, limits))
                layers.append(partial(self._kinds, height, limits))
        return [*layers, self._total]

    def _grid(self, height: int, limits: range, *options: int) -> tuple[Tensor, Item, list[Tensor]]:
        n, m = self.problem.n, self.problem.m
        limit, s, u, v, *rest = self.axes(limits, n - height + 1, m, range(1, m + 1), *options)
        source_limit, target_limit = (
            torch.where(limit == self.free, UNLIMITED, start + size + 1)
            for start, size in ((s, limit // self.problem.window), (u, limit % self.problem.window))
        )
        return limit, Item(0 * limit, s, s + height, u, v, source_limit, target_limit), rest

    def _leaves(self, height: int, limits: range) -> Layer:
        q = self.problem.q
        limit, item, (size,) = self._grid(height, limits, self.problem.p * q)
        _, s, t, u, v, source_limit, target_limit = item
        after_source, after_target = s + size // q + 1, u + size % q + 1
        fits = (after_source <= source_limit) & (after_target <= target_limit)
        leaf = torch.where(fits, self.leaf(s, u, size // q, size % q), ZERO)
        rest = self.source_runs(after_source, t), self.target_runs(after_target, v)
        return Layer(self.by_rule(limit, s, t, u, v, LEAF), [leaf, *rest])

    def _binary(self, rule: int, height: int, limits: range) -> Layer:
        window = self.problem.window
        unlimited = rule == STRAIGHT and limits.start == self.free
        rows, columns = (
            (height - 1, self.problem.m) if unlimited else (min(height - 1, window), window)
        )
        limit, item, (split,) = self._grid(height, limits, rows * columns)
        k = item.s + split // columns + 1
        w = item.u + split % columns + 1
        factors = [self.node(child) for child in children(item, rule, k, w, window)]
        return Layer(self.by_rule(limit, *item[1:5], rule), factors)

    def _kinds(self, height: int, limits: range) -> Layer:
        limit, item, _ = self._grid(height, limits, 1, 1)
        cell = item[1:5]
        to_kinds = self.by_kind.first - self.by_rule.first
        return self.kinds_layer(self.by_rule(limit, *cell, LEAF), to_kinds, self.cells(*cell))

    def _total(self) -> Layer:
        """Sum over where the root starts.

        If that is the end of both sentences, nothing is linked.
        """
        n, m = self.problem.n, self.problem.m
        first, start = self.axes(1, (n + 1) * (m + 1))
        s, u = start // (m + 1), start % (m + 1)
        t, v = self.problem.lengths[:, None, None].unbind(3)
        root = self.by_kind(self.free, s, t, u, v, ANY)
        root = torch.where((s == t) & (u == v), self.rules(first + LEAF), root)
        return Layer(self.total(first), [root, self.source_runs(0, s), self.target_runs(0, u)])

    def chart(self, values: Tensor, scores: Scores) -> traceback.Chart:
        return _LimitedChart(scores, self, values)


class _LimitedChart(traceback.Chart):
    def __init__(self, scores: Scores, circuit: WindowWithCells, values: Tensor) -> None:
        super().__init__(scores, circuit.problem)
        self._circuit, self._values = circuit, values

    def inside(self, item: Item) -> Tensor:
        return self._values[self.pair, self._circuit.node(item)]
