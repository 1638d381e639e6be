"""The chart as batched matrix products, with a hand-written outside pass, on any device.

The grammar and its source are in `chart.dense.reference`.

A source span's cells form a triangular matrix: [u, l] is the target span from word u to word l.
The straight rule is then `left @ right` and the inverted rule `right @ left`, and the sum over
source splits joins the inner dimension. Children are stored by span start and by span end, in both
orientations, so every operand is a view. Each pass makes O(n) calls and never waits for the device.
"""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from itg_torch.chart.core import host
from itg_torch.chart.core.canonical.scores import Problem
from itg_torch.chart.core.semirings import Real
from itg_torch.chart.dense.weights import ChartWeights, Sums, Wanted

_FIRST = (..., slice(None, -1), slice(None, -1))  # cells that can come first in the target
_SECOND = (..., slice(1, None), slice(1, None))
_PARENT = (..., slice(None, -1), slice(1, None))  # cells with at least two target words


class _Children(NamedTuple):
    """A matrix for each span, side and rule that it can be a child of. Rows are target splits.

    So `left.mT @ right` gives the straight parents, and the inverted ones transposed.
    """

    left: Tensor  # (components, s, batch, rule, width - 1, m - 1, m - 1)
    right: Tensor  # (components, t - 1, batch, rule, n - width, m - 1, m - 1)

    def of_width(self, width: int) -> "_Children":
        """View the spans of one width, as (components, spans, batch, rule, m - 1, m - 1)."""
        spans = self.left.shape[1] - width + 1
        return _Children(
            self.left[:, :spans, :, :, width - 1], self.right[:, width - 1 :, :, :, spans - 1]
        )

    def under(self, width: int) -> "_Children":
        """View their children, as (components, spans batch rule, splits (m - 1), m - 1)."""
        spans = self.left.shape[1] - width + 1
        both = self.left[:, :spans, :, :, : width - 1], self.right[:, width - 1 :, :, :, spans:]
        return _Children(*(x.flatten(4, 5).flatten(1, 3) for x in both))


def pair_numbers(n: int, m: int, sizes: int, outside: bool) -> int:
    """Estimate how many numbers one pair's chart holds, with so many sizes of leaf."""
    return m * m * (n * n * (9 if outside else 5) + 16 * n) + 3 * (n + 1) ** 2 * m * sizes


def _spans(table: Tensor, width: int) -> Tensor:
    """View one width's spans of (components, batch, s, t, ...) as (components, spans, batch,
    ...).
    """
    return table.diagonal(width, 2, 3).movedim(-1, 1)


