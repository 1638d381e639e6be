"""The windowed chart as tensor operations.

Under a window of W, an alignment is a monotone chain of *pieces*: leaves, and inverted nodes whose
links fit in W x W words. So the chart of `chart.dense.reference` is needed only for the *blocks*,
cells of up to W words a side. A piece also holds the unaligned words after it, which may run past
the window. Its cell is then cut at W, and the chain takes the rest, on a side that was cut. That
counts each alignment once. With `before` for all that lies before a piece, and R = B + C:

    linked[t, v] = sum over s, u of before[s, u] R[s, min(t, s + W), u, min(v, u + W)] (the rest)
    before[t, v] = linked[t, v] straight + (all unaligned)

Blocks take O(n m W^4), and the chain O(n m W^2). Here the chain takes unaligned target words by a
matrix product, which adds O(n m^2) and keeps the number of calls O(n).
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from itg_torch.chart.core.canonical import traceback
from itg_torch.chart.core.canonical.circuit import ONE, ZERO, Circuit, Layer, kinds_layer
from itg_torch.chart.core.canonical.scores import Problem, Scores
from itg_torch.chart.core.canonical.traceback import Item
from itg_torch.chart.core.scores import NEVER
from itg_torch.chart.core.shift_reduce import (
    ANY,
    INVERTED,
    LEAF,
    NOT_INVERTED,
    NOT_STRAIGHT,
    STRAIGHT,
)


class WindowedChart(traceback.Chart):
    """Wraps (batch, s, height - 1, width - 1, kind, u) blocks and (batch, s, u) `before`."""

    chained = True

    def __init__(self, scores: Scores, problem: Problem, blocks: Tensor, before: Tensor) -> None:
        super().__init__(scores, problem)
        self._blocks, self._before = blocks, before

    def inside(self, item: Item) -> Tensor:
        kind, s, t, u, v, *_ = item
        height, width = (t - s - 1).clamp(min=0), (v - u - 1).clamp(min=0)
        s, u = s.clamp(max=self.problem.n - 1), u.clamp(max=self.problem.m - 1)
        block = self._blocks[self.pair, s, height, width, kind, u]
        return block.masked_fill((item.s >= t) | (item.u >= v), NEVER)

    def splits(self, item: Item, rule: int) -> tuple[Tensor, Tensor]:
        offsets = self.count(self.problem.window)
        return (item.s + offsets[:, None]).minimum(item.t), (item.u + offsets).minimum(item.v)

    def piece(self, s: Tensor, t: Tensor, u: Tensor, v: Tensor) -> Item:
        window = self.problem.window
        whole = super().piece(s, t.minimum(s + window), u, v.minimum(u + window))
        return whole._replace(kind=s.new_full((1,), NOT_STRAIGHT))

    def pieces(self, t: Tensor, v: Tensor) -> Tensor:
        cut = self.piece(self.count(self.problem.n)[:, None], t, self.count(self.problem.m), v)
        rest = self.source_runs[self.pair, cut.t, t] + self.target_runs[self.pair, cut.v, v]
        return self._before + self.inside(cut) + rest

    def join(self) -> Tensor:
        return self.scores.rules[:, :1, None]


class WindowedCircuit(Circuit):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, (0,))
        n, m, window = problem.n, problem.m, problem.window
        self.by_rule = self.table(n, window, window, m, 3)  # s, height - 1, width - 1, u
        self.by_kind = self.table(n, window, window, m, 3)
        self.before = self.table(n + 1, m + 1)
        self.arriving = self.table(2, 2, n + 1, m + 1)  # by whether source and target were cut
        self.closed = self.table(2, n + 1, m + 1)  # with the target's rest, by the source's cut
        self.trailing = self.table(n + 1, m + 1)  # those whose source was cut, with its rest

    def largest_layer(self) -> int:
        n, m, p, q, window = self.problem[3:8]
        return max(n * m * window * max(window, 9, p * q), 4 * (m + 1) * (m + window**2 + 3))

    def cell_inputs(self, cells: Tensor | None, like: Tensor, absent: float) -> Tensor:
        return like.new_zeros(len(like), 0)

    def layers(self) -> list[Callable[[], Layer]]:
        window = self.problem.window
        layers: list[Callable[[], Layer]] = []
        for height in range(1, window + 1):
            layers.append(partial(self._leaves, height))
            for width in range(2, window + 1 if height > 1 else 0):
                layers += [
                    partial(self._binary, rule, height, width) for rule in (STRAIGHT, INVERTED)
                ]
            layers.append(partial(self._kinds, height))
        for t in range(self.problem.n + 1):
            steps = self._arrive, self._close_target, self._close_source, self._before
            layers += [partial(step, t) for step in steps]
        return [*layers, self._total]

    def _leaves(self, height: int) -> Layer:
        n, m, p, q, window = self.problem[3:8]
        s, width, u, size = self.axes(n, range(1, window + 1), m, p * q)
        leaf = self.leaf(s, u, size // q, size % q)
        source = self.source_runs(s + size // q + 1, s + height)
        target = self.target_runs(u + size % q + 1, u + width)
        return Layer(self.by_rule(s, height - 1, width - 1, u, LEAF), [leaf, source, target])

    def _binary(self, rule: int, height: int, width: int) -> Layer:
        s, u, split = self.axes(self.problem.n, self.problem.m, (height - 1) * (width - 1))
        k = split // (width - 1) + 1
        j = split % (width - 1) + 1
        if rule == STRAIGHT:
            left = self.by_kind(s, k - 1, j - 1, u, ANY)
            right = self.by_kind(s + k, height - k - 1, width - j - 1, u + j, NOT_STRAIGHT)
        else:
            left = self.by_kind(s, k - 1, width - j - 1, u + j, ANY)
            right = self.by_kind(s + k, height - k - 1, j - 1, u, NOT_INVERTED)
        return Layer(self.by_rule(s, height - 1, width - 1, u, rule), [left, right])

    def _kinds(self, height: int) -> Layer:
        s, width, u, *_ = self.axes(self.problem.n, self.problem.window, self.problem.m, 1, 1)
        return kinds_layer(self, self.by_kind, self.by_rule, (s, height - 1, width, u), None)

    def _arrive(self, t: int) -> Layer:
        """Sum the pieces that end at source position t, by whether each side was cut at the
        window.
        """
        window = self.problem.window
        source_cut, target_cut, v, size = self.axes(2, 2, self.problem.m + 1, window**2)
        height = size // window + 1
        width = size % window + 1
        fits = ((height == window) == source_cut.bool()) & ((width == window) == target_cut.bool())
        factors = [
            self.before(t - height, v - width),
            self.by_kind(t - height, height - 1, width - 1, v - width, NOT_STRAIGHT),
            torch.where(fits, ONE, ZERO),
        ]
        return Layer(self.arriving(source_cut, target_cut, t, v), factors)

    def _close_target(self, t: int) -> Layer:
        """Add the unaligned target words after a cut piece.

        The last option is a piece that was not cut.
        """
        m = self.problem.m
        source_cut, v, end = self.axes(2, m + 1, m + 2)
        was_cut = end <= m
        end = torch.where(was_cut, end, v)
        arriving = self.arriving(source_cut, was_cut.long(), t, end)
        return Layer(self.closed(source_cut, t, v), [arriving, self.target_runs(end, v)])

    def _close_source(self, t: int) -> Layer:
        """Add one more unaligned source word after a piece whose source was cut."""
        v, back = self.axes(self.problem.m + 1, 2)
        closed = torch.where(back == 0, self.closed(1, t, v), self.trailing(t - back, v))
        return Layer(self.trailing(t, v), [closed, self.source_runs(t - back, t)])

    def _before(self, t: int) -> Layer:
        v, option = self.axes(self.problem.m + 1, 3)
        ends, rest = self._ending(t, v, option, self.rules(0 * option + STRAIGHT))
        return Layer(self.before(t, v), [ends, rest])

    def _total(self) -> Layer:
        """Sum the ways to end.

        Padding is unaligned at no cost, so every pair ends at the last corner.
        """
        first, option = self.axes(1, 3)
        ends, rest = self._ending(self.problem.n, first + self.problem.m, option, 0 * option + ONE)
        return Layer(self.total(first), [ends, rest])

    def _ending(self, t: int, v: Tensor, option: Tensor, rule: Tensor) -> tuple[Tensor, Tensor]:
        """Return two factors for three ways to end: with an uncut source, a cut one, or no piece at
        all.
        """
        piece = torch.where(option == 0, self.closed(0, t, v), self.trailing(t, v))
        ends = torch.where(option < 2, piece, self.source_runs(0 * v, t))
        return ends, torch.where(option < 2, rule, self.target_runs(0, v))

    def chart(self, values: Tensor, scores: Scores) -> WindowedChart:
        before = self.before.of(values)[:, :-1, :-1]
        return WindowedChart(scores, self.problem, self.by_kind.of(values).mT, before)
