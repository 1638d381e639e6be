"""Batched matrix products in the tropical and wide semirings, on a GPU, with no intermediate.

The reference implementation is `product` in `chart.core.semirings`. Operands are (components,
batch, rows, columns) float32 or float64 with any strides. That makes six compiled variants.
"""

import contextlib

import torch
import triton
import triton.language as tl
from torch import Tensor

TILE, DEPTH = 16, 8


# Triton would compile a variant for each way in which these are 1, or multiples of 16, or large.
_ANY_VALUE = [
    "a", "b", "out", "rows", "inner", "columns", "a_component", "a_batch", "a_row", "a_column",
    "b_component", "b_batch", "b_row", "b_column", "out_component",
]  # fmt: skip


@triton.jit(do_not_specialize=_ANY_VALUE)
def product_kernel(  # type: ignore[no-untyped-def]
    a, b, out, rows: tl.int64, inner: tl.int64, columns: tl.int64,
    a_component: tl.int64, a_batch: tl.int64, a_row: tl.int64, a_column: tl.int64,
    b_component: tl.int64, b_batch: tl.int64, b_row: tl.int64, b_column: tl.int64,
    out_component: tl.int64,
    mantissas: tl.constexpr, tile: tl.constexpr, depth: tl.constexpr,
):  # fmt: skip
    """Compute one tile of one product.

    The component after the mantissas is the score or the exponent.
    """
    batch = tl.program_id(0).to(tl.int64)
    i = (tl.program_id(1) * tile + tl.arange(0, tile)).to(tl.int64)[:, None]
    j = (tl.program_id(2) * tile + tl.arange(0, tile)).to(tl.int64)[None, :]
    top = tl.full((tile, tile), float("-inf"), out.dtype.element_ty)
    value = tl.zeros((tile, tile), out.dtype.element_ty)
    tangent = tl.zeros((tile, tile), out.dtype.element_ty)
    start = 0
    while start < inner:
        k = (start + tl.arange(0, depth)).to(tl.int64)
        left = a + batch * a_batch + i * a_row + k[None, :] * a_column
        right = b + batch * b_batch + k[:, None] * b_row + j * b_column
        in_left = (i < rows) & (k[None, :] < inner)
        in_right = (k[:, None] < inner) & (j < columns)
        a_last, b_last = left, right
        for _ in tl.static_range(mantissas):  # by steps, as a multiple of a stride may overflow
            a_last, b_last = a_last + a_component, b_last + b_component
        terms = (
            tl.load(a_last, in_left, float("-inf"))[:, :, None]
            + tl.load(b_last, in_right, float("-inf"))[None, :, :]
        )
        higher = tl.maximum(top, tl.max(terms, 1))
        if mantissas > 0:
            base = tl.where(higher == float("-inf"), 0.0, higher)
            rescale, scale = tl.exp2(top - base), tl.exp2(terms - base[:, None, :])
            a_value = tl.load(left, in_left, 0.0)[:, :, None]
            b_value = tl.load(right, in_right, 0.0)[None, :, :]
            value = value * rescale + tl.sum(a_value * b_value * scale, 1)
            if mantissas > 1:
                a_tangent = tl.load(left + a_component, in_left, 0.0)[:, :, None]
                b_tangent = tl.load(right + b_component, in_right, 0.0)[None, :, :]
                tangent = tangent * rescale + tl.sum(
                    (a_tangent * b_value + a_value * b_tangent) * scale, 1
                )
        top = higher
        start += depth
    place = out + (batch * rows + i) * columns + j
    inside = (i < rows) & (j < columns)
    if mantissas > 0:
        tl.store(place, value, inside)
        place += out_component
    if mantissas > 1:
        tl.store(place, tangent, inside)
        place += out_component
    tl.store(place, top, inside)


def product(a: Tensor, b: Tensor) -> Tensor:
    """Multiply in the tropical semiring if there is one component, and else in the wide
    semiring.
    """
    components, batch, rows, inner = a.shape
    columns = b.shape[-1]
    out = a.new_empty(components, batch, rows, columns)
    grid = (batch, triton.cdiv(rows, TILE), triton.cdiv(columns, TILE))
    with torch.cuda.device(a.device) if a.is_cuda else contextlib.nullcontext():
        product_kernel[grid](
            a, b, out, rows, inner, columns, *a.stride(), *b.stride(), out.stride(0),
            mantissas=components - 1, tile=TILE, depth=DEPTH,
        )  # fmt: skip
    return out
