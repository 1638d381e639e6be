"""Vectors of sixteen float32 for kernels, read from and written to the rows of arrays."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from itg_torch.jit.decorators import helper
from itg_torch.jit.simd import I64, VECTOR_BYTES, Emitter, Value

LANES = 16


class _VectorType(types.Type):
    """Numba's name for sixteen float32 in a register."""


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), LANES))


_VECTOR = _VectorType("float32x16")


def _emit(body: Callable[..., Value], rows: int = 1) -> Callable[..., Value]:
    """Give `body` an emitter, and an address in place of each array and first row."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        operands = []
        rest = iter(zip(signature.args, values, strict=True))
        for kind, value in rest:
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder, value)
                index = builder.mul(next(rest)[1], I64(LANES))
                if context.enable_boundscheck:
                    for lane in (index, builder.add(index, I64(rows * LANES - 1))):
                        cgutils.do_boundscheck(context, builder, lane, array.nitems)
                value = builder.ptrtoint(builder.gep(array.data, [index]), I64)
            operands.append(value)
        return body(Emitter(builder, 32), *operands)

    return emit


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    return _VECTOR(array, types.intp), _emit(Emitter.load)


@intrinsic
def store(typing: Any, array: Any, row: Any, vector: Any) -> Any:
    return types.void(array, types.intp, _VECTOR), _emit(lambda ops, at, x: ops.store(x, at))


@intrinsic
def transpose(typing: Any, array: Any, row: Any) -> Any:
    """Sixteen vectors that follow one another, in place."""

    def body(ops: Emitter, address: Value) -> None:
        offsets = range(0, LANES * VECTOR_BYTES, VECTOR_BYTES)
        rows = ops.transpose([ops.load(address, offset) for offset in offsets])
        for offset, row in zip(offsets, rows, strict=True):
            ops.store(row, address, offset)

    return types.void(array, types.intp), _emit(body, LANES)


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
