"""The arithmetic of the tensor back ends.

A number is a tensor whose first axis holds its components.

`Real` is plain probability: fast, but of limited range. `Wide` keeps a binary exponent in a
component of its own, and has any range. Given a direction, either also carries each value's
derivative, as in the expectation semiring (Eisner 2002; Li and Eisner 2009), which makes one more
inside-outside pass a Hessian-vector product. `Tropical` maximises.

`Log` and `Max` serve the reference charts, which autograd differentiates.
"""

import math

import torch
from torch import Tensor

from itg_torch.chart.core import host, vector_semirings
from itg_torch.chart.core.scores import NEVER

_CHUNK = 1 << 18  # terms of a product that are in memory at once, on a CPU
_DEVICE_CHUNK = 1 << 24
_LOG_2_HIGH = 355 / 512  # so few bits that its multiples are exact (Cody and Waite 1980)


def rows_of(a: Tensor, index: Tensor) -> Tensor:
    """Gather rows of (components, rows, ...), which gives (components, *index.shape, ...)."""
    rows = (
        a[0].index_select(0, index.flatten()) if len(a) == 1 else a.index_select(1, index.flatten())
    )
    return rows.view(len(a), *index.shape, *a.shape[2:])


class Real:
    """Probabilities. The components are the value and, for dual numbers, its derivative."""

    def encode(self, score: Tensor, direction: Tensor | None = None) -> Tensor:
        """Convert log-potentials to numbers. With a direction, they are dual numbers."""
        # `exp` takes a slow path for -inf, but the last bit of `exp2` depends on the batch.
        value = score.exp() if score.dtype == torch.float32 else (score / math.log(2)).exp2_()
        return value[None] if direction is None else torch.stack([value, value * direction])

    def encode_mask(self, mask: Tensor, like: Tensor) -> Tensor:
        """Convert a mask to the semiring's 1 and 0, with the components and the type of `like`."""
        one = self.encode(like.new_zeros(()), like.new_zeros(()) if self._is_dual(like) else None)
        one, zero = (x.view(-1, *[1] * mask.dim()) for x in (one, self.zeros(like)))
        return torch.where(mask, one, zero)

    def where(self, mask: Tensor, a: Tensor) -> Tensor:
        """Keep `a` where the mask is True, and put 0 elsewhere. The mask has no components."""
        return a * mask

    def _is_dual(self, like: Tensor) -> bool:
        return len(like) == 2

    def normalised(self, a: Tensor, always: bool = False) -> Tensor:
        """Return the same numbers, represented so that they have most room to grow."""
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
        """Divide by the total, or return the quotient's derivative for dual numbers. x / 0 is 0."""
        scale = torch.where(total[0] > 0, 1 / total[0], 0.0)
        return (a[0] if len(a) == 1 else a[1] - a[0] * (total[1] * scale)) * scale

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        """Multiply matrices: (components, batch, i, k) by (components, batch, k, j)."""
        if len(a) == 1:
            return torch.bmm(a[0], b[0])[None]
        return torch.stack([a[0] @ b[0], (a[0] @ b[1]).baddbmm_(a[1], b[0])])

    def add_rows(self, out: Tensor, index: Tensor, a: Tensor) -> None:
        """Add (components, i, j) to the rows `index` of (components, rows, j)."""
        for component in range(a.shape[0]):
            out[component].index_add_(0, index, a[component])

    def add_product(self, out: Tensor, a: Tensor, b: Tensor) -> None:
        for total, component in zip(out, b, strict=True):
            total.baddbmm_(a[0], component)
        if len(a) == 2:
            out[1].baddbmm_(a[1], b[0])


class _Logarithmic(Real):
    """A semiring whose last component is a logarithm, so that BLAS cannot multiply its matrices."""

    def zeros(self, like: Tensor, *shape: int) -> Tensor:
        out = super().zeros(like, *shape)
        out[-1].fill_(NEVER)
        return out

    def where(self, mask: Tensor, a: Tensor) -> Tensor:
        return torch.where(mask, a, self.zeros(a, *[1] * (a.dim() - 1)))

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        components, batch, rows, inner = a.shape
        out = a.new_empty(components, batch, rows, b.shape[-1])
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
    """Probabilities of any range: a mantissa, perhaps its derivative, and a whole binary exponent.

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
    """Rescale the mantissa of `a` to another exponent."""
    largest = math.log2(torch.finfo(a.dtype).max) - 24
    return a[:-1] * (a[-1:] - exponent.nan_to_num(neginf=0.0)).clamp(max=largest).exp2()


class Tropical(_Logarithmic):
    """The Viterbi semiring. Its one component is a log-score, and a sum is a maximum."""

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


_TAGS = {
    (Real, torch.float64): (vector_semirings.Real(), vector_semirings.DualReal()),
    (Real, torch.float32): (vector_semirings.Single(), vector_semirings.DualSingle()),
    (Wide, torch.float64): (None, vector_semirings.Wide(), vector_semirings.DualWide()),
    (Tropical, torch.float64): (vector_semirings.Tropical(),),
}


def tag_of(semiring: Real, number: Tensor) -> object:
    """Return the tag that selects, in a kernel, the semiring of these numbers."""
    return _TAGS[type(semiring), number.dtype][len(number) - 1]


class Max:
    """Log-scores that are summed by taking the maximum."""

    def convert(self, scores: Tensor) -> Tensor:
        return scores[None]

    def mul(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def sum(self, values: Tensor) -> Tensor:
        return values.max(-1).values


class Log(Max):
    """Log-scores that are summed as weights.

    Where all terms are -inf, derivatives are 0, not NaN.
    """

    def sum(self, values: Tensor) -> Tensor:
        top = values.detach().amax(-1, keepdim=True).nan_to_num(neginf=0.0)
        total = (values - top).exp().sum(-1)
        empty = total == 0
        return (total.masked_fill(empty, 1.0).log() + top[..., 0]).masked_fill(empty, NEVER)
