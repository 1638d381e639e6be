"""The arithmetic of `chart.core.semirings` for kernels, on SIMD vectors of eight numbers.

A number has one to three components of float64. In a kernel's own memory, a *row* holds eight
numbers, as one vector for each component. In the whole chart's arrays, components are the last
axis.

The `Single` tags pack two float32 values, or *halves*, into each 64-bit lane. Arithmetic works on
both halves at once, and every other operation moves them together.

The `ByPair` tags give each lane its own sentence pair. A single number is then a whole row, in the
kernel's memory and in the arrays, and nothing is summed across lanes.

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
    """Tags float64 probabilities."""


class DualReal(NamedTuple):
    """Tags float64 probabilities, each with its derivative."""


class RealByPair(NamedTuple):
    """Tags float64 probabilities, with a pair in each lane."""


class DualRealByPair(NamedTuple):
    """Tags float64 probabilities and their derivatives, with a pair in each lane."""


class Single(NamedTuple):
    """Tags float32 probabilities, two in a lane."""


class DualSingle(NamedTuple):
    """Tags float32 probabilities and their derivatives, two in a lane."""


class Wide(NamedTuple):
    """Tags numbers that have a mantissa and a binary exponent."""


class DualWide(NamedTuple):
    """Tags numbers that have a mantissa, its derivative and a binary exponent."""


class Tropical(NamedTuple):
    """Tags log-scores, which are added by taking the maximum."""


class Arithmetic(Emitter):
    """Emits the operations of the semiring with a given tag type."""

    def __init__(self, builder: ir.IRBuilder, semiring: Any) -> None:
        super().__init__(builder)
        self.tropical = semiring.instance_class is Tropical
        self.wide = semiring.instance_class in (Wide, DualWide)
        self.single = semiring.instance_class in (Single, DualSingle)
        self.by_pair = is_by_pair(semiring)
        self.components = components_of(semiring)
        self.linear = self.components - self.wide
        self.row_bytes = self.components * VECTOR_BYTES

    def zero(self) -> Number:
        last = float("-inf") if self.wide or self.tropical else 0.0
        return [self.constant(0.0)] * (self.components - 1) + [self.constant(last)]

    def _on_halves(self, emit: Callable[..., Value], *components: Value) -> Value:
        """Apply `emit(emitter, ...)` to float64, or else to both halves as float32."""
        if not self.single:
            return emit(Emitter(self.builder), *components)
        halves = Emitter(self.builder, 32)
        result = emit(halves, *(self.builder.bitcast(x, halves.vector) for x in components))
        return self.builder.bitcast(result, self.vector)

    def fma(self, a: Value, b: Value, c: Value) -> Value:
        return self._on_halves(Emitter.fma, a, b, c)

    def _times(self, a: Value, b: Value) -> Value:
        return self._on_halves(lambda _, a, b: self.builder.fmul(a, b), a, b)

    def _plus(self, a: Value, b: Value) -> Value:
        return self._on_halves(lambda _, a, b: self.builder.fadd(a, b), a, b)

    def shuffle_halves(self, a: Number, b: Number, first: int, second: int) -> Number:
        """Fill each lane with two halves of that lane: 0 and 1 name those of `a`, 16 and 17 of
        `b`.
        """
        lanes = [place + half for place in range(0, 16, 2) for half in (first, second)]
        return [
            self._on_halves(lambda ops, x, y: ops.shuffle(x, y, lanes), *components)
            for components in zip(a, b, strict=True)
        ]

    def by_parity(self, index: Value, even: Number, odd: Number) -> Number:
        is_odd = self.builder.trunc(index, ir.IntType(1))
        return [self.builder.select(is_odd, b, a) for a, b in zip(even, odd, strict=True)]

    def mul(self, a: Number, b: Number) -> Number:
        if self.tropical:
            return [self.builder.fadd(a[0], b[0])]
        product = [self._times(a[0], component) for component in b[: self.linear]]
        if self.linear == 2:
            product[1] = self.fma(a[1], b[0], product[1])
        return [*product, self.builder.fadd(a[-1], b[-1])] if self.wide else product

    def add(self, a: Number, b: Number) -> Number:
        if self.tropical:
            return [self.maximum(a[0], b[0])]
        if not self.wide:
            return [self._plus(x, y) for x, y in zip(a, b, strict=True)]
        exponent = self.maximum(a[-1], b[-1])
        p, q = (self.power_of_two(self.builder.fsub(x[-1], exponent)) for x in (a, b))
        components = range(self.linear)
        return [*(self.fma(a[i], p, self.builder.fmul(b[i], q)) for i in components), exponent]

    def add_lanes(self, number: Number) -> Number:
        for distance in (4, 2, 1):
            number = self.add(number, [self.swap(component, distance) for component in number])
        return number

    def add_product(self, total: Number, a: Number, b: Number) -> Number:
        if self.tropical or self.wide:
            return self.add(self.mul(a, b), total)
        total = [self.fma(a[0], component, rest) for component, rest in zip(b, total, strict=True)]
        if self.linear == 2:
            total[1] = self.fma(a[1], b[0], total[1])
        return total

    def power_of_two(self, exponent: Value) -> Value:
        """Compute 2 ** exponent for whole exponents up to 1023.

        It is 0 below the range, and for NaN.
        """
        clamped = self.maximum(exponent, self.constant(-1023.0))
        biased = self.builder.fadd(clamped, self.constant(2.0**52 + 1023))
        integers = ir.VectorType(I64, LANES)
        bits = self.builder.bitcast(biased, integers)
        shifted = self.builder.shl(bits, ir.Constant(integers, [52] * LANES))
        return self.builder.bitcast(shifted, self.vector)

    def load_row(self, address: Value, row: int = 0) -> Number:
        start = row * self.row_bytes
        return [self.load(address, start + p * VECTOR_BYTES) for p in range(self.components)]

    def store_row(self, number: Number, address: Value, row: int = 0) -> None:
        for p, component in enumerate(number):
            self.store(component, address, row * self.row_bytes + p * VECTOR_BYTES)

    def splat_lane(self, address: Value, row: int, lane: int) -> Number:
        start = row * self.row_bytes + 8 * lane
        return [self.splat(address, start + p * VECTOR_BYTES) for p in range(self.components)]


def components_of(semiring: Any) -> int:
    tag = semiring.instance_class
    return 1 + (tag in (DualReal, DualRealByPair, DualSingle, DualWide)) + (tag in (Wide, DualWide))


def is_by_pair(semiring: Any) -> bool:
    return semiring.instance_class in (RealByPair, DualRealByPair)


class _VectorType(types.Type):
    """Numba's name for eight float64 in a register."""


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), LANES))


