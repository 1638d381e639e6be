"""Rows of a semiring's numbers along the target, which can be read from any word on.

A row is one run of float64 for each component, `stride` bytes apart. The chain needs more range
than the blocks, so numbers also pass between a semiring and its wide form.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from itg_torch.chart.core.vector_semirings import (
    LANES,
    VECTOR,
    Arithmetic,
    Number,
    components_of,
    operation,
)
from itg_torch.jit.simd import I64, Value

_INTEGERS = ir.VectorType(I64, LANES)


def _addresses(ops: Arithmetic, address: Value, stride: Value) -> list[Value]:
    return [
        ops.builder.add(address, ops.builder.mul(stride, I64(p))) for p in range(ops.components)
    ]


@intrinsic
def fetch(typing: Any, semiring: Any, address: Any, stride: Any) -> Any:
    def body(ops: Arithmetic, address: Value, stride: Value) -> Number:
        return [ops.load(component) for component in _addresses(ops, address, stride)]

    return operation(semiring, (address, stride), body, gives=True)


@intrinsic
def put(typing: Any, semiring: Any, number: Any, address: Any, stride: Any) -> Any:
    def body(ops: Arithmetic, number: Number, address: Value, stride: Value) -> None:
        for component, place in zip(number, _addresses(ops, address, stride), strict=True):
            ops.store(component, place)

    return operation(semiring, (number, address, stride), body, gives=False)


def _conversion(semiring: Any, result: Any, numbers: tuple[Any, ...], body: Any) -> Any:
    kind = types.UniTuple(VECTOR, components_of(result))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        ops = Arithmetic(builder, semiring)
        operands = [
            [builder.extract_value(value, component) for component in range(len(number))]
            for value, number in zip(values[2:], numbers, strict=True)
        ]
        return context.make_tuple(
            builder, kind, operands[0] if ops.tropical else body(ops, *operands)
        )

    return kind, emit


@intrinsic
def widened(typing: Any, semiring: Any, wide: Any, number: Any) -> Any:
    """Convert a number of `semiring` to one of `wide`, with a mantissa from 1 to 2."""

    def body(ops: Arithmetic, number: Number) -> Number:
        builder = ops.builder

        def integers(value: int) -> Value:
            return ir.Constant(_INTEGERS, [value] * LANES)

        biased = builder.lshr(builder.bitcast(number[0], _INTEGERS), integers(52))
        as_float = builder.bitcast(builder.or_(biased, integers(0x433 << 52)), ops.vector)
        exponent = builder.fsub(as_float, ops.constant(2.0**52 + 1023))
        scale = ops.power_of_two(builder.fneg(exponent))
        if ops.wide:
            exponent = builder.fadd(exponent, number[-1])
        positive = builder.fcmp_ordered(">", number[0], ops.constant(0.0))
        exponent = builder.select(positive, exponent, ops.constant(float("-inf")))
        scale = builder.select(positive, scale, ops.constant(0.0))
        return [*(builder.fmul(component, scale) for component in number[: ops.linear]), exponent]

    kind, emit = _conversion(semiring, wide, (number,), body)
    return kind(semiring, wide, number), emit


@intrinsic
def narrowed(typing: Any, semiring: Any, wide: Any, outside: Any, inside: Any) -> Any:
    """Convert an outside weight of `wide` to one of `semiring`.

    It is in range wherever the inside weight is not 0, and elsewhere it becomes 0.
    """

    def body(ops: Arithmetic, outside: Number, inside: Number) -> Number:
        if ops.wide:
            return outside
        positive = ops.builder.fcmp_ordered(">", inside[0], ops.constant(0.0))
        scale = ops.builder.select(positive, ops.power_of_two(outside[-1]), ops.constant(0.0))
        return [ops.builder.fmul(component, scale) for component in outside[:-1]]

    kind, emit = _conversion(semiring, semiring, (outside, inside), body)
    return kind(semiring, wide, outside, inside), emit
