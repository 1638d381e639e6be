"""Vectors of sixteen float32 for kernels, read from and written to the rows of arrays."""

import operator
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from itg_torch.jit.decorators import helper
from itg_torch.jit.simd import I32, I64, VECTOR_BYTES, Emitter, Value

LANES = 16


class _VectorType(types.Type):
    """Numba's name for sixteen float32 in a register."""


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), LANES))


_VECTOR = _VectorType("float32x16")


def _address(context: Any, builder: Any, kind: Any, array: Value, row: Value) -> Value:
    array = context.make_array(kind)(context, builder, array)
    index = builder.mul(row, I64(LANES))
    if context.enable_boundscheck:
        for lane in (index, builder.add(index, I64(LANES - 1))):
            cgutils.do_boundscheck(context, builder, lane, array.nitems)
    return builder.ptrtoint(builder.gep(array.data, [index]), I64)


def _emit(body: Callable[..., Value]) -> Callable[..., Value]:
    """Give `body` an emitter, and an address in place of each array and row."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        operands = []
        rest = iter(zip(signature.args, values, strict=True))
        for kind, value in rest:
            if isinstance(kind, types.Array):
                value = _address(context, builder, kind, value, next(rest)[1])
            operands.append(value)
        return body(Emitter(builder, 32), *operands)

    return emit


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    return _VECTOR(array, types.intp), _emit(Emitter.load)


@intrinsic
def store(typing: Any, array: Any, row: Any, vector: Any) -> Any:
    return types.void(array, types.intp, _VECTOR), _emit(lambda ops, at, x: ops.store(x, at))


def _emit_masked(body: Callable[..., Value]) -> Callable[..., Value]:
    """Give `body` an emitter, an address in place of an array and an index, and a count."""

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
        return body(ops, address, count, *rest)

    return emit


@intrinsic
def load_some(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """From any place in a flat array. The first `count` lanes alone are read. The others are 0."""
    return _VECTOR(array, types.intp, types.intp), _emit_masked(Emitter.load_where)


@intrinsic
def store_some(typing: Any, array: Any, index: Any, count: Any, vector: Any) -> Any:
    """A whole vector is stored with no mask, which on some processors is ten times as fast."""

    def body(ops: Emitter, address: Value, count: Value, vector: Value) -> None:
        with ops.builder.if_else(ops.builder.icmp_signed("==", count, I64(LANES))) as (whole, part):
            with whole:
                ops.store(vector, address)
            with part:
                ops.store_where(address, count, vector)

    return types.void(array, types.intp, types.intp, _VECTOR), _emit_masked(body)


def _transpose_block(ops: Emitter, rows: Sequence[Value], left: int) -> list[Value]:
    """Four columns of eight rows, by shuffles that every vector unit does in one step."""

    def shuffle(a: Value, b: Value, lanes: Sequence[int]) -> Value:
        return ops.builder.shuffle_vector(a, b, ir.VectorType(I32, 8)(list(lanes)))

    four = ir.VectorType(ops.scalar, 4)
    parts = [ops.builder.load(ops.pointer(row, 4 * left, four), align=4) for row in rows]
    a, b, c, d = (shuffle(parts[k], parts[k + 4], range(8)) for k in range(4))
    columns = []
    for singles in ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]):
        for doubles in ([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]):
            columns.append(shuffle(shuffle(a, b, singles), shuffle(c, d, singles), doubles))
    return columns


@intrinsic
def transpose(typing: Any, source: Any, target: Any) -> Any:
    """From sixteen rows to sixteen others. Each side is (array, first row, step between rows)."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        sides = []
        for kind, value in zip(signature.args, values, strict=True):
            array, first, step = cgutils.unpack_tuple(builder, value)
            rows = (builder.add(first, builder.mul(step, I64(k))) for k in range(LANES))
            sides.append([_address(context, builder, kind[0], array, row) for row in rows])
        ops = Emitter(builder, 32)
        for top, left in product((0, 8), range(0, LANES, 4)):
            for k, column in enumerate(_transpose_block(ops, sides[0][top : top + 8], left)):
                ops.store(column, sides[1][left + k], 4 * top)

    kinds = (types.Tuple([side[0], types.intp, types.intp]) for side in (source, target))
    return types.void(*kinds), emit


@intrinsic
def spread(typing: Any, scalar: Any) -> Any:
    return _VECTOR(types.float32), _emit(Emitter.spread)


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    return _VECTOR(_VECTOR, _VECTOR, _VECTOR), _emit(Emitter.fma)


@helper
def vectors(arrays: int, rows: int) -> np.ndarray:
    """(arrays, rows, LANES) uninitialised, with each row on a vector boundary."""
    size = arrays * rows * LANES
    raw = np.empty(size + LANES, np.float32)
    start = -np.intp(raw.ctypes.data) % VECTOR_BYTES // raw.itemsize
    return raw[start : start + size].reshape(arrays, rows, LANES)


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
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define_operator(_symbol, _instruction)
