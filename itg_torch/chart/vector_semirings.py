"""The arithmetic of `chart.semirings`, on vectors of eight numbers, for kernels.

A number has one to three planes of float64. In a kernel's own memory, a *row* holds eight numbers,
one vector for each plane. In arrays, the planes are the last axis.

A kernel takes one of the tags below as its `semiring`, and is compiled separately for each.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from itg_torch.jit.simd import I32, I64, VECTOR_BYTES, Emitter, Value

LANES = 8
Number = list[Value]


class Real(NamedTuple):
    """(value)"""


class DualReal(NamedTuple):
    """(value, derivative)"""


class Wide(NamedTuple):
    """(mantissa, binary exponent)"""


class DualWide(NamedTuple):
    """(mantissa, its derivative, binary exponent)"""


class Tropical(NamedTuple):
    """(log-score), added by taking the maximum"""


class Arithmetic(Emitter):
    """Emits the operations of the semiring with a given tag type."""

    def __init__(self, builder: ir.IRBuilder, semiring: Any) -> None:
        super().__init__(builder)
        self.tropical = semiring.instance_class is Tropical
        self.wide = semiring.instance_class in (Wide, DualWide)
        self.planes = _planes(semiring)
        self.linear = self.planes - self.wide
        self.row_bytes = self.planes * VECTOR_BYTES

    def zero(self) -> Number:
        last = float("-inf") if self.wide or self.tropical else 0.0
        return [self.constant(0.0)] * (self.planes - 1) + [self.constant(last)]

    def mul(self, a: Number, b: Number) -> Number:
        if self.tropical:
            return [self.builder.fadd(a[0], b[0])]
        product = [self.builder.fmul(a[0], plane) for plane in b[: self.linear]]
        if self.linear == 2:
            product[1] = self.fma(a[1], b[0], product[1])
        return [*product, self.builder.fadd(a[-1], b[-1])] if self.wide else product

    def add(self, a: Number, b: Number) -> Number:
        if self.tropical:
            return [self.maximum(a[0], b[0])]
        if not self.wide:
            return [self.builder.fadd(x, y) for x, y in zip(a, b, strict=True)]
        exponent = self.maximum(a[-1], b[-1])
        p, q = (self._power_of_two(self.builder.fsub(x[-1], exponent)) for x in (a, b))
        planes = range(self.linear)
        return [*(self.fma(a[i], p, self.builder.fmul(b[i], q)) for i in planes), exponent]

    def add_product(self, total: Number, a: Number, b: Number) -> Number:
        if self.tropical or self.wide:
            return self.add(self.mul(a, b), total)
        total = [self.fma(a[0], plane, rest) for plane, rest in zip(b, total, strict=True)]
        if self.linear == 2:
            total[1] = self.fma(a[1], b[0], total[1])
        return total

    def _power_of_two(self, exponent: Value) -> Value:
        """2 ** exponent for whole exponents up to 0, from its bits; 0 below range and for NaN."""
        clamped = self.maximum(exponent, self.constant(-1023.0))
        biased = self.builder.fadd(clamped, self.constant(2.0**52 + 1023))
        integers = ir.VectorType(I64, LANES)
        bits = self.builder.bitcast(biased, integers)
        shifted = self.builder.shl(bits, ir.Constant(integers, [52] * LANES))
        return self.builder.bitcast(shifted, self.vector)

    def load_row(self, address: Value, row: int = 0) -> Number:
        start = row * self.row_bytes
        return [self.load(address, start + p * VECTOR_BYTES) for p in range(self.planes)]

    def store_row(self, number: Number, address: Value, row: int = 0) -> None:
        for p, plane in enumerate(number):
            self.store(plane, address, row * self.row_bytes + p * VECTOR_BYTES)

    def splat_lane(self, address: Value, row: int, lane: int) -> Number:
        start = row * self.row_bytes + 8 * lane
        return [self.splat(address, start + p * VECTOR_BYTES) for p in range(self.planes)]


def _planes(semiring: Any) -> int:
    return {Real: 1, Tropical: 1, DualReal: 2, Wide: 2, DualWide: 3}[semiring.instance_class]


class _VectorType(types.Type):
    """Numba's name for eight float64 in a register."""


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), LANES))


_VECTOR = _VectorType("float64x8")


def _operation(
    semiring: Any, arguments: tuple[Any, ...], body: Callable[..., Any], gives: bool
) -> Any:
    """Type and emit an intrinsic whose arguments are a semiring, then numbers or integers."""
    number = types.UniTuple(_VECTOR, _planes(semiring))
    kinds = [number if kind == number else types.intp for kind in arguments]

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Value:
        arithmetic = Arithmetic(builder, semiring)
        planes = range(arithmetic.planes)
        operands = [
            [builder.extract_value(value, p) for p in planes] if kind == number else value
            for kind, value in zip(kinds, values[1:], strict=True)
        ]
        result = body(arithmetic, *operands)
        return context.make_tuple(builder, number, result) if gives else context.get_dummy_value()

    return (number if gives else types.void)(semiring, *kinds), emit


@intrinsic
def row_bytes(typing: Any, semiring: Any) -> Any:
    return types.intp(semiring), lambda *_: I64(_planes(semiring) * VECTOR_BYTES)


@intrinsic
def zero(typing: Any, semiring: Any) -> Any:
    return _operation(semiring, (), Arithmetic.zero, gives=True)


@intrinsic
def add(typing: Any, semiring: Any, a: Any, b: Any) -> Any:
    return _operation(semiring, (a, b), Arithmetic.add, gives=True)


@intrinsic
def mul(typing: Any, semiring: Any, a: Any, b: Any) -> Any:
    return _operation(semiring, (a, b), Arithmetic.mul, gives=True)


@intrinsic
def load(typing: Any, semiring: Any, row: Any) -> Any:
    return _operation(semiring, (row,), Arithmetic.load_row, gives=True)


@intrinsic
def store(typing: Any, semiring: Any, number: Any, row: Any) -> Any:
    return _operation(semiring, (number, row), Arithmetic.store_row, gives=False)


@intrinsic
def splat(typing: Any, semiring: Any, address: Any, plane_stride: Any) -> Any:
    """One number from memory, in every lane."""

    def body(ops: Arithmetic, address: Value, stride: Value) -> Number:
        offsets = (ops.builder.mul(stride, I64(p)) for p in range(ops.planes))
        return [ops.splat(ops.builder.add(address, offset)) for offset in offsets]

    return _operation(semiring, (address, plane_stride), body, gives=True)


@intrinsic
def store_first(typing: Any, semiring: Any, number: Any, address: Any, plane_stride: Any) -> Any:
    """Write the number in the first lane to memory."""

    def body(ops: Arithmetic, number: Number, address: Value, stride: Value) -> None:
        for p, plane in enumerate(number):
            place = ops.builder.add(address, ops.builder.mul(stride, I64(p)))
            ops.store(ops.builder.extract_element(plane, I32(0)), place)

    return _operation(semiring, (number, address, plane_stride), body, gives=False)


@intrinsic
def add_lanes(typing: Any, semiring: Any, number: Any) -> Any:
    """The sum of the lanes, in every lane."""

    def body(ops: Arithmetic, number: Number) -> Number:
        for distance in (4, 2, 1):
            number = ops.add(number, [ops.swap(plane, distance) for plane in number])
        return number

    return _operation(semiring, (number,), body, gives=True)
