"""The chart as batched matrix products, with a hand-written outside pass, on any device.

The grammar and its source are in `chart.dense.reference`.

A source span's cells form a triangular matrix: [u, l] is the target span from word u to word l.
The straight rule is then `left @ right` and the inverted rule `right @ left`, and the sum over
source splits joins the inner dimension. Children are stored by span start and by span end, in both
orientations, so every operand is a view. Each pass makes O(n) calls and never waits for the device.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from itg_torch.chart.semirings import Real, Sums, Weights

_FIRST = (..., slice(None, -1), slice(None, -1))  # cells that can come first in the target
_SECOND = (..., slice(1, None), slice(1, None))
_PARENT = (..., slice(None, -1), slice(1, None))  # cells with at least two target words


class _Children(NamedTuple):
    """A matrix for each span in each role, with the target split as its row."""

    straight_left: Tensor
    straight_right: Tensor
    inverted_left: Tensor
    inverted_right: Tensor

    def of_width(self, width: int) -> "_Children":
        """Views (planes, spans, batch, m - 1, m - 1) of stores (planes, n, batch, n, ...)."""
        n = self.straight_left.shape[1]
        by_start = (slice(None), slice(n - width + 1), slice(None), width - 1)
        by_end = (slice(None), slice(width - 1, None), slice(None), n - width)
        return self._index(by_start, by_end)

    def under(self, width: int) -> "_Children":
        """Views (planes, spans * batch, splits * (m - 1), m - 1) of the children of a width."""
        n = self.straight_left.shape[1]
        by_start = (slice(None), slice(n - width + 1), slice(None), slice(width - 1))
        by_end = (slice(None), slice(width - 1, None), slice(None), slice(n - width + 1, None))
        return _Children(*(x.flatten(3, 4).flatten(1, 2) for x in self._index(by_start, by_end)))

    def _index(self, left: tuple[slice | int, ...], right: tuple[slice | int, ...]) -> "_Children":
        return _Children(*(x[i] for x, i in zip(self, (left, right, left, right), strict=True)))


def pair_bytes(n: int, m: int, planes: int, outside: bool) -> int:
    """The memory that one pair takes, about."""
    return 8 * planes * m * m * (n * n * (9 if outside else 5) + 16 * n)


def _spans(table: Tensor, width: int) -> Tensor:
    """A view (planes, spans, batch, ...) of one width's spans in (planes, batch, s, t, ...)."""
    return table.diagonal(width, 2, 3).movedim(-1, 1)


