"""Linear layers that multiply in 8 bits, on the processors where that is faster.

Each token and each output has a scale of its own, as in the vector-wise quantisation of Dettmers et
al. (2022). The product of integers is exact, so no token's result depends on the rest of its batch.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from itg_torch.chart.core.torch_internals import integer_product

_LARGEST = 127
_LEAST_WIDTH = 128  # a narrower layer would lose more time in rounding than it gains


class _Wanted(threading.local):
    is_on = False


_wanted = _Wanted()


def is_faster_here() -> bool:
    """Tell whether torch has a fast product of integers for this processor."""
    has_instructions = torch.cpu.get_capabilities().get("avx512_vnni", False)
    return bool(has_instructions and torch.backends.mkldnn.is_available())


@contextmanager
def in_eight_bits(is_on: bool) -> Iterator[None]:
    """Let this thread's converted layers use 8 bits. They then pass no gradient."""
    _wanted.is_on = is_on
    try:
        yield
    finally:
        _wanted.is_on = False


def _rounded(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return (rows, width) integers, and (rows, 1) the value of a step in each row."""
    largest = torch.maximum(rows.amax(1, keepdim=True), -rows.amin(1, keepdim=True))
    step = largest.clamp_(min=1e-30) / _LARGEST
    return (rows * step.reciprocal()).round_().to(torch.int8), step


class EightBitLinear(nn.Linear):
    """A linear layer that keeps its weights, and rounds a copy of them on first use."""

    rounded: tuple[Tensor, Tensor] | None = None

    @classmethod
    def sharing(cls, layer: nn.Linear) -> "EightBitLinear":
        same = cls(layer.in_features, layer.out_features, device="meta")
        same.weight, same.bias = layer.weight, layer.bias
        return same

    def forward(self, input: Tensor) -> Tensor:
        if not _wanted.is_on:
            return super().forward(input)
        if self.rounded is None:
            self.rounded = _rounded(self.weight)
        weights, weight_steps = self.rounded
        tokens, token_steps = _rounded(input.reshape(-1, self.in_features))
        output = integer_product(tokens, weights.T).float().mul_(token_steps)
        if self.bias is None:
            output.mul_(weight_steps.T)
        else:
            torch.addcmul(self.bias, output, weight_steps.T, out=output)
        return output.view(*input.shape[:-1], -1)


def convert(network: nn.Module) -> None:
    """Replace a network's wide linear layers, or have those forget their rounded weights."""
    for name, layer in list(network.named_modules()):
        if isinstance(layer, EightBitLinear):
            layer.rounded = None
        elif type(layer) is nn.Linear and min(layer.weight.shape) >= _LEAST_WIDTH:
            network.set_submodule(name, EightBitLinear.sharing(layer))
