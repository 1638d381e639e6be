"""The chart, written once over a semiring in plain tensor operations. Autograd is its outside pass.

This is the biparsing recursion of Wu (1997, section 4), under a semiring (Goodman 1999), for his
canonical grammar (section 7). It departs from that grammar in where unaligned words go: they are no
constituents here, so that each alignment has exactly one derivation.

The grammar derives each alignment once. A leaf C on [s, t) x [u, v) links word s with word u, or
a phrase from s with a phrase from u. It leaves the rest of both spans unaligned, and

    A = [X, B + C]      B = <X, A + C>      X = A + B + C.

The root leaves a prefix of each sentence unaligned.
"""

from itertools import product
from typing import Protocol

import torch
from torch import Tensor

from itg_torch.chart.core.canonical.scores import Problem, Scores
from itg_torch.chart.core.scores import NEVER, as_scores, runs
from itg_torch.chart.core.semirings import Log


class Semiring(Protocol):
    """The arithmetic of the reference chart. Values have one more axis than scores, in front."""

    def convert(self, scores: Tensor) -> Tensor:
        """Convert log-potentials, among which -inf is the semiring's zero and 0 its one."""

    def mul(self, a: Tensor, b: Tensor) -> Tensor:
        """Multiply values of the same shape."""

    def sum(self, values: Tensor) -> Tensor:
        """Add up the last axis."""


def pair_bytes(n: int, m: int, outside: bool) -> int:
    """Estimate the memory that one pair takes. Autograd keeps every term of every sum."""
    return 8 * (m + 1) ** 3 * ((n + 1) ** 3 // 2 if outside else 0) + 8 * (m + 1) ** 3 * n * n


def inside(
    semiring: Semiring, scores: Scores, lengths: Tensor, link: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Sum over alignments in O(n^3 m^3). `link` gives the links' values, if already converted.

    Returns:
        (values, batch) the totals, and (values, batch, s, t, u, v, 3) the chart: X, and B + C and
        A + C times their parent's rule.
    """
    batch, n, m = scores.link.shape

    def mul(a: Tensor, b: Tensor) -> Tensor:
        return semiring.mul(*torch.broadcast_tensors(a, b))

    def add(*terms: Tensor) -> Tensor:
        return semiring.sum(torch.stack(terms, -1))

    def join(first: list[Tensor], second: list[Tensor]) -> Tensor:
        """Sum first[split][u, w] * second[split][w, v] over splits and w."""
        a = torch.cat(first, -1)
        b = torch.cat(second, -2).mT
        return semiring.sum(mul(a[..., :, None, :], b[..., None, :, :]))

    source_runs, target_runs = runs(scores.source_null), runs(scores.target_null)
    leaf = semiring.convert(scores.leaf) if link is None else link[..., None, None]
    leaf = torch.cat([leaf, leaf[:, :, :, :1]], 3)  # no span starts at m: its tails are zero
    p, q = leaf.shape[-2:]
    after_leaf = torch.nn.functional.pad(target_runs[:, None], (0, 0, 0, q), value=NEVER)

    def leaves(width: int, rows: int, columns: int) -> Tensor:
        source_tail = source_runs.diagonal(width - rows, 1, 2)[:, rows:, None, None]
        tails = semiring.convert(source_tail + after_leaf[:, :, columns : columns + m + 1])
        return mul(leaf[:, :, : n - width + 1, :, None, rows - 1, columns - 1], tails)

    straight, inverted = semiring.convert(scores.rules)[..., None, None, None].unbind(2)
    never = semiring.convert(scores.link.new_full((batch, 1, m + 1, m + 1), NEVER))
    x: dict[int, Tensor] = {}  # by source width: (values, batch, s, u, v)
    bc: dict[int, Tensor] = {}
    ac: dict[int, Tensor] = {}
    for width in range(1, n + 1):
        spans = n - width + 1
        splits = range(1, width)
        sizes = product(range(1, min(p, width) + 1), range(1, q + 1))
        c = add(*(leaves(width, *size) for size in sizes))
        a = b = never.expand_as(c)
        if splits:
            left = [x[k][:, :, :spans] for k in splits]
            a = join(left, [bc[width - k][:, :, k:] for k in splits])
            b = join([ac[width - k][:, :, k:] for k in splits], left)
        if scores.cells is not None:
            weight = semiring.convert(scores.cells.diagonal(width, 1, 2).movedim(-1, 1))
            a = mul(a, weight)
            b = mul(b, weight)
            c = mul(c, weight)
        x[width] = add(a, b, c)
        bc[width], ac[width] = mul(add(b, c), straight), mul(add(a, c), inverted)

    chart = never[:, :, :, None, :, :, None].repeat(1, 1, n + 1, n + 1, 1, 1, 3)
    for width in x:
        items = torch.stack([x[width], bc[width], ac[width]], -1)
        chart = chart.diagonal_scatter(items.movedim(2, -1), width, 2, 3)
    pairs = torch.arange(batch, device=lengths.device)
    whole = chart[..., 0].permute(0, 1, 3, 5, 2, 4)[:, pairs, lengths[:, 0], lengths[:, 1]]
    prefixes = semiring.convert(source_runs[:, 0, :, None] + target_runs[:, 0, None, :])
    roots = mul(whole, prefixes).flatten(-2)
    return semiring.sum(torch.cat([roots, prefixes[..., -1, -1:]], -1)), chart


def log_partition(scores: Scores, problem: Problem) -> Tensor:
    """Compute (batch,) log Z, differentiable to any order."""
    return inside(Log(), with_cell_scores(scores, problem), problem.lengths)[0][0]


def with_cell_scores(scores: Scores, problem: Problem) -> Scores:
    """Convert the cells to what `inside` needs: log-potentials, with 0 in the padding."""
    if scores.cells is None:
        return scores
    cells = as_scores(scores.cells, scores.leaf.dtype)
    return scores._replace(cells=torch.where(problem.real_cells(), cells, 0.0))
