"""Log Z and its derivatives, in forward and in reverse mode, to any order.

The marginals are the first derivative (Eisner 2016), so no chart is kept for a backward pass. The
second is one more inside-outside pass, and the third and later come from the reference chart.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from itg_torch.chart import circuit, engine, memory, operators
from itg_torch.chart.dense import reference
from itg_torch.chart.method import Footprint
from itg_torch.chart.scores import Problem
from itg_torch.chart.transforms import (
    differentiable,
    is_tracked,
    is_transformed,
    over_batch,
    tangent_rule,
    without_autograd,
)

_TENSORS = 3  # that lead a problem's fields
_NO_GRADIENTS = (None,) * len(Problem._fields)


def _reference_log_z(flat: Tensor, problem: Problem) -> Tensor:
    scores = problem.scores(torch.where(problem.unpadded(flat), flat, 0.0))
    build = engine.circuit_for(problem, scores.cells is not None)
    if build is None:
        return reference.log_partition(scores, problem)
    return circuit.log_partition(build(problem), scores)


def _reference_moments(flat: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    if is_tracked(flat) and not is_transformed():  # `torch.func` refuses to run in a checkpoint
        log_z = _reference_log_z(flat, problem)
        return log_z, torch.autograd.grad(log_z.sum(), flat, create_graph=True)[0]
    log_z, pull_back = torch.func.vjp(partial(_reference_log_z, problem=problem), flat)[:2]
    return log_z, pull_back(torch.ones_like(log_z))[0]


def _reference_chunks(flat: Tensor, problem: Problem, order: int) -> list[slice]:
    """Autograd keeps every term of every sum, and more with each `order` of derivative."""
    build = engine.circuit_for(problem, problem.scores(flat).cells is not None)
    if build is None:
        size = reference.pair_bytes(problem.n, problem.m, order > 0)
    else:
        size = circuit.reference_bytes(build(problem), order > 0)
    step = memory.pairs_at_once(Footprint(0, size * max(order, 1)), problem)
    return [slice(first, first + step) for first in range(0, max(flat.shape[0], 1), step)]


def _third(flat: Tensor, first: Tensor, second: Tensor, problem: Problem) -> Tensor:
    """The derivative of the marginals along two directions."""

    def of(rows: slice) -> Tensor:
        def product(scores: Tensor) -> Tensor:
            marginals = lambda x: _reference_moments(x, problem.rows(rows))[1]  # noqa: E731
            return torch.func.vjp(marginals, scores)[1](first[rows])[0]

        return torch.func.vjp(product, flat[rows])[1](second[rows])[0]

    return torch.cat([of(rows) for rows in _reference_chunks(flat, problem, 3)])


def _save(ctx: Any, tensors: Sequence[Tensor], fields: Sequence[Any]) -> None:
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors, *fields[:_TENSORS])
    ctx.save_for_forward(*tensors, *fields[:_TENSORS])
    ctx.settings = fields[_TENSORS:]


def _restore(ctx: Any, saved: Sequence[Any]) -> tuple[Any, ...]:
    """The tensors given to `_save`, and then the problem."""
    return *saved[:-_TENSORS], Problem(*saved[-_TENSORS:], *ctx.settings)


def _sum(first: Tensor | None, second: Tensor) -> Tensor:
    return second if first is None else first + second


class _Batched(torch.autograd.Function):
    @classmethod
    def vmap(cls, info: Any, dims: Any, *values: Any) -> Any:
        return over_batch(cls.apply, info, dims, *values)


class _LogPartition(_Batched):
    """The inside pass alone, for when no derivative is expected."""

    @staticmethod
    def forward(*values: Any) -> Tensor:
        return without_autograd(operators.log_partition, *values)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, inputs[:1], inputs[1:])

    @staticmethod
    def backward(ctx: Any, of_log_z: Tensor | None) -> Any:
        gradient = None
        if of_log_z is not None:
            gradient = of_log_z[:, None] * moments(*_restore(ctx, ctx.saved_tensors))[1]
        return gradient, *_NO_GRADIENTS

    @tangent_rule
    def jvp(ctx: Any, saved: list[Tensor], tangent: Tensor, *_: None) -> Tensor:
        return (moments(*_restore(ctx, saved))[1] * tangent).sum(1)


class _Moments(_Batched):
    @staticmethod
    def forward(*values: Any) -> tuple[Tensor, Tensor, Tensor]:
        return without_autograd(operators.moments, *values)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(output[2])
        _save(ctx, (inputs[0], *output[1:]), inputs[1:])

    @staticmethod
    def backward(ctx: Any, of_log_z: Tensor | None, of_marginals: Tensor | None, _: None) -> Any:
        flat, marginals, methods, problem = _restore(ctx, ctx.saved_tensors)
        gradient = None if of_log_z is None else of_log_z[:, None] * marginals
        if of_marginals is not None:
            gradient = _sum(gradient, _hessian_product(flat, of_marginals, methods, *problem))
        return gradient, *_NO_GRADIENTS

    @tangent_rule
    def jvp(ctx: Any, saved: list[Tensor], tangent: Tensor, *_: None) -> Any:
        flat, marginals, methods, problem = _restore(ctx, saved)
        product = _hessian_product(flat, tangent, methods, *problem)
        return (marginals * tangent).sum(1), product, None


class _HessianProduct(_Batched):
    @staticmethod
    def forward(*values: Any) -> Tensor:
        return without_autograd(operators.hessian_product, *values)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, inputs[:3], inputs[3:])

    @staticmethod
    def backward(ctx: Any, other: Tensor | None) -> Any:
        flat, direction, methods, problem = _restore(ctx, ctx.saved_tensors)
        of_flat = of_direction = None
        if other is not None and ctx.needs_input_grad[0]:
            of_flat = _third(flat, direction, other, problem)
        if other is not None and ctx.needs_input_grad[1]:
            of_direction = _hessian_product(flat, other, methods, *problem)
        return of_flat, of_direction, None, *_NO_GRADIENTS

    @tangent_rule
    def jvp(
        ctx: Any, saved: list[Tensor], of_flat: Tensor | None, of_direction: Tensor | None, *_: None
    ) -> Tensor | None:
        flat, direction, methods, problem = _restore(ctx, saved)
        tangent = None if of_flat is None else _third(flat, direction, of_flat, problem)
        if of_direction is not None:
            tangent = _sum(tangent, _hessian_product(flat, of_direction, methods, *problem))
        return tangent


_log_partition = differentiable(operators.log_partition, _LogPartition)
_moments = differentiable(operators.moments, _Moments)
_hessian_product = differentiable(operators.hessian_product, _HessianProduct)


def moments(flat: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """(batch,) log Z and (batch, features) marginals."""
    if problem.backend != "reference":
        return _moments(flat, *problem)[:2]
    chunks = _reference_chunks(flat, problem, 1)
    parts = [_reference_moments(flat[rows], problem.rows(rows)) for rows in chunks]
    return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])


def log_partition(flat: Tensor, problem: Problem) -> Tensor:
    """(batch,) log Z. If its gradient is sure to be wanted, `moments` spares a pass."""
    if problem.backend != "reference":
        return _log_partition(flat, *problem)
    chunks = _reference_chunks(flat, problem, 0)
    return torch.cat([_reference_log_z(flat[rows], problem.rows(rows)) for rows in chunks])
