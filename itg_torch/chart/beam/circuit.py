"""The chart of `chart.dense.reference` over some kept cells, as tensor operations.

For a parent and a left child, only one right child can fit. It is looked up among the keys of its
source span, so a pair takes O(n^3 k^2) time and O(n^2 k^2) memory.
"""

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core.canonical import traceback
from itg_torch.chart.core.canonical.circuit import ONE, Circuit, Layer
from itg_torch.chart.core.canonical.keys import (
    among_all_cells,
    children,
    kept_scores,
    key_of,
    of_height,
    spans_of,
)
from itg_torch.chart.core.canonical.scores import Problem, Scores
from itg_torch.chart.core.canonical.traceback import Item
from itg_torch.chart.core.scores import NEVER
from itg_torch.chart.core.shift_reduce import ANY, LEAF, STRAIGHT

_NO_CODE = 1 << 62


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
    def __init__(self, problem: Problem, has_cells: bool) -> None:
        assert problem.kept is not None
        self.kept, self.has_cells = problem.kept, has_cells
        self.k = self.kept.shape[3]
        cells = problem.n + 1, problem.n + 1, self.k
        super().__init__(problem, cells)
        self.by_rule = self.table(*cells, 3)
        self.by_kind = self.table(*cells, 3)

    def largest_layer(self) -> int:
        n, _, p, q = self.problem[3:7]
        return n * self.k * max(n * self.k // 2 + 2 * self.k, (n + 3) * p * q, 9)

    def cell_inputs(self, cells: Tensor | None, like: Tensor, absent: float) -> Tensor:
        return kept_scores(cells, self.kept, like, absent)

    def cell_outputs(self, marginals: Tensor) -> Tensor:
        return among_all_cells(marginals, self.kept, self.problem.m)

    def layers(self) -> list[Callable[[], Layer]]:
        layers: list[Callable[[], Layer]] = [self._leaves, partial(self._kinds, 1)]
        for height in range(2, self.problem.n + 1):
            layers += [partial(self._binary, height), partial(self._kinds, height)]
        return [*layers, self._total]

    @cached_property
    def _nodes(self) -> tuple[Tensor, Tensor]:
        """All nodes of `by_rule` and of `by_kind`, as (1, s, t, slot, 3)."""
        return self.by_rule.nodes(self.device), self.by_kind.nodes(self.device)

    @cached_property
    def _lookup(self) -> tuple[Tensor, Tensor, Tensor]:
        """Codes with which to find right children: (batch, s, t, k + 1), and two by rule.

        A cell's own code rises with its key. A parent's term plus a left child's is the code of the
        right child that they need, or no cell's code if the two do not share an end.
        """
        u, v = spans_of(self.kept)
        size = self.problem.m + 1
        far = size * size
        own = pad((u * size + v).masked_fill_(v == 0, _NO_CODE), (0, 1), value=_NO_CODE)
        as_parent = torch.stack([v - far * u, u * size - far * v], 3)
        return own, as_parent, torch.stack([v * size + far * u, u + far * v], 3)

    def _leaves(self) -> Layer:
        n, q = self.problem.n, self.problem.q
        s, t, _, size = self.axes(n + 1, n + 1, 1, self.problem.p * q)
        u, v = spans_of(self.kept[..., None])
        leaf = self.leaf(s, u, size // q, size % q)
        rest = self.source_runs(s + size // q + 1, t), self.target_runs(u + size % q + 1, v)
        return Layer(self._nodes[0][..., :STRAIGHT], [leaf, *rest])

    def _binary(self, height: int) -> Layer:
        """Build (batch, s, rule, slot) nodes, whose options are a split and a left child's slot."""
        by_rule, by_kind = self._nodes
        own, as_parent, as_left = self._lookup
        parent = of_height(as_parent, height)[:, :, None, :, :, None]
        wanted = (parent + children(as_left, height)[0][:, :, :, :, None]).flatten(3)
        codes = children(own, height)[1].contiguous()
        slot = torch.searchsorted(codes, wanted.contiguous())
        is_found = (codes.gather(3, slot) == wanted).unflatten(3, (2, -1))
        left, right = children(by_kind, height)
        right = right[:, :, :, 0, STRAIGHT:, None].add(slot.unflatten(3, (2, -1)), alpha=3)
        right = right.mul_(is_found).unflatten(4, (self.k, self.k)).movedim(2, 4).flatten(4)
        nodes = of_height(by_rule, height)[..., STRAIGHT:].mT[..., None].contiguous()
        return Layer(nodes, [left[..., ANY].contiguous().flatten(2)[:, :, None, None], right])

    def _kinds(self, height: int) -> Layer:
        by_rule = of_height(self._nodes[0], height)[..., LEAF, None, None]
        cell = (by_rule - self.by_rule.first) // 3 + self.cells.first if self.has_cells else None
        return self.kinds_layer(by_rule, self.by_kind.first - self.by_rule.first, cell)

    def _total(self) -> Layer:
        """Sum over the root's start and slot. At the source's end, one option links nothing."""
        first, option = self.axes(1, (self.problem.n + 1) * self.k)
        s, slot = option // self.k, option % self.k
        t, end = self.problem.lengths[:, None, None].unbind(3)
        pair = torch.arange(len(t), device=t.device)[:, None, None]
        u, v = spans_of(self.kept[pair, s, t, slot])
        is_empty = (s == t) & (slot == 0)
        root = torch.where(is_empty, ONE, self.by_kind(s, t, slot, ANY) * (v == end))
        prefixes = self.source_runs(0, s), self.target_runs(0, torch.where(is_empty, end, u))
        return Layer(self.total(first), [root, *prefixes])

    def chart(self, values: Tensor, scores: Scores) -> BeamChart:
        return BeamChart(scores, self.problem, self.kept, self.by_kind.of(values))
