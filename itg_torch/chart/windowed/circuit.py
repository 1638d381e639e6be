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
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from itg_torch.chart.core.canonical import traceback
from itg_torch.chart.core.canonical.circuit import ZERO, Circuit, Layer, Table
from itg_torch.chart.core.canonical.scores import Problem, Scores
from itg_torch.chart.core.canonical.traceback import Item
from itg_torch.chart.core.scores import NEVER
from itg_torch.chart.core.shift_reduce import (
    NOT_STRAIGHT,
    STRAIGHT,
)

_SHORT = 48  # words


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


_Moving = tuple[Any, Any]  # nodes at source position 0, and how far they move with each position


def _either(condition: Tensor, a: _Moving, b: _Moving) -> _Moving:
    return torch.where(condition, a[0], b[0]), torch.where(condition, a[1], b[1])


class _ByRow(NamedTuple):
    """A layer of the chain, for any source position."""

    nodes: _Moving
    first: _Moving
    second: _Moving

    def at(self, t: int, options: int | None) -> Layer:
        """Return the layer at a position, with so many of its first options."""

        def moved(nodes: Tensor, step: Tensor | int) -> Tensor:
            if isinstance(step, Tensor):
                return nodes[..., :options].add(step[..., :options], alpha=t)
            return nodes + step * t if step else nodes

        return Layer(moved(*self.nodes), [moved(*self.first), moved(*self.second)])


