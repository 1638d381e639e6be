"""The binary nodes of a windowed chart: products of rows, summed over the target's split."""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from itg_torch.chart.core.vector_semirings import add_mul, components_of, zero
from itg_torch.chart.windowed.lanes import fetch, put
from itg_torch.jit.decorators import helper, inline
from itg_torch.jit.simd import I64, VECTOR_BYTES, accumulators

_STRETCH = 8 * VECTOR_BYTES  # so much of all the rows of three spans fits in the first cache


class Walk(NamedTuple):
    """The addresses of rows, as a start and a stride for each of two indices."""

    start: int
    by_i: int
    by_j: int


@intrinsic
def _vectors_at_once(typing: Any, semiring: Any) -> Any:
    """Return how many vectors of two rows' sums fit in the registers: one or two."""
    count = 2 if accumulators() >= 4 * components_of(semiring) else 1
    return types.intp(semiring), lambda *_: I64(count)


@inline
def _two_rows(
    semiring: Any, stride: int, i: int, at: int, walks: tuple[Walk, Walk, Walk], is_double: bool
) -> None:
    """Do one vector of rows i and i + 1, which share their first factors, or else two vectors."""
    out, first, second = walks
    place, more = out.start + i * out.by_i + at, VECTOR_BYTES
    a, b = fetch(semiring, place, stride), fetch(semiring, place + out.by_i, stride)
    c = d = zero(semiring)
    if is_double:
        c = fetch(semiring, place + more, stride)
        d = fetch(semiring, place + out.by_i + more, stride)
    x, y = first.start + at, second.start + i * second.by_i + at
    last = x + (i + 1) * first.by_j
    while True:  # LLVM unrolls a counted loop, which is slower for so few turns
        shared = other = fetch(semiring, x, stride)
        b = add_mul(semiring, b, shared, fetch(semiring, y + second.by_i, stride))
        if is_double:
            other = fetch(semiring, x + more, stride)
            d = add_mul(semiring, d, other, fetch(semiring, y + second.by_i + more, stride))
        if x == last:
            break
        a = add_mul(semiring, a, shared, fetch(semiring, y, stride))
        if is_double:
            c = add_mul(semiring, c, other, fetch(semiring, y + more, stride))
        x += first.by_j
        y += second.by_j
    put(semiring, a, place, stride)
    put(semiring, b, place + out.by_i, stride)
    if is_double:
        put(semiring, c, place + more, stride)
        put(semiring, d, place + out.by_i + more, stride)


@helper
def convolve(
    semiring: Any, stride: int, end: int, count: int, walks: tuple[Walk, Walk, Walk]
) -> None:
    """For 0 <= j <= i < count, add the product of two rows to a third, up to `end` bytes.

    The walks are of the sums, which depend on i alone; of the first factors, which depend on j
    alone; and of the second factors.
    """
    out, first, second = walks
    step = _vectors_at_once(semiring) * VECTOR_BYTES
    for start in range(0, end if count > 0 else 0, _STRETCH):
        stop = min(start + _STRETCH, end)
        for at in range(start, stop if count & 1 else start, VECTOR_BYTES):  # row 0 goes alone
            x, y = (
                fetch(semiring, first.start + at, stride),
                fetch(semiring, second.start + at, stride),
            )
            total = add_mul(semiring, fetch(semiring, out.start + at, stride), x, y)
            put(semiring, total, out.start + at, stride)
        for i in range(count & 1, count, 2):
            at = start
            while at + step <= stop:
                _two_rows(semiring, stride, i, at, walks, step > VECTOR_BYTES)
                at += step
            if step > VECTOR_BYTES and at < stop:
                _two_rows(semiring, stride, i, at, walks, np.bool_(False))
