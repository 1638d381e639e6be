"""Vectors of sixteen float32 for kernels, and arrays of them."""

import operator
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise, product
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    NativeValue,
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
    typeof_impl,
    unbox,
)

from itg_torch.jit.simd import I32, I64, VECTOR_BYTES, Emitter, Value, aligned_bytes

LANES = 16
Fields = TypeVar("Fields")


class _VectorType(types.Type):
    """The Numba type of sixteen float32 in a register."""


class _RowsType(types.Type):
    """The Numba type of `Rows`: their address and their number."""


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), LANES))


@register_model(_RowsType)
class _RowsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.LiteralStructType([I64, I64]))


_VECTOR = _VectorType("float32x16")
_ROWS = _RowsType("rows of float32x16")


class Rows:
    """An array of vectors. In a kernel, `rows[i]` is a vector and `rows[i, lane]` a float.

    No index counts from the end.

    Many of these compile much faster than as many arrays.
    """

    _numba_type_ = _ROWS

    def __init__(self, array: np.ndarray, address: int) -> None:
        self.array = array
        self.address = address
        self.count = len(array)

    @classmethod
    def allocate(cls, sizes: Sequence[int]) -> list["Rows"]:
        """Allocate several uninitialised `Rows`, with each row on a vector boundary."""
        array = aligned_bytes(sum(sizes) * VECTOR_BYTES).view(np.float32).reshape(-1, LANES)
        address = array.ctypes.data
        bounds = pairwise(accumulate(map(int, sizes), initial=0))
        return [cls(array[start:stop], address + start * VECTOR_BYTES) for start, stop in bounds]

    def __getitem__(self, index: Any) -> Any:
        return self.array[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        self.array[index] = value


def holds_only_rows(kind: type[Fields]) -> type[Fields]:
    """Mark a named tuple whose fields are all `Rows`, or tuples of them.

    Numba then works out its type once, and not for every call of a kernel.
    """
    of_any_tuple = typeof_impl.dispatch(tuple)
    found: list[Any] = []

    @typeof_impl.register(kind)
    def type_of(value: Fields, context: Any) -> Any:
        if not found:
            found.append(of_any_tuple(value, context))
        return found[0]

    return kind


@unbox(_RowsType)
def _unbox(kind: Any, rows: Value, unboxing: Any) -> NativeValue:
    fields = [unboxing.pyapi.object_getattr_string(rows, name) for name in ("address", "count")]
    numbers = list(map(unboxing.pyapi.long_as_longlong, fields))
    for field in fields:
        unboxing.pyapi.decref(field)
    return NativeValue(cgutils.make_anonymous_struct(unboxing.builder, numbers))


def _address(context: Any, builder: Any, rows: Value, row: Value, lane: Value = None) -> Value:
    address, count = (builder.extract_value(rows, field) for field in range(2))
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, row, count)
        cgutils.do_boundscheck(context, builder, lane or I64(0), I64(LANES))
    offset = builder.add(builder.mul(row, I64(LANES)), lane or I64(0))
    return builder.gep(builder.inttoptr(address, ir.FloatType().as_pointer()), [offset])


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Value:
    """Return a pointer to the vector or the float that is indexed."""
    if signature.args[1] != types.intp:
        return _address(context, builder, values[0], *cgutils.unpack_tuple(builder, values[1]))
    address = _address(context, builder, *values[:2])
    return builder.bitcast(address, Emitter(builder, 32).vector.as_pointer())


def _index_and_item(index: Any) -> tuple[Any, Any]:
    if isinstance(index, types.Integer):
        return types.intp, _VECTOR
    return types.UniTuple(types.intp, 2), types.float32


@type_callable(operator.getitem)
def _type_of_get(context: Any) -> Any:
    def signature(rows: Any, index: Any) -> Any:
        index, item = _index_and_item(index)
        return item(_ROWS, index) if rows == _ROWS else None

    return signature


