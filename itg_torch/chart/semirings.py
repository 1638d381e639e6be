"""The arithmetic of the fast back ends. A number is a tensor whose first axis holds its planes.

`Real` is plain probability: fast, but of limited range. `Wide` keeps the logarithm's whole part in
a plane of its own, and has any range. Given a direction, either also carries each value's
derivative, as in the expectation semiring (Eisner 2002; Li and Eisner 2009), which makes one more
inside-outside pass a Hessian-vector product. `Tropical` maximises.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from itg_torch.chart import host
from itg_torch.chart.scores import NEVER, Problem, Scores, cell_scores, runs

_CHUNK = 1 << 18  # terms of a product that are in memory at once, on a CPU
_DEVICE_CHUNK = 1 << 24
_LOG_2_HIGH = 355 / 512  # so few bits that its multiples are exact (Cody and Waite 1980)


def rows_of(a: Tensor, index: Tensor) -> Tensor:
    """(planes, *index.shape, ...) from (planes, rows, ...)."""
    planes = [a[plane].index_select(0, index.flatten()) for plane in range(a.shape[0])]
    rows = planes[0] if len(planes) == 1 else torch.stack(planes)
    return rows.view(len(planes), *index.shape, *a.shape[2:])


class Real:
    """Planes: value[, derivative]."""

    def __init__(self, product_kernel: Callable[[Tensor, Tensor], Tensor] | None = None) -> None:
        self._product_kernel = product_kernel

    def encode(self, score: Tensor, direction: Tensor | None = None) -> Tensor:
        # `exp` takes a slow path for -inf, but the last bit of `exp2` depends on the batch.
        value = score.exp() if score.dtype == torch.float32 else (score / math.log(2)).exp2_()
        return value[None] if direction is None else torch.stack([value, value * direction])

    def encode_mask(self, mask: Tensor, like: Tensor) -> Tensor:
        """1 where it is True and 0 elsewhere, with the planes and the type of `like`."""
        one = self.encode(like.new_zeros(()), like.new_zeros(()) if self._is_dual(like) else None)
        one, zero = (x.view(-1, *[1] * mask.dim()) for x in (one, self.zeros(like)))
        return torch.where(mask, one, zero)

    def where(self, mask: Tensor, a: Tensor) -> Tensor:
        """`a` where the mask is True, and 0 elsewhere. The mask has no planes."""
        return a * mask

    def _is_dual(self, like: Tensor) -> bool:
        return len(like) == 2

    def normalised(self, a: Tensor, always: bool = False) -> Tensor:
        """The same numbers, with as much room to grow as they can have."""
        return a

    def zeros(self, like: Tensor, *shape: int) -> Tensor:
        return host.zeros(like, len(like), *shape)

    def log(self, a: Tensor) -> Tensor:
        return a[0].log()

    def mul(self, a: Tensor, b: Tensor) -> Tensor:
        product = a[:1] * b
        if len(product) == 2:
            product[1].addcmul_(a[1], b[0])
        return product

    def add(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def add_to(self, out: Tensor, a: Tensor) -> None:
        out.add_(a)

    def sum(self, a: Tensor, dim: int) -> Tensor:
        """Sum over an axis, counted from the end."""
        return a.sum(dim)

    def ratio(self, a: Tensor, total: Tensor) -> Tensor:
        """a / total, or its derivative if there is one; 0 where the total is."""
        scale = torch.where(total[0] > 0, 1 / total[0], 0.0)
        return (a[0] if len(a) == 1 else a[1] - a[0] * (total[1] * scale)) * scale

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        """(planes, batch, i, k) times (planes, batch, k, j)."""
        if len(a) == 1:
            return torch.bmm(a[0], b[0])[None]
        return torch.stack([a[0] @ b[0], (a[0] @ b[1]).baddbmm_(a[1], b[0])])

    def add_rows(self, out: Tensor, index: Tensor, a: Tensor) -> None:
        """Add (planes, i, j) to the rows `index` of (planes, rows, j)."""
        for plane in range(a.shape[0]):
            out[plane].index_add_(0, index, a[plane])

    def add_product(self, out: Tensor, a: Tensor, b: Tensor) -> None:
        for total, plane in zip(out, b, strict=True):
            total.baddbmm_(a[0], plane)
        if len(a) == 2:
            out[1].baddbmm_(a[1], b[0])


class _Logarithmic(Real):
    """A semiring whose last plane is a logarithm, so that BLAS cannot multiply its matrices."""

    def zeros(self, like: Tensor, *shape: int) -> Tensor:
        out = super().zeros(like, *shape)
        out[-1].fill_(NEVER)
        return out

    def where(self, mask: Tensor, a: Tensor) -> Tensor:
        return torch.where(mask, a, self.zeros(a, *[1] * (a.dim() - 1)))

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        if self._product_kernel is not None:
            return self._product_kernel(a, b)
        planes, batch, rows, inner = a.shape
        out = a.new_empty(planes, batch, rows, b.shape[-1])
        chunk = _CHUNK if a.device.type == "cpu" else _DEVICE_CHUNK
        height = max(1, chunk // (inner * b.shape[-1]))
        depth = max(1, height // rows)
        for first in range(0, batch, depth):
            some = slice(first, first + depth)
            for top in range(0, rows, height):
                terms = self.mul(a[:, some, top : top + height, :, None], b[:, some, None])
                out[:, some, top : top + height] = self.sum(terms, -2)
        return out

    def add_to(self, out: Tensor, a: Tensor) -> None:
        out.copy_(self.add(out, a))

    def add_product(self, out: Tensor, a: Tensor, b: Tensor) -> None:
        self.add_to(out, self.product(a, b))


class Wide(_Logarithmic):
    """Planes: mantissa[, its derivative], whole binary exponent.

    Mantissas start near 1 and grow no faster than the number of alignments, so only float32 and
    long inputs need them normalised.
    """

    def encode(self, score: Tensor, direction: Tensor | None = None) -> Tensor:
        exponent = (score / math.log(2)).round_()
        rest = (score - exponent * _LOG_2_HIGH).sub_(exponent, alpha=math.log(2) - _LOG_2_HIGH)
        rest = rest.clamp_(-1, 1).masked_fill_(exponent == NEVER, NEVER)
        return torch.cat([super().encode(rest, direction), exponent[None]])

    def _is_dual(self, like: Tensor) -> bool:
        return len(like) == 3

    def normalised(self, a: Tensor, always: bool = False) -> Tensor:
        if a.dtype == torch.float64 and not always:
            return a
        shift = torch.where(a[:1] > 0, a[:1].log2().round(), 0.0)
        return torch.cat([a[:-1] * (-shift).exp2(), a[-1:] + shift])

    def log(self, a: Tensor) -> Tensor:
        return a[0].log() + a[-1] * math.log(2)

    def mul(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.cat([super().mul(a[:-1], b[:-1]), a[-1:] + b[-1:]])

    def add(self, a: Tensor, b: Tensor) -> Tensor:
        exponent = torch.maximum(a[-1:], b[-1:])
        return torch.cat([_mantissa(a, exponent) + _mantissa(b, exponent), exponent])

    def sum(self, a: Tensor, dim: int) -> Tensor:
        exponent = a[-1:].amax(dim, keepdim=True)
        return torch.cat([_mantissa(a, exponent).sum(dim), exponent.squeeze(dim)])

    def add_rows(self, out: Tensor, index: Tensor, a: Tensor) -> None:
        before = rows_of(out, index)
        out[-1].scatter_reduce_(0, index[:, None].expand_as(a[-1]), a[-1], "amax")
        exponent = rows_of(out[-1:], index)
        out[:-1].index_copy_(1, index, _mantissa(before, exponent))
        super().add_rows(out[:-1], index, _mantissa(a, exponent))

    def ratio(self, a: Tensor, total: Tensor) -> Tensor:
        return super().ratio(_mantissa(a, total[-1:]), total[:-1])


def _mantissa(a: Tensor, exponent: Tensor) -> Tensor:
    """The mantissa of `a` under another exponent."""
    largest = math.log2(torch.finfo(a.dtype).max) - 24
    return a[:-1] * (a[-1:] - exponent.nan_to_num(neginf=0.0)).clamp(max=largest).exp2()


class Tropical(_Logarithmic):
    """Planes: log-score."""

    def encode(self, score: Tensor, direction: Tensor | None = None) -> Tensor:
        return score[None]

    def log(self, a: Tensor) -> Tensor:
        return a[0]

    def mul(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def add(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.maximum(a, b)

    def sum(self, a: Tensor, dim: int) -> Tensor:
        return a.amax(dim)

    def add_rows(self, out: Tensor, index: Tensor, a: Tensor) -> None:
        out[0].scatter_reduce_(0, index[:, None].expand_as(a[0]), a[0], "amax")


class Weights(NamedTuple):
    """Scores as numbers of a semiring."""

    leaf: Tensor  # (planes, batch, n, m, P, Q)
    source_runs: Tensor  # (planes, batch, n + 1, n + 1)
    target_runs: Tensor  # (planes, batch, m + 1, m + 1)
    rules: Tensor  # (planes, batch, 2)
    cells: Tensor | None  # (planes, batch, n + 1, n + 1, m + 1, m + 1)


class Wanted(NamedTuple):
    """Which of the `Sums`, besides the total."""

    outside: bool = False
    cells: bool = False
    chart: bool = False
    span_sums: bool = False


class Sums(NamedTuple):
    """What a back end returns. Marginals are not yet divided by the total."""

    total: Tensor  # (planes, batch)
    leaf_marginals: Tensor | None
    rule_marginals: Tensor | None
    cell_marginals: Tensor | None
    # (planes, batch, n + 1, n + 1, m + 1, m + 1, 3): X, then B + C and A + C times their rule
    chart: Tensor | None
    # (planes, batch, n + 1, n + 1, 2): each source span's inside and outside weights, summed
    span_sums: Tensor | None


def weigh(semiring: Real, scores: Scores, tangents: Scores | None, problem: Problem) -> Weights:
    """Encode scores, with their tangents if there are any."""

    def parts(of: Scores, backwards: float) -> list[Tensor]:
        return [of.leaf, runs(of.source_null, backwards), runs(of.target_null, backwards), of.rules]

    directions: Sequence[Tensor | None] = [None] * 4 if tangents is None else parts(tangents, 0.0)
    leaf, source, target, rules = map(semiring.encode, parts(scores, NEVER), directions)
    cells = scores.cells
    if cells is not None and cells.dtype == torch.bool:
        cells = semiring.encode_mask(cells, leaf)
    elif cells is not None:
        cells = cell_scores(cells, leaf.dtype).masked_fill_(~problem.real_cells(), 0.0)
        direction = None if tangents is None else tangents.cells
        if tangents is not None and direction is None:
            direction = leaf.new_zeros(())
        cells = semiring.encode(cells, direction)
    return Weights(leaf, source, target, rules, cells)
