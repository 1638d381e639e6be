"""Linear layers that multiply in 8 bits, on the processors where that is faster.

Each token and each output has a scale of its own, as in the vector-wise quantisation of Dettmers et
al. (2022). The product of integers is exact, so no token's result depends on the rest of its batch.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn

from itg_torch.chart.core.torch_internals import integer_product, packed_weights
from itg_torch.jit.decorators import borrowing_kernel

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


@borrowing_kernel
def _round(tokens: np.ndarray, least: np.ndarray, steps: np.ndarray, out: np.ndarray) -> None:
    """Write each number as a count of its token's steps above that token's least number."""
    for token in range(len(tokens)):
        start, scale = least[token], np.float32(1) / steps[token]
        for k in range(tokens.shape[1]):
            out[token, k] = np.int32((tokens[token, k] - start) * scale + np.float32(0.5))


@borrowing_kernel
def _restore(
    products: np.ndarray, least: np.ndarray, steps: np.ndarray, sums: np.ndarray, bias: np.ndarray
) -> None:
    """Turn the products of rounded tokens into the layer's outputs, in place."""
    for token in range(len(products)):
        start, step = least[token], steps[token]
        for k in range(products.shape[1]):
            products[token, k] = products[token, k] * step + (start * sums[k] + bias[k])


class EightBitLinear(nn.Linear):
    """A linear layer that keeps its weights, and a rounded copy of them."""

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__(layer.in_features, layer.out_features, device="meta")
        self.weight, self.bias = layer.weight, layer.bias
        self._steps = layer.weight.abs().amax(1).clamp_(min=1e-30) / _LARGEST_WEIGHT
        integers = (layer.weight / self._steps[:, None]).round_()
        self._packed = packed_weights(integers.to(torch.int8))
        self._sums = (integers.sum(1) * self._steps).numpy()
        self._bias = np.zeros_like(self._sums)
        if layer.bias is not None:
            self._bias[:] = layer.bias.numpy()

    def forward(self, input: Tensor) -> Tensor:
        if not _wanted.is_on:
            return super().forward(input)
        tokens = input.reshape(-1, self.in_features).contiguous()
        least = tokens.amin(1)
        steps = (tokens.amax(1) - least).clamp_(min=1e-30) / _TOKEN_STEPS
        scales = least.numpy(), steps.numpy()
        integers = torch.empty_like(tokens, dtype=torch.uint8)
        _round(tokens.numpy(), *scales, integers.numpy())
        output = integer_product(integers, self._packed, self._steps)
        _restore(output.numpy(), *scales, self._sums, self._bias)
        return output.view(*input.shape[:-1], -1)


def convert(network: nn.Module) -> None:
    """Round the weights of a network's wide linear layers, as they are now."""
    for name, layer in list(network.named_modules()):
        is_linear = type(layer) is nn.Linear or type(layer) is EightBitLinear
        if is_linear and min(layer.weight.shape) >= _LEAST_WIDTH:
            network.set_submodule(name, EightBitLinear(layer))