class _Chart:
    def __init__(
        self, semiring: Real, weights: ChartWeights, lengths: Tensor, wants_cells: bool
    ) -> None:
        self.wants_cells = wants_cells
        self.semiring, self.weights, self.lengths = semiring, weights, lengths
        _, self.batch, self.n, self.m, self.p, self.q = weights.leaf.shape
        self.pairs = torch.arange(self.batch, device=lengths.device)
        after_leaf = torch.cat([weights.target_runs, self.zeros(self.batch, self.q, self.m + 1)], 2)
        # For each length of leaf, [u, l]: the weight of leaving the rest up to l unaligned.
        self.tails = [after_leaf[:, None, :, q : q + self.m, 1:] for q in range(1, self.q + 1)]
        self.rules = weights.rules[:, None, :, :, None, None]
        # By width, where a root starts in the source; and its outside, by width, pair and u.
        starts = lengths[:, 0] - torch.arange(1, self.n + 1, device=lengths.device)[:, None]
        self.root_starts, self.last_word = starts.clamp(min=0), (lengths[:, 1] - 1).clamp(min=0)
        prefix = weights.source_runs[:, self.pairs, 0, self.root_starts]
        prefix = semiring.where((starts >= 0) & (lengths[:, 1] > 0), prefix)
        self.above_roots = semiring.mul(prefix[..., None], weights.target_runs[:, None, :, 0, :-1])
        # (components, batch, s, t, u, P, Q) the leaves, with the rest up to t unaligned.
        after_leaf = torch.cat([weights.source_runs, self.zeros(self.batch, self.p, self.n + 1)], 2)
        rests = after_leaf[:, :, 1:].unfold(2, self.p, 1)[:, :, :, :, None, :, None]
        leaves = torch.cat([weights.leaf, self.zeros(self.batch, 1, self.m, self.p, self.q)], 2)
        self.leaves = semiring.mul(leaves[:, :, :, None], rests)
        shape = (len(weights.leaf), self.n, self.batch, 2, self.n, self.m - 1, self.m - 1)
        self.children = _Children(*(host.empty(weights.leaf, *shape) for _ in range(2)))
        self.x: list[Tensor] = []
        self.roots = self.zeros(self.batch, self.n + 1, self.m + 1)  # by where the root starts

    def zeros(self, *shape: int) -> Tensor:
        return self.semiring.zeros(self.weights.leaf, *shape)

    def _sum_leaves(self, width: int) -> Tensor:
        add = self.semiring.add
        leaves = reduce(add, _spans(self.leaves, width).unbind(-2)[:width])
        return reduce(add, map(self.semiring.mul, leaves.split(1, -1), self.tails))

    def _weigh(self, matrices: Tensor, width: int) -> Tensor:
        if self.weights.cells is None:
            return matrices
        return self.semiring.mul(matrices, _spans(self.weights.cells, width)[..., :-1, 1:])

    def _roots(self, width: int) -> tuple[slice | Tensor, ...]:
        """Index the cells of one width that end each pair. That gives (batch, components, u)."""
        return slice(None), self.root_starts[width - 1], self.pairs, slice(None), self.last_word

    def inside(self, chart: Tensor | None, span_sums: Tensor | None) -> Tensor:
        semiring, weights = self.semiring, self.weights
        roots = []
        for width in range(1, self.n + 1):
            x = self._sum_leaves(width)
            bc = ac = x
            if width > 1 and self.m > 1:
                under = self.children.under(width)
                parents = semiring.product(under.left.mT, under.right)
                a, b = parents.unflatten(1, (*x.shape[1:3], 2)).unbind(3)
                ac = x.clone()
                semiring.add_to(ac[_PARENT], a)
                semiring.add_to(bc[_PARENT], b.mT)
                x = bc.clone()
                semiring.add_to(x[_PARENT], a)
            x = semiring.normalised(self._weigh(x, width))
            bc, ac = (
                semiring.normalised(semiring.mul(self._weigh(child, width), rule))
                for child, rule in zip((bc, ac), self.rules.unbind(3), strict=True)
            )
            left, right = self.children.of_width(width)
            left[:, :, :, 0], left[:, :, :, 1] = x[_FIRST].mT, x[_SECOND]
            right[:, :, :, 0], right[:, :, :, 1] = bc[_SECOND], ac[_FIRST].mT
            roots.append(x[self._roots(width)].transpose(0, 1))
            if self.wants_cells:
                self.x.append(x)
            if chart is not None:
                _spans(chart, width)[..., :-1, 1:, :] = torch.stack([x, bc, ac], -1)
            if span_sums is not None:
                _spans(span_sums, width)[..., 0] = x.sum((-2, -1))
        weighed = semiring.mul(torch.stack(roots, 1), self.above_roots)
        empty = semiring.mul(weights.source_runs[..., 0, -1], weights.target_runs[..., 0, -1])
        widths = torch.arange(1, self.n + 1, device=self.pairs.device)
        starts = (self.lengths[:, :1] - widths) % self.n  # a root that is too wide has no weight
        self.roots[:, self.pairs[:, None], starts, :-1] = weighed.transpose(1, 2)
        self.roots[..., -1, -1] = empty
        return semiring.sum(self.roots.flatten(-2), -1)

    def outside(self, span_sums: Tensor | None) -> tuple[Tensor | None, ...]:
        """Return the marginals of leaves, of both sides' runs, of rules and of cells."""
        semiring, n, m, batch = self.semiring, self.n, self.m, self.batch
        mul = semiring.mul
        outsides = _Children(*(self.zeros(*x.shape[1:]) for x in self.children))
        above_leaves = self.zeros(batch, n + 1, n + 1, m, 1, self.q)
        of_tails = [self.zeros(batch, m, m) for _ in self.tails]
        rules = [self.zeros(1, batch, 2)]  # by span
        cells = self.zeros(batch, n + 1, n + 1, m + 1, m + 1) if self.wants_cells else None
        for width in range(n, 0, -1):
            left, right = outsides.of_width(width)
            x = self.zeros(n - width + 1, batch, m, m)
            x[self._roots(width)] = self.above_roots[:, width - 1].transpose(0, 1)
            semiring.add_to(x[_FIRST], left[:, :, :, 0].mT)
            semiring.add_to(x[_SECOND], left[:, :, :, 1])
            # A binary node has one right child, so the marginals of those count the rules.
            as_right = mul(right, self.children.of_width(width).right)
            if m > 1:
                rules.append(semiring.sum(as_right.flatten(-2), -1))
            if cells is not None:
                marginal = mul(x, self.x[width - 1])
                semiring.add_to(marginal[_SECOND], as_right[:, :, :, 0])
                semiring.add_to(marginal[_FIRST], as_right[:, :, :, 1].mT)
                _spans(cells, width)[..., :-1, 1:] = marginal
            bc, ac = mul(right, self.rules).unbind(3)
            a, b = x.clone(), x
            semiring.add_to(a[_FIRST], ac.mT)
            semiring.add_to(b[_SECOND], bc)
            a, b = semiring.normalised(a), semiring.normalised(b)
            c = a.clone()
            semiring.add_to(c[_SECOND], bc)
            c = self._weigh(c, width)
            leaves = reduce(semiring.add, _spans(self.leaves, width).unbind(-2)[:width])
            for q, tails in enumerate(self.tails):
                _spans(above_leaves, width)[..., 0, q] = semiring.sum(mul(c, tails), -1)
                semiring.add_to(of_tails[q], semiring.sum(mul(c, leaves[..., q, None]), -4))
            if span_sums is not None:
                _spans(span_sums, width)[..., 1] = c.triu().sum((-2, -1))
            if width > 1 and m > 1:
                self._pass_down(outsides.under(width), width, a, b)
        del outsides, left, right
        of_leaves = mul(above_leaves, self.leaves)
        runs = self._run_marginals(of_leaves, of_tails)
        of_rules = semiring.sum(torch.cat(rules, 1), -3)
        return semiring.sum(of_leaves, -4)[:, :, :-1], *runs, of_rules, cells

    def _run_marginals(self, leaves: Tensor, of_tails: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Collect the runs of unaligned words: those before the root, and those after each leaf."""
        semiring, n, m = self.semiring, self.n, self.m
        source, target = self.zeros(self.batch, n + 1, n + 1), self.zeros(self.batch, m + 1, m + 1)
        source[:, :, 0], target[:, :, 0] = (semiring.sum(self.roots, axis) for axis in (-1, -2))
        by_span = semiring.sum(semiring.sum(leaves, -1), -2)
        for p in range(min(self.p, n)):
            semiring.add_to(source[:, :, p + 1 :], by_span[:, :, : n - p, :, p])
        for q in range(min(self.q, m)):
            marginals = semiring.mul(of_tails[q], self.tails[q][:, 0])
            semiring.add_to(target[:, :, q + 1 :, 1:], marginals[:, :, : m - q])
        return source, target

    def _pass_down(self, outsides: _Children, width: int, a: Tensor, b: Tensor) -> None:
        a, b = (self._weigh(parent, width)[_PARENT] for parent in (a, b))
        parents, under = torch.stack([a, b.mT], 3).flatten(1, 3), self.children.under(width)
        self.semiring.add_product(outsides.left, under.right, parents.mT.contiguous())
        self.semiring.add_product(outsides.right, under.left, parents)


def sums(semiring: Real, weights: ChartWeights, problem: Problem, wanted: Wanted) -> Sums:
    """Sum over alignments in O(n^3 m^3) time and O(n^2 m^2) memory."""
    work = _Chart(semiring, weights, problem.lengths, wanted.cells)
    n, m = work.n + 1, work.m + 1
    chart = work.zeros(work.batch, n, n, m, m, 3) if wanted.chart else None
    span_sums = work.zeros(work.batch, n, n, 2) if wanted.span_sums else None
    total = work.inside(chart, span_sums)
    marginals = work.outside(span_sums) if wanted.outside else (None,) * 5
    return Sums._make([total, *marginals, chart, span_sums])
