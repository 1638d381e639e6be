"""The engine as PyTorch operators, which `torch.compile` leaves whole, and their derivatives."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart import engine, memory, shift_reduce
from itg_torch.chart.dense import reference
from itg_torch.chart.scores import Problem

_library = torch.library.Library("itg_torch", "DEF")
_PROBLEM = "Tensor lengths, int n, int m, str backend, int max_memory"


def _define(name: str, takes: str, gives: str, run: Callable[..., Any], fake: Any) -> Any:
    """Register `run(*arguments, problem)`. The operator takes the problem's fields one by one."""

    def unflattened(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *values: function(*values[:-5], Problem(*values[-5:]))

    _library.define(f"{name}({takes}, {_PROBLEM}) -> {gives}")
    _library.impl(name, unflattened(run), "CompositeExplicitAutograd")
    _library.impl(name, unflattened(fake), "Meta")
    return getattr(torch.ops.itg_torch, name).default


def _parse(partners: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """(paths, batch, 2 n, 5) tree nodes, 0 past their number, and (paths, batch) that number."""
    paths, batch, n = partners.shape
    nodes = np.zeros((paths * batch, 2 * n, 5), np.int64)
    counts = np.empty(paths * batch, np.int64)
    rows = partners.flatten(0, 1).contiguous().cpu().numpy()
    shift_reduce.parse_all(rows, problem.lengths.repeat(paths, 1).cpu().numpy(), nodes, counts)
    return (
        torch.from_numpy(nodes).view(paths, batch, 2 * n, 5).to(partners.device),
        torch.from_numpy(counts).view(paths, batch).to(partners.device),
    )


_log_partition = _define(
    "log_partition", "Tensor flat", "Tensor",
    engine.log_partition, lambda flat, _: flat.new_empty(flat.shape[0]),
)  # fmt: skip
_moments = _define(
    "moments", "Tensor flat", "(Tensor, Tensor)",
    engine.moments, lambda flat, _: (flat.new_empty(flat.shape[0]), flat.new_empty(flat.shape)),
)  # fmt: skip
_hessian_product = _define(
    "hessian_product", "Tensor flat, Tensor direction", "Tensor",
    engine.hessian_product, lambda flat, direction, _: flat.new_empty(flat.shape),
)  # fmt: skip
k_best = _define(
    "k_best", "Tensor flat, int k", "Tensor",
    engine.k_best, lambda flat, k, p: p.lengths.new_empty(k, flat.shape[0], p.n),
)  # fmt: skip
sample = _define(
    "sample", "Tensor flat, Tensor uniform", "Tensor",
    engine.sample, lambda flat, uniform, p: p.lengths.new_empty(*uniform.shape[:2], p.n),
)  # fmt: skip
parse = _define(
    "parse", "Tensor partners", "(Tensor, Tensor)",
    _parse, lambda x, p: (x.new_empty(*x.shape[:2], 2 * p.n, 5), x.new_empty(x.shape[:2])),
)  # fmt: skip


class _Moments(torch.autograd.Function):
    """Log Z and the marginals. The second is the gradient of the first, so no chart is kept."""

    @staticmethod
    def forward(flat: Tensor, *problem: Any) -> tuple[Tensor, Tensor]:
        return _moments(flat, *problem)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[:2], output[1])
        ctx.settings = inputs[2:]

    @staticmethod
    def backward(ctx: Any, of_log_z: Tensor | None, of_marginals: Tensor | None) -> Any:
        flat, lengths, marginals = ctx.saved_tensors
        gradient = None if of_log_z is None else of_log_z[:, None] * marginals
        if of_marginals is not None:
            multiply = _HessianProduct.apply if torch.is_grad_enabled() else _hessian_product
            product = multiply(flat, of_marginals, lengths, *ctx.settings)
            gradient = product if gradient is None else gradient + product
        return gradient, None, None, None, None, None


class _HessianProduct(torch.autograd.Function):
    """The marginals' backward pass. Its own derivative, the third of log Z, uses the reference."""

    @staticmethod
    def forward(flat: Tensor, direction: Tensor, *problem: Any) -> Tensor:
        return _hessian_product(flat, direction, *problem)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:3])
        ctx.settings = inputs[3:]

    @staticmethod
    def backward(ctx: Any, other: Tensor) -> Any:
        flat, direction, lengths = ctx.saved_tensors
        problem = Problem(lengths, *ctx.settings)
        deeper = torch.is_grad_enabled()
        of_flat = of_direction = None
        if ctx.needs_input_grad[0]:
            with torch.enable_grad():
                scores = flat.view_as(flat)  # so that a direction made from `flat` is held fixed
                marginals = moments(scores, problem._replace(backend="reference"))[1]
                (product,) = torch.autograd.grad(marginals, scores, direction, create_graph=True)
                (of_flat,) = torch.autograd.grad(product, scores, other, create_graph=deeper)
        if ctx.needs_input_grad[1]:
            of_direction = _HessianProduct.apply(flat, other, *problem)
        return of_flat, of_direction, None, None, None, None, None


def moments(flat: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """(batch,) log Z and (batch, features) marginals, both differentiable."""
    if problem.backend != "reference":
        return _Moments.apply(flat, *problem)
    chunks = memory.chunks(problem, 1, True, 4)
    parts = [reference.moments(flat[rows], problem.rows(rows)) for rows in chunks]
    return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])


def log_partition(flat: Tensor, problem: Problem) -> Tensor:
    """(batch,) log Z from the inside pass alone, not differentiable."""
    flat = flat.detach()
    if problem.backend != "reference":
        return _log_partition(flat, *problem)
    chunks = memory.chunks(problem, 1, False, 4)
    return torch.cat([reference.log_partition(flat[rows], problem.rows(rows)) for rows in chunks])