class WindowedCircuit(Circuit):
    """The blocks by height, and then the chain by source position.

    A block that runs past the target's end holds rubbish, which no piece of the chain reads.
    """

    def __init__(self, problem: Problem, has_cells: bool) -> None:
        super().__init__(problem, (0,))
        n, m, window = problem.n, problem.m, problem.window
        self.by_rule = self.table(n, window, window, m, 3)  # s, height - 1, width - 1, u
        self.by_kind = self.table(n, window, window, m, 3)
        # Of the tallest blocks. A short pair saves launches, and a long one memory.
        self._widths_at_once = 2 if n * m <= _SHORT**2 else 1
        self.before = self.table(n + 1, m + 1)
        self.joined_runs = self.table(m + 1, m + 1)  # with the score of a straight node
        # All before (t, v) if that ends in a piece: by t, whether only pieces with a cut source
        # count, whether the piece's target was cut, and v. The target's rest is yet to come.
        self.pieces = self.table(n + 1, 2, 2, m + 1)

    def largest_layer(self) -> int:
        n, m, p, q, window = self.problem[3:8]
        return max(
            n * m * window * max(2 * self._widths_at_once * window, 9, p * q),
            (m + 3) * (m + 4 * window**2 + 4),
        )

    def cell_inputs(self, cells: Tensor | None, like: Tensor, absent: float) -> Tensor:
        return like.new_zeros(len(like), 0)

    def layers(self) -> list[Callable[[], Layer]]:
        n, _, p, q, window = self.problem[3:8]
        step = max(1, window // (p * q))  # heights, such that no layer is much the largest
        layers: list[Callable[[], Layer]] = [self._join_runs]
        layers += [partial(self._leaves, slice(h, h + step)) for h in range(0, window, step)]
        for height in range(1, min(window, n) + 1):
            step = self._widths_at_once * (window - 1) // max(height - 1, 1)
            for last in range(window, 1, -step) if height > 1 else ():
                layers.append(partial(self._binary, height, range(max(last - step, 1), last)))
            layers.append(partial(self._kinds, height))
        layers.append(partial(self._before, 0))
        for t in range(1, n + 1):
            layers += [partial(self._arrive, t), partial(self._before, t)]
        return [*layers[:-1], self._total]

    @cached_property
    def _blocks(self) -> Tensor:
        """The (1, s, height - 1, width - 1, u, 1) first nodes of the blocks in `by_rule`."""
        n, m, _, _, window = self.problem[3:8]
        nodes = torch.arange(self.by_rule.first, self.by_kind.first, 3, device=self.device)
        return nodes.view(1, n, window, window, m, 1)

    @cached_property
    def _leaf_factors(self) -> list[Tensor]:
        n, m, p, q, window = self.problem[3:8]
        sizes = range(1, window + 1)
        s, height, width, u, size = self.axes(n, sizes, sizes, m, p * q)
        leaf = self.leaf(s, u, size // q, size % q)
        source = self.source_runs(s + size // q + 1, s + height)
        return [leaf, source, self.target_runs(u + size % q + 1, u + width)]

    def _leaves(self, heights: slice) -> Layer:
        leaf, source, target = self._leaf_factors
        return Layer(self._blocks[:, :, heights], [leaf, source[:, :, heights], target])

    @cached_property
    def _children(self) -> Tensor:
        """How far a node's children lie from the first block with its s and u.

        That is by (side, height - 1, width - 1, rule, k, j), where the first part of the source has
        k + 1 words, and that of the target j + 1.
        """
        window = self.problem.window
        height, width, rule, k, j = self.axes(window, window, 2, window - 1, window - 1)
        first, second = (
            self.by_kind.offset(0, 0, j),
            self.by_kind.offset(0, 0, width - j - 1, j + 1),
        )
        left = torch.where(rule == 0, first, second) + self.by_kind.offset(0, k)
        right = torch.where(rule == 0, second, first) + self.by_kind.offset(k + 1, height - k - 1)
        both = torch.cat(torch.broadcast_tensors(left, right + rule + NOT_STRAIGHT))
        return torch.where(j < width, both + (self.by_kind.first - self.by_rule.first), -self.size)

    def _binary(self, height: int, widths: range) -> Layer:
        """Build (s, width, u, rule) nodes, for some values of width - 1."""
        blocks = self._blocks[:, : self.problem.n - height + 1]
        some = slice(widths.start, widths.stop)
        offsets = self._children[:, height - 1, some, :, : height - 1, : widths.stop - 1].flatten(3)
        children = (blocks[:, :, 0, :1, :, :, None] + offsets[:, None, :, None]).clamp_(min=ZERO)
        nodes = blocks[:, :, height - 1, some] + self._rules_by_kind[0][STRAIGHT:]
        return Layer(nodes[..., None], children.split(1))

    def _kinds(self, height: int) -> Layer:
        blocks = self._blocks[:, : self.problem.n - height + 1, height - 1, ..., None]
        return self.kinds_layer(blocks, self.by_kind.first - self.by_rule.first, None)

    def _join_runs(self) -> Layer:
        runs, joined = (
            x.nodes(self.device)[..., None] for x in (self.target_runs, self.joined_runs)
        )
        return Layer(joined, [runs, torch.full_like(runs[:, :1, :1], self.rules.first + STRAIGHT)])

    @cached_property
    def _arrivals(self) -> _ByRow:
        """Sum the pieces that end at a source position. Option 0 is an earlier, cut piece."""
        m, window, pieces = self.problem.m, self.problem.window, self.pieces
        only_cut, target_cut, v, option = self.axes(2, 2, m + 1, 1 + window**2)
        height, width = (option - 1) // window + 1, (option - 1) % window + 1
        u = v - width
        fits = (u >= 0) & (height >= window * only_cut) & (width // window == target_cut)
        before = self.before.first + self.before.offset(-height, u)
        block = self.by_kind.first + self.by_kind.offset(
            -height, height - 1, width - 1, u, NOT_STRAIGHT
        )
        earlier = pieces.first + pieces.offset(-1, 1, target_cut, v)
        null = self.source_runs.first + self.source_runs.offset(-1)
        is_tail = option == 0
        return _ByRow(
            (pieces.nodes(self.device)[:, 0, ..., None], pieces.offset(1)),
            _either(
                is_tail, (earlier, pieces.offset(1)), (before * fits, self.before.offset(1) * fits)
            ),
            _either(
                is_tail,
                (null, self.source_runs.offset(1, 1)),
                (block * fits, self.by_kind.offset(1) * fits),
            ),
        )

    def _arrive(self, t: int) -> Layer:
        return self._arrivals.at(t, 1 + t * self.problem.window)  # no piece is taller than t

    def _ends(self, nodes: Tensor, runs: Table) -> _ByRow:
        """Sum all before a position: a cut target and its rest, a whole target, or no link."""
        m, pieces = self.problem.m, self.pieces
        v, option = self.axes(m + 1, m + 3)
        is_cut, is_prefix = option <= m, option == m + 2
        end = torch.where(is_cut, option, v)
        piece = pieces.first + pieces.offset(0, 0, is_cut, end), pieces.offset(1)
        rest = torch.where(is_prefix, self.target_runs.first + v, runs.first + runs.offset(end, v))
        first = _either(is_prefix, (self.source_runs.first, 1), piece)
        return _ByRow((nodes, self.before.offset(1)), first, (rest, 0))

    @cached_property
    def _befores(self) -> _ByRow:
        return self._ends(self.before.nodes(self.device)[:, 0, :, None], self.joined_runs)

    def _before(self, t: int) -> Layer:
        return self._befores.at(t, None)

    def _total(self) -> Layer:
        """Padding is unaligned at no cost, so every pair ends at the last corner."""
        total = self.total.nodes(self.device)[..., None]
        factors = self._ends(total, self.target_runs).at(self.problem.n, None).factors
        return Layer(total, [factor[:, -1:] for factor in factors])

    def chart(self, values: Tensor, scores: Scores) -> WindowedChart:
        before = self.before.of(values)[:, :-1, :-1]
        return WindowedChart(scores, self.problem, self.by_kind.of(values).mT, before)