VECTOR = _VectorType("float64x8")


def operation(
    semiring: Any, arguments: tuple[Any, ...], body: Callable[..., Any], gives: bool
) -> Any:
    """Type and emit an intrinsic whose arguments are a semiring, then numbers or integers."""
    number = types.UniTuple(VECTOR, components_of(semiring))
    kinds = [number if kind == number else types.intp for kind in arguments]

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Value:
        arithmetic = Arithmetic(builder, semiring)
        components = range(arithmetic.components)
        operands = [
            [builder.extract_value(value, p) for p in components] if kind == number else value
            for kind, value in zip(kinds, values[1:], strict=True)
        ]
        result = body(arithmetic, *operands)
        return context.make_tuple(builder, number, result) if gives else context.get_dummy_value()

    return (number if gives else types.void)(semiring, *kinds), emit


@intrinsic
def row_bytes(typing: Any, semiring: Any) -> Any:
    return types.intp(semiring), lambda *_: I64(components_of(semiring) * VECTOR_BYTES)


@intrinsic
def zero(typing: Any, semiring: Any) -> Any:
    return operation(semiring, (), Arithmetic.zero, gives=True)


@intrinsic
def add(typing: Any, semiring: Any, a: Any, b: Any) -> Any:
    return operation(semiring, (a, b), Arithmetic.add, gives=True)


@intrinsic
def mul(typing: Any, semiring: Any, a: Any, b: Any) -> Any:
    return operation(semiring, (a, b), Arithmetic.mul, gives=True)


@intrinsic
def load(typing: Any, semiring: Any, row: Any) -> Any:
    return operation(semiring, (row,), Arithmetic.load_row, gives=True)


@intrinsic
def store(typing: Any, semiring: Any, number: Any, row: Any) -> Any:
    return operation(semiring, (number, row), Arithmetic.store_row, gives=False)


