"""Linear layers that multiply in 8 bits, on the processors where that is faster.

Each token and each output has a scale of its own, as in the vector-wise quantisation of Dettmers et
al. (2022). The product of integers is exact, so no token's result depends on the rest of its batch.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn

from itg_torch.chart.core.torch_internals import integer_product, packed_weights

_TOKEN_STEPS = 255
# AVX2 adds two products in 16 bits, which larger weights would overflow. With this bound, every
# processor gives the same sums.
_LARGEST_WEIGHT = 63
_LEAST_WIDTH = 128  # a narrower layer would lose more time in rounding than it gains


class _Wanted(threading.local):
    is_on = False


_wanted = _Wanted()


def is_faster_here() -> bool:
    """Tell whether torch has a fast product of integers for this processor."""
    has_instructions = torch.cpu.get_capabilities().get("avx2", False)
    return bool(has_instructions and torch.backends.mkldnn.is_available())


@contextmanager
def in_eight_bits(is_on: bool) -> Iterator[None]:
    """Let this thread's converted layers use 8 bits. They then pass no gradient."""
    _wanted.is_on = is_on
    try:
        yield
    finally:
        _wanted.is_on = False


class _Rounded(NamedTuple):
    """A layer's weights as integers."""

    packed: Tensor  # in the order in which the processor reads them
    steps: Tensor  # (outputs,) the value of 1
    sums: Tensor  # (outputs,) of each output's rounded weights

    @classmethod
    def of(cls, weight: Tensor) -> "_Rounded":
        steps = weight.abs().amax(1).clamp_(min=1e-30) / _LARGEST_WEIGHT
        integers = (weight / steps[:, None]).round_()
        return cls(packed_weights(integers.to(torch.int8)), steps, integers.sum(1) * steps)


class EightBitLinear(nn.Linear):
    """A linear layer that keeps its weights, and rounds a copy of them on first use."""

    rounded: _Rounded | None = None

    @classmethod
    def sharing(cls, layer: nn.Linear) -> "EightBitLinear":
        same = cls(layer.in_features, layer.out_features, device="meta")
        same.weight, same.bias = layer.weight, layer.bias
        return same

    def forward(self, input: Tensor) -> Tensor:
        if not _wanted.is_on:
            return super().forward(input)
        if self.rounded is None:
            self.rounded = _Rounded.of(self.weight)
        tokens = input.reshape(-1, self.in_features)
        least = tokens.amin(1, keepdim=True)
        steps = (tokens.amax(1, keepdim=True) - least).clamp_(min=1e-30) / _TOKEN_STEPS
        integers = (tokens - least).div_(steps).round_().to(torch.uint8)
        output = integer_product(integers, self.rounded.packed, self.rounded.steps)
        output.mul_(steps).addcmul_(least, self.rounded.sums)
        if self.bias is not None:
            output += self.bias
        return output.view(*input.shape[:-1], -1)


def convert(network: nn.Module) -> None:
    """Replace a network's wide linear layers, or have those forget their rounded weights."""
    for name, layer in list(network.named_modules()):
        if isinstance(layer, EightBitLinear):
            layer.rounded = None
        elif type(layer) is nn.Linear and min(layer.weight.shape) >= _LEAST_WIDTH:
            network.set_submodule(name, EightBitLinear.sharing(layer))
