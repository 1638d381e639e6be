"""The passes over one sequence as operators, so that one compiled graph serves every length.

Outside a compiler they run as they are, and torch's transforms see plain tensor operations.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from itg_torch.chart import transforms
from itg_torch.chart.permutations import inside, places
from itg_torch.chart.permutations.inside import Spans

_SPANS = "Tensor straight, Tensor inverted, Tensor lengths"
_PASSES: dict[str, Callable[[Spans], Tensor]] = {
    "log_partition": inside.log_partition,
    "entropy": inside.entropy,
    "expected": places.expected,
}


def _run(straight: Tensor, inverted: Tensor, lengths: Tensor, name: str) -> Tensor:
    return _PASSES[name](Spans(straight, inverted, lengths)).contiguous()


def _like_result(straight: Tensor, inverted: Tensor, lengths: Tensor, name: str) -> Tensor:
    n = straight.shape[1] - 1
    return straight.new_empty(straight.shape[0], *((n, n) if name == "expected" else ()))


def _gradients(
    straight: Tensor, inverted: Tensor, lengths: Tensor, of_result: Tensor, name: str
) -> tuple[Tensor, ...]:
    with transforms.with_autograd():
        scores = straight.detach().requires_grad_(), inverted.detach().requires_grad_()
        gradients = torch.autograd.grad(_run(*scores, lengths, name), scores, of_result)
    return tuple(x.clone(memory_format=torch.contiguous_format) for x in gradients)


def _like_gradients(straight: Tensor, inverted: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return straight.new_empty(straight.shape), inverted.new_empty(inverted.shape)


def _permutations(
    straight: Tensor, inverted: Tensor, lengths: Tensor, uniform: Tensor | None
) -> Tensor:
    return inside.permutations(Spans(straight, inverted, lengths), uniform).contiguous()


def _like_permutations(
    straight: Tensor, _: Tensor, lengths: Tensor, uniform: Tensor | None
) -> Tensor:
    paths = 1 if uniform is None else uniform.shape[4]
    return lengths.new_empty(straight.shape[0], paths, straight.shape[1] - 1)


_forward = transforms.define("spans", f"({_SPANS}, str name) -> Tensor", _run, _like_result)
_backward = transforms.define(
    "spans_backward",
    f"({_SPANS}, Tensor of_result, str name) -> (Tensor, Tensor)",
    _gradients,
    _like_gradients,
)
permutations = transforms.define(
    "permutations", f"({_SPANS}, Tensor? uniform) -> Tensor", _permutations, _like_permutations
)


class _Pass(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, straight: Tensor, inverted: Tensor, lengths: Tensor, name: str) -> Tensor:
        ctx.save_for_backward(straight, inverted, lengths)
        ctx.pass_name = name
        return transforms.without_autograd(_forward, straight, inverted, lengths, name)

    @staticmethod
    def backward(ctx: Any, of_result: Tensor) -> Any:
        *scores, lengths = ctx.saved_tensors
        if torch.is_grad_enabled():  # a second derivative may follow
            pull_back = torch.func.vjp(lambda a, b: _run(a, b, lengths, ctx.pass_name), *scores)[1]
            return *pull_back(of_result), None, None
        return *_backward(*scores, lengths, of_result, ctx.pass_name), None, None


transforms.differentiable(_forward, _Pass)


def run(name: str, spans: Spans) -> Tensor:
    """The "log_partition", the "entropy" or the "expected" matrix."""
    if torch.compiler.is_compiling() and not transforms.is_transformed():
        return _forward(*spans, name)
    return _run(*spans, name)