@intrinsic
def splat(typing: Any, semiring: Any, address: Any, component_stride: Any) -> Any:
    """Load one number from memory into every lane."""

    def body(ops: Arithmetic, address: Value, stride: Value) -> Number:
        if ops.by_pair:
            return ops.load_row(address)
        offsets = (ops.builder.mul(stride, I64(p)) for p in range(ops.components))
        return [ops.splat(ops.builder.add(address, offset)) for offset in offsets]

    return operation(semiring, (address, component_stride), body, gives=True)


@intrinsic
def store_first(
    typing: Any, semiring: Any, number: Any, address: Any, component_stride: Any
) -> Any:
    """Write the number in the first lane to memory."""

    def body(ops: Arithmetic, number: Number, address: Value, stride: Value) -> None:
        if ops.by_pair:
            ops.store_row(number, address)
            return
        for p, component in enumerate(number):
            place = ops.builder.add(address, ops.builder.mul(stride, I64(p)))
            ops.store(ops.builder.extract_element(component, I32(0)), place)

    return operation(semiring, (number, address, component_stride), body, gives=False)


@intrinsic
def add_lanes(typing: Any, semiring: Any, number: Any) -> Any:
    """Sum the lanes, and put that sum in every lane."""

    def body(ops: Arithmetic, number: Number) -> Number:
        return number if ops.by_pair else ops.add_lanes(number)

    return operation(semiring, (number,), body, gives=True)


@intrinsic
def add_in_order(typing: Any, semiring: Any, total: Any, number: Any) -> Any:
    """Add the lanes of a number to a total, which is in every lane.

    In float64 probabilities they are added one by one, as separate rows would be under `ByPair`.
    """

    def body(ops: Arithmetic, total: Number, number: Number) -> Number:
        if ops.wide or ops.single or ops.tropical:
            return ops.add(total, ops.add_lanes(number))
        if ops.by_pair:
            return ops.add(total, number)
        sums = [ops.builder.extract_element(component, I32(0)) for component in total]
        for lane in range(LANES):
            terms = (ops.builder.extract_element(component, I32(lane)) for component in number)
            sums = list(map(ops.builder.fadd, sums, terms))
        return list(map(ops.spread, sums))

    return operation(semiring, (total, number), body, gives=True)


@intrinsic
def columns_in_row(typing: Any, semiring: Any) -> Any:
    """Return how many numbers of one pair lie side by side in a row."""
    return types.intp(semiring), lambda *_: I64(1 if is_by_pair(semiring) else LANES)


@intrinsic
def packed(typing: Any, semiring: Any) -> Any:
    """Return how many numbers are packed into a lane: 2 for float32, and else 1."""
    count = 2 if semiring.instance_class in (Single, DualSingle) else 1
    return types.intp(semiring), lambda *_: I64(count)


@intrinsic
def select_half(typing: Any, semiring: Any, number: Any, index: Any) -> Any:
    """Select one of the two float32 values packed in each 64-bit lane, and copy it to both
    halves.
    """

    def body(ops: Arithmetic, number: Number, index: Value) -> Number:
        if not ops.single:
            return number
        return ops.by_parity(index, *(ops.shuffle_halves(number, number, h, h) for h in range(2)))

    return operation(semiring, (number, index), body, gives=True)


@intrinsic
def with_half(typing: Any, semiring: Any, number: Any, index: Any, new: Any) -> Any:
    """Replace one of the two halves of each lane by that of `new`.

    The index's parity says which.
    """

    def body(ops: Arithmetic, number: Number, index: Value, new: Number) -> Number:
        if not ops.single:
            return new
        even, odd = ops.shuffle_halves(number, new, 16, 1), ops.shuffle_halves(number, new, 0, 17)
        return ops.by_parity(index, even, odd)

    return operation(semiring, (number, index, new), body, gives=True)


@intrinsic
def add_halves(typing: Any, semiring: Any, number: Any) -> Any:
    """Add the two float32 values of each lane, and put that sum in both halves."""

    def body(ops: Arithmetic, number: Number) -> Number:
        return ops.add(number, ops.shuffle_halves(number, number, 1, 0)) if ops.single else number

    return operation(semiring, (number,), body, gives=True)


@intrinsic
def add_mul(typing: Any, semiring: Any, total: Any, a: Any, b: Any) -> Any:
    return operation(semiring, (total, a, b), Arithmetic.add_product, gives=True)
