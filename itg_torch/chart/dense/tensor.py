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
    """A matrix for each span in each role that it can have as a child. Rows are target splits."""

    straight_left: Tensor
    straight_right: Tensor
    inverted_left: Tensor
    inverted_right: Tensor

    def of_width(self, width: int) -> "_Children":
        """View the spans of one width, as (components, spans, batch, m - 1, m - 1)."""
        n = self.straight_left.shape[1]
        by_start = (slice(None), slice(n - width + 1), slice(None), width - 1)
        by_end = (slice(None), slice(width - 1, None), slice(None), n - width)
        return self._index(by_start, by_end)

    def under(self, width: int) -> "_Children":
        """View the children of a width's spans, as (components, spans * batch, splits * (m - 1), m
        - 1).
        """
        n = self.straight_left.shape[1]
        by_start = (slice(None), slice(n - width + 1), slice(None), slice(width - 1))
        by_end = (slice(None), slice(width - 1, None), slice(None), slice(n - width + 1, None))
        return _Children(*(x.flatten(3, 4).flatten(1, 2) for x in self._index(by_start, by_end)))

    def _index(self, left: tuple[slice | int, ...], right: tuple[slice | int, ...]) -> "_Children":
        return _Children(*(x[i] for x, i in zip(self, (left, right, left, right), strict=True)))


