"""Log Z and its derivatives, in forward and in reverse mode, to any order.

The marginals are the first derivative (Eisner 2016), so no chart is kept for a backward pass. The
second is one more inside-outside pass, and the third and later come from the reference chart.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from itg_torch.chart import memory
from itg_torch.chart.method import Footprint
from itg_torch.chart.transforms import (
    Operators,
    differentiable,
    is_tracked,
    is_transformed,
    over_batch,
    tangent_rule,
    without_autograd,
)

_TENSORS = 3  # that lead a problem's fields


class Derivatives:
    """One chart's log Z and marginals, from flat scores and a problem.

    Args:
        operators: where the chart's operators are defined.
        engine: a module with `log_partition`, `moments` and `hessian_product`.
        reference: log Z in plain tensor operations.
        reference_bytes: what that takes for a pair, with or without autograd's record.
    """

    def __init__(
        self,
        operators: Operators,
        engine: Any,
        reference: Callable[[Tensor, Any], Tensor],
        reference_bytes: Callable[[Tensor, Any, bool], int],
    ) -> None:
        self.problem = operators.problem
        self._reference, self._reference_bytes = reference, reference_bytes
        product = "Tensor flat, Tensor direction, Tensor methods"
        self.operator = {
            _LogPartition: operators.define(engine.log_partition, "Tensor flat", _like_log_z),
            _Moments: operators.define(engine.moments, "Tensor flat", _like_moments, results=3),
            _HessianProduct: operators.define(engine.hessian_product, product, _like_product),
        }
        self._log_partition, self._moments, self.hessian_product = (
            differentiable(operator, function, self) for function, operator in self.operator.items()
        )

    def moments(self, flat: Tensor, problem: Any) -> tuple[Tensor, Tensor]:
        """(batch,) log Z and (batch, features) marginals."""
        if problem.backend != "reference":
            return self._moments(flat, *problem)[:2]
        chunks = self._reference_chunks(flat, problem, 1)
        parts = [self._reference_moments(flat[rows], problem.rows(rows)) for rows in chunks]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])

    def log_partition(self, flat: Tensor, problem: Any) -> Tensor:
        """(batch,) log Z. If its gradient is sure to be wanted, `moments` spares a pass."""
        if problem.backend != "reference":
            return self._log_partition(flat, *problem)
        chunks = self._reference_chunks(flat, problem, 0)
        return torch.cat([self._reference(flat[rows], problem.rows(rows)) for rows in chunks])

    def third(self, flat: Tensor, first: Tensor, second: Tensor, problem: Any) -> Tensor:
        """The derivative of the marginals along two directions."""

        def of(rows: slice) -> Tensor:
            def marginals(scores: Tensor) -> Tensor:
                return self._reference_moments(scores, problem.rows(rows))[1]

            def product(scores: Tensor) -> Tensor:
                return torch.func.vjp(marginals, scores)[1](first[rows])[0]

            return torch.func.vjp(product, flat[rows])[1](second[rows])[0]

        return torch.cat([of(rows) for rows in self._reference_chunks(flat, problem, 3)])

    def _reference_moments(self, flat: Tensor, problem: Any) -> tuple[Tensor, Tensor]:
        if is_tracked(flat) and not is_transformed():  # `torch.func` refuses to run in a checkpoint
            log_z = self._reference(flat, problem)
            return log_z, torch.autograd.grad(log_z.sum(), flat, create_graph=True)[0]
        log_z, pull_back = torch.func.vjp(lambda x: self._reference(x, problem), flat)[:2]
        return log_z, pull_back(torch.ones_like(log_z))[0]

    def _reference_chunks(self, flat: Tensor, problem: Any, order: int) -> list[slice]:
        """Autograd keeps every term of every sum, and more with each `order` of derivative."""
        size = self._reference_bytes(flat, problem, order > 0)
        step = memory.pairs_at_once(Footprint(0, size * max(order, 1)), problem)
        return [slice(first, first + step) for first in range(0, max(flat.shape[0], 1), step)]


def _like_log_z(flat: Tensor, problem: Any) -> Tensor:
    return flat.new_empty(flat.shape[0])


def _like_moments(flat: Tensor, problem: Any) -> tuple[Tensor, Tensor, Tensor]:
    methods = torch.empty(flat.shape[0], dtype=torch.uint8, device="cpu")
    return flat.new_empty(flat.shape[0]), flat.new_empty(flat.shape), methods


def _like_product(flat: Tensor, direction: Tensor, methods: Tensor, problem: Any) -> Tensor:
    return flat.new_empty(flat.shape)


def _save(ctx: Any, tensors: Sequence[Tensor], fields: Sequence[Any]) -> None:
    """`fields` are a problem's, and then the chart's `Derivatives`."""
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors, *fields[:_TENSORS])
    ctx.save_for_forward(*tensors, *fields[:_TENSORS])
    *ctx.settings, ctx.chart = fields[_TENSORS:]
    ctx.no_gradients = (None,) * len(fields)


def _restore(ctx: Any, saved: Sequence[Any]) -> tuple[Any, ...]:
    """The tensors given to `_save`, and then the problem."""
    return *saved[:-_TENSORS], ctx.chart.problem(*saved[-_TENSORS:], *ctx.settings)


def _sum(first: Tensor | None, second: Tensor) -> Tensor:
    return second if first is None else first + second


class _Batched(torch.autograd.Function):
    @classmethod
    def forward(cls, *values: Any) -> Any:
        *arguments, chart = values
        return without_autograd(chart.operator[cls], *arguments)

    @classmethod
    def vmap(cls, info: Any, dims: Any, *values: Any) -> Any:
        return over_batch(cls.apply, info, dims, *values)


class _LogPartition(_Batched):
    """The inside pass alone, for when no derivative is expected."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, inputs[:1], inputs[1:])

    @staticmethod
    def backward(ctx: Any, of_log_z: Tensor | None) -> Any:
        gradient = None
        if of_log_z is not None:
            gradient = of_log_z[:, None] * ctx.chart.moments(*_restore(ctx, ctx.saved_tensors))[1]
        return gradient, *ctx.no_gradients

    @tangent_rule
    def jvp(ctx: Any, saved: list[Tensor], tangent: Tensor, *_: None) -> Tensor:
        return (ctx.chart.moments(*_restore(ctx, saved))[1] * tangent).sum(1)