@type_callable(operator.setitem)
def _type_of_set(context: Any) -> Any:
    return lambda rows, at, _: types.none(_ROWS, *_index_and_item(at)) if rows == _ROWS else None


@lower_builtin(operator.getitem, _RowsType, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Value:
    return builder.load(_pointer(context, builder, signature, values), align=4)


@lower_builtin(operator.setitem, _RowsType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Value:
    builder.store(values[2], _pointer(context, builder, signature, values), align=4)
    return context.get_dummy_value()


def _some_lanes(context: Any, builder: Any, kind: Any, values: Any) -> tuple[Any, Value, Value]:
    """Take an array, an index and a count. Returns the array, a vector's address, and its mask."""
    array, index, count = (
        context.make_array(kind)(context, builder, values[0]),
        values[1],
        values[2],
    )
    count = builder.select(builder.icmp_signed("<", count, I64(LANES)), count, I64(LANES))
    if context.enable_boundscheck:
        with builder.if_then(builder.icmp_signed(">", count, I64(0))):
            for lane in (index, builder.add(index, builder.sub(count, I64(1)))):
                cgutils.do_boundscheck(context, builder, lane, array.nitems)
    integers = ir.VectorType(I32, LANES)
    first = builder.insert_element(integers(ir.Undefined), builder.trunc(count, I32), I32(0))
    counts = builder.shuffle_vector(first, first, integers(None))
    vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    address = builder.bitcast(builder.gep(array.data, [index]), vector.as_pointer())
    return array, address, builder.icmp_signed("<", integers(list(range(LANES))), counts)


def _masked(builder: Any, name: str, result: ir.Type, *arguments: Value) -> Value:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.masked.{name}.p0")
    return builder.call(function, arguments)


@intrinsic
def load_whole_numbers(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """Load the first `count` lanes from a flat array of unsigned integers. The others are 0.

    Few processors can mask short integers, so a whole vector is read wherever the array has one.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        numbers, address, mask = _some_lanes(context, builder, array, values)
        zeros = ir.VectorType(context.get_data_type(array.dtype), LANES)(None)
        loaded = cgutils.alloca_once(builder, zeros.type)
        fits = builder.icmp_signed("<=", builder.add(values[1], I64(LANES)), numbers.nitems)
        with builder.if_else(fits, likely=True) as (whole, part):
            with whole:
                builder.store(builder.select(mask, builder.load(address, align=1), zeros), loaded)
            with part:
                name = f"load.v{LANES}i{array.dtype.bitwidth}"
                builder.store(
                    _masked(builder, name, zeros.type, address, I32(1), mask, zeros), loaded
                )
        return builder.uitofp(builder.load(loaded), Emitter(builder, 32).vector)

    return _VECTOR(array, types.intp, types.intp), emit


@intrinsic
def store_some(typing: Any, array: Any, index: Any, count: Any, vector: Any) -> Any:
    """Store the first `count` lanes in a contiguous array, which is indexed as if flat.

    A whole vector needs no mask, which some processors do slowly.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _, address, mask = _some_lanes(context, builder, array, values)
        with builder.if_else(builder.icmp_signed(">=", values[2], I64(LANES))) as (whole, part):
            with whole:
                builder.store(values[3], address, align=4)
            with part:
                _masked(
                    builder, f"store.v{LANES}f32", ir.VoidType(), values[3], address, I32(4), mask
                )

    return types.void(array, types.intp, types.intp, _VECTOR), emit


def _rows_of(context: Any, builder: Any, kind: Any, values: Any) -> list[Value]:
    """Take a (rows, 2) table and a vector of row numbers, and return a pointer to each row."""
    array, ops = context.make_array(kind)(context, builder, values[0]), Emitter(builder, 32)
    numbers = builder.fptosi(values[1], ir.VectorType(I32, LANES))
    # Loading each number from memory is cheaper than taking it out of its register.
    spilled = builder.ptrtoint(cgutils.alloca_once(builder, numbers.type), I64)
    ops.store(numbers, ops.pin(spilled))
    pairs = builder.bitcast(array.data, ir.DoubleType().as_pointer())
    rows = [builder.load(ops.pointer(spilled, 4 * lane, I32)) for lane in range(LANES)]
    rows = [builder.zext(row, I64) for row in rows]
    for row in rows if context.enable_boundscheck else ():
        cgutils.do_boundscheck(context, builder, row, builder.extract_value(array.shape, 0))
    return [builder.gep(pairs, [row]) for row in rows]


@intrinsic
def gather_pairs(typing: Any, table: Any, rows: Any) -> Any:
    """Read both columns of a (rows, 2) table, at the rows whose numbers are in a vector."""
    both = types.UniTuple(_VECTOR, 2)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        ops, halves = Emitter(builder, 32), [Emitter(builder).constant(0.0)] * 2
        for lane, row in enumerate(_rows_of(context, builder, table, values)):
            pair = builder.load(row, align=4)
            halves[lane // 8] = builder.insert_element(halves[lane // 8], pair, I32(lane % 8))
        low, high = (builder.bitcast(half, ops.vector) for half in halves)
        columns = [ops.shuffle(low, high, range(column, 2 * LANES, 2)) for column in range(2)]
        return context.make_tuple(builder, both, columns)

    return both(table, _VECTOR), emit


@intrinsic
def prefetch_pairs(typing: Any, table: Any, rows: Any) -> Any:
    """Prefetch what `gather_pairs` will read."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for row in _rows_of(context, builder, table, values):
            Emitter(builder).prefetch(builder.ptrtoint(row, I64), 0)

    return types.void(table, _VECTOR), emit


@intrinsic
def lanes_above(typing: Any, vector: Any, scalar: Any) -> Any:
    """Return a bit for each lane, set where the lane is greater than the scalar."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        mask = builder.fcmp_ordered(">", values[0], Emitter(builder, 32).spread(values[1]))
        return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), I64)

    return types.int64(_VECTOR, types.float32), emit


def _transpose_block(ops: Emitter, rows: Sequence[Value], left: int) -> list[Value]:
    """Transpose four columns of eight rows, by shuffles that every vector unit does in one step."""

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
    """Transpose sixteen rows into sixteen others.

    Each side is (rows, the first, the step to the next).
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        sides = []
        for value in values:
            rows, first, step = cgutils.unpack_tuple(builder, value)
            places = (builder.add(first, builder.mul(step, I64(k))) for k in range(LANES))
            sides.append(
                [builder.ptrtoint(_address(context, builder, rows, k), I64) for k in places]
            )
        ops = Emitter(builder, 32)
        for top, left in product((0, 8), range(0, LANES, 4)):
            for k, column in enumerate(_transpose_block(ops, sides[0][top : top + 8], left)):
                ops.store(column, sides[1][left + k], 4 * top)

    side = types.Tuple([_ROWS, types.intp, types.intp])
    return types.void(side, side), emit


@intrinsic
def spread(typing: Any, scalar: Any) -> Any:
    return _VECTOR(types.float32), lambda _, builder, __, x: Emitter(builder, 32).spread(*x)


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Compute a b + c for vectors or for floats, in one instruction where there is one."""
    if a == _VECTOR:
        return _VECTOR(a, b, c), lambda _, builder, __, x: Emitter(builder, 32).fma(*x)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        kind = ir.FunctionType(ir.FloatType(), [ir.FloatType()] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.f32")
        return builder.call(function, values)

    return types.float32(*[types.float32] * 3), emit


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    type_callable(symbol)(lambda _: lambda a, b: _VECTOR if a == b == _VECTOR else None)

    @lower_builtin(symbol, _VectorType, _VectorType)
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        return getattr(builder, instruction)(*values)


for _symbol, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define_operator(_symbol, _instruction)