def pair_numbers(n: int, m: int, outside: bool) -> int:
    """Estimate how many numbers one pair's chart holds."""
    return m * m * (n * n * (9 if outside else 5) + 16 * n)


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
        self.straight, self.inverted = weights.rules[:, None, :, :, None, None].unbind(3)
        is_last = torch.arange(1, self.m + 1, device=lengths.device) == lengths[:, 1:]
        self.root = torch.where(
            is_last[:, None, :], weights.target_runs[:, :, 0, :-1, None], self.zeros(1, 1, 1)
        )
        shape = (len(weights.leaf), self.n, self.batch, self.n, self.m - 1, self.m - 1)
        self.children = _Children(*(host.empty(weights.leaf, *shape) for _ in range(4)))
        self.x: list[Tensor] = []
        self.roots = self.zeros(self.batch, self.n + 1, self.m + 1)  # by where the root starts

    def zeros(self, *shape: int) -> Tensor:
        return self.semiring.zeros(self.weights.leaf, *shape)

    def _leaves(self, width: int, p: int) -> Tensor:
        """Weigh (components, spans, batch, m, Q) the leaves of p + 1 source words, with the rest
        unaligned.
        """
        tail = _spans(self.weights.source_runs, width - p - 1)[:, p + 1 :, :, None, None]
        leaves = self.weights.leaf[:, :, : self.n - width + 1, :, p].transpose(1, 2)
        return self.semiring.mul(leaves, tail)

    def _sum_leaves(self, width: int) -> Tensor:
        add = self.semiring.add
        leaves = reduce(add, (self._leaves(width, p) for p in range(min(self.p, width))))
        return reduce(add, map(self.semiring.mul, leaves.split(1, -1), self.tails))

    def _weigh(self, matrices: Tensor, width: int) -> Tensor:
        if self.weights.cells is None:
            return matrices
        return self.semiring.mul(matrices, _spans(self.weights.cells, width)[..., :-1, 1:])

    def _roots(self, width: int) -> tuple[Tensor, Tensor]:
        """Return (batch,) the start of the span of this width that ends each source, and its
        outside.
        """
        start = self.lengths[:, 0] - width
        prefix = self.weights.source_runs[:, self.pairs, 0, start.clamp(min=0)]
        prefix = torch.where(start >= 0, prefix, self.zeros(1))
        return start.clamp(min=0), self.semiring.mul(self.root, prefix[..., None, None])

    def inside(self, chart: Tensor | None, span_sums: Tensor | None) -> Tensor:
        semiring, weights = self.semiring, self.weights
        roots = []
        for width in range(1, self.n + 1):
            x = self._sum_leaves(width)
            bc = ac = x
            if width > 1 and self.m > 1:
                under = self.children.under(width)
                a = semiring.product(under.straight_left.mT, under.straight_right)
                b = semiring.product(under.inverted_right.mT, under.inverted_left)
                a, b = a.unflatten(1, x.shape[1:3]), b.unflatten(1, x.shape[1:3])
                ac = x.clone()
                semiring.add_to(ac[_PARENT], a)
                semiring.add_to(bc[_PARENT], b)
                x = bc.clone()
                semiring.add_to(x[_PARENT], a)
            x = semiring.normalised(self._weigh(x, width))
            bc = semiring.normalised(semiring.mul(self._weigh(bc, width), self.straight))
            ac = semiring.normalised(semiring.mul(self._weigh(ac, width), self.inverted))
            roles = (x[_FIRST].mT, bc[_SECOND], x[_SECOND], ac[_FIRST].mT)
            for store, matrices in zip(self.children.of_width(width), roles, strict=True):
                store.copy_(matrices)
            start, outside = self._roots(width)
            roots.append(semiring.sum(semiring.mul(x[:, start, self.pairs], outside), -1))
            if self.wants_cells:
                self.x.append(x)
            if chart is not None:
                _spans(chart, width)[..., :-1, 1:, :] = torch.stack([x, bc, ac], -1)
            if span_sums is not None:
                _spans(span_sums, width)[..., 0] = x.sum((-2, -1))
        empty = semiring.mul(weights.source_runs[..., 0, -1], weights.target_runs[..., 0, -1])
        widths = torch.arange(1, self.n + 1, device=self.pairs.device)
        starts = (self.lengths[:, :1] - widths) % self.n  # a root that is too wide has no weight
        self.roots[:, self.pairs[:, None], starts, :-1] = torch.stack(roots, 2)
        self.roots[..., -1, -1] = empty
        return semiring.sum(self.roots.flatten(-2), -1)

    def outside(self, span_sums: Tensor | None) -> tuple[Tensor | None, ...]:
        """Return the marginals of leaves, of both sides' runs, of rules and of cells."""
        semiring, n, m, batch = self.semiring, self.n, self.m, self.batch
        add, mul = semiring.add, semiring.mul
        outsides = _Children(*(self.zeros(*x.shape[1:]) for x in self.children))
        leaves = self.zeros(n + 1, batch, n + 1, m, self.p, self.q)  # by t, pair, s, u and size
        of_tails = [self.zeros(batch, m, m) for _ in self.tails]
        rules = self.zeros(batch, 2)
        cells = self.zeros(batch, n + 1, n + 1, m + 1, m + 1) if self.wants_cells else None
        for width in range(n, 0, -1):
            spans = n - width + 1
            outside, inside = outsides.of_width(width), self.children.of_width(width)
            x = self.zeros(spans, batch, m, m)
            start, root = self._roots(width)
            x[:, start, self.pairs] = root
            semiring.add_to(x[_FIRST], outside.straight_left.mT)
            semiring.add_to(x[_SECOND], outside.inverted_left)
            # A binary node has one right child, so the marginals of those count the rules.
            as_straight = mul(outside.straight_right, inside.straight_right)
            as_inverted = mul(outside.inverted_right, inside.inverted_right)
            if m > 1:
                by_span = (semiring.sum(x.flatten(-2), -1) for x in (as_straight, as_inverted))
                rules = add(rules, torch.stack([semiring.sum(x, -2) for x in by_span], -1))
            if cells is not None:
                marginal = mul(x, self.x[width - 1])
                semiring.add_to(marginal[_SECOND], as_straight)
                semiring.add_to(marginal[_FIRST], as_inverted.mT)
                _spans(cells, width)[..., :-1, 1:] = marginal
            bc = mul(outside.straight_right, self.straight)
            a, b = x.clone(), x
            semiring.add_to(a[_FIRST], mul(outside.inverted_right.mT, self.inverted))
            semiring.add_to(b[_SECOND], bc)
            a, b = semiring.normalised(a), semiring.normalised(b)
            c = a.clone()
            semiring.add_to(c[_SECOND], bc)
            c = self._weigh(c, width)
            by_length = torch.stack([semiring.sum(mul(c, tails), -1) for tails in self.tails], -1)
            for p in range(min(self.p, width)):
                weights = self._leaves(width, p)
                _spans(leaves.movedim(1, 3), width)[..., p, :] = mul(by_length, weights)
                for total, weight in zip(of_tails, weights.split(1, -1), strict=True):
                    semiring.add_to(total, semiring.sum(mul(c, weight), -4))
            if span_sums is not None:
                _spans(span_sums, width)[..., 1] = c.triu().sum((-2, -1))
            if width > 1 and m > 1:
                self._pass_down(outsides.under(width), width, a, b)
        runs = self._run_marginals(leaves, of_tails)
        return semiring.sum(leaves, -6)[:, :, :-1], *runs, rules, cells

    def _run_marginals(self, leaves: Tensor, of_tails: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Collect the runs of unaligned words: those before the root, and those after each leaf."""
        semiring, n, m = self.semiring, self.n, self.m
        source, target = self.zeros(self.batch, n + 1, n + 1), self.zeros(self.batch, m + 1, m + 1)
        source[:, :, 0], target[:, :, 0] = (semiring.sum(self.roots, axis) for axis in (-1, -2))
        by_span = semiring.sum(semiring.sum(leaves, -1), -2).movedim(1, 3)
        for p in range(min(self.p, n)):
            semiring.add_to(source[:, :, p + 1 :], by_span[:, :, : n - p, :, p])
        for q in range(min(self.q, m)):
            marginals = semiring.mul(of_tails[q], self.tails[q][:, 0])
            semiring.add_to(target[:, :, q + 1 :, 1:], marginals[:, :, : m - q])
        return source, target

    def _pass_down(self, outsides: _Children, width: int, a: Tensor, b: Tensor) -> None:
        a, b = (self._weigh(parent, width)[_PARENT].flatten(1, 2) for parent in (a, b))
        under = self.children.under(width)
        self.semiring.add_product(outsides.straight_left, under.straight_right, a.mT.contiguous())
        self.semiring.add_product(outsides.straight_right, under.straight_left, a)
        self.semiring.add_product(outsides.inverted_left, under.inverted_right, b)
        self.semiring.add_product(outsides.inverted_right, under.inverted_left, b.mT.contiguous())


def sums(semiring: Real, weights: ChartWeights, problem: Problem, wanted: Wanted) -> Sums:
    """Sum over alignments in O(n^3 m^3) time and O(n^2 m^2) memory."""
    work = _Chart(semiring, weights, problem.lengths, wanted.cells)
    n, m = work.n + 1, work.m + 1
    chart = work.zeros(work.batch, n, n, m, m, 3) if wanted.chart else None
    span_sums = work.zeros(work.batch, n, n, 2) if wanted.span_sums else None
    total = work.inside(chart, span_sums)
    marginals = work.outside(span_sums) if wanted.outside else (None,) * 5
    return Sums._make([total, *marginals, chart, span_sums])