class _Moments(_Batched):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(output[2])
        _save(ctx, (inputs[0], *output[1:]), inputs[1:])

    @staticmethod
    def backward(ctx: Any, of_log_z: Tensor | None, of_marginals: Tensor | None, _: None) -> Any:
        flat, marginals, methods, problem = _restore(ctx, ctx.saved_tensors)
        gradient = None if of_log_z is None else of_log_z[:, None] * marginals
        if of_marginals is not None:
            gradient = _sum(
                gradient, ctx.chart.hessian_product(flat, of_marginals, methods, *problem)
            )
        return gradient, *ctx.no_gradients

    @tangent_rule
    def jvp(ctx: Any, saved: list[Tensor], tangent: Tensor, *_: None) -> Any:
        flat, marginals, methods, problem = _restore(ctx, saved)
        product = ctx.chart.hessian_product(flat, tangent, methods, *problem)
        return (marginals * tangent).sum(1), product, None


class _HessianProduct(_Batched):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, inputs[:3], inputs[3:])

    @staticmethod
    def backward(ctx: Any, other: Tensor | None) -> Any:
        flat, direction, methods, problem = _restore(ctx, ctx.saved_tensors)
        of_flat = of_direction = None
        if other is not None and ctx.needs_input_grad[0]:
            of_flat = ctx.chart.third(flat, direction, other, problem)
        if other is not None and ctx.needs_input_grad[1]:
            of_direction = ctx.chart.hessian_product(flat, other, methods, *problem)
        return of_flat, of_direction, None, *ctx.no_gradients

    @tangent_rule
    def jvp(
        ctx: Any, saved: list[Tensor], of_flat: Tensor | None, of_direction: Tensor | None, *_: None
    ) -> Tensor | None:
        flat, direction, methods, problem = _restore(ctx, saved)
        tangent = None if of_flat is None else ctx.chart.third(flat, direction, of_flat, problem)
        if of_direction is not None:
            tangent = _sum(
                tangent, ctx.chart.hessian_product(flat, of_direction, methods, *problem)
            )
        return tangent
