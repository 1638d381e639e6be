"""Portable 64-byte vectors for kernels, written as LLVM vector instructions.

`Emitter` is used while generating code. LLVM maps its vectors to whatever registers the processor
has. Memory is reached by integer address, so the caller must keep the arrays alive.
"""

import platform
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

VECTOR_BYTES = 64
I32, I64 = ir.IntType(32), ir.IntType(64)
Value = Any  # an llvmlite value


class Emitter:
    """Emits arithmetic on vectors of float64 (8 lanes) or float32 (16 lanes)."""

    def __init__(self, builder: ir.IRBuilder, bits: int = 64) -> None:
        self.builder = builder
        self.bits = bits
        self.lanes = 8 * VECTOR_BYTES // bits
        self.scalar = ir.DoubleType() if bits == 64 else ir.FloatType()
        self.vector = ir.VectorType(self.scalar, self.lanes)

    def constant(self, value: float) -> Value:
        return ir.Constant(self.vector, [value] * self.lanes)

    def pointer(self, address: Value, offset: int, kind: ir.Type) -> Value:
        base = self.builder.inttoptr(address, ir.IntType(8).as_pointer())
        return self.builder.bitcast(self.builder.gep(base, [I64(offset)]), kind.as_pointer())

    def load(self, address: Value, offset: int = 0) -> Value:
        return self.builder.load(self.pointer(address, offset, self.vector), align=4)

    def store(self, value: Value, address: Value, offset: int = 0) -> None:
        self.builder.store(value, self.pointer(address, offset, value.type), align=4)

    def prefetch(self, address: Value, offset: int) -> None:
        """Ask for a line in the second-level cache. Any address is safe."""
        pointer = self.pointer(address, offset, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, I32, I32, I32])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        self.builder.call(function, [pointer, I32(0), I32(2), I32(1)])

    def pin(self, address: Value) -> Value:
        """Keep an address in one register: x86 splits a multiply-add that adds two."""
        return self.builder.asm(ir.FunctionType(I64, [I64]), "", "=r,0", [address], False)

    def splat(self, address: Value, offset: int = 0) -> Value:
        """Load the scalar at an address into every lane."""
        return self.spread(self.builder.load(self.pointer(address, offset, self.scalar)))

    def spread(self, scalar: Value) -> Value:
        first = self.builder.insert_element(ir.Constant(self.vector, ir.Undefined), scalar, I32(0))
        return self.shuffle(first, first, [0] * self.lanes)

    def shuffle(self, a: Value, b: Value, lanes: Sequence[int]) -> Value:
        mask = ir.Constant(ir.VectorType(I32, self.lanes), list(lanes))
        return self.builder.shuffle_vector(a, b, mask)

    def swap(self, a: Value, distance: int) -> Value:
        """Exchange the lanes that are `distance`, a power of two, apart."""
        return self.shuffle(a, a, [lane ^ distance for lane in range(self.lanes)])

    def fma(self, a: Value, b: Value, c: Value) -> Value:
        kind = ir.FunctionType(self.vector, [self.vector] * 3)
        name = f"llvm.fmuladd.v{self.lanes}f{self.bits}"
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, [a, b, c])

    def maximum(self, a: Value, b: Value) -> Value:
        """Take the larger value in each lane, and `b` where `a` is NaN."""
        return self.builder.select(self.builder.fcmp_ordered(">", a, b), a, b)

    def transpose(self, rows: Sequence[Value]) -> list[Value]:
        rows = list(rows)
        lanes = self.lanes
        for step in (1 << power for power in range(lanes.bit_length() - 1)):
            low = [lanes + i - step if i & step else i for i in range(lanes)]
            high = [lanes + i if i & step else i + step for i in range(lanes)]
            for r in (r for r in range(lanes) if not r & step):
                a, b = rows[r], rows[r + step]
                rows[r], rows[r + step] = self.shuffle(a, b, low), self.shuffle(a, b, high)
        return rows


def accumulators() -> int:
    """Return how many vectors a loop can keep in registers, besides its operands."""
    features = config.CPU_FEATURES
    if features is None and _X86:
        features = binding.get_host_cpu_features().flatten()
    return 24 if "+avx512f" in (features or "") else 6


def aligned_bytes(size: int) -> np.ndarray:
    """Allocate uninitialised memory that starts on a vector boundary."""
    raw = np.empty(size + VECTOR_BYTES, np.uint8)
    start = -raw.ctypes.data % VECTOR_BYTES
    return raw[start : start + size]


_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_DENORMALS = 0x8040


def _control_register(builder: ir.IRBuilder, instruction: str, slot: Value) -> None:
    pointer = ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [pointer])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
    builder.call(function, [builder.bitcast(slot, pointer)])


@intrinsic
def flush_denormals(typing: Any) -> Any:
    """Treat denormals, which are slow on x86, as zero. Returns the mode to restore."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Value:
        if not _X86:
            return I32(0)
        slot = cgutils.alloca_once(builder, I32)
        _control_register(builder, "stmxcsr", slot)
        before = builder.load(slot)
        builder.store(builder.or_(before, I32(_FLUSH_DENORMALS)), slot)
        _control_register(builder, "ldmxcsr", slot)
        return before

    return types.int32(), emit


@intrinsic
def restore_denormals(typing: Any, mode: Any) -> Any:
    """Undo `flush_denormals`."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        if _X86:
            _control_register(builder, "ldmxcsr", cgutils.alloca_once_value(builder, arguments[0]))

    return types.void(types.int32), emit


@intrinsic
def leading_zeros(typing: Any, bits: Any) -> Any:
    return bits(bits), lambda _, builder, __, x: builder.ctlz(x[0], ir.IntType(1)(0))


@intrinsic
def trailing_zeros(typing: Any, bits: Any) -> Any:
    return bits(bits), lambda _, builder, __, x: builder.cttz(x[0], ir.IntType(1)(0))


@intrinsic
def prefetch(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Value:
        Emitter(builder).prefetch(values[0], 0)
        return context.get_dummy_value()

    return types.void(types.intp), emit


@intrinsic
def prefetch_item(typing: Any, array: Any, index: Any) -> Any:
    """Prefetch an item of a contiguous array, counted as if it were flat. Any index is safe."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Value:
        data = context.make_array(array)(context, builder, values[0]).data
        Emitter(builder).prefetch(builder.ptrtoint(builder.gep(data, [values[1]]), I64), 0)
        return context.get_dummy_value()

    return types.void(array, types.intp), emit