class _Chart:
    def __init__(self, semiring: Real, weights: Weights, lengths: Tensor) -> None:
        self.semiring, self.weights, self.lengths = semiring, weights, lengths
        _, self.batch, self.n, self.m = weights.link.shape
        self.pairs = torch.arange(self.batch, device=lengths.device)
        self.tails = weights.target_runs[:, None, :, 1:, 1:]
        self.straight, self.inverted = weights.rules[:, None, :, :, None, None].unbind(3)
        is_last = torch.arange(1, self.m + 1, device=lengths.device) == lengths[:, 1:]
        self.root = torch.where(
            is_last[:, None, :], weights.target_runs[:, :, 0, :-1, None], self.zeros(1, 1, 1)
        )
        shape = (len(weights.link), self.n, self.batch, self.n, self.m - 1, self.m - 1)
        self.children = _Children(*(weights.link.new_empty(shape) for _ in range(4)))
        self.x: list[Tensor] = []

    def zeros(self, *shape: int) -> Tensor:
        return self.semiring.zeros(self.weights.link, *shape)

    def _source_tail(self, width: int) -> Tensor:
        """(planes, spans, batch, 1): leaving all but the first word unaligned."""
        return _spans(self.weights.source_runs, width - 1)[:, 1:, :, None]

    def _links(self, width: int) -> Tensor:
        links = self.weights.link[:, :, : self.n - width + 1].transpose(1, 2)
        return self.semiring.mul(links, self._source_tail(width))

    def _weigh(self, matrices: Tensor, width: int) -> Tensor:
        if self.weights.cells is None:
            return matrices
        return self.semiring.mul(matrices, _spans(self.weights.cells, width)[..., :-1, 1:])

    def _roots(self, width: int) -> tuple[Tensor, Tensor]:
        """The start (batch,) of the span that ends each source, and its outside weight."""
        start = self.lengths[:, 0] - width
        prefix = self.weights.source_runs[:, self.pairs, 0, start.clamp(min=0)]
        prefix = torch.where(start >= 0, prefix, self.zeros(1))
        return start.clamp(min=0), self.semiring.mul(self.root, prefix[..., None, None])

    def inside(self, chart: Tensor | None) -> Tensor:
        semiring = self.semiring
        weights = self.weights
        roots = self.zeros(self.batch, self.m, self.m)
        for width in range(1, self.n + 1):
            x = semiring.mul(self._links(width)[..., None], self.tails)
            bc, ac = x.clone(), x.clone()
            if width > 1 and self.m > 1:
                under = self.children.under(width)
                spans = x.shape[1:3]
                a = semiring.product(under.straight_left.mT, under.straight_right).unflatten(
                    1, spans
                )
                b = semiring.product(under.inverted_right.mT, under.inverted_left).unflatten(
                    1, spans
                )
                ac[_PARENT] = semiring.add(x[_PARENT], a)
                bc[_PARENT] = semiring.add(x[_PARENT], b)
                x[_PARENT] = semiring.add(bc[_PARENT], a)
            x = self._weigh(x, width)
            bc = semiring.mul(self._weigh(bc, width), self.straight)
            ac = semiring.mul(self._weigh(ac, width), self.inverted)
            roles = (x[_FIRST].mT, bc[_SECOND], x[_SECOND], ac[_FIRST].mT)
            for store, matrices in zip(self.children.of_width(width), roles, strict=True):
                store.copy_(matrices)
            start, outside = self._roots(width)
            roots = semiring.add(roots, semiring.mul(x[:, start, self.pairs], outside))
            if weights.cells is not None:
                self.x.append(x)
            if chart is not None:
                _spans(chart, width)[..., :-1, 1:, :] = torch.stack([x, bc, ac], -1)
        empty = semiring.mul(weights.source_runs[..., 0, -1], weights.target_runs[..., 0, -1])
        return semiring.add(semiring.sum(roots.flatten(-2), -1), empty)

    def outside(self) -> tuple[Tensor, Tensor, Tensor | None]:
        semiring, n, m, batch = self.semiring, self.n, self.m, self.batch
        outsides = _Children(*(self.zeros(*x.shape[1:]) for x in self.children))
        links, rules = self.zeros(n, batch, m), self.zeros(batch, 2)
        cells = None if self.weights.cells is None else self.zeros(*self.weights.cells.shape[1:])
        for width in range(n, 0, -1):
            spans = n - width + 1
            outside, inside = outsides.of_width(width), self.children.of_width(width)
            x, bc, ac = (self.zeros(spans, batch, m, m) for _ in range(3))
            start, root = self._roots(width)
            x[:, start, self.pairs] = root
            x[_FIRST] = semiring.add(x[_FIRST], outside.straight_left.mT)
            x[_SECOND] = semiring.add(x[_SECOND], outside.inverted_left)
            # A binary node has one right child, so the marginals of those count the rules.
            bc_marginal = semiring.mul(outside.straight_right, inside.straight_right)
            ac_marginal = semiring.mul(outside.inverted_right, inside.inverted_right)
            if m > 1:
                counts = [
                    semiring.sum(semiring.sum(f.flatten(-2), -1), -2)
                    for f in (bc_marginal, ac_marginal)
                ]
                rules = semiring.add(rules, torch.stack(counts, -1))
            if cells is not None:
                marginal = semiring.mul(x, self.x[width - 1])
                marginal[_SECOND] = semiring.add(marginal[_SECOND], bc_marginal)
                marginal[_FIRST] = semiring.add(marginal[_FIRST], ac_marginal.mT)
                _spans(cells, width)[..., :-1, 1:] = marginal
            bc[_SECOND] = semiring.mul(outside.straight_right, self.straight)
            ac[_FIRST] = semiring.mul(outside.inverted_right.mT, self.inverted)
            a, b = semiring.add(x, ac), semiring.add(x, bc)
            leaves = semiring.sum(
                semiring.mul(self._weigh(semiring.add(a, bc), width), self.tails), -1
            )
            links[:, :spans] = semiring.add(
                links[:, :spans], semiring.mul(leaves, self._links(width))
            )
            if width > 1 and m > 1:
                self._pass_down(outsides.under(width), width, a, b)
        return links.transpose(1, 2), rules, cells

    def _pass_down(self, outsides: _Children, width: int, a: Tensor, b: Tensor) -> None:
        a, b = (self._weigh(parent, width)[_PARENT].flatten(1, 2) for parent in (a, b))
        under = self.children.under(width)
        self.semiring.add_product(outsides.straight_left, under.straight_right, a.mT.contiguous())
        self.semiring.add_product(outsides.straight_right, under.straight_left, a)
        self.semiring.add_product(outsides.inverted_left, under.inverted_right, b)
        self.semiring.add_product(outsides.inverted_right, under.inverted_left, b.mT.contiguous())


def sums(
    semiring: Real, weights: Weights, lengths: Tensor, outside: bool, keep_chart: bool
) -> Sums:
    """Sum over alignments in O(n^3 m^3) time and O(n^2 m^2) memory."""
    work = _Chart(semiring, weights, lengths)
    n, m = work.n + 1, work.m + 1
    chart = work.zeros(work.batch, n, n, m, m, 3) if keep_chart else None
    total = work.inside(chart)
    link, rules, cells = work.outside() if outside else (None, None, None)
    return Sums(total, link, rules, cells, chart)
