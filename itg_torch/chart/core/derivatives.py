"""Log Z and its derivatives, in forward and in reverse mode, to any order.

The marginals are the first derivative (Eisner 2016), so no chart is kept for a backward pass. The
second is one more inside-outside pass, and the third and later come from the reference chart.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from itg_torch.chart.core import memory
from itg_torch.chart.core.operators import (
    Operators,
    differentiable,
    is_tracked,
    over_batch,
    tangent_rule,
    without_autograd,
)
from itg_torch.chart.core.problem import select_pairs
from itg_torch.chart.core.torch_internals import is_transformed


class Derivatives:
    """Differentiable log Z and marginals, from the operators of one `chart.core.engine.Engine`."""

    def __init__(self, operators: Operators, engine: Any) -> None:
        self.problem, self.tensor_fields = operators.problem, operators.tensor_fields
        self._reference, self._reference_bytes = engine.reference, engine.reference_bytes
        define, flat = operators.define, "Tensor flat"
        product = "Tensor flat, Tensor direction, Tensor methods"
        self.operator = {
            _LogPartition: define("log_partition", flat, engine.log_partition, _like_log_z),
            _Moments: define("moments", flat, engine.moments, _like_moments, results=3),
            _Hessian: define("hessian_product", product, engine.hessian_product, _like_product),
        }
        self._log_partition, self._moments, self.hessian_product = (
            differentiable(operator, function, self) for function, operator in self.operator.items()
        )

    def moments(self, flat: Tensor, problem: Any) -> tuple[Tensor, Tensor]:
        """Compute (batch,) log Z and (batch, features) the marginals."""
        if problem.backend != "reference":
            return self._moments(flat, *problem)[:2]
        chunks = self._reference_chunks(flat, problem, 1)
        parts = [
            self._reference_moments(flat[rows], select_pairs(problem, rows)) for rows in chunks
        ]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])

    def log_partition(self, flat: Tensor, problem: Any) -> Tensor:
        """Compute (batch,) log Z.

        Where its gradient is sure to be wanted, `moments` saves a pass.
        """
        if problem.backend != "reference":
            return self._log_partition(flat, *problem)
        chunks = self._reference_chunks(flat, problem, 0)
        return torch.cat(
            [self._reference(flat[rows], select_pairs(problem, rows)) for rows in chunks]
        )

    def third(self, flat: Tensor, first: Tensor, second: Tensor, problem: Any) -> Tensor:
        """Differentiate the marginals along two directions, on the reference chart."""

        def of(rows: slice) -> Tensor:
            def marginals(scores: Tensor) -> Tensor:
                return self._reference_moments(scores, select_pairs(problem, rows))[1]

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
        """Cut a batch to fit the memory that autograd needs for a given order of derivative."""
        size = self._reference_bytes(flat, problem, order > 0)
        step = memory.pairs_at_once(memory.Footprint(0, size * max(order, 1)), problem)
        return [slice(first, first + step) for first in range(0, max(flat.shape[0], 1), step)]


def _like_log_z(flat: Tensor, problem: Any) -> Tensor:
    return flat.new_empty(flat.shape[0])


def _like_moments(flat: Tensor, problem: Any) -> tuple[Tensor, Tensor, Tensor]:
    methods = torch.empty(flat.shape[0], dtype=torch.uint8, device="cpu")
    return flat.new_empty(flat.shape[0]), flat.new_empty(flat.shape), methods


def _like_product(flat: Tensor, direction: Tensor, methods: Tensor, problem: Any) -> Tensor:
    return flat.new_empty(flat.shape)


def _save(ctx: Any, tensors: Sequence[Tensor], fields: Sequence[Any]) -> None:
    """Keep tensors for both modes. `fields` has a problem's fields, and then the `Derivatives`."""
    count = fields[-1].tensor_fields
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors, *fields[:count])
    ctx.save_for_forward(*tensors, *fields[:count])
    *ctx.settings, ctx.chart = fields[count:]
    ctx.no_gradients = (None,) * len(fields)


def _restore(ctx: Any, saved: Sequence[Any]) -> tuple[Any, ...]:
    """Return the tensors that were given to `_save`, and then the problem."""
    count = ctx.chart.tensor_fields
    return *saved[:-count], ctx.chart.problem(*saved[-count:], *ctx.settings)


def _sum(first: Tensor | None, second: Tensor) -> Tensor:
    return second if first is None else first + second


class _Batched(torch.autograd.Function):
    """A Function that calls its chart's operator, and maps over the batch."""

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
    """Log Z with the marginals. The backward pass needs no chart unless the marginals are used."""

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


class _Hessian(_Batched):
    """The product of the Hessian of log Z with a direction."""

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
