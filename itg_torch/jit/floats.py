"""Vectors of sixteen float32 for kernels, read from and written to contiguous arrays."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from itg_torch.jit.simd import I32, I64, VECTOR_BYTES, Emitter, Value

LANES = 16


class _VectorType(types.Type):
    """Numba's name for sixteen float32 in a register."""


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), LANES))


_VECTOR = _VectorType("float32x16")


def _emit(body: Callable[..., Value]) -> Callable[..., Value]:
    """Give `body` an emitter, and an address in place of each array and flat index."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        operands = []
        rest = iter(zip(signature.args, values, strict=True))
        for kind, value in rest:
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder, value)
                index = next(rest)[1]
                if context.enable_boundscheck:
                    for lane in (index, builder.add(index, I64(LANES - 1))):
                        cgutils.do_boundscheck(context, builder, lane, array.nitems)
                value = builder.ptrtoint(builder.gep(array.data, [index]), I64)
            operands.append(value)
        return body(Emitter(builder, 32), *operands)

    return emit


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    return _VECTOR(array, types.intp), _emit(Emitter.load)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    return types.void(array, types.intp, _VECTOR), _emit(lambda ops, at, x: ops.store(x, at))


def _emit_masked(body: Callable[..., Value]) -> Callable[..., Value]:
    """Give `body` an emitter, an address and a mask, in place of an array, an index and a count."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        array = context.make_array(signature.args[0])(context, builder, values[0])
        index, count, *rest = values[1:]
        count = builder.select(builder.icmp_signed("<", count, I64(LANES)), count, I64(LANES))
        if context.enable_boundscheck:
            with builder.if_then(builder.icmp_signed(">", count, I64(0))):
                for lane in (index, builder.add(index, builder.sub(count, I64(1)))):
                    cgutils.do_boundscheck(context, builder, lane, array.nitems)
        ops = Emitter(builder, 32)
        address = builder.ptrtoint(builder.gep(array.data, [index]), I64)
        return body(ops, address, ops.first_lanes(count), *rest)

    return emit


@intrinsic
def load_some(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """The first `count` lanes alone are read. The others are 0."""
    return _VECTOR(array, types.intp, types.intp), _emit_masked(Emitter.load_where)


@intrinsic
def store_some(typing: Any, array: Any, index: Any, count: Any, vector: Any) -> Any:
    return types.void(array, types.intp, types.intp, _VECTOR), _emit_masked(Emitter.store_where)


@intrinsic
def transpose(typing: Any, array: Any, index: Any) -> Any:
    """Sixteen vectors that follow one another, in place."""

    def body(ops: Emitter, address: Value) -> None:
        offsets = range(0, LANES * VECTOR_BYTES, VECTOR_BYTES)
        rows = ops.transpose([ops.load(address, offset) for offset in offsets])
        for offset, row in zip(offsets, rows, strict=True):
            ops.store(row, address, offset)

    return types.void(array, types.intp), _emit(body)


@intrinsic
def spread(typing: Any, scalar: Any) -> Any:
    return _VECTOR(types.float32), _emit(Emitter.spread)


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    return _VECTOR(_VECTOR, _VECTOR, _VECTOR), _emit(Emitter.fma)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    def body(ops: Emitter, x: Value) -> Value:
        for distance in (8, 4, 2, 1):
            x = ops.builder.fadd(x, ops.swap(x, distance))
        return ops.builder.extract_element(x, I32(0))

    return types.float32(_VECTOR), _emit(body)


@intrinsic
def correlate(typing: Any, signal: Any, at: Any, taps: Any, first: Any) -> Any:
    """Lane l gets the sum over d < 16 of signal[at + l + d] * taps[first + d]."""

    def body(ops: Emitter, signal: Value, taps: Value) -> Value:
        low, high = ops.load(signal), ops.load(signal, 4 * LANES)
        sums = [ops.constant(0.0)] * 4
        for d in range(LANES):
            window = ops.shuffle(low, high, range(d, d + LANES))
            sums[d % 4] = ops.fma(window, ops.splat(taps, 4 * d), sums[d % 4])
        add = ops.builder.fadd
        return add(add(sums[0], sums[1]), add(sums[2], sums[3]))

    return _VECTOR(signal, types.intp, taps, types.intp), _emit(body)


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        emit = _emit(lambda ops, a, b: getattr(ops.builder, instruction)(a, b))
        return _VECTOR(_VECTOR, _VECTOR), emit

    @overload(symbol)
    def _(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (must match the lambda)
        return (lambda a, b: apply(a, b)) if a == _VECTOR and b == _VECTOR else None


for _symbol, _instruction in (
    (operator.add, "fadd"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define_operator(_symbol, _instruction)
